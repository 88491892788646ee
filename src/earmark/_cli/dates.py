"""Dates as people type them. Each stands for a stretch of time, which may be one instant."""

import re
from datetime import UTC, date, datetime, timedelta, tzinfo
from typing import Final, TypeAlias

from .._rules.periods import PERIODS, WEEKDAYS, bounds

Stretch: TypeAlias = tuple[float, float]

EXAMPLES: Final = "2026-12-01, 2026-12, yesterday, 'last month', 7d or 2026-12-01T09:30+09:00"

_MONTHS: Final = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_LENGTH: Final = r"(\d+(?:\.\d+)?) ?([a-z]+) ?"
_SECONDS: Final = {
    "s|secs?|seconds?": 1,
    "m|mins?|minutes?": 60,
    "h|hrs?|hours?": 3600,
    "d|days?": 86_400,
    "w|weeks?": 7 * 86_400,
}
_LAST_SECOND: Final = 2.5e11  # in the year 9892; past it, some zones have no date to show


def between(
    since: str | None, until: str | None, now: float, tz: tzinfo
) -> tuple[float | None, float | None]:
    """From the start of `since` to the end of `until`."""
    start = None if since is None else _option("--since", since, now, tz)[0]
    end = None if until is None else _option("--until", until, now, tz)[1]
    if start is not None and start > now and re.match(r"\s*\d\d?(:| ?[ap]m)", since or "", re.I):
        raise ValueError(f'--since "{since}" is still to come today; write "yesterday {since}"')
    if start is not None and end is not None and end <= start:
        raise ValueError(f'--until "{until}" is not after --since "{since}"')
    return start, end


def _option(name: str, text: str, now: float, tz: tzinfo) -> Stretch:
    try:
        start, end = _stretch(" ".join(text.split()), now, tz)
        if not -86_400 < start <= end < _LAST_SECOND:
            raise OverflowError
    except (OverflowError, OSError):
        raise ValueError(f'{name} "{text}": it is too far from the present') from None
    except ValueError as error:
        raise ValueError(f'{name} "{text}": {error}') from None
    return start, end


def _stretch(typed: str, now: float, tz: tzinfo) -> Stretch:
    text = {"today": "this day", "yesterday": "last day"}.get(typed.lower(), typed.lower())
    if text == "now":
        return now, now
    if match := re.fullmatch(f"(this|last)[ -]({'|'.join(PERIODS)})", text):
        this = bounds(match[2], str(tz), now)
        return this if match[1] == "this" else bounds(match[2], str(tz), this[0] - 1)
    today = datetime.fromtimestamp(now, tz).date()
    if match := re.fullmatch("(this|last)[ -]year", text):
        text = str(today.year - (match[1] == "last"))
    for number, name in enumerate(WEEKDAYS):
        if text in (name, name[:3]):
            text = str(today - timedelta((today.weekday() - number) % 7))
    if (seconds := _ago(typed)) is not None:
        return (now - seconds,) * 2
    text = re.sub(r"(?<![\d:])(1[0-2]|0?[1-9])((?::\d\d)*) ?([ap])m\b", _by_24_hours, text)
    if match := re.fullmatch(r"(?:(.+?)[ t])?(\d\d?)(:\d\d.*)", text):
        day = datetime.fromtimestamp(_day(match[1] or "today", now, tz), tz).date()
        return (_instant(day, match[2].zfill(2) + match[3], tz),) * 2
    year, month, day_of_month = _calendar(text)
    first = datetime(year, 1 if month is None else month, 1, 12, tzinfo=tz)
    if day_of_month is not None:
        return bounds("day", str(tz), first.replace(day=day_of_month).timestamp())
    last = first.replace(month=12) if month is None else first
    start, end = (bounds("month", str(tz), moment.timestamp()) for moment in (first, last))
    return start[0], end[1]


