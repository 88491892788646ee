"""The commonest call, made without a `Call`: a plain function, on one budget in memory.

It takes the same steps in the same order, and decides nothing. As soon as anything but success
happens, it builds the `Call` that it saved and leaves the rest to that.
"""

from collections.abc import Callable
from typing import Any

from .._policies.loops import Round
from .._rules.holds import Hold
from .._runtime.drivers import BLOCKING, finish
from .._runtime.log import log_failure
from .arguments import Args, Kwargs
from .awaitables import is_awaitable, settle_later
from .call import Call
from .nesting import current_call
from .payers import Order
from .plan import Plan
from .run import active_run


def shortcut(plan: Plan, order: Order, long_way: Callable[..., Any]) -> Callable[..., Any]:
    fn, watch, (store, ask) = plan.fn, plan.watch, order
    history = watch.shared or watch.history(plan.tracker) if watch else None

    def resume(args: Args, kwargs: Kwargs, round: Round | None, hold: Hold | None) -> Call:
        call = Call(plan, args, kwargs)
        call.round, call.held = round, () if hold is None else ((store, hold),)
        call.run = call.caller = None
        return call

    def guarded(*args: Any, **kwargs: Any) -> Any:
        if active_run.get() is not None or current_call.get() is not None:
            return long_way(*args, **kwargs)
        round = None
        try:
            if watch is not None and history is not None:
                round = history.enter(watch.round(args, kwargs), watch.rule, watch.by_outcome)[0]
            hold = store.reserve(ask)
        except BaseException as error:
            return finish(resume(args, kwargs, round, None).refuse(BLOCKING, error))
        token = current_call.set((store, hold))
        try:
            result = fn(*args, **kwargs)
        except BaseException as error:
            finish(resume(args, kwargs, round, hold).raised(BLOCKING, error))
            raise
        finally:
            current_call.reset(token)
        if is_awaitable(type(result)):
            return settle_later(resume(args, kwargs, round, hold), result)
        try:
            if watch is not None and round is not None:
                round.history.leave(round, True, watch.outcome(result))
                round = None
            amount, how = plan.charge(args, kwargs, result, ask.amount)
        except BaseException as error:
            return finish(resume(args, kwargs, round, hold).unpriced(BLOCKING, result, error))
        try:
            store.settle(hold, amount, how)
        except Exception as error:
            log_failure("settling a hold", error)
        return result

    return guarded
