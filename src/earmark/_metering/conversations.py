"""The rounds of tool calls that each conversation has made within a run, as the traffic shows.

A reply shows a round's calls, and the request that follows shows their results. That request is
tied to the one before by the messages that they share, by the id that it continues, or, if the
framework rewrites its transcript, by the calls themselves.
"""

import re
from collections.abc import Hashable, Sequence
from copy import copy
from typing import Final
from weakref import WeakKeyDictionary

from .._policies.fingerprints import digest
from .._policies.loop_settings import LoopSettings
from .._policies.loops import LoopRule, Step, find_loop
from .._policies.stuck import Signs, Stuck
from .._rules.errors import GuardTripped, LoopDetectedError
from .apis import Reply, Request, ToolCall
from .lineage import Lineage
from .recent import Recent

_TURNS_KEPT: Final = 3000
_ANSWER: Final = "answer"  # stands for the tool, in a round whose reply called none
# Someone who says "go on" three times is no loop, so such a round needs a complaint.
_COMPLAINT: Final = re.compile(
    r"(?i)error|exception|invalid|\bvalid|fail|\bfix\b|retry|try again|incorrect|wrong|missing"
    r"|required|\bmust\b|not (?:permitted|allowed)|pars(?:e|ing)|malformed|unknown"
)

_by_run: WeakKeyDictionary[object, "Recent[Turn]"] = WeakKeyDictionary()


class Turn:
    """One request's place in its conversation. It keeps digests, and no text.

    line       stands for the conversation, in each of its turns
    loop       the error for this request, if the rounds before it are a loop
    overrun    why the request before was the last, if the model called a tool all the same
    stuck      the warning that is due, which only the first attempt at this request is given
    hint       what to tell the model, once in a conversation
    """

    def __init__(self, length: int, after: Hashable) -> None:
        self.line = object()
        self.loop: LoopDetectedError | None = None
        self.overrun: GuardTripped | None = None
        self.stuck: Stuck | None = None
        self.hint: str | None = None
        self._length, self._after = length, after  # the request's messages, and its last round
        self._rounds: tuple[Sequence[Step], ...] = ()
        self._hinted = False
        self._signs: Signs | None = None
        # What the reply said.
        self._asked: Sequence[Step] = ()
        self._called: Hashable = None
        self._ids: Sequence[str] = ()
        self._text = b""
        self._ignored: GuardTripped | None = None

    def copy(self) -> "Turn":
        twin = object.__new__(Turn)
        twin.__dict__ = self.__dict__.copy()
        return twin


class Conversation:
    """Follows one request and its reply. `run` is whatever the rounds are counted within."""

    def __init__(
        self,
        run: object,
        request: Request,
        lineage: Lineage,
        loop: LoopSettings | None,
        warns: bool,
    ) -> None:
        self._turns = _by_run.get(run) or _by_run.setdefault(run, Recent(_TURNS_KEPT))
        self._lineage, self._loop, self._key = lineage, loop, lineage.key
        # Sending an identical request again makes no new round.
        self.turn = self._turns.get(self._key) or self._follow(request, warns)

    def _follow(self, request: Request, warns: bool) -> Turn:
        made = request.last_round()
        turn = Turn(len(request.messages), _key_of(made))
        if (before := self._before(turn)) is None:
            return turn
        if self._key is None:
            self._key = before, bytes(digest(request.messages))
            if same := self._turns.get(self._key):
                return same
        turn.line, turn.overrun = before.line, before._ignored
        turn._hinted, turn._signs = before._hinted, before._signs
        if self._loop is not None:
            if not (before._asked or turn._after != before._after):
                made = []  # that round was over before the last reply
            new = request.messages[0 if request.continues else before._length :]
            if steps := _round(self._loop, before, made, new):
                turn._rounds = (*before._rounds[-self._loop.rule.window :], steps)
                turn.loop = find_loop(turn._rounds, self._loop.rule)
                if warns and turn.loop is None:
                    _look_for_signs(turn, self._loop, made)
        self._turns.put(self._key, turn)
        return turn

    def _before(self, turn: Turn) -> Turn | None:
        extended = self._turns.get(self._lineage.parent)
        called = self._turns.get(turn._after)
        if extended is None or called is None:
            return extended or called
        # Calls with no ids are alike in other conversations too, so shared messages count for more.
        skips_turns = turn._after not in (extended._after, extended._called)
        return (
            called if skips_turns or extended._length < called._length < turn._length else extended
        )

    def answered(self, reply: Reply, last_because: GuardTripped | None) -> None:
        turn, calls = self.turn.copy(), reply.calls
        turn._asked = [self._loop.step(c.name, c.arguments) for c in calls if self._loop]
        turn._called = _key_of(calls)
        turn._ids = [call.id for call in calls if call.id]
        turn._text = reply.text_digest
        turn._ignored = last_because if calls else None
        keys = [self._lineage.named(id) for id in (reply.id, reply.conversation) if id]
        for key in (self._lineage.key, turn._called, *keys):
            if key is not None:
                self._turns.put(key, turn)


def _key_of(calls: Sequence[ToolCall]) -> Hashable:
    return frozenset(hash((call.id, call.name)) for call in calls) if calls else None


def _round(
    loop: LoopSettings, before: Turn, made: Sequence[ToolCall], new: Sequence[object]
) -> list[Step]:
    """The round that the reply to `before` began. Its results are in `made`, or else in `new`."""
    if made and all(call.name for call in made):
        return [_ended(loop, loop.step(c.name, c.arguments), c.result) for c in made]
    if before._asked:
        # The provider keeps the calls, or the framework gives their results as plain text.
        if len(made) == 1:
            results = made[0].result
        else:
            results = {digest(c.result) for c in made} or _without_ids(repr(new), before._ids)
        return [_ended(loop, copy(step), results) for step in before._asked]
    if new and _COMPLAINT.search(complaint := repr(new[-1])):
        return [_ended(loop, loop.step(_ANSWER, before._text), complaint)]
    return []


def _ended(loop: LoopSettings, step: Step, result: object) -> Step:
    step.outcome = loop.outcome(result)
    return step


def _without_ids(text: str, ids: Sequence[str]) -> str:
    for id in ids:
        text = text.replace(id, "")
    return text


def _look_for_signs(turn: Turn, loop: LoopSettings, made: Sequence[ToolCall]) -> None:
    signs = turn._signs = turn._signs or Signs()
    for call in made:
        # Of a call that the provider keeps, only a digest is known.
        asked = call.arguments if call.name else str([step.key for step in turn._rounds[-1]])
        turn.stuck = signs.see(call.name, asked, call.result, False) or turn.stuck
    turn.stuck = nearly_a_loop(turn._rounds, loop.rule) or turn.stuck
    if turn.stuck is not None and not turn._hinted:
        turn.hint, turn._hinted = turn.stuck.message, True


def nearly_a_loop(rounds: Sequence[Sequence[Step]], rule: LoopRule) -> Stuck | None:
    """The warning for `rounds` if one more repeat would be stopped."""
    repeats = rule.repeats - 1
    if repeats < 2 or find_loop(rounds, rule, repeats=repeats) is None:
        return None
    return Stuck(
        f"You have now done the same thing {repeats} times, and nothing has changed. "
        "Try a different approach, or finish with what you have.",
        repeats,
    )
