"""A history of calls, and the rule that says when one more would be a loop.

A step is one call. A round is the steps that overlapped in time, or came in one reply of a model;
their order and number do not matter. A loop is a cycle of rounds that has repeated too often.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from itertools import chain, groupby, islice
from operator import attrgetter
from typing import Final, NamedTuple

from .._rules.amounts import to_count
from .._rules.errors import LoopDetectedError
from .._rules.names import printable
from .._runtime.forks import notice_fork, same_process
from .._runtime.locks import SharedLock
from .fingerprints import digest
from .stuck import Signs, Stuck

# An outcome that is like no other. An outcome of `None`, not known or not compared, is like all.
PROGRESS: Final = object()

_WIDEST_ROUND: Final = 256  # under steady load, calls overlap without end
_CALLS_SHOWN: Final = 16

_KEY, _ROUND, _BY_MODEL = attrgetter("key"), attrgetter("round"), attrgetter("by_model")

_shared = SharedLock()


class LoopRule(NamedTuple):
    window: int
    repeats: int
    max_cycle_len: int
    by_outcome: bool = False  # whether a changed outcome is progress


def checked_rule(
    max_history: object = 32, repeats: object = 3, max_cycle_len: object = 8
) -> LoopRule:
    window = to_count(max_history, "max_history", least=1, most=1_000_000)
    repeats = to_count(repeats, "repeats", least=2, most=10_000)
    longest = to_count(max_cycle_len, "max_cycle_len", least=1, most=1000)
    return LoopRule(max(window, repeats * longest), repeats, longest)


class Step:
    """A call, together with the identical calls that overlapped it."""

    __slots__ = (
        *("key", "name", "given", "outcome", "by_model", "ran"),
        *("history", "round", "running"),
    )
    history: "History"
    round: int

    def __init__(self, key: Hashable, name: str | None, given: object = None) -> None:
        self.key = key
        self.name = name
        self.given = given  # the signature, in a history that users can read
        self.outcome: Hashable = None
        self.by_model = False
        self.running = 0
        self.ran = False


def find_loop(
    rounds: Sequence[Sequence[Step]], rule: LoopRule, *, repeats: int | None = None
) -> LoopDetectedError | None:
    """The shortest cycle that the last of `rounds` repeats once too often."""
    return _shortest_cycle(reversed(rounds), rule, repeats or rule.repeats)


def _shortest_cycle(
    newest_first: Iterator[Sequence[Step]], rule: LoopRule, repeats: int
) -> LoopDetectedError | None:
    """Reads no further back than it must, since a busy history is long."""
    rounds = list(islice(newest_first, rule.max_cycle_len + 1))
    keys = [set(map(_KEY, round)) for round in rounds]
    for length in range(1, len(rounds)):
        run, needed = length, length * repeats  # `run` is how many rounds follow the cycle
        while run < len(keys) and keys[run] == keys[run - length] and keys[run]:
            run += 1
            if len(keys) == run <= rule.window and (round := next(newest_first, None)) is not None:
                rounds.append(round)
                keys.append(set(map(_KEY, round)))
        if run > rule.window:
            return _loop_error(rounds[:length][::-1], run // length)
        if run >= needed and not (rule.by_outcome and _progressed(rounds[:needed], length)):
            return _loop_error(rounds[:length][::-1], repeats)
    return None


def _progressed(rounds: Sequence[Sequence[Step]], length: int) -> bool:
    """Whether any call of the cycle has had two different outcomes."""
    first: dict[tuple[int, Hashable], set[Hashable]] = {}
    for place, round in enumerate(rounds):
        outcomes: dict[Hashable, set[Hashable]] = {}
        for step in round:
            if step.outcome is not None:
                outcomes.setdefault(step.key, set()).add(step.outcome)
        for key, seen in outcomes.items():
            if PROGRESS in seen or first.setdefault((place % length, key), seen) != seen:
                return True
    return False


def _loop_error(cycle: Sequence[Sequence[Step]], repeats: int) -> LoopDetectedError:
    steps = [step for round in cycle for step in {step.key: step for step in round}.values()]
    name = steps[-1].name
    shown = [f"{step.name or 'call'}:{digest(step.key).hex()[:12]}" for step in steps]
    what = "the same call" if len(steps) == 1 else f"the same {len(steps)} calls"
    listed = ", ".join(shown[:_CALLS_SHOWN]) + (", ..." if shown[_CALLS_SHOWN:] else "")
    return LoopDetectedError(
        f"{printable(name or 'this call')} was refused because it would make {what} {repeats} "
        f"times in a row ({printable(listed)}); change the arguments or the approach",
        name=name,
        cycle=shown,
        repeats=repeats,
    )


class History:
    """With a `clock`, it forgets everything after `idle_seconds` in which no call ran or came."""

    __slots__ = (
        *("steps", "running", "_clock", "_idle_seconds", "_used", "_latest", "_window", "_trim_at"),
        *("_signs", "_round", "_open", "_depth", "_refused"),
    )

    def __init__(self, clock: Callable[[], float] | None = None, idle_seconds: float = 0) -> None:
        self.steps: list[Step] = []
        self.running = 0
        self._clock, self._idle_seconds = clock, idle_seconds
        self._used = clock() if clock else 0.0
        self._latest: dict[Hashable, Step] = {}  # for each key
        self._window = 0  # the widest that any guard judges by
        self._trim_at = 0
        self._signs: Signs | None = None
        # The newest round: its number, how many of its steps are running, and how deeply nested.
        self._round = self._open = self._depth = 0
        self._refused: Step | None = None  # what would have made it a loop

    def idle(self) -> bool:
        clock = self._clock
        return not (self.running or clock is None or clock() - self._used <= self._idle_seconds)

    # Calls that come one by one, so that their rounds have to be worked out.

    def enter(
        self, new: Step, rule: LoopRule, depth: int = 0, enforce: bool = True
    ) -> tuple[Step, LoopDetectedError | None]:
        """Record a call that is about to start, unless it is a loop and `enforce` is set.

        `depth` is how many guarded calls it is inside. It is in no round with those.
        """
        if not same_process[0]:
            notice_fork()
        with _shared.lock:
            if self._clock is not None and self.idle() and self.steps:
                self.clear()
            same, loop = self._latest.setdefault(new.key, new), None
            overlaps = self._open and self._takes_more(depth)
            if same is not new:
                if same.running:
                    same.running += 1
                    return same, None
                again = same.ran and same.round == self._round
                overlaps = overlaps and not again
                new.round = self._round if overlaps else self._round + 1
                loop = self._still_a_loop(new, again, rule) or self._find([new], rule)
                if loop is not None and enforce:
                    self._used = self._clock() if self._clock else 0.0
                    raise loop
                self._latest[new.key] = new
            if overlaps:
                self._open += 1
            else:
                self._round, self._open, self._depth = self._round + 1, 1, depth
            if rule.window > self._window:
                self._window = rule.window
            self.steps.append(new)
            new.history, new.round, new.running = self, self._round, 1
            self.running += 1
        return new, loop

    def _takes_more(self, depth: int) -> bool:
        full = len(self.steps) >= _WIDEST_ROUND and self.steps[-_WIDEST_ROUND].round == self._round
        return depth <= self._depth and not full

    def _find(self, new: Sequence[Step], rule: LoopRule) -> LoopDetectedError | None:
        """Judge `new` after the steps so far, and then as if no model step had come between."""
        loop = _shortest_cycle(_rounds(chain(new, reversed(self.steps))), rule, rule.repeats)
        if loop is None and any(map(_BY_MODEL, self.steps)):
            # If the new call is a model step itself, its guard's other calls are part of its story.
            earlier = (self._latest.get(step.key, step) for step in new)
            own = {step.name for step in earlier if step.by_model}
            others = (s for s in reversed(self.steps) if not s.by_model or s.name in own)
            loop = _shortest_cycle(_rounds(chain(new, others)), rule, rule.repeats)
        if loop is not None and new[-1].round == self._round:
            self._refused = new[-1]
        return loop

    def _still_a_loop(self, new: Step, again: bool, rule: LoopRule) -> LoopDetectedError | None:
        """A round that was stopped part of the way through is not begun again."""
        refused = self._refused
        if refused and refused.round == self._round and (again or refused.key == new.key):
            return self._find([refused], rule)
        return None

    def leave(self, step: Step, ran: bool) -> None:
        """End a call. One that never ran is struck from the history."""
        with _shared.lock:
            if ran:
                step.ran = True
            step.running -= 1
            if step.running:
                return
            self.running -= 1
            if step.round == self._round:
                self._open -= 1
            if self._clock is not None:
                self._used = self._clock()
            if not step.ran and self.steps:
                if self.steps[-1] is step:
                    self.steps.pop()
                elif step in self.steps:
                    self.steps.remove(step)
            if len(self.steps) + len(self._latest) > self._trim_at:
                self._trim()

    # Rounds that are known whole.

    def judge(self, round: Sequence[Step], rule: LoopRule) -> LoopDetectedError | None:
        """The loop that `round` would make. Nothing is recorded."""
        notice_fork()
        with _shared.lock:
            for step in round:
                step.round = self._round + 1
            known = round and all(step.key in self._latest for step in round)
            return self._find(round[::-1], rule) if known else None

    def add(self, round: Iterable[Step], rule: LoopRule) -> None:
        notice_fork()
        with _shared.lock:
            self._round, self._open = self._round + 1, 0
            self._window = max(self._window, rule.window)
            for step in round:
                step.round, step.ran, self._latest[step.key] = self._round, True, step
                self.steps.append(step)
            if len(self.steps) + len(self._latest) > self._trim_at:
                self._trim()

    def check(self, step: Step, rule: LoopRule) -> None:
        """Add a round of one step, or raise if it would make a loop."""
        notice_fork()
        with _shared.lock:
            if loop := self.judge([step], rule):
                raise loop
            self.add([step], rule)

    def looks_stuck(
        self, name: str, arguments: object, outcome: object, raised: bool
    ) -> Stuck | None:
        signs = self._signs = self._signs or Signs()
        return signs.see(name, arguments, outcome, raised)

    # Forgetting.

    def clear(self, unwanted: Callable[[Step], bool] = lambda step: True) -> None:
        notice_fork()
        with _shared.lock:
            self._keep([step for step in self.steps if not unwanted(step)])
            self._signs = self._refused = None

    def _trim(self) -> None:
        """Keep a window of rounds. Model steps have their own, so they push nothing else out."""
        wanted = self._window + self.running  # a call that is still running may yet be struck
        kept: list[Step] = []
        of_models: set[int] = set()
        of_others: set[int] = set()
        for step in reversed(self.steps):
            rounds = of_models if step.by_model else of_others
            rounds.add(step.round)
            if len(rounds) <= wanted:
                kept.append(step)
            elif rounds is of_others:
                break
        self._keep(kept[::-1])
        self._trim_at = 5 * wanted + 3 * len(kept)

    def _keep(self, steps: list[Step]) -> None:
        latest = {step.key: step for step in steps}
        if self.running:
            latest |= {key: step for key, step in self._latest.items() if step.running}
        self.steps, self._latest = steps, latest


def _rounds(newest_first: Iterable[Step]) -> Iterator[list[Step]]:
    return (list(round)[::-1] for _, round in groupby(newest_first, _ROUND))
