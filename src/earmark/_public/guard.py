"""`guard`: the decorator, with `meter`."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Final, ParamSpec, TypeVar, Unpack, overload

from .._calls import plan
from .._calls.guard import Guarded, make_guard
from .._policies.tracker import BudgetTracker
from .._rules.errors import EarmarkError
from .._runtime.callables import checked_keys
from .meters import ambient_meter, meter_options
from .run import Run

P = ParamSpec("P")
R = TypeVar("R")

# What a guard is told about refusals holds for its requests too, unless `meter` says otherwise.
_SHARED: Final[tuple[str, ...]] = ("wait", "enforce", "on_trip", "on_warn")


class Options(plan.Options, total=False):
    meter: bool | Mapping[str, Any]


@overload
def guard(fn: Callable[P, R], **options: Unpack[Options]) -> Guarded[P, R]: ...
@overload
def guard(**options: Unpack[Options]) -> Callable[[Callable[P, R]], Guarded[P, R]]: ...
def guard(fn: Any = ..., **options: Unpack[Options]) -> Any:
    """Reserve before each call of `fn`, and settle after it. Use it as `guard(fn)` or `@guard()`.

    budget           an amount, a dict of `Limit`'s arguments, a tracker, or a function giving one
    estimate         what to hold: an amount, or a function of the call's arguments
    cost             `cost(result)` or `cost(first_argument, result)`: what the call really cost
    error_cost       "estimate", or a function of the exception
    meter            `True`, or a dict of `instrument`'s options: each call is a halting metered
                     run, whose model requests pay `budget`
    loop, signature  refuse a call that would repeat a cycle; and what makes two calls the same
    context          `{"max_tokens": n, "measure": fn}`
    idempotency_key  a function of the call's arguments
    per_run          a limit on what this guard alone may use in each run
    max_concurrency  how many calls may run at once
    wait             how long to wait for room
    enforce          `False` reports trips and refuses nothing
    on_trip, on_warn functions that get an event
    name             the label in events and history

    A refused call raises a `GuardTripped` and has not started. A mistaken option raises
    `TypeError` or `ValueError` here.
    """
    if fn is ...:
        return partial(guard, **options)
    given: dict[str, Any] = dict(checked_keys(options, Options.__annotations__, "guard"))
    if (chosen := meter_options(given.pop("meter", False))) is None:
        return make_guard(fn, given)
    from .._edges.attribution import may_be_metered

    shared = {key: given[key] for key in _SHARED if key in given}
    meter = ambient_meter({**shared, **chosen}, "meter")

    def new_run(budget: BudgetTracker | None) -> Run:
        if budget is None and not may_be_metered():
            raise EarmarkError(
                "a guard has meter but no budget; give it a budget, "
                "or call it inside `with earmark.Run(...)`"
            )
        run = Run(budget, halt=True)
        run._meter = meter
        return run

    return make_guard(fn, given, new_run)
