"""A request that some of its budgets may refuse, and that others only watch."""

from collections.abc import Sequence
from dataclasses import replace

from .._calls.claims import Adjust, Claim, Queue
from .._calls.payers import Payers
from .._policies.tracker import BudgetTracker
from .._runtime.drivers import Driver


class PartlyShadowed(Claim):
    """Of its payers, a ledger with none of the `enforced` budgets reports, and refuses nothing."""

    enforced: Sequence[BudgetTracker] = ()

    async def reserve(
        self, driver: Driver, adjust: Adjust | None = None, queues: Sequence[Queue] = ()
    ) -> None:
        everyone, strict = self.payers, {budget._store.identity for budget in self.enforced}
        watching = [each for each in everyone.budgets if each._store.identity not in strict]
        self.payers = Payers(each for each in everyone.budgets if each not in watching)
        try:
            await super().reserve(driver, adjust, queues)
        finally:
            self.payers = everyone
        terms = replace(self.terms, enforce=False)
        shadow = Claim(watching, self.amount, self.label, terms, None, self.units)
        try:
            await shadow.reserve(driver)
        finally:
            self.holds = [*self.holds, *shadow.holds]
