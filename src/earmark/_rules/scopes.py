"""One scope's spend, holds and room. Mirrored by `scopes.lua`."""

from math import ceil, floor
from typing import Final, Literal, NamedTuple, TypeAlias

from . import jumps
from .limits import ALL_TIME, MAX_LIMITS, Caps, Limits
from .meters import NEVER, Meter, new_meter
from .tally import ALL_UNITS, UNIT_BITS, UNLIMITED, Tally, excess, pack, unpack

# A scope goes on counting for spans that it no longer declares, because another process may.
_MAX_METERS: Final = 2 * MAX_LIMITS + 1


class Shortfall(NamedTuple):
    """Why a scope refuses. A frozen scope has no `span`."""

    path: str
    span: str | None
    unit: int
    cap: int
    spent: int
    held: int
    requested: int
    room_at: float  # 0 if only holds are in the way


class Crossing(NamedTuple):
    """Spend has reached `fraction` of a cap."""

    path: str
    span: str
    unit: int
    cap: int
    spent: int
    held: int
    fraction: float


class Gauge(NamedTuple):
    caps: Caps
    spent: Tally
    granted: int
    empty_at: float


class Reading(NamedTuple):
    """A scope's figures at one moment."""

    path: str
    frozen: bool
    refusals: int
    held: Tally
    total: Tally
    gauges: tuple[Gauge, ...]
    override: int | None = None  # which `gauges` already have as their first dollar cap


class Stamps(NamedTuple):
    """What `restoring.py` needs to tell which of two records of a scope is the later."""

    declared: int = 0  # these five are times in milliseconds, and only ever rise
    frozen: int = 0  # or unfrozen
    overridden: int = 0
    granted: int = 0  # or revoked
    cleared: int = 0
    revision: int = 0  # the ledger's, when `kept` was set
    kept: Tally = 0  # how much of its spend was made before the ledger last lost data


Stamp: TypeAlias = Literal["declared", "frozen", "overridden", "granted", "cleared"]
_UNSTAMPED: Final = Stamps()


