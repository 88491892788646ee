"""Meters count a scope's spend over one span of time. Mirrored by `meters.lua`."""

from collections.abc import Iterator
from math import ceil
from struct import Struct
from typing import Final, NamedTuple, TypeAlias

from .limits import read_span
from .periods import bounds
from .tally import Tally, least, pack, unpack

# Later than any real time. Unlike infinity, it survives JSON.
NEVER: Final = 1e300

_STEPS: Final = 1000
_BUCKET: Final = Struct("<4d")  # when it leaves the window, nano-dollars, tokens, calls

Grants: TypeAlias = tuple[tuple[float, int], ...]  # until when, nano-dollars


class Aside(NamedTuple):
    """What a meter counted when time jumped, in case it jumps back. See `jumps.py`."""

    at: float
    left_for: float  # the time that it jumped to
    lapses: float  # when all of this would have rolled off
    total: Tally  # the scope's spend of all time
    parts: tuple[tuple[float, Tally], ...]  # as `departures` gives them, but fewer
    grants: Grants


def with_grant(grants: Grants, until: float, usd: int) -> Grants:
    found = dict(grants)
    found[until] = found.get(until, 0) + usd
    return tuple(found.items())


class Meter:
    """Counts all time. Subclasses let spend go as time passes."""

    __slots__ = ("asides", "born", "grants", "marks", "spent")

    def __init__(self, born: int) -> None:
        # How many holds had expired when this meter began. It never took their estimates,
        # so it must not give them back.
        self.born = born
        self.spent: Tally = 0
        self.grants: Grants = ()
        self.asides: tuple[Aside, ...] = ()
        self.marks: tuple[tuple[str, int, int], ...] = ()  # warnings given: name, unit, level

    def charge(self, date: float, amount: Tally, now: float) -> None:
        """Count `amount`, spent at `date`, unless it has already rolled off."""
        self.spent += amount

    def refund(self, date: float, amount: Tally) -> None:
        """Undo a charge, if it still counts."""
        self.spent -= least(amount, self.spent)

    def put(self, leaves: float, amount: Tally, now: float) -> None:
        """Count `amount` until `leaves`, but for no longer than what is spent now."""
        if leaves > now:
            self.spent += amount

    def clear(self) -> None:
        self.spent = 0

    def restart(self, now: float) -> None:
        """Begin afresh at `now`, which may be earlier than the meter has been."""
        self.clear()

    def grant(self, now: float, usd: int) -> None:
        self.grants = with_grant(self.grants, self.rollover(now), usd)
        self.asides = tuple(
            aside._replace(grants=with_grant(aside.grants, aside.lapses, usd))
            for aside in self.asides
        )

    def revoke(self) -> None:
        self.grants = ()
        self.asides = tuple(aside._replace(grants=()) for aside in self.asides)

    def advance(self, now: float) -> float:
        """Move on to `now`. Returns the time until which nothing changes by itself."""
        if self.marks:
            spent = unpack(self.spent)
            self.marks = tuple(mark for mark in self.marks if spent[mark[1]] >= mark[2])
        if not self.grants:
            return NEVER
        self.grants = tuple(grant for grant in self.grants if grant[0] > now)
        return min(self.grants, default=(NEVER,))[0]

    def rollover(self, now: float) -> float:
        """When nothing that is spent or granted now will count any more."""
        return NEVER

    def departures(self) -> Iterator[tuple[float, Tally]]:
        """When each part of the spend rolls off, soonest first."""
        yield NEVER, self.spent

    def dated(self, last: float) -> list[tuple[float, Tally]]:
        """The spend, each part at the latest date it can have. `last` is the latest of all."""
        return [(last, self.spent)]

    def empty_at(self) -> float:
        """When the spend and the grants will all be gone."""
        lapses = max(self.grants, default=(0.0,))[0]
        return max(lapses, self._last_departure()) if self.spent else lapses

    def _last_departure(self) -> float:
        return NEVER

    def covers(self, date: float, now: float) -> bool:
        return True

    def granted(self, at: float) -> int:
        return sum(usd for until, usd in self.grants if until > at) if self.grants else 0

    def room_at(self, unit: int, cap: int, need: int) -> float:
        """When enough spend will have rolled off for `need` to fit under `cap`."""
        left = unpack(self.spent)[unit]
        for time, amount in self.departures():
            left -= unpack(amount)[unit]
            if left + need <= cap + (0 if unit else self.granted(time)):
                return time
        return NEVER


