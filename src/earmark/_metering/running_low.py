"""The notice that a model is given when most of its cap is gone."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Final
from weakref import WeakSet

from .._calls.budget_sets import work_on
from .._policies.tracker import BudgetTracker
from .._rules.errors import StoreUnavailableError
from .._rules.records import LimitStatus, limit_statuses
from .._runtime.drivers import Driver

_GONE: Final = 0.8

# The runs, or the meters outside any run, whose model has had the notice.
told: WeakSet[object] = WeakSet()


async def notice(driver: Driver, budgets: Sequence[BudgetTracker]) -> str | None:
    """What to tell the model, if the cap with the least room in some unit is mostly spent."""
    caps = await work_on(driver, budgets, lambda: _caps(budgets))
    for unit in ("usd", "tokens", "calls"):
        cap = min((c for c in caps if c.unit == unit), key=lambda c: c.cap - c.spent, default=None)
        if cap is not None and cap.spent >= _GONE * cap.cap:
            left, whole = (_figure(n, unit) for n in (max(0, cap.cap - cap.spent), cap.cap))
            return (
                f"Most of this task's budget is spent: {left} is left of {whole}. "
                "Finish soon, and give your best answer from what you have."
            )
    return None


def _caps(budgets: Sequence[BudgetTracker]) -> list[LimitStatus]:
    found: list[LimitStatus] = []
    for budget in budgets:
        with suppress(StoreUnavailableError):  # the hold that follows will meet the outage
            for reading in budget._store.read(budget._paying):
                found += limit_statuses(reading, False)
    return found


def _figure(count: float, unit: str) -> str:
    return f"${count:,.{2 if count >= 1 else 4}f}" if unit == "usd" else f"{count:,.0f} {unit}"
