"""A call that is a run of its own, as a metered guard's are."""

from collections.abc import Callable
from typing import TypeAlias

from .._policies.tracker import BudgetTracker
from .._runtime.contexts import restore, setting
from .run import Run, active_run

NewRun: TypeAlias = Callable[[BudgetTracker | None], Run]


class OwnRun:
    """Opens `run` inside `outer`. What is spent in it also counts against `allowance`."""

    def __init__(self, run: Run, outer: Run | None, allowance: BudgetTracker | None) -> None:
        self._runs = [run] if allowance is None else [Run(allowance), run]
        for each in self._runs:
            with setting(active_run, outer):
                each._open()
            outer = each
        self._innermost = outer

    def resume(self) -> None:
        self._token = active_run.set(self._innermost)

    def suspend(self) -> None:
        self._innermost = active_run.get()  # a generator may yield from inside another run
        restore(self._token)

    def close(self, error: BaseException | None) -> None:
        """Raises what halted the run, if that should take the place of `error` or a result."""
        for run in self._runs:
            run._close(error)
