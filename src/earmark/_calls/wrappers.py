"""The four kinds of function, each wrapped around the one path in `call`."""

import weakref
from collections.abc import AsyncGenerator, Callable, Generator
from inspect import iscoroutinefunction, unwrap
from types import AsyncGeneratorType, GeneratorType
from typing import Any, Final, TypeAlias

from .._runtime.callables import Kind
from .._runtime.drivers import ASYNC, BLOCKING, DONE, IMPATIENT, WouldBlock, finish
from .._runtime.workers import expect_finalizers
from .awaitables import abandon, awaited, is_awaitable, settle_later
from .call import Call
from .plan import Plan
from .repetition import Items

# Gives a call that has been admitted already, and the generator that it returned.
_Begun: TypeAlias = Callable[[], tuple[Call, Any]]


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
        if metered and isinstance(result, GeneratorType | AsyncGeneratorType):
            return _followed(call, result)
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


def _generator(plan: Plan, begun: _Begun | None = None) -> Callable[..., Any]:
    def guarded(*args: Any, **kwargs: Any) -> Generator[Any, Any, Any]:
        call, inner = begun() if begun else (Call(plan, args, kwargs), None)
        items, closed = Items(plan.repetition), False
        if inner is None:
            finish(call.admit(BLOCKING))
        try:
            inner = inner or plan.fn(*args, **kwargs)
            step, sent = inner.send, None
            while True:
                call.resume()
                try:
                    item = step(sent)
                finally:
                    call.suspend()
                try:
                    step, sent = inner.send, (yield items.add(item))
                except GeneratorExit:
                    closed = True
                    call.resume()
                    try:
                        inner.close()
                    finally:
                        call.suspend()
                    raise
                except BaseException as thrown:
                    step, sent = inner.throw, thrown
        except StopIteration as stop:
            value = stop.value
        except BaseException as error:
            if closed:
                abandon(call)
            else:
                finish(call.raised(BLOCKING, error))
            raise
        finish(call.returned(BLOCKING, items.last, items))
        return value

    return guarded


def _async_generator(plan: Plan, begun: _Begun | None = None) -> Callable[..., Any]:
    async def guarded(*args: Any, **kwargs: Any) -> AsyncGenerator[Any, Any]:
        call, inner = begun() if begun else (Call(plan, args, kwargs), None)
        items, closed = Items(plan.repetition), False
        if inner is None:
            await call.admit(ASYNC)
        try:
            inner = inner or plan.fn(*args, **kwargs)
            step, sent = inner.asend, None
            while True:
                call.resume()
                try:
                    item = await step(sent)
                finally:
                    call.suspend()
                try:
                    step, sent = inner.asend, (yield items.add(item))
                except GeneratorExit:
                    closed = True
                    call.resume()
                    try:
                        await inner.aclose()
                    finally:
                        call.suspend()
                    raise
                except BaseException as thrown:
                    step, sent = inner.athrow, thrown
        except StopAsyncIteration:
            pass
        except BaseException as error:
            if isinstance(error, GeneratorExit) and not closed:  # in mid-step, so it cannot wait
                abandon(call)
            else:
                await call.raised(ASYNC, GeneratorExit() if closed else error)
            raise
        await call.returned(ASYNC, items.last, items)

    return guarded


def _followed(call: Call, inner: object) -> object:
    """A metered call has returned a generator, whose requests are yet to be made."""

    def begun() -> tuple[Call, object]:
        dropped.detach()
        return call, inner

    expect_finalizers()
    wrapper = _generator if isinstance(inner, GeneratorType) else _async_generator
    items = wrapper(call.plan, begun)()
    dropped = weakref.finalize(items, abandon, call)  # one that never starts cannot settle itself
    return items


WRAPPERS: Final[dict[Kind, Callable[[Plan], Callable[..., Any]]]] = {
    "plain": _plain,
    "coroutine": _coroutine,
    "generator": _generator,
    "async generator": _async_generator,
}
# How `gather` knows a guarded call: all wrappers of one kind share their code.
COROUTINE_CODE: Final = _coroutine(None).__code__  # type: ignore[arg-type]
