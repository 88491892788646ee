"""The holds that a request must not wait for, because they cannot settle while it waits."""

import sys
import threading
from contextlib import suppress

from .._calls.claims import Claim
from .._rules.names import within
from .._rules.tally import unpack
from .late.jobs import late_claims

# The claims of replies that are being read, each with its reader's thread and task.
_streams: dict[Claim, tuple[int, object]] = {}


def stream_opened(claim: Claim) -> None:
    _streams[claim] = threading.get_ident(), running_task()


def stream_closed(claim: Claim) -> None:
    _streams.pop(claim, None)


def held_in_the_way(waiter: Claim, scope: str, unit: int) -> int:
    """What `scope` holds for the guarded calls around `waiter`, for the streams that the running
    code has left open, and for late bills, which may take days."""
    thread = threading.get_ident()
    here = (thread, running_task()), (thread, None)
    streams = [claim for claim, reader in _streams.copy().items() if reader in here]
    ledgers = {budget._store.identity for budget in waiter.payers.budgets}
    return sum(
        unpack(hold.ask.amount)[unit]
        for claim in (*waiter.callers(), *streams, *late_claims())
        for store, hold in claim.holds
        if store.identity in ledgers and hold.state == "held"
        if any(within(path, scope) for path in hold.ask.view.paths)
    )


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
