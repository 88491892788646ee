"""The `wait` option: whether a refused call should try again, and when."""

import os
import time
from collections.abc import Iterable
from typing import Final

from .._rules.errors import BudgetExceededError
from .._rules.holds import Hold
from .._rules.names import within
from .._rules.tally import NANOS, UNITS, unpack

_FIRST_PAUSE: Final = 0.002
_LONGEST_PAUSE: Final = 0.1  # while holds are in the way
_LONGEST_SLEEP: Final = 0.5  # while spend is in the way: a grant may come from any process


class Patience:
    def __init__(self, seconds: float) -> None:
        self._deadline = time.monotonic() + seconds
        self._pause = _FIRST_PAUSE

    def left(self) -> float:
        return self._deadline - time.monotonic()

    def pause(self, refusal: BudgetExceededError, callers: Iterable[Hold]) -> float | None:
        """How long to sleep before trying again, or `None` if there is no point."""
        after = refusal.retry_after
        if after is None or after > self.left() or _blocked_by(callers, refusal):
            return None
        return min(after, _LONGEST_SLEEP) if after else self.brief_pause()

    def brief_pause(self) -> float:
        pause, self._pause = self._pause, min(2 * self._pause, _LONGEST_PAUSE)
        # At random, or callers that came together would all ask together, and all sleep again.
        return max(0, min(pause * os.urandom(1)[0] / 255, self.left()))

    def may_wait(self, refusal: BudgetExceededError, callers: Iterable[Hold]) -> bool:
        """Whether time is left, and there is more to wait for than the call's own callers."""
        own = held_by(callers, refusal)
        only_own = own and _count(refusal.reserved, refusal) <= own and not refusal.retry_after
        return self.left() > 0 and not only_own


def _blocked_by(callers: Iterable[Hold], refusal: BudgetExceededError) -> bool:
    """Whether the call could only fit once its own callers, who are waiting for it, had settled."""
    if not (own := held_by(callers, refusal)):
        return False
    spent = 0 if refusal.retry_after else refusal.spent  # spend that rolls off is not in the way
    return own + (_count(refusal.requested, refusal) or 1) > _count(refusal.cap - spent, refusal)


def held_by(holds: Iterable[Hold], refusal: BudgetExceededError) -> int:
    """How much `holds` have in the scope and unit that refused."""
    return sum(
        unpack(hold.spec.amount)[UNITS.index(refusal.unit)]
        for hold in holds
        if any(within(path, refusal.scope) for path in hold.spec.paying.paths)
    )


def _count(figure: float, refusal: BudgetExceededError) -> int:
    return round(figure * NANOS if refusal.unit == "usd" else figure)
