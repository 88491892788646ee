"""`gather`: a batch of guarded calls that starts whole or not at all."""

import sys
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from inspect import CORO_CREATED, getcoroutinestate, iscoroutine
from typing import Any, Literal, TypeVar, overload

from .._rules.errors import GuardTripped
from .._rules.names import printable
from .._runtime.drivers import ASYNC, BLOCKING, finish, on_asyncio
from .awaitables import awaited
from .budget_sets import release_all
from .call import Call
from .claims import report, reserve_together
from .wrappers import COROUTINE_CODE

T = TypeVar("T")


@overload
async def gather(*calls: Awaitable[T], return_exceptions: Literal[False] = False) -> list[T]: ...
@overload
async def gather(*calls: Awaitable[T], return_exceptions: bool) -> list[T | BaseException]: ...
async def gather(*calls: Awaitable[Any], return_exceptions: bool = False) -> list[Any]:
    """Check and reserve for all of `calls`, and then run them at once.

    They are un-awaited calls of guarded async functions; anything else is a `TypeError`. A refusal
    raises its `GuardTripped` and starts none. When one fails, the others finish first.
    """
    batch = _unpack(calls)
    outcomes: dict[Call, Any] = {}
    errors: list[BaseException] = []
    started: set[Call] = set()

    async def run(call: Call) -> None:
        started.add(call)
        try:
            if call.plan.queues:
                await _queue(call)
            outcomes[call] = await awaited(call)
        except Exception as error:
            outcomes[call] = error
            errors.append(error)

    distinct = list(batch.values())
    try:
        await _admit(distinct)
        for call, error in await _run_all(run, distinct):
            outcomes[call] = error
            errors.append(error)
    finally:
        await _withdraw([call for call in distinct if call not in started])
    if errors and not return_exceptions:
        raise errors[0]
    return [outcomes[batch[id(call)]] for call in calls]


def _unpack(calls: Sequence[Any]) -> dict[int, Call]:
    """Take each coroutine apart, and close it: the batch makes the call in its place."""
    try:
        return {id(call): _to_call(call, place) for place, call in enumerate(calls)}
    finally:
        for call in calls:
            fresh = not iscoroutine(call) or getcoroutinestate(call) == CORO_CREATED
            if isinstance(call, Coroutine) and fresh:
                call.close()


def _to_call(call: Any, place: int) -> Call:
    if not iscoroutine(call) or call.cr_code is not COROUTINE_CODE:
        what = printable(getattr(call, "__qualname__", type(call).__name__))
        raise TypeError(
            f"gather's argument {place + 1} must be a call of an async function whose outermost "
            f"decorator is guard, not {what}"
        )
    if call.cr_frame is None or getcoroutinestate(call) != CORO_CREATED:
        raise TypeError(f"gather's argument {place + 1} has already been awaited")
    given = call.cr_frame.f_locals
    plan = given["plan"]
    if plan.soft_cap is not None:
        raise TypeError(
            f"{printable(plan.name)} has a cost but no estimate, so gather cannot reserve for it"
        )
    return Call(plan, given["args"], given["kwargs"])


async def _admit(calls: list[Call]) -> None:
    refused = enforced = [call.claim for call in calls if call.plan.terms.enforce]
    try:
        for call in calls:
            refused = [call.claim]
            call.check()
        if refused := enforced:
            await reserve_together(ASYNC, enforced)
    except GuardTripped as trip:
        await _withdraw(calls)
        await report(ASYNC, refused, trip)
        raise
    for call in calls:
        if not call.plan.terms.enforce:
            await call.claim.reserve(ASYNC)


async def _queue(call: Call) -> None:
    try:
        await call.claim.queue(ASYNC, call.plan.queues)
    except BaseException as error:
        await call.refuse(ASYNC, error)


async def _withdraw(calls: list[Call]) -> None:
    """Release all the holds in one piece of work, which no cancellation can cut short."""
    holds = [call.claim.holds for call in calls]
    for call in reversed(calls):
        call.claim.holds = ()
        finish(call.withdraw(BLOCKING))
    remote = any(store.remote for own in holds for store, _ in own)
    await (ASYNC if remote else BLOCKING).run(lambda: release_all(holds))


async def _run_all(
    run: Callable[[Call], Coroutine[Any, Any, None]], calls: list[Call]
) -> list[tuple[Call, BaseException]]:
    """Returns the calls that were cancelled by themselves, which only asyncio allows."""
    if on_asyncio():
        ends = await sys.modules["asyncio"].gather(*map(run, calls), return_exceptions=True)
        return [(call, end) for call, end in zip(calls, ends, strict=True) if end is not None]
    import anyio

    async with anyio.create_task_group() as group:
        for call in calls:
            group.start_soon(run, call)
    return []
