"""What the agent frameworks share: one halting run for each task, and a watch on its tool calls."""

import threading
from collections.abc import Hashable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from typing import Any, TypeAlias

from .._calls.call import Call
from .._calls.payers import Payers
from .._calls.plan import Plan
from .._calls.run import Run, active_run
from .._policies.detector import LoopDetector
from .._policies.fingerprints import digest
from .._policies.tracker import BudgetTracker
from .._rules.amounts import Amount
from .._rules.events import Event
from .._rules.names import MAX_NAME
from ._meter import Hook, Meter, Options, both_hooks
from ._steps import setting

Budget: TypeAlias = Amount | Mapping[str, Any] | BudgetTracker | None
Loop: TypeAlias = bool | Mapping[str, Any] | LoopDetector | None


async def _use_tool(arguments: object) -> None:
    """A plan is made for a function. This one stands for any tool."""


class Policy:
    """A framework integration's options, checked."""

    def __init__(
        self, owner: str, budget: Budget, loop: Loop, warn_model: bool, options: Options
    ) -> None:
        if not isinstance(warn_model, bool):
            raise TypeError(f"warn_model must be True or False, not {type(warn_model).__name__}")
        self.budget, self.loop, self.warn_model = budget, loop, warn_model
        self.meter = Meter.of(options, owner=owner, name="model call")
        # Both are made again for each task. Making them now shows a mistake at once.
        Run(budget)
        self.tool_plan("tool", None)

    def tool_plan(self, name: str, on_warn: Hook | None) -> Plan:
        model_calls = self.meter.plan.terms
        return Plan(
            _use_tool,
            {
                "loop": self.loop,
                "name": name[:MAX_NAME] or "tool",
                "enforce": model_calls.enforce,
                "on_trip": model_calls.on_trip,
                "on_warn": both_hooks(on_warn, model_calls.on_warn),
            },
        )


class Session:
    """One task. A framework runs it in pieces, so its run is entered again for each."""

    def __init__(self, policy: Policy) -> None:
        self.policy = policy
        self.meter = policy.meter.reporting(self.fail)
        self._fault: Exception | None = None
        with Run(policy.budget, halt=True) as self._run:
            pass  # entering is how it learns of the runs around it

    def inside(self) -> AbstractContextManager[None]:
        return setting(active_run, self._run)

    def fail(self, error: Exception) -> None:
        """Stop the task for a reason that is not a trip, even if `error` is swallowed."""
        self._fault = self._fault or error

    def check(self) -> None:
        """Raise whatever has stopped the task."""
        halted = self._run._halted_by() if self.policy.meter.plan.terms.enforce else None
        if stop := halted or self._fault:
            raise stop

    @contextmanager
    def stopping(self) -> Iterator[None]:
        """Leave with whatever stopped the task, though the framework swallowed or wrapped it."""
        try:
            yield
        except Exception:
            self.check()
            raise
        self.check()


class ToolWatch:
    """One conversation's tool calls. An agent that is used as a tool has its own."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._plans: dict[str, Plan] = {}
        self._turn: set[Hashable] = set()
        self._lock = threading.Lock()
        self._warning: str | None = None
        # A history of its own, because other calls in between would hide a cycle.
        with session.inside(), Run(None) as self._run:
            pass

    def next_turn(self) -> None:
        self._turn = set()

    def call(self, name: str, arguments: object) -> Call | None:
        """The call to admit before the tool runs, unless there is nothing to check."""
        self._session.check()
        policy, key = self._session.policy, (name, bytes(digest(arguments)))
        with self._lock:
            # Calls that the model asked for together are one round, however they are scheduled.
            if policy.loop in (None, False) or key in self._turn:
                return None
            self._turn.add(key)
            if name not in self._plans:
                self._plans[name] = policy.tool_plan(
                    name, self._note if policy.warn_model else None
                )
        with setting(active_run, self._run):
            call = Call(self._plans[name], (arguments,), {})
        call.claim.payers = Payers()  # so that a limit on calls counts the model's
        return call

    def _note(self, event: Event) -> None:
        if event["reason"] == "loop":
            self._warning = event["message"]

    def take_warning(self) -> str | None:
        """What to tell the model after the tools' results, once."""
        warning, self._warning = self._warning, None
        return warning
