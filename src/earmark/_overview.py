"""Many scopes at a glance: what the command line and the metrics share."""

from collections.abc import Iterable, Iterator
from math import inf
from typing import NamedTuple
from urllib.parse import quote

from ._rules.holds import PayingScopes
from ._rules.limits import ALL_TIME, span_starts
from ._rules.meters import NEVER
from ._rules.names import lineage
from ._rules.scopes import Reading
from ._rules.tally import unpack
from ._stores.base import Store, Survey


class Line(NamedTuple):
    """One cap, in whole nano-dollars, tokens or calls. `cap` includes `granted`."""

    unit: int
    span: str
    cap: int | None
    granted: int
    spent: int
    held: int
    resets_at: float | None
    overridden: bool = False

    @property
    def fullness(self) -> float:
        if self.cap is None:
            return 0.0
        used = self.spent + self.held
        return used / self.cap if self.cap else (inf if used else 1.0)

    @property
    def left(self) -> int | None:
        return None if self.cap is None else max(0, self.cap - self.spent - self.held)

    @property
    def over(self) -> int:
        return 0 if self.cap is None else max(0, self.spent - self.cap)


def lines(reading: Reading) -> Iterator[Line]:
    """A line for each cap. A scope with no dollar cap also gets one for all that it has spent."""
    held, dollars = unpack(reading.held), False
    for caps, spent, granted, empty_at in reading.gauges:
        for unit, cap in caps.capped():
            overridden = reading.override is not None and not unit and not dollars
            extra, dollars = 0 if unit else granted, dollars or not unit
            resets_at = None if empty_at >= NEVER else empty_at
            figures = (cap + extra, extra, unpack(spent)[unit], held[unit])
            yield Line(unit, caps.span, *figures, resets_at, overridden)
    if not dollars:
        yield Line(0, ALL_TIME, None, 0, unpack(reading.total)[0], held[0], None)


def first_day(span: str) -> str:
    """Such as " from Sunday" or " from 15th", or nothing if the period starts as usual."""
    starts = span_starts(span)
    if not isinstance(starts, int):
        return "" if starts is None else f" from {starts.title()}"
    ending = {2: "nd", 3: "rd", 21: "st", 22: "nd", 23: "rd", 31: "st"}.get(starts, "th")
    return f" from {starts}{ending}"


def subtree(store: Store, paying: PayingScopes, most: int | None) -> tuple[list[Reading], Survey]:
    """The scopes above the one that pays; and it with those below it, or their `most` fullest."""
    *above, own = store.read(paying)
    below = Survey(store.survey(paying)) if most is None else store.shortlist(paying, most)
    return above, below._replace(readings=[own, *below.readings])


def fullest_first(readings: Iterable[Reading]) -> list[Reading]:
    """A scope ranks as high as any below it, so the first few always include their ancestors.

    A frozen scope counts as full. Among equals, the one that has spent more comes first.
    """
    found = {reading.path: reading for reading in readings}
    ranks: dict[str, tuple[float, int]] = {}
    for path, reading in found.items():
        fullness = max(float(reading.frozen), *(line.fullness for line in lines(reading)))
        rank = (-fullness, -unpack(reading.total)[0])
        for above in lineage(path):
            ranks[above] = min(ranks.get(above, rank), rank)
    return [found[path] for path in sorted(found, key=lambda path: (ranks[path], path))]


def visible(path: str) -> str:
    """`path` with what cannot be printed as `%XX`. Unlike `printable`, it keeps paths distinct."""
    return path if path.isprintable() else "".join(c if c.isprintable() else quote(c) for c in path)
