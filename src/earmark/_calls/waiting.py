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

    def pause(self, refusal: BudgetExceededError, callers: Iterable[Hold]) -> float | None:
        """How long to sleep before trying again, or `None` if there is no point."""
        left, after = self._deadline - time.monotonic(), refusal.retry_after
        if after is None or after > left or _blocked_by(callers, refusal):
            return None
        pause, self._pause = self._pause, min(2 * self._pause, _LONGEST_PAUSE)
        if after:
            return min(after, _LONGEST_SLEEP)
        # At random, or callers that came together would all ask together, and all sleep again.
        return min(pause * os.urandom(1)[0] / 255, left)


def _blocked_by(callers: Iterable[Hold], refusal: BudgetExceededError) -> bool:
    """Whether the call could only fit once its own callers, who are waiting for it, had settled."""
    unit = UNITS.index(refusal.unit)
    scale = 1 if unit else NANOS
    own = sum(
        unpack(hold.ask.amount)[unit]
        for hold in callers
        if any(within(path, refusal.scope) for path in hold.ask.view.paths)
    )
    spent = 0 if refusal.retry_after else refusal.spent  # spend that rolls off is not in the way
    need, room = round(refusal.requested * scale) or 1, round((refusal.cap - spent) * scale)
    return own > 0 and own + need > room