class Calendar(Meter):
    __slots__ = ("end", "period", "start", "tz")

    def __init__(self, born: int, period: str, tz: str) -> None:
        super().__init__(born)
        self.period, self.tz = period, tz
        self.start = self.end = -NEVER

    def charge(self, date: float, amount: Tally, now: float) -> None:
        if date >= self.start:
            self.spent += amount

    def refund(self, date: float, amount: Tally) -> None:
        if date >= self.start:
            super().refund(date, amount)

    def restart(self, now: float) -> None:
        self.start, self.end = bounds(self.period, self.tz, now)
        self.spent = 0

    def advance(self, now: float) -> float:
        if now >= self.end:
            self.restart(now)
        return min(self.end, super().advance(now))

    def rollover(self, now: float) -> float:
        return self.end

    def departures(self) -> Iterator[tuple[float, Tally]]:
        yield self.end, self.spent

    def _last_departure(self) -> float:
        return self.end

    def covers(self, date: float, now: float) -> bool:
        return date >= self.start


class Rolling(Meter):
    """Spend in buckets a thousandth of the window wide.

    The newest bucket, the top, stands apart from the packed older ones, so that most charges
    neither read nor write those.
    """

    __slots__ = ("buckets", "top", "top_leaves", "window")

    def __init__(self, born: int, window: float) -> None:
        super().__init__(born)
        self.window = window
        self.clear()

    def clear(self) -> None:
        self.spent = self.top = 0
        self.top_leaves = 0.0
        self.buckets = bytearray()

    def _bucket_end(self, date: float) -> float:
        step = self.window / _STEPS
        return ceil(date / step) * step

    def rollover(self, now: float) -> float:
        return self._bucket_end(now) + self.window

    def covers(self, date: float, now: float) -> bool:
        return self.rollover(date) > now

    def charge(self, date: float, amount: Tally, now: float) -> None:
        self._count(self.rollover(date), amount, now)

    def put(self, leaves: float, amount: Tally, now: float) -> None:
        self._count(min(leaves, self.rollover(now)), amount, now)

    def _count(self, leaves: float, amount: Tally, now: float) -> None:
        if leaves <= now or not amount:
            return
        if leaves > self.top_leaves:
            if self.top:
                self.buckets += _BUCKET.pack(self.top_leaves, *unpack(self.top))
            self.top_leaves, self.top = leaves, 0
        self._adjust(leaves, amount)

    def refund(self, date: float, amount: Tally) -> None:
        # The bucket is the date's own, unless a jump in time has moved the charge.
        wanted = min(self.rollover(date), self.top_leaves)
        if self.spent and self.first_leaves() <= wanted:
            leaves, part = next(bucket for bucket in self.departures() if bucket[0] >= wanted)
            self._adjust(leaves, -least(amount, part))

    def _adjust(self, leaves: float, change: int) -> None:
        self.spent += change
        if leaves == self.top_leaves:
            self.top += change
            return
        start = end = len(self.buckets)
        while start and (before := self._bucket(start - _BUCKET.size))[0] >= leaves:
            start -= _BUCKET.size
            if before[0] == leaves:
                change += before[1]
                break
            end = start
        self.buckets[start:end] = _BUCKET.pack(leaves, *unpack(change))

    def _bucket(self, offset: int) -> tuple[float, Tally]:
        leaves, usd, tokens, calls = _BUCKET.unpack_from(self.buckets, offset)
        return leaves, pack(int(usd), int(tokens), int(calls))

    def first_leaves(self) -> float:
        return self._bucket(0)[0] if self.buckets else self.top_leaves

    def advance(self, now: float) -> float:
        if self.top_leaves <= now:
            self.clear()
        while self.buckets and (oldest := self._bucket(0))[0] <= now:
            self.spent -= oldest[1]
            del self.buckets[: _BUCKET.size]
        return min(self._bucket_end(now), self.first_leaves() or NEVER, super().advance(now))

    def departures(self) -> Iterator[tuple[float, Tally]]:
        yield from map(self._bucket, range(0, len(self.buckets), _BUCKET.size))
        yield self.top_leaves, self.top

    def dated(self, last: float) -> list[tuple[float, Tally]]:
        return [(min(last, leaves - self.window), part) for leaves, part in self.departures()]

    def _last_departure(self) -> float:
        return self.top_leaves


def new_meter(span: str, born: int) -> Meter:
    window, period, tz = read_span(span)
    if period is not None:
        return Calendar(born, span.partition(":")[0], tz)
    return Meter(born) if window is None else Rolling(born, window)
