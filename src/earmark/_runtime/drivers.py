"""The two ways to wait.

Logic that may have to wait is written once, as a coroutine that takes a driver. `ASYNC` yields to
asyncio or trio. `BLOCKING` never yields, so `finish` can run the same coroutine with no event loop.
"""

import sys
import threading
import time
from collections.abc import Awaitable, Callable, Coroutine
from concurrent.futures import Future
from contextlib import suppress
from inspect import isawaitable
from typing import Any, Final, TypeVar, cast

from .workers import workers

T = TypeVar("T")

_YIELDED: Final = "a step with a blocking driver tried to yield"


class Signal:
    """Set from any thread; waited for by the thread or task that made it."""

    def __init__(self) -> None:
        self._event = threading.Event()

    def set(self) -> bool:
        """Wake the waiter. False if it can never wake, because its event loop has closed."""
        self._event.set()
        return True

    async def wait(self, timeout: float | None = None) -> None:
        self._event.wait(timeout)


class _TaskSignal(Signal):
    def __init__(self) -> None:
        import anyio

        self._flag = anyio.Event()
        self._schedule: Callable[[Callable[[], None]], object]
        if on_asyncio():
            self._schedule = sys.modules["asyncio"].get_running_loop().call_soon_threadsafe
        else:
            self._schedule = sys.modules["trio"].lowlevel.current_trio_token().run_sync_soon

    def set(self) -> bool:
        try:
            self._schedule(self._flag.set)
        except RuntimeError:
            return False
        return True

    async def wait(self, timeout: float | None = None) -> None:
        import anyio

        with anyio.move_on_after(timeout):
            await self._flag.wait()


def on_asyncio() -> bool:
    asyncio = sys.modules.get("asyncio")
    try:
        return asyncio is not None and asyncio.current_task() is not None
    except RuntimeError:
        return False


class Driver:
    """Waits by blocking the thread."""

    offloads = False
    waits = True

    def signal(self) -> Signal:
        return Signal()

    async def sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    async def run(self, work: Callable[[], T], undo: Callable[[T], object] | None = None) -> T:
        """Do blocking work. If the caller is cancelled, the work finishes and `undo` follows it."""
        return work()


class WouldBlock(Exception):
    """Raised by `IMPATIENT` in place of waiting."""


class _Impatient(Driver):
    waits = False

    def signal(self) -> Signal:
        raise WouldBlock

    async def sleep(self, seconds: float) -> None:
        raise WouldBlock


class _Async(Driver):
    offloads = True

    def signal(self) -> Signal:
        return _TaskSignal()

    async def sleep(self, seconds: float) -> None:
        import anyio

        await anyio.sleep(seconds)

    async def run(self, work: Callable[[], T], undo: Callable[[T], object] | None = None) -> T:
        # Not anyio's to_thread: `Task.cancel()` passes through its shield, and may drop the work.
        job = workers.submit(work)
        try:
            await _finished(job, shield=undo is None)
        except BaseException as error:
            last = job if undo is None else _undone(job, undo)
            if not isinstance(error, GeneratorExit):
                await _finished(last, shield=True)
            raise
        return job.result()


def _undone(job: Future[T], undo: Callable[[T], object]) -> Future[Any]:
    def follow() -> None:
        with suppress(Exception):  # work that failed left nothing to undo
            undo(job.result())

    return job if job.cancel() else workers.submit(follow)


async def _finished(job: Future[Any], *, shield: bool) -> None:
    import anyio

    signal = _TaskSignal()
    job.add_done_callback(lambda _: signal.set())
    with anyio.CancelScope(shield=shield):
        await signal.wait()


BLOCKING = Driver()
IMPATIENT = _Impatient()
ASYNC = _Async()


class _Done:
    __await__ = staticmethod(().__iter__)


# What a step gives when it had nothing to wait for. It costs far less than a coroutine.
DONE: Final = cast(Awaitable[None], _Done())


def finish(steps: Awaitable[None]) -> None:
    """Run steps that were given a blocking driver."""
    if steps is not DONE:
        for _ in steps.__await__():
            raise RuntimeError(_YIELDED)


def result_of(steps: Coroutine[Any, Any, T]) -> T:
    """The same for steps with a result, which costs an exception to fetch."""
    try:
        steps.send(None)
    except StopIteration as end:
        result: T = end.value
        return result
    raise RuntimeError(_YIELDED)


async def awaited(outcome: Any) -> Any:
    """The result of a function that may be sync or async."""
    return await outcome if isawaitable(outcome) else outcome
