"""Soft caps: a guard with `cost` and no `estimate` holds what its calls have lately cost."""

from collections.abc import Hashable
from typing import Final

from .._rules.tally import Tally, most
from .._runtime.drivers import Driver
from .._stores.base import Clock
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

    def try_enter(self, claim: Claim) -> bool:
        for scope, clock in _queues_at(claim):
            if not self._gate.try_enter(claim, scope, clock):
                return False
        self._set_amount(claim)
        return True

    async def enter(self, claim: Claim, driver: Driver) -> None:
        for scope, clock in _queues_at(claim):
            await self._gate.enter(claim, driver, scope, clock)
        self._set_amount(claim)

    def _set_amount(self, claim: Claim) -> None:
        """It holds the highest cost, and leaves room for running calls that hold less than that."""
        with self._gate.lock:
            claim.amount, claim.spare, claim.soft = self._highest, 0, True
            for other in self._underheld:
                if other in self._gate.joined and other.budgets.trackers == claim.budgets.trackers:
                    claim.spare += most(self._highest, other.amount) - other.amount

    def learn(self, cost: Tally) -> None:
        with self._gate.lock:
            if cost != self._highest_of_newer:
                self._highest_of_newer = most(self._highest_of_newer, cost)
                if (highest := most(self._highest, cost)) != self._highest:
                    self._highest = highest
                    self._underheld = [claim for claim in list(self._gate.joined) if claim.soft]
            if self._gate.size % _GENERATION == 0:
                self._highest, self._highest_of_newer = self._highest_of_newer, 0
            self._gate.size += 1

    def leave(self, claim: Claim) -> None:
        claim.soft = False
        self._gate.leave(claim)
        if self._underheld:
            with self._gate.lock:
                self._underheld = [other for other in self._underheld if other is not claim]


def _queues_at(claim: Claim) -> list[tuple[Hashable, Clock | None]]:
    nested = claim.caller is not None and any(caller.soft for caller in claim.callers())
    return claim.budgets.capped() if claim.terms.enforce and not nested else []