def _ago(typed: str) -> float | None:
    """The seconds in `7d`, `1h30m` or `an hour ago`."""
    text = re.sub("^an? ", "1 ", typed.lower()).removeprefix("last ").removesuffix(" ago")
    if not re.fullmatch(f"({_LENGTH})+", text):
        return None
    total = 0.0
    for count, unit in re.findall(_LENGTH, text):
        if re.fullmatch("mo|months?|y|years?", unit) or re.search(r"\dM$", typed):
            raise ValueError("months and years vary in length; write 30d, 2026-12 or 'last month'")
        seconds = next((s for names, s in _SECONDS.items() if re.fullmatch(names, unit)), None)
        if seconds is None:
            return None
        total += float(count) * seconds
    return total


def _by_24_hours(match: re.Match[str]) -> str:
    return f"{int(match[1]) % 12 + 12 * (match[3] == 'p')}{match[2] or ':00'}"


def _day(text: str, now: float, tz: tzinfo) -> float:
    start, end = _stretch(text.rstrip(","), now, tz)
    if not 0 < end - start < 2 * 86_400:
        raise ValueError("a time of day needs a whole date before it")
    return start


def _calendar(text: str) -> tuple[int, int | None, int | None]:
    """The year, and the month and the day if they are given."""
    if match := re.fullmatch(r"(\d{4})(?:[-/.](\d\d?)(?:[-/.](\d\d?))?)?", text) or re.fullmatch(
        r"(\d{4})(\d\d)(\d\d)", text
    ):
        month, day = (None if part is None else int(part) for part in match.groups()[1:])
        return int(match[1]), month, day
    if match := re.fullmatch(r"(\d\d?)[-/.](\d\d?)[-/.](\d{4})", text):
        low, high = sorted([int(match[1]), int(match[2])])
        if 0 < low < high <= 12:
            either = (f"{match[3]}-{a:02}-{b:02}" for a, b in ((low, high), (high, low)))
            raise ValueError(f"day and month are ambiguous; write {' or '.join(either)}")
        return int(match[3]), low, high
    if re.fullmatch(r"\d\d?[-/.]\d\d?([-/.]\d\d?)?", text):
        raise ValueError("it is ambiguous without a four-digit year; write it as 2026-12-01")
    words = re.split("[-,. ]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
    numbers = sorted((word for word in words if word.isdecimal()), key=len)
    names = [word for word in words if not word.isdecimal()]
    if len(names) == 1 and len(names[0]) >= 3 and len(numbers) <= 2:
        for number, name in enumerate(_MONTHS, 1):
            if name.startswith(names[0]):
                if not numbers or len(numbers[-1]) != 4:
                    raise ValueError("it needs a four-digit year")
                return int(numbers[-1]), number, int(numbers[0]) if numbers[1:] else None
    raise ValueError(f"it is not a date such as {EXAMPLES}")


def _instant(day: date, clock: str, tz: tzinfo) -> float:
    clock = re.sub(" ?(z|utc|gmt)$", "Z", re.sub(" (?=[-+])", "", clock))
    if not re.fullmatch(r"[\d:.]+(Z|[-+][\d:]+)?", clock):
        raise ValueError("write a time as 14:30, and its zone as Z or +09:00, or with --tz")
    moment = datetime.fromisoformat(f"{day}T{clock}")
    if moment.tzinfo is None:
        moment = moment.replace(tzinfo=tz)
        if moment.utcoffset() != moment.replace(fold=1).utcoffset():
            raise ValueError(
                f"clocks in {tz} skip or repeat that time; add an offset, as in +01:00"
            )
    return moment.timestamp()


def iso(seconds: float | None, tz: tzinfo = UTC) -> str | None:
    if seconds is None:
        return None
    return datetime.fromtimestamp(seconds, tz).isoformat(timespec="milliseconds")


def shown(seconds: float, tz: tzinfo) -> str:
    return f"{datetime.fromtimestamp(seconds, tz):%Y-%m-%d %H:%M:%S}"
