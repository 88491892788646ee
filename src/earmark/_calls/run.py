"""`Run`: one task's own cap and loop history."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar, Token
from functools import wraps
from inspect import iscoroutine
from types import TracebackType
from typing import Any, Final, ParamSpec, Self, TypeVar, cast

from .._policies.loops import History
from .._policies.tracker import BudgetTracker
from .._rules.amounts import Amount
from .._rules.errors import BudgetExceededError, EarmarkError, GuardTripped
from .._rules.tally import Tally
from .._runtime.callables import kind_of
from .._runtime.contexts import restore, setting
from .._runtime.locks import SharedLock
from .budget_options import to_tracker
from .budget_sets import BudgetSet
from .summary import Spending, Summary

P = ParamSpec("P")
R = TypeVar("R")

_TRIPS_KEPT: Final = 1000
_HALTING: Final = ("budget", "loop", "context")

active_run: ContextVar["Run | None"] = ContextVar("earmark_run", default=None)
# What `bind` carries besides the run. `claims` keeps the enclosing claim in it.
bound_with_run: ContextVar[Any] = ContextVar("earmark_claim", default=None)
_shared = SharedLock()


class Run:
    """Guarded calls inside the block, child tasks included, also pay `budget` and share one loop
    history.

    With `halt`, the first budget, loop or context error is raised again by every later guarded
    call, and by leaving the block.
    """

    def __init__(
        self, budget: Amount | Mapping[str, Any] | BudgetTracker | None = 5, halt: bool = False
    ) -> None:
        if not isinstance(halt, bool):
            raise TypeError(f"halt must be True or False, not {type(halt).__name__}")
        self.budget: BudgetTracker = to_tracker(budget, "run")
        self.trips: list[GuardTripped] = []
        self.wrapped_up = False
        self._halt = halt
        self._halted: list[Exception] = []  # a list, so that the first of racing threads wins
        self._history = History()
        self._spending = Spending()
        self._meter: object = None
        self._token: Token[Run | None] | None = None
        self._runs: tuple[Run, ...] = (self,)  # this one, and those around it
        self._budgets = BudgetSet([self.budget])
        self._per_run: dict[object, list[BudgetTracker]] = {}  # for each guard with `per_run`
        self._closed = False

    def __enter__(self) -> Self:
        if self._token is not None:
            raise EarmarkError("this Run is already in use; make a new one for each task")
        self._open()
        self._token = active_run.set(self)
        return self

    def __exit__(
        self, kind: object, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        token, self._token = self._token, None
        if token is not None:
            restore(token)
        self._close(error)

    async def __aenter__(self) -> Self:
        return self.__enter__()

    async def __aexit__(
        self, kind: object, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self.__exit__(kind, error, trace)

    def bind(self, fn: Callable[P, R]) -> Callable[P, R]:
        """`fn`, running inside this run on whichever thread calls it."""
        if not callable(fn) or "generator" in kind_of(fn):
            raise TypeError("bind needs a function; for a generator, bind the one that reads it")
        caller = bound_with_run.get()

        @contextmanager
        def inside() -> Iterator[None]:
            with self._entered(), setting(bound_with_run, caller):
                yield

        async def awaiting(start: Callable[[], Any]) -> Any:
            with inside():
                return await start()

        def plain(*args: P.args, **kwargs: P.kwargs) -> Any:
            with inside():
                result = fn(*args, **kwargs)
            return awaiting(lambda: result) if iscoroutine(result) else result

        async def coroutine(*args: P.args, **kwargs: P.kwargs) -> Any:
            return await awaiting(lambda: fn(*args, **kwargs))

        bound = coroutine if kind_of(fn) == "coroutine" else plain
        return cast(Callable[P, R], wraps(fn, updated=())(bound))

    def summary(self) -> Summary:
        """What each guard and model was charged in this run and those inside it, dearest first."""
        with _shared.lock:
            return self._spending.summary()

    # A task that is run in pieces is opened once, entered for each piece, and closed once.

    def _open(self) -> None:
        """Start, inside the runs that are active here."""
        outer = active_run.get()
        self._runs = (self, *(run for run in (outer._runs if outer else ()) if run is not self))
        self._budgets = BudgetSet([run.budget for run in self._runs])
        self._closed = False

    def _entered(self) -> AbstractContextManager[None]:
        return setting(active_run, self)

    def _close(self, error: BaseException | None = None) -> None:
        """End. What halted the run is raised in place of its `error` or its result."""
        self._closed = True
        # A cancellation or an interrupt must go on its way.
        if self._halted and error is not self._halted[0] and isinstance(error, Exception | None):
            raise self._halted[0]

    # What claims ask and tell.

    def _halted_by(self) -> Exception | None:
        for run in self._runs:
            if run._halted:
                return run._halted[0]
        return None

    def _record(self, trip: GuardTripped) -> None:
        if trip is self._halted_by():
            return
        for run in self._runs:
            if len(run.trips) < _TRIPS_KEPT:
                run.trips.append(trip)
        if trip.reason in _HALTING:
            self._fail(trip)

    def _fail(self, error: Exception) -> None:
        """Halt the runs that can be halted. A `per_run` halts only runs inside its call."""
        scope = error.scope if isinstance(error, BudgetExceededError) else None
        for run in self._runs:
            if any(budgets[0]._path == scope for budgets in list(run._per_run.values())):
                return
            if run._halt and not run._halted:
                run._halted.append(error)

    def _charge(self, label: str, amount: Tally, estimated: int) -> None:
        with _shared.lock:
            for run in self._runs:
                run._spending.add(label, amount, estimated)
