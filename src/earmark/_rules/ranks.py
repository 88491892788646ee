"""An index of the fullest scopes, so that a few can be found without reading them all.

A rank is one whole number, set when a scope's spend, caps or freeze change. Its high bits are the
minute by which all that spend has rolled off, and its low bits say how full the scope then was.
Time only empties a scope, so that is an upper bound. Mirrored by `ranks.lua`.
"""

from collections.abc import Callable, Iterator
from heapq import merge
from math import ceil, floor, log2
from typing import Final, TypeAlias

from .limits import ALL_TIME, Limits
from .meters import NEVER, Rolling
from .scopes import Scope
from .tally import unpack

_LEVELS: Final = 2**26
_LEVELS_PER_DOUBLING: Final = 2**18
_LEAST: Final = 2.0**-128  # the fullness of level 0
_MOST: Final = 2.0**100
_PER_NANO: Final = 2.0**-120  # so that spend orders scopes with no cap, below all that have one
_LAST_MINUTE: Final = 2**27 - 1
_GROUPS_PER_WINDOW: Final = 8
_FIRST_PAGE: Final = 32

# Given the lowest and highest rank, how many to skip and how many to give: ranks and their paths,
# the highest first.
Ranked: TypeAlias = Callable[[int, int, int, int], list[tuple[int, str]]]


def rank(scope: Scope, limits: Limits) -> int:
    """The scope must have been advanced."""
    total = scope.meters[ALL_TIME]
    fullness = max(_LEAST, unpack(total.spent)[0] * _PER_NANO, float(scope.frozen))
    lapses = NEVER if scope.frozen or not limits else 0.0
    for caps in limits:
        meter = scope.meters.get(caps.span, total)
        spent, empty_at = unpack(meter.spent), meter.empty_at()
        for unit, cap in caps.capped():
            fullness = max(fullness, spent[unit] / cap if cap else _MOST if spent[unit] else 1.0)
            lapses = lapses if cap else NEVER
        if isinstance(meter, Rolling) and empty_at < NEVER:  # rounded up, to make few groups
            step = meter.window / _GROUPS_PER_WINDOW
            empty_at = ceil(empty_at / step) * step
        lapses = max(lapses, empty_at)
    level = floor(log2(fullness / _LEAST) * _LEVELS_PER_DOUBLING)
    return ceil(min(lapses / 60, _LAST_MINUTE)) * _LEVELS + level


def highest(ranked: Ranked, now: float) -> Iterator[tuple[float, str]]:
    """Every path, with the most that its spend can now be of a cap, in falling order."""
    live = (max(0, floor(now / 60)) + 1) * _LEVELS
    groups, top = [], (_LAST_MINUTE + 1) * _LEVELS - 1
    while first := ranked(live, top, 0, 1):
        bottom = first[0][0] // _LEVELS * _LEVELS
        groups.append(_paged(ranked, bottom, top))
        top = bottom - 1
    for found, path in merge(*groups, key=lambda pair: -(pair[0] % _LEVELS)):
        yield _LEAST * 2 ** ((found % _LEVELS + 1) / _LEVELS_PER_DOUBLING), path
    for _, path in _paged(ranked, 0, live - 1):
        yield 0.0, path


def _paged(ranked: Ranked, low: int, high: int) -> Iterator[tuple[int, str]]:
    skipped, size = 0, _FIRST_PAGE
    while page := ranked(low, high, skipped, size):
        yield from page
        if len(page) < size:
            return
        skipped, size = skipped + size, size * 2
