"""A history of calls, and the rule that says when one more would be a loop."""

import threading
import time
from collections.abc import Callable, Hashable
from typing import Any, Final, NamedTuple

from .._rules.amounts import to_count
from .._rules.errors import LoopDetectedError
from .._rules.names import printable
from .._runtime.forks import watch_forks
from .fingerprints import digest
from .stuck import Signs

# An outcome that is like no other. An outcome of `None`, not known or not compared, is like all.
PROGRESS: Final = object()


class LoopRule(NamedTuple):
    window: int
    repeats: int
    max_cycle_len: int


def to_rule(max_history: int = 32, repeats: int = 3, max_cycle_len: int = 8) -> LoopRule:
    max_history = to_count(max_history, "max_history", least=1, most=1_000_000)
    repeats = to_count(repeats, "repeats", least=2, most=10_000)
    max_cycle_len = to_count(max_cycle_len, "max_cycle_len", least=1, most=1000)
    return LoopRule(max(max_history, repeats * max_cycle_len), repeats, max_cycle_len)


class Round:
    """A call, together with the identical calls that overlapped it."""

    __slots__ = ("given", "key", "name", "outcome", "ran", "running")

    def __init__(self, key: Hashable, name: str | None, given: Any = None) -> None:
        self.key = key
        self.name = name
        self.given = given  # the signature, in a history that users can read
        self.outcome: object = None
        self.running = 1
        self.ran = False


class _Lock:
    """One lock for all histories: each use is brief, and a run need not make its own."""

    def __init__(self) -> None:
        self.forked()
        watch_forks(self)

    def forked(self) -> None:
        self.lock = threading.RLock()  # a finalizer may end a call while this thread has it


_shared = _Lock()


class History:
    __slots__ = ("clock", "rounds", "running", "signs", "used", "window")

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self.clock = clock
        self.rounds: list[Round] = []
        self.running: dict[Hashable, Round] = {}
        self.window = 0  # the widest that any guard judges by
        self.used = 0.0  # when a call last came or ended
        self.signs: Signs | None = None

    def enter(
        self, new: Round, rule: LoopRule, by_outcome: bool, enforce: bool = True
    ) -> tuple[Round, LoopDetectedError | None]:
        """Record a call that is about to start, unless it is a loop and `enforce` is set."""
        key, rounds, error = new.key, self.rounds, None
        with _shared.lock:
            if (same := self.running.get(key)) is not None:
                same.running += 1
                return same, None
            for earlier in rounds[-rule.max_cycle_len :]:
                if earlier.key == key:
                    error = _find_loop([*rounds[-rule.window :], new], rule, by_outcome)
                    if error is not None and enforce:
                        raise error
                    break
            if rule.window > self.window:
                self.window = rule.window
            rounds.append(new)
            self.running[key] = new
        return new, error

    def leave(self, round: Round, ran: bool, outcome: object = None) -> None:
        """End a call. One that never ran is struck from the history."""
        rounds = self.rounds
        with _shared.lock:
            if ran:
                round.ran, round.outcome, self.used = True, outcome, self.clock()
            round.running -= 1
            if round.running or self.running.get(round.key) is not round:
                return
            del self.running[round.key]
            if round.ran:
                # Calls that are still running may yet be struck, so they do not fill the window.
                if len(rounds) > 2 * (keep := self.window + len(self.running)):
                    del rounds[:-keep]
            elif rounds and rounds[-1] is round:
                rounds.pop()
            elif round in rounds:
                rounds.remove(round)

    def record(self, new: Round, rule: LoopRule) -> None:
        """Record a call that takes no time, so that it overlaps no other."""
        with _shared.lock:
            self.leave(self.enter(new, rule, by_outcome=False)[0], ran=True)

    def looks_stuck(
        self, name: str, arguments: object, outcome: object, raised: bool
    ) -> str | None:
        signs = self.signs = self.signs or Signs()
        return signs.see(name, arguments, outcome, raised)

    def clear(self, guard: object = None) -> None:
        """Forget all calls, or those whose keys are tagged with `guard`."""
        with _shared.lock:
            kept = [r for r in self.rounds if guard is not None and r.key[0] is not guard]  # type: ignore[index]
            self.rounds[:] = kept
            self.running = {r.key: r for r in kept if self.running.get(r.key) is r}
            self.signs = None


def _find_loop(rounds: list[Round], rule: LoopRule, by_outcome: bool) -> LoopDetectedError | None:
    """The shortest cycle that the last of `rounds` would repeat once too often."""
    for length in range(1, min(rule.max_cycle_len, len(rounds) // rule.repeats) + 1):
        run = length  # how many rounds, counted from the end, follow the cycle
        while run < len(rounds) and rounds[-run - 1].key == rounds[length - run - 1].key:
            run += 1
        needed = length * rule.repeats
        if run > rule.window:
            return _loop_error(rounds[-length:], run // length)
        if run >= needed and not (by_outcome and _progressed(rounds[-needed:], length)):
            return _loop_error(rounds[-length:], rule.repeats)
    return None


def _progressed(rounds: list[Round], length: int) -> bool:
    for start in range(length):
        outcomes = {round.outcome for round in rounds[start::length]} - {None}
        if len(outcomes) > 1 or PROGRESS in outcomes:
            return True
    return False


def _loop_error(cycle: list[Round], repeats: int) -> LoopDetectedError:
    name = cycle[-1].name
    shown = [f"{round.name or 'call'}:{digest(round.key).hex()[:12]}" for round in cycle]
    what = "the same call" if len(cycle) == 1 else f"the same {len(cycle)} calls"
    return LoopDetectedError(
        f"{printable(name or 'this call')} was refused because it would make {what} {repeats} "
        f"times in a row ({printable(', '.join(shown))}); change the arguments or the approach",
        name=name,
        cycle=shown,
        repeats=repeats,
    )
