"""Where calendar periods begin and end."""

from datetime import UTC, datetime, timedelta, tzinfo
from typing import Final, Literal, TypeAlias

Period: TypeAlias = Literal["hour", "day", "week", "month"]
PERIODS: Final = ("hour", "day", "week", "month")


def zone(tz: str) -> tzinfo:
    if tz == "UTC":
        return UTC
    from zoneinfo import ZoneInfo

    try:
        return ZoneInfo(tz)
    except (KeyError, ValueError, OSError):
        raise ValueError(
            f'tz must be an IANA zone such as "Asia/Tokyo", not {tz!r} '
            "(a system with no zone data needs the tzdata package)"
        ) from None


def bounds(period: str, tz: str, now: float) -> tuple[float, float]:
    """The start and end of the period that holds `now`."""
    second = now // 1
    local = datetime.fromtimestamp(second, zone(tz))
    if period == "hour":
        # Counted in elapsed time, so that the hour repeated in autumn is an hour of its own.
        top = second - local.minute * 60 - local.second
        return top, top + 3600
    start = local.replace(hour=0, minute=0, second=0, fold=0)
    if period == "day":
        end = start + timedelta(days=1)
    elif period == "week":
        start -= timedelta(days=start.weekday())
        end = start + timedelta(days=7)
    else:
        start = start.replace(day=1)
        end = (start + timedelta(days=32)).replace(day=1)
    return start.timestamp(), end.timestamp()
