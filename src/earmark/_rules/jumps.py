"""What a meter does when time jumps. Mirrored by `jumps.lua`.

A clock that is fast looks just like a long idle spell, so every jump is believed, but can be
undone. What the meter counted is set aside. If time jumps back to there, that counts again, along
with what was spent meanwhile. So two clocks that disagree each see their own windows roll.
"""

from math import floor
from typing import Final

from .meters import Aside, Meter, with_grant
from .tally import Tally, excess, least

# Clocks this close are taken to agree: the later one is followed, and a move is no jump.
SLACK: Final = 300.0
DOUBT: Final = 3600.0  # for this long after a jump forward, what it ended is not yet deleted

_PARTS: Final = 16


def follow(meter: Meter, seen: float, now: float, total: Tally, holding: bool) -> float | None:
    """Take a windowed meter from `seen` to `now`. Gives the date of any spend it brought along."""
    before, ahead, date = meter.before, meter.ahead, None
    if now < seen:
        meter.ahead = here = _set_aside(meter, seen, now, total)
        if before is not None and now < min(before.left_for, before.lapses):
            meter.before, date = None, now
            _take_up(meter, before, now)
            meter.charge(now, excess(total, before.total), now)
        else:  # what is dated in the future counts as of now
            _take_up(meter, here._replace(parts=tuple(meter.departures())), now)
    elif ahead is not None and now >= ahead.at - SLACK:
        meter.before, meter.ahead = _set_aside(meter, seen, now, total), None
        meanwhile, date = least(meter.spent, excess(total, ahead.total)), min(ahead.at, now)
        _take_up(meter, ahead, now)
        meter.charge(date, meanwhile, now)
    elif _loses_something(meter, seen, now, holding):
        meter.before = _set_aside(meter, seen, now, total)
    return date


def forget_asides(meter: Meter, now: float) -> None:
    """Drop what would have rolled off by its own clock, and what time has caught up with."""
    before, ahead = meter.before, meter.ahead
    if before is not None and now >= before.left_for + (before.lapses - before.at):
        meter.before = None
    if ahead is not None and now >= ahead.at:
        meter.ahead = None


def doubted_until(meter: Meter) -> float:
    """Until when an empty meter is worth keeping, because it was a jump that emptied it."""
    before = meter.before
    if before is None or before.left_for <= before.lapses + SLACK:
        return 0.0
    return before.left_for + min(DOUBT, before.lapses - before.at)


def _loses_something(meter: Meter, seen: float, now: float, holding: bool) -> bool:
    if meter.spent and next(meter.departures())[0] <= now:
        return True
    # A hold that expires in the jump is charged at a date that may have rolled off.
    return (holding and meter.rollover(seen) <= now) or any(g[0] <= now for g in meter.grants)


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
