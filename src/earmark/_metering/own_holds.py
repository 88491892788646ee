"""The holds that a request must not wait for, because they cannot settle while it waits."""

import sys
import threading
from contextlib import suppress

from .._calls.claims import Claim, holds_beside
from .._calls.waiting import held_by
from .._rules.errors import BudgetExceededError
from .late.jobs import late_claims

# The claims of replies that are being read, each with its reader's thread and task.
_streams: dict[Claim, tuple[int, object]] = {}


def stream_opened(claim: Claim) -> None:
    _streams[claim] = threading.get_ident(), running_task()


def stream_closed(claim: Claim) -> None:
    _streams.pop(claim, None)


def held_in_the_way(waiter: Claim, refusal: BudgetExceededError) -> int:
    """What the scope that refused holds for the guarded calls around `waiter`, for the streams that
    the running code has left open, and for late bills, which may take days."""
    thread = threading.get_ident()
    here = (thread, running_task()), (thread, None)
    streams = [claim for claim, reader in _streams.copy().items() if reader in here]
    holds = holds_beside([waiter], (*waiter.callers(), *streams, *late_claims()))
    return held_by([hold for hold in holds if hold.state == "held"], refusal)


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
