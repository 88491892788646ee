"""Soft caps: a guard with `cost` and no `estimate` holds what its calls have lately cost."""

import threading
from collections.abc import Hashable, Sequence
from typing import Final
from weakref import WeakValueDictionary

from .._policies.tracker import BudgetTracker
from .._rules.tally import ALL_UNITS, Tally, pack, unpack
from .._runtime.forks import watch_forks
from .gates import Gate
from .payers import money_cap

_GENERATION: Final = 50
_PATIENCE_SECONDS: Final = 30


class Learner:
    """Knows the highest cost among the last 50 to 100, unit by unit."""

    def __init__(self) -> None:
        self.highest: Tally | None = None
        self._newer: Tally = 0
        self._count = 0
        self._gates: WeakValueDictionary[Hashable, Gate] = WeakValueDictionary()
        self.forked()
        watch_forks(self)

    def forked(self) -> None:
        self._lock = threading.RLock()

    def learn(self, cost: Tally) -> None:
        with self._lock:
            first = self.highest is None
            self._newer = _higher(self._newer, cost)
            self.highest = _higher(self.highest or 0, cost)
            self._count += 1
            if self._count == _GENERATION:
                self.highest, self._newer, self._count = self._newer, 0, 0
            gates = list(self._gates.values()) if first else ()
        for gate in gates:
            gate.open()

    def gates(self, trackers: Sequence[BudgetTracker]) -> list[Gate]:
        """Where a call must queue until a first cost is known: once for each capped budget."""
        found = {}
        with self._lock:
            for tracker in trackers if self.highest is None else ():
                store, chain = tracker._store, tracker._view.chains[0]
                # A child, or a shared budget, may have caps that only the ledger knows.
                unseen = tracker._path if store.remote or len(chain) > 1 else None
                if path := money_cap(chain) or unseen:
                    key = (str(store.identity), path)
                    found[key] = self._gates.setdefault(
                        key, Gate(1, _PATIENCE_SECONDS, store.clock)
                    )
        return [found[key] for key in sorted(found)]


def _higher(one: Tally, other: Tally) -> Tally:
    if (ALL_UNITS + one - other) & ALL_UNITS == ALL_UNITS:
        return one
    return pack(*map(max, unpack(one), unpack(other)))
