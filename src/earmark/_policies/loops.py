"""A history of calls, and the rule that says when one more would be a loop."""

import threading
from collections.abc import Callable, Hashable, Iterable
from typing import Any, Final

from .._rules.amounts import to_count
from .._rules.errors import LoopDetectedError
from .._rules.names import printable
from .._runtime.forks import watch_forks
from .fingerprints import digest
from .stuck import Signs

# An outcome that is like no other. An outcome of `None`, not known or not compared, is like all.
PROGRESS: Final = object()
IDLE_SECONDS: Final = 60


class LoopRule:
    __slots__ = ("max_cycle_len", "repeats", "window")

    def __init__(self, max_history: int = 32, repeats: int = 3, max_cycle_len: int = 8) -> None:
        max_history = to_count(max_history, "max_history", least=1, most=1_000_000)
        self.repeats = to_count(repeats, "repeats", least=2, most=10_000)
        self.max_cycle_len = to_count(max_cycle_len, "max_cycle_len", least=1, most=1000)
        self.window = max(max_history, self.repeats * self.max_cycle_len)


class Round:
    """A call, together with the identical calls that overlapped it."""

    __slots__ = ("given", "history", "key", "name", "outcome", "ran", "running")
    history: "History"

    def __init__(self, key: Hashable, name: str | None, given: Any = None) -> None:
        self.key = key
        self.name = name
        self.given = given  # the signature, in a history that users can read
        self.outcome: object = None
        self.running = 0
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
    """With a `clock`, it forgets everything after `IDLE_SECONDS` in which no call ran or came."""

    __slots__ = ("clock", "latest", "rounds", "running", "signs", "used", "window")

    def __init__(
        self, clock: Callable[[], float] | None = None, seed: Iterable[Round] = ()
    ) -> None:
        self.clock = clock
        self.used = clock() if clock else 0.0
        self.running = 0
        self.window = 0  # the widest that any guard judges by
        self.signs: Signs | None = None
        self.latest: dict[Hashable, Round] = {}  # each key's latest round
        self._keep(list(seed))

    def _keep(self, rounds: list[Round]) -> None:
        running = {key: round for key, round in self.latest.items() if round.running}
        self.rounds = rounds
        self.latest = {round.key: round for round in rounds} | running

    def idle(self) -> bool:
        return not (self.running or self.clock is None or self.clock() - self.used <= IDLE_SECONDS)

    def enter(
        self, new: Round, rule: LoopRule, by_outcome: bool, enforce: bool = True
    ) -> tuple[Round, LoopDetectedError | None]:
        """Record a call that is about to start, unless it is a loop and `enforce` is set."""
        error = None
        with _shared.lock:
            if self.idle() and self.rounds:
                self.clear()
            same = self.latest.setdefault(new.key, new)
            if same is not new:
                if same.running:
                    same.running += 1
                    return same, None
                error = _find_loop([*self.rounds[-rule.window :], new], rule, by_outcome)
                if error is not None and enforce:
                    self.used = self.clock() if self.clock else 0.0
                    raise error
                self.latest[new.key] = new
            if rule.window > self.window:
                self.window = rule.window
            self.rounds.append(new)
            self.running += 1
            new.history, new.running = self, 1
        return new, error

    def leave(self, round: Round, ran: bool, outcome: object = None) -> None:
        """End a call. One that never ran is struck from the history."""
        with _shared.lock:
            if ran:
                round.ran, round.outcome = True, outcome
            round.running -= 1
            if round.running:
                return
            self.running -= 1
            if self.clock is not None:
                self.used = self.clock()
            rounds = self.rounds
            if not round.ran and rounds:
                if rounds[-1] is round:
                    rounds.pop()
                elif round in rounds:
                    rounds.remove(round)
            # Calls that are still running may yet be struck, so they do not fill the window.
            keep = self.window + self.running
            if len(rounds) + len(self.latest) > 8 * keep:
                self._keep(rounds[-keep:])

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
            self._keep(kept)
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
