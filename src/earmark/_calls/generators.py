"""A call that runs an item at a time."""

import weakref
from collections.abc import AsyncGenerator, Callable, Generator
from types import AsyncGeneratorType, GeneratorType
from typing import Any, Final, TypeAlias

from .._runtime.drivers import ASYNC, BLOCKING, finish
from .._runtime.workers import expect_finalizers
from .call import Call
from .plan import Plan
from .repetition import Items

GENERATORS: Final = (GeneratorType, AsyncGeneratorType)

# Gives a call that has been admitted already, and the generator that it returned.
_Begun: TypeAlias = Callable[[], tuple[Call, Any]]


def generator(plan: Plan, begun: _Begun | None = None) -> Callable[..., Any]:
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
                call.abandon()
            else:
                finish(call.raised(BLOCKING, error))
            raise
        finish(call.returned(BLOCKING, items.last, items))
        return value

    return guarded


def async_generator(plan: Plan, begun: _Begun | None = None) -> Callable[..., Any]:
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
                call.abandon()
            else:
                await call.raised(ASYNC, GeneratorExit() if closed else error)
            raise
        await call.returned(ASYNC, items.last, items)

    return guarded


def followed(call: Call, inner: object) -> object:
    """A metered call has returned a generator, whose requests are yet to be made."""

    def begun() -> tuple[Call, object]:
        dropped.detach()
        return call, inner

    expect_finalizers()
    wrapper = generator if isinstance(inner, GeneratorType) else async_generator
    items = wrapper(call.plan, begun)()
    dropped = weakref.finalize(items, call.abandon)  # one that never starts cannot settle itself
    return items
