"""What a ledger and its meters do when time jumps. Mirrored by `jumps.lua`.

A clock that is fast looks just like a long idle spell, so every jump is believed, but can be
undone. What the meter counted is set aside. If time jumps back to there, that counts again, along
with what was spent meanwhile. So two clocks that disagree each see their own windows roll.
"""

from math import floor
from typing import Final, NamedTuple

from .meters import Aside, Meter, with_grant
from .tally import Tally, excess, least

# Clocks this close are taken to agree: the later one is followed, and a move is no jump.
SLACK: Final = 300.0
DOUBT: Final = 3600.0  # for this long after a jump forward, what it ended is not yet deleted

_PARTS: Final = 16
_LATER_KEPT: Final = 2


class Jumps(NamedTuple):
    """What a ledger knows of its time's last jump in each direction."""

    left: float = 0.0  # where it jumped forward from
    doubted_until: float = 0.0  # until then, only what ended before `left` may be deleted
    ahead: float = 0.0  # where it jumped back from
    lag: float = 0.0  # and how far, until it returns

    def followed_by(self, now: float, clock: float) -> tuple["Jumps", float]:
        """With one more jump; and how much of that is a step back or its return."""
        if clock < now:
            return Jumps(self.left, 0.0, now, now - clock), clock - now
        jumps = self
        if clock >= self.doubted_until:
            jumps = self._replace(left=now, doubted_until=clock + DOUBT)
        if not self.lag or clock < self.ahead - SLACK:
            return jumps, 0.0
        return jumps._replace(lag=0.0), min(self.lag, clock - now) if now < self.ahead else 0.0

    def trusted(self, now: float) -> float:
        """The time up to which things may be deleted."""
        return min(self.left, now) if now < self.doubted_until else now

    def when_trusted(self, time: float, now: float) -> float:
        return time if time <= self.trusted(now) else max(time, self.doubted_until)


def follow(meter: Meter, seen: float, now: float, total: Tally, holding: bool) -> float | None:
    """Take a windowed meter from `seen` to `now`. Gives the date of any spend it brought along."""
    later = [aside for aside in meter.asides if aside.at > now + SLACK][-_LATER_KEPT:]
    # Going back, a gap that time once jumped over; going forward, a time that it has been at.
    reached = [
        aside
        for aside in meter.asides
        if aside.at <= now + SLACK and (now < aside.left_for if now < seen else seen < aside.at)
    ]
    found = max(reached, key=lambda aside: aside.at, default=None)
    # What survives the jump is set aside too, since it may roll off before time comes back.
    if found is None and now > seen and not (meter.spent or meter.grants or holding):
        return None
    here, date = _set_aside(meter, seen, now, total), None
    earlier = _still_doubted(meter, found, seen, now)
    if now < seen:
        later = [aside._replace(left_for=now) for aside in later]
    if found is not None:
        meanwhile, date = excess(total, found.total), now
        if now > seen or now >= found.lapses:
            meanwhile = least(meanwhile, meter.spent)
        if now > seen and now >= found.lapses:
            date = min(now, found.at + (seen - found.left_for))
        if now > seen and now > found.at + SLACK:  # and so on past it, which may be undone too
            later.append(found._replace(left_for=now))
        _take_up(meter, found, now)
        meter.charge(date, meanwhile, now)
    elif now < seen:  # what is dated in the future counts as of now
        _take_up(meter, here._replace(parts=tuple(meter.departures())), now)
    meter.asides = (*earlier, *later, here)
    return date


def forget_asides(meter: Meter, now: float) -> None:
    """Drop what would have rolled off by its own clock, and what time has caught up with."""
    meter.asides = tuple(
        a
        for a in meter.asides
        if now < (a.left_for + (a.lapses - a.at) if a.left_for > a.at else a.at)
    )


def doubted_until(meter: Meter) -> float:
    """Until when an empty meter is worth keeping, because it was a jump that emptied it."""
    emptied = (aside for aside in meter.asides if aside.left_for > aside.lapses + SLACK)
    return max((a.left_for + min(DOUBT, a.lapses - a.at) for a in emptied), default=0.0)


def _still_doubted(meter: Meter, found: Aside | None, seen: float, now: float) -> list[Aside]:
    """Of the times left or passed by jumps forward, the widest gap's and the latest. One may be
    where right time is."""
    others = (a for a in meter.asides if a is not found and a.at <= now + SLACK)
    passed = (a._replace(left_for=now) if seen < a.at < now - SLACK else a for a in others)
    gaps = [a for a in passed if a.at < a.left_for]
    if gaps and gaps[-1] is meter.asides[-1] and seen < min(now, gaps[-1].left_for + DOUBT):
        gaps[-1] = gaps[-1]._replace(left_for=now)  # this jump is more of the same
    if len(gaps) > 2:
        gaps[:-1] = [max(gaps[:-1], key=lambda aside: aside.left_for - aside.at)]
    return gaps


def _set_aside(meter: Meter, seen: float, now: float, total: Tally) -> Aside:
    lapses = meter.rollover(seen)
    width = max(1.0, (lapses - seen) / _PARTS)
    parts: dict[int, tuple[float, Tally]] = {}
    for leaves, amount in meter.departures():
        if amount:
            group = floor(leaves / width)
            parts[group] = (leaves, amount + parts.get(group, (0, 0))[1])
    return Aside(seen, now, lapses, total, tuple(parts.values()), meter.grants)


def _take_up(meter: Meter, aside: Aside, now: float) -> None:
    meter.restart(now)
    for leaves, amount in aside.parts:
        meter.put(leaves, amount, now)
    meter.grants = ()
    for until, usd in aside.grants:
        meter.grants = with_grant(meter.grants, min(until, meter.rollover(now)), usd)
