"""The holds that a request must not wait for, because they cannot settle while it waits."""

import sys
import threading
import time
from contextlib import suppress
from typing import Final

from .._calls.claims import Claim, holds_beside
from .._calls.waiting import held_by
from .._rules.errors import BudgetExceededError
from .late.jobs import late_claims

_HANDOVER: Final = 1.0  # seconds for another task or thread to start reading a stream


class _Stream:
    """A reply that has begun. `users` has the thread and task that opened it, then its reader's."""

    __slots__ = ("opened", "users")

    def __init__(self) -> None:
        self.users, self.opened = [_here()], time.monotonic()

    def left_unread(self) -> bool:
        """Its opener has ended. Whoever has it may be waiting for more, as `gather` does."""
        (thread, task), *readers = self.users
        ended = not thread.is_alive() or getattr(task, "done", bool)()
        return ended and not readers and time.monotonic() > self.opened + _HANDOVER


_streams: dict[Claim, _Stream] = {}


def stream_opened(claim: Claim) -> None:
    _streams[claim] = _Stream()


def stream_read(claim: Claim) -> None:
    if (stream := _streams.get(claim)) and len(stream.users) == 1:
        stream.users.append(_here())


def stream_closed(claim: Claim) -> None:
    _streams.pop(claim, None)


def held_in_the_way(waiter: Claim, refusal: BudgetExceededError) -> int:
    """What the scope that refused holds for the guarded calls around `waiter`, for the streams that
    the running code has left open or nobody reads, and for late bills, which may take days."""
    here = _here(), (threading.current_thread(), None)
    streams = [
        claim
        for claim, stream in _streams.copy().items()
        if any(user in here for user in stream.users) or stream.left_unread()
    ]
    holds = holds_beside([waiter], (*waiter.callers(), *streams, *late_claims()))
    return held_by([hold for hold in holds if hold.state == "held"], refusal)


def _here() -> tuple[threading.Thread, object]:
    return threading.current_thread(), running_task()


def running_task() -> object:
    """The asyncio or trio task that this thread is running, or else its asyncio loop, if any."""
    if asyncio := sys.modules.get("asyncio"):
        with suppress(RuntimeError):
            loop = asyncio.get_running_loop()
            return asyncio.current_task(loop) or loop
    if trio := sys.modules.get("trio"):
        with suppress(RuntimeError):
            return trio.lowlevel.current_task()
    return None
