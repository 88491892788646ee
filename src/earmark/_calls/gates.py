"""Queues that threads and tasks of any event loop can share."""

import threading
import time
from collections import OrderedDict
from typing import Final

from .._runtime.drivers import Driver, Signal
from .._runtime.forks import watch_forks
from .._stores.base import Clock

_GLANCE_SECONDS: Final = 0.25


class Gate:
    """Lets `size` callers in at once, in order of arrival.

    With `patience`, one more is let in whenever nobody has been for that many seconds.
    """

    def __init__(
        self, size: int, patience: float | None = None, clock: Clock | None = None
    ) -> None:
        self._size, self.patience, self._clock = size, patience, clock or time.monotonic
        self.forked()
        watch_forks(self)

    def forked(self) -> None:
        self._lock = threading.RLock()  # a finalizer may leave while this thread has it
        self._inside: set[object] = set()
        self._waiting: OrderedDict[object, Signal] = OrderedDict()
        self._last_in = 0.0

    def try_enter(self, caller: object) -> bool:
        with self._lock:
            if free := len(self._inside) < self._size:
                self._let_in(caller)
            return free

    async def enter(self, caller: object, driver: Driver) -> None:
        """Wait for a turn. Whether or not it comes, `leave` must follow."""
        with self._lock:
            if self.try_enter(caller):
                return None
            signal = self._waiting[caller] = driver.signal()
        while True:
            await signal.wait(self.patience and _GLANCE_SECONDS)
            with self._lock:
                if caller in self._inside:
                    return None
                if self.patience and self._clock() - self._last_in >= self.patience:
                    del self._waiting[caller]
                    return self._let_in(caller)

    def _let_in(self, caller: object) -> None:
        self._inside.add(caller)
        if self.patience:
            self._last_in = self._clock()

    def leave(self, caller: object) -> None:
        with self._lock:
            self._waiting.pop(caller, None)
            self._inside.discard(caller)
            self._wake()

    def open(self) -> None:
        """Let everyone in, from now on."""
        with self._lock:
            self._size = 2**63
            self._wake()

    def _wake(self) -> None:
        while self._waiting and len(self._inside) < self._size:
            caller, signal = self._waiting.popitem(last=False)
            if signal.set():
                self._let_in(caller)
