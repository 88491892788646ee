"""A call that is a run of its own, as a metered guard's are."""

import sys
from collections.abc import Callable, Set
from contextlib import suppress
from typing import TYPE_CHECKING, TypeAlias

from .._policies.tracker import BudgetTracker
from .._runtime.contexts import restore, setting
from .run import Run, active_run

if TYPE_CHECKING:
    from asyncio import Task

NewRun: TypeAlias = Callable[[BudgetTracker | None], Run]
Tasks: TypeAlias = Set["Task[object]"]


class OwnRun:
    """Opens `run` inside `outer`. What is spent in it also counts against `allowance`."""

    tasks: Tasks = frozenset()  # it stays open until these are done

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
        if self.tasks and error is None and not self._runs[-1]._halted:
            for task in self.tasks:
                task.add_done_callback(self._ended)
            return
        for run in self._runs:
            run._close(error)

    def _ended(self, task: "Task[object]") -> None:
        self.tasks -= {task}
        if not self.tasks:
            self.close(GeneratorExit())  # the tasks have raised whatever halted it


def running_tasks() -> Tasks:
    """The unfinished tasks of this thread's asyncio loop."""
    if asyncio := sys.modules.get("asyncio"):
        with suppress(RuntimeError):
            return frozenset(asyncio.all_tasks())
    return frozenset()