class Scope:
    """Meters for every span in use, and what is held against all of them.

    Between two moments when a meter changes by itself, commits only add to `fresh`, and the room
    under the limits last asked about stays valid. `advance` folds `fresh` into the meters.
    """

    __slots__ = (
        *("path", "limits", "each_child", "frozen", "lasting", "review", "refusals"),
        *("since", "last", "held", "meters", "fresh", "due", "room", "room_for"),
        *("override", "seen", "stamps"),
    )

    def __init__(self, path: str, now: float, born: int) -> None:
        self.path = path
        self.limits: Limits | None = None  # the latest declaration
        self.each_child: Limits | None = None
        self.override: int | None = None
        self.stamps = _UNSTAMPED
        self.seen = now  # the time that its meters were last brought to
        self.frozen = False
        self.lasting = False  # whether its all-time spend matters
        self.review: float | None = None  # when to see whether it can be forgotten
        self.refusals = 0
        self.since = self.last = now  # no spend is older, or newer
        self.held: Tally = 0
        self.meters = {ALL_TIME: Meter(born)}
        self.fresh: Tally = 0
        self.due = -NEVER
        self.room = 0
        self.room_for: Limits | None = None

    def advance(self, now: float) -> None:
        """Bring the meters up to `now`. Call it before reading or changing them."""
        if self.fresh:
            self.seen = self.last
            for meter in self.meters.values():
                meter.charge(self.last, self.fresh, self.last)
        if not 0 <= now - self.seen <= jumps.SLACK:
            self._jump(now)
        due = NEVER
        for meter in self.meters.values():
            if meter.asides:
                jumps.forget_asides(meter, now)
            due = min(due, meter.advance(now))
        self.fresh, self.due, self.room_for, self.seen = 0, due, None, now

    def _jump(self, now: float) -> None:
        total, *windows = self.meters.values()
        self.last = min(self.last, now)
        for meter in windows:
            date = jumps.follow(meter, self.seen, now, total.spent, self.held > 0)
            self.last = max(self.last, date or 0.0)

    def stamp(self, what: Stamp, now: float) -> None:
        later: int = max(floor(now * 1000), getattr(self.stamps, what) + 1)
        self.stamps = self.stamps._replace(**{str(what): later})

    def provide(self, limits: Limits, now: float, born: int) -> bool:
        """Make sure that there is a meter for each limit. True if an old one had to make way."""
        dropped = False
        if not limits:
            self.lasting = True
        for caps in limits:
            if caps.span == ALL_TIME:
                self.lasting = True
            elif caps.span not in self.meters:
                self.advance(now)
                self.meters[caps.span] = self._heir(caps.span, now, born)
                self.due = -NEVER
                if len(self.meters) > _MAX_METERS:
                    wanted = {ALL_TIME, *(c.span for c in limits + (self.limits or ()))}
                    del self.meters[next(span for span in self.meters if span not in wanted)]
                    dropped = True
        return dropped

    def _heir(self, span: str, now: float, born: int) -> Meter:
        """A new meter that starts with the spend which the fullest old one counts."""
        total, *windows = self.meters.values()
        source = max(windows, key=lambda meter: unpack(meter.spent), default=total)
        heir = new_meter(span, born)
        heir.advance(now)
        parts = source.dated(self.last) if source.spent else []
        if heir.covers(self.since, now):  # so all that was ever spent here is within it
            heir.charge(parts[0][0] if parts else self.last, excess(total.spent, source.spent), now)
        for date, amount in parts:
            heir.charge(date, amount, now)
        return heir

    def admits(self, now: float, limits: Limits, need: Tally, units: int) -> bool:
        """Whether `spent + held + need <= cap` under each limit, in each of `units`."""
        if now >= self.due or self.room_for is not limits:
            self._measure(now, limits)
        return (self.room - self.held - self.fresh - need) & units == units

    def _measure(self, now: float, limits: Limits) -> None:
        self.advance(now)
        room = [UNLIMITED, UNLIMITED, -1 if self.frozen else UNLIMITED]
        for caps in limits:
            for unit, cap, spent in self._figures(caps, now):
                room[unit] = min(room[unit], cap - spent)
        self.room, self.room_for = ALL_UNITS + pack(*room), limits

    def _figures(self, caps: Caps, now: float) -> list[tuple[int, int, int]]:
        """Each capped unit's index, its cap with grants, and its spend."""
        meter = self.meters[caps.span]
        spent, extra = unpack(meter.spent), (meter.granted(now), 0, 0)
        return [(unit, cap + extra[unit], spent[unit]) for unit, cap in caps.capped()]

    def shortfalls(
        self, now: float, limits: Limits, amount: Tally, need: Tally, units: int
    ) -> list[Shortfall]:
        """Explain a refusal by `admits`."""
        self.advance(now)
        held, asked, needs = unpack(self.held), unpack(amount), unpack(need)
        if self.frozen:
            total = unpack(self.meters[ALL_TIME].spent)
            return [Shortfall(self.path, None, 0, 0, total[0], held[0], asked[0], NEVER)]
        found = []
        for caps in limits:
            for unit, cap, spent in self._figures(caps, now):
                if units & UNIT_BITS[unit] and spent + held[unit] + needs[unit] > cap:
                    room_at = 0.0
                    if spent + needs[unit] > cap:
                        room_at = self.meters[caps.span].room_at(unit, caps[:3][unit], needs[unit])
                    figures = (unit, cap, spent, held[unit], asked[unit], room_at)
                    found.append(Shortfall(self.path, caps.span, *figures))
        return found

    def charge(self, date: float, amount: Tally, now: float) -> None:
        """Count spend with a date in the past."""
        self.advance(now)
        for meter in self.meters.values():
            meter.charge(date, amount, now)
        self.last, self.due = max(self.last, date), -NEVER

    def refund(self, date: float, amount: Tally, expiry: int, now: float) -> None:
        """Take back the estimate charged by the ledger's `expiry`th expiry."""
        self.advance(now)
        for meter in self.meters.values():
            if expiry > meter.born and meter.covers(date, now):
                meter.refund(date, amount)

    def reset(self, now: float, born: int) -> None:
        self.advance(now)
        for meter in self.meters.values():
            meter.clear()
            meter.born, meter.marks = born, ()
            meter.asides = tuple(aside._replace(total=0, parts=()) for aside in meter.asides)
        self.since = self.last = now
        self.stamps = self.stamps._replace(kept=0)

    def grant(self, now: float, limits: Limits, usd: int) -> None:
        self.advance(now)
        cumulative = any(caps.span == ALL_TIME for caps in limits)
        for span, meter in self.meters.items():
            if cumulative or span != ALL_TIME:
                meter.grant(now, usd)

    def revoke(self, now: float, limits: Limits) -> int:
        """Take back every grant, and give the most by which they raised one of `limits`."""
        self.advance(now)
        usd = max((self.meters[caps.span].granted(now) for caps in limits), default=0)
        for meter in self.meters.values():
            meter.revoke()
        return usd

    def crossings(self, now: float, limits: Limits, fractions: tuple[float, ...]) -> list[Crossing]:
        """The warnings that are due. Each is marked as given until spend falls below it."""
        self.advance(now)
        found = []
        for caps in limits:
            meter = self.meters[caps.span]
            marks = {mark[0]: mark for mark in meter.marks}
            for unit, cap, spent in self._figures(caps, now):
                for fraction in fractions:
                    name = f"{unit}:{caps[unit]}:{fraction:.9g}"
                    # The nudge stops float error from turning 0.07 of 100 calls into 8.
                    level = max(1, ceil(cap * fraction * (1 - 2**-51)))
                    if spent < level:
                        marks.pop(name, None)
                        continue
                    if name not in marks:
                        figures = (unit, cap, spent, unpack(self.held)[unit], fraction)
                        found.append(Crossing(self.path, caps.span, *figures))
                    marks[name] = (name, unit, level)
            meter.marks = tuple(marks.values())
        return found

    def idle_at(self, now: float) -> float:
        """When nothing but holds would keep this scope from being forgotten."""
        if (time := self._empty_at(now)) > now:
            return time
        return max(time, *map(jumps.doubted_until, self.meters.values()))

    def is_idle(self, now: float) -> bool:
        """Whether it has nothing to show, though it may not have been forgotten yet."""
        return not self.held and self._empty_at(now) <= now

    def is_gone(self, now: float) -> bool:
        """Whether it only awaits its turn to be forgotten. Stores do a few at a time."""
        due = self.review is not None and self.review <= now
        return due and not self.held and self.idle_at(now) <= now

    def _empty_at(self, now: float) -> float:
        declared = self.limits is not None or self.each_child is not None
        if declared or self.frozen or self.override is not None or "/" not in self.path:
            return NEVER
        self.advance(now)
        counted = (m for span, m in self.meters.items() if self.lasting or span != ALL_TIME)
        return max((meter.empty_at() for meter in counted), default=0.0)

    def read(self, now: float, limits: Limits) -> Reading:
        """The figures as they stand. The scope must have been advanced to `now`."""
        gauges = []
        for caps in limits:
            meter = self.meters[caps.span]
            calendar = caps.span != ALL_TIME and not caps.span.startswith("rolling")
            empty_at = meter.rollover(now) if calendar else meter.empty_at() or NEVER
            gauges.append(Gauge(caps, meter.spent, meter.granted(now), empty_at))
        total = self.meters[ALL_TIME].spent
        figures = (self.refusals, self.held, total, tuple(gauges))
        return Reading(self.path, self.frozen, *figures, self.override)
