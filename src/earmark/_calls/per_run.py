"""The `per_run` option: a limit on one guard, which starts afresh in each run."""

from dataclasses import replace

from .._policies.tracker import BudgetTracker
from .._rules.limits import Limit
from .._rules.names import MAX_NAME
from .run import Run


class PerRun:
    """With `inner_spend`, its dollars and tokens also cover all that is spent inside the calls."""

    def __init__(self, limit: Limit, name: str, inner_spend: bool) -> None:
        self.caps_money = limit.max_usd is not None or limit.max_tokens is not None
        self._name = f"{name} in this run"[-MAX_NAME:]
        self._limits = [limit]
        if inner_spend and self.caps_money:
            self._limits.append(replace(limit, max_calls=None))

    def budgets(self, run: Run) -> list[BudgetTracker]:
        """What a call in `run` pays: the limit, and perhaps one more for the spend inside it."""
        if self not in run._per_run:
            made = [BudgetTracker(limits=limit, name=self._name) for limit in self._limits]
            run._per_run.setdefault(self, made)
        return run._per_run[self]

    def for_inner_spend(self, run: Run | None) -> BudgetTracker | None:
        return self.budgets(run)[1] if run is not None and self._limits[1:] else None
