"""Soft caps: a guard with `cost` and no `estimate` holds what its calls have lately cost."""

from typing import Final

from .._rules.tally import ALL_UNITS, Tally, pack, unpack
from .._runtime.drivers import Driver
from .claims import Claim
from .gates import Gate

_GENERATION: Final = 50
_PATIENCE_SECONDS: Final = 30


class SoftCap:
    """Holds the highest cost among the last 50 to 100, unit by unit.

    It starts slowly: on each capped budget, it runs one more call at a time than it has seen costs.
    """

    def __init__(self) -> None:
        self._gate = Gate(1, _PATIENCE_SECONDS)
        self._highest: Tally = 0
        self._highest_of_newer: Tally = 0
        self._underheld: list[Claim] = []  # those that were running when the highest cost last rose

    async def enter(self, claim: Claim, driver: Driver) -> None:
        if claim.terms.enforce and not any(caller.soft for caller in claim.callers()):
            for store, path in claim.payers.capped:
                await self._gate.enter(claim, driver, (store.identity, path), store.clock)
        with self._gate.lock:
            claim.amount, claim.spare, claim.soft = self._highest, 0, True
            for other in self._underheld:
                if other.payers.budgets == claim.payers.budgets:
                    claim.spare += _higher(self._highest, other.amount) - other.amount

    def learn(self, cost: Tally) -> None:
        with self._gate.lock:
            self._highest_of_newer = _higher(self._highest_of_newer, cost)
            if (highest := _higher(self._highest, cost)) != self._highest:
                self._highest = highest
                self._underheld = [claim for claim in list(self._gate.joined) if claim.soft]
            if self._gate.size % _GENERATION == 0:
                self._highest, self._highest_of_newer = self._highest_of_newer, 0
            self._gate.size += 1

    def leave(self, claim: Claim) -> None:
        with self._gate.lock:
            claim.soft = False
            if self._underheld:
                self._underheld = [other for other in self._underheld if other is not claim]
            self._gate.leave(claim)


def _higher(one: Tally, other: Tally) -> Tally:
    if (ALL_UNITS + one - other) & ALL_UNITS == ALL_UNITS:
        return one
    return pack(*map(max, unpack(one), unpack(other)))
