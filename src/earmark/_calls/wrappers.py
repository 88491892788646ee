"""The four kinds of function, each wrapped around the one path in `call`."""

from collections.abc import Callable
from inspect import iscoroutinefunction, unwrap
from typing import Any, Final

from .._runtime.callables import Kind
from .._runtime.drivers import ASYNC, BLOCKING, DONE, IMPATIENT, WouldBlock, finish
from .awaitables import awaited, is_awaitable, settle_later
from .call import Call
from .generators import GENERATORS, async_generator, followed, generator
from .own_run import running_tasks
from .plan import Plan


def _plain(plan: Plan) -> Callable[..., Any]:
    fn, metered = plan.fn, plan.new_run is not None
    # A function that hands back awaitables must not make its event loop wait for a turn.
    driver = IMPATIENT if iscoroutinefunction(unwrap(fn)) else BLOCKING

    def guarded(*args: Any, **kwargs: Any) -> Any:
        nonlocal driver
        call = Call(plan, args, kwargs)
        try:
            if (admitting := call.admit(driver)) is not DONE:
                finish(admitting)
        except WouldBlock:
            return _coroutine(plan)(*args, **kwargs)
        tasks = running_tasks() if metered else None
        try:
            call.resume()
            try:
                result = fn(*args, **kwargs)
            finally:
                call.suspend()
        except BaseException as error:
            finish(call.raised(BLOCKING, error))
            raise
        if is_awaitable(type(result)):
            driver = IMPATIENT
            return settle_later(call, result)
        driver = BLOCKING
        if metered and isinstance(result, GENERATORS):
            return followed(call, result)
        if tasks is not None:
            call.last_as_long_as(running_tasks() - tasks)
        if (settling := call.returned(BLOCKING, result)) is not DONE:
            finish(settling)
        return result

    return guarded


def _coroutine(plan: Plan) -> Callable[..., Any]:
    async def guarded(*args: Any, **kwargs: Any) -> Any:
        call = Call(plan, args, kwargs)
        await call.admit(ASYNC)
        return await awaited(call)

    return guarded


WRAPPERS: Final[dict[Kind, Callable[[Plan], Callable[..., Any]]]] = {
    "plain": _plain,
    "coroutine": _coroutine,
    "generator": generator,
    "async generator": async_generator,
}
# How `gather` knows a guarded call: all wrappers of one kind share their code.
COROUTINE_CODE: Final = _coroutine(None).__code__  # type: ignore[arg-type]
