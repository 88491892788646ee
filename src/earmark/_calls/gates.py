"""Queues that threads and tasks of any event loop can share, and `max_concurrency`."""

import threading
import time
from collections import OrderedDict
from collections.abc import Hashable
from typing import Final

from .._runtime.drivers import Driver, Signal
from .._runtime.forks import notice_fork, watch_forks
from .._stores.base import Clock
from .claims import Claim

_GLANCE_SECONDS: Final = 0.25


class _Lane:
    __slots__ = ("clock", "inside", "last_in", "waiting")

    def __init__(self, clock: Clock) -> None:
        self.inside: set[Claim] = set()
        self.waiting: OrderedDict[Claim, Signal] = OrderedDict()
        self.clock, self.last_in = clock, 0.0

    def let_in(self, claim: Claim) -> None:
        self.inside.add(claim)
        self.last_in = self.clock()


class Gate:
    """Lets `size` claims into each lane at once, in order of arrival.

    With `patience`, one more is let in whenever none has been for that many seconds.
    """

    def __init__(self, size: int, patience: float | None = None) -> None:
        self.size, self._patience = size, patience
        self.forked()
        watch_forks(self)

    def forked(self) -> None:
        self.lock = threading.RLock()  # a finalizer may leave while this thread has it
        self._lanes: dict[Hashable, _Lane] = {}
        self.joined: dict[Claim, list[Hashable]] = {}  # the lanes that each is in, or waiting for

    def try_enter(self, claim: Claim, name: Hashable = None, clock: Clock | None = None) -> bool:
        """Whether or not it succeeds, `leave` must follow."""
        notice_fork()
        with self.lock:
            self.joined.setdefault(claim, []).append(name)
            lane = self._lanes.get(name) or _Lane(clock or time.monotonic)
            if len(lane.inside) < self.size and not lane.waiting:
                lane.let_in(claim)
            self._lanes[name] = lane
            return claim in lane.inside

    async def enter(
        self, claim: Claim, driver: Driver, name: Hashable = None, clock: Clock | None = None
    ) -> None:
        notice_fork()
        with self.lock:
            if self.try_enter(claim, name, clock):
                return None
            lane = self._lanes[name]
            signal = lane.waiting[claim] = driver.signal()
        while True:
            with self.lock:
                self._wake(lane)  # the size may have grown
                if claim in lane.inside:
                    return None
                if self._patience and lane.clock() - lane.last_in >= self._patience:
                    del lane.waiting[claim]
                    return lane.let_in(claim)
            await signal.wait(self._patience and _GLANCE_SECONDS)

    def leave(self, claim: Claim) -> None:
        with self.lock:
            for name in self.joined.pop(claim, ()):
                if (lane := self._lanes.get(name)) is not None:
                    lane.waiting.pop(claim, None)
                    lane.inside.discard(claim)
                    if lane.waiting:
                        self._wake(lane)
                    if not lane.inside:
                        self._lanes.pop(name, None)

    def _wake(self, lane: _Lane) -> None:
        while lane.waiting and len(lane.inside) < self.size:
            claim, signal = lane.waiting.popitem(last=False)
            if signal.set():
                lane.let_in(claim)


class Slots:
    """A call inside one of the same guard takes turns in its caller's slot, or uses a free one."""

    def __init__(self, count: int) -> None:
        self._slots, self._lent = Gate(count), Gate(1)

    def try_enter(self, claim: Claim) -> bool:
        return claim.caller is None and self._slots.try_enter(claim)

    async def enter(self, claim: Claim, driver: Driver) -> None:
        ours = (c for c in claim.callers() if c in self._slots.joined or c in self._lent.joined)
        if (lender := next(ours, None)) is None:
            await self._slots.enter(claim, driver)
        elif not (self._lent.try_enter(claim, lender) or self._slots.try_enter(claim)):
            await self._lent.enter(claim, driver, lender)

    def leave(self, claim: Claim) -> None:
        self._lent.leave(claim)
        self._slots.leave(claim)
