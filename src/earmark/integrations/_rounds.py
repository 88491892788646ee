"""One agent's rounds of tool calls, judged after each reply and before any of its tools runs."""

import threading
from collections import deque
from collections.abc import Sequence
from copy import copy
from typing import Final

from .._calls.claims import Claim
from .._metering.apis.reply import ToolCall
from .._metering.conversations import nearly_a_loop
from .._metering.meter import Meter
from .._policies.loops import History, Step
from .._policies.stuck import Stuck
from .._rules.errors import GuardTripped
from .._runtime.drivers import Driver
from ._tasks import Task

NOT_RUN: Final = "This call was stopped, and gave no result."


class Rounds:
    """An agent that is used as a tool has its own, because calls in between would hide a cycle.

    `last_because` is the trip for which the model is asked for its last answer.
    """

    def __init__(self, task: Task) -> None:
        self.to_review = False  # whether a reply may have begun a round that no tool has seen
        self.last_because: GuardTripped | None = None
        self._task, self._loop, self._settings = task, task.policy.loop, task.policy.settings
        self._warns = self._settings.warn_model or self._settings.terms.on_warn is not None
        self._history = self._loop.history() if self._loop else History()
        self._recent: deque[list[Step]] = deque(maxlen=self._loop.rule.window if self._loop else 0)
        self._running: dict[str | None, tuple[ToolCall, Step]] = {}
        self._ended: set[str | None] = set()
        self._lock = threading.Lock()
        self._stuck: Stuck | None = None
        self._overrun: GuardTripped | None = None
        self._begun = self._hinted = self._warned = False

    # Before a model call.

    async def hint(self, driver: Driver) -> str | None:
        """Warn if the agent looks stuck, and give what to tell the model, once."""
        if self._overrun is not None:
            await self.refuse(driver, self._overrun)
        if not (self._loop and self._warns) or self._warned or self.last_because:
            return None
        stuck = nearly_a_loop(list(self._recent), self._loop.rule) or self._stuck
        self._stuck, self._warned = None, True
        if stuck is None:
            return None
        name = self._recent[-1][-1].name or "tool"
        await self._reporter(name).warn(driver, "loop", stuck.message, repeats=stuck.repeats)
        tells, self._hinted = self._settings.warn_model and not self._hinted, True
        return stuck.message if tells else None

    def meter(self, meter: Meter) -> Meter:
        """A copy of `meter` for one model call."""
        meter = copy(meter)
        meter.last_because = self.last_because
        return meter

    # After its reply.

    async def allow(self, driver: Driver, calls: Sequence[ToolCall]) -> bool:
        """Whether a reply's tools may run. A loop is raised, unless it ends in a last answer."""
        self._begun = False
        if calls:
            self._overrun = self.last_because
        if not (self._loop and calls):
            return True
        steps = [self._loop.step(call.name, call.arguments) for call in calls]
        if (loop := self._history.judge(steps, self._loop.rule)) is None:
            return True
        if self._settings.wrap_up and self.last_because is None:
            self.last_because = loop
            return False
        await self.refuse(driver, loop)
        return True  # in shadow mode

    async def refuse(self, driver: Driver, trip: GuardTripped) -> None:
        await self._reporter("tool").trip(driver, trip)

    def begin(self, calls: Sequence[ToolCall]) -> None:
        """Record the round that the last reply asked for, unless that has been done."""
        with self._lock:
            if self._loop and calls and not self._begun:
                steps = [self._loop.step(call.name, call.arguments) for call in calls]
                self._running = {c.id: (c, step) for c, step in zip(calls, steps, strict=True)}
                self._history.add(steps, self._loop.rule)
                self._recent.append(steps)
                self._begun, self._warned, self._ended = True, False, set()

    def end(self, call_id: str | None, result: object) -> None:
        """Note what a call returned or raised. A later try of the same call overrules it."""
        if self._loop and (found := self._running.get(call_id)):
            (call, step), loop = found, self._loop
            error = result if isinstance(result, Exception) else None
            step.outcome = loop.outcome(result) if error is None else loop.failure(error)
            self._ended.add(call_id)
            if self._warns:
                stuck = self._history.looks_stuck(call.name, call.arguments, result, bool(error))
                self._stuck = stuck or self._stuck

    def has_ended(self, call_id: str | None) -> bool:
        return call_id in self._ended

    def _reporter(self, name: str) -> Claim:
        return Claim((), 0, name, self._settings.terms, self._task)
