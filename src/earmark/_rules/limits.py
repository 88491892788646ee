"""`Limit`, and the plain form of it that ledgers keep."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Final, NamedTuple, TypeAlias

from .amounts import Dollars, Duration, to_count, to_nanos, to_seconds
from .names import checked_text
from .periods import PERIODS, WEEKDAYS, Period, Starts, starting, zone
from .tally import NANOS

NO_CAP: Final = -1
MAX_LIMITS: Final = 16


class Caps(NamedTuple):
    """A limit's caps, in the order of `UNITS`, and the span of time that they cover.

    `span` is "all", "rolling:<seconds>" or "<period>:<zone>", with a period as `bounds` takes it.
    """

    usd: int
    tokens: int
    calls: int
    span: str

    def capped(self) -> list[tuple[int, int]]:
        """Each capped unit's index, with its cap."""
        return [(unit, cap) for unit, cap in enumerate(self[:3]) if cap != NO_CAP]


Limits: TypeAlias = tuple[Caps, ...]
ALL_TIME: Final = "all"


def read_span(span: str) -> tuple[float | None, str | None, str]:
    """A span as `Limit`'s window, period and tz."""
    kind, _, detail = span.partition(":")
    if (period := kind.partition("@")[0]) in PERIODS:
        return None, period, detail
    return (None if span == ALL_TIME else float(detail)), None, "UTC"


def span_starts(span: str) -> Starts | None:
    """A span's `starts`, unless it is the usual one."""
    period, _, first = span.partition(":")[0].partition("@")
    if not first:
        return None
    return WEEKDAYS[int(first)] if period == "week" else int(first)


def overridden(limits: Limits, usd: int, otherwise: Limits) -> Limits:
    """`limits` with `usd` as their first dollar cap.

    If they have none they gain one, over the span of the first in `otherwise`, or over all time.
    """
    for place, caps in enumerate(limits):
        if caps.usd != NO_CAP:
            return (*limits[:place], caps._replace(usd=usd), *limits[place + 1 :])
    span = next((caps.span for caps in otherwise if caps.usd != NO_CAP), ALL_TIME)
    return (*limits, Caps(usd, NO_CAP, NO_CAP, span))


@dataclass(frozen=True, init=False)
class Limit:
    """Caps on dollars, tokens and calls: for all time, a rolling `window` or a calendar `period`.

    `starts` is the first day of a week ("sunday") or of a month (15).
    Only `None` is unlimited. A bad argument raises `TypeError` or `ValueError`.
    """

    max_usd: float | None
    max_tokens: int | None
    max_calls: int | None
    window: float | None
    period: Period | None
    tz: str
    starts: Starts | None
    _caps: Caps = field(init=False, repr=False)

    def __init__(
        self,
        max_usd: Dollars | None = None,
        *,
        max_tokens: int | None = None,
        max_calls: int | None = None,
        window: Duration | None = None,
        window_ms: float | None = None,
        period: Period | None = None,
        tz: str = "UTC",
        starts: Starts | None = None,
    ) -> None:
        caps = Caps(
            NO_CAP if max_usd is None else to_nanos(max_usd, "max_usd"),
            NO_CAP if max_tokens is None else to_count(max_tokens, "max_tokens"),
            NO_CAP if max_calls is None else to_count(max_calls, "max_calls"),
            _span(window, window_ms, period, tz, starts),
        )
        self.__dict__.update(
            max_usd=None if max_usd is None else caps.usd / NANOS,
            max_tokens=max_tokens,
            max_calls=max_calls,
            window=read_span(caps.span)[0],
            period=period,
            tz=tz,
            starts=starts,
            _caps=caps,
        )


def _span(window: object, window_ms: object, period: object, tz: object, starts: object) -> str:
    if (window is not None) + (window_ms is not None) + (period is not None) > 1:
        raise ValueError("give only one of window, window_ms and period")
    if starts is not None and period in (None, "hour", "day"):
        raise ValueError('starts names a first day, so it needs period="week" or "month"')
    if period is not None:
        if period not in PERIODS:
            raise ValueError(f'period must be "hour", "day", "week" or "month", not {period!r}')
        zone(name := checked_text(tz, "tz"))
        kind = PERIODS[PERIODS.index(period)]
        return f"{kind if starts is None else starting(kind, starts)}:{name}"
    if tz != "UTC":
        raise ValueError("tz applies to a calendar limit, so it needs a period")
    if window is not None:
        return f"rolling:{to_seconds(window, 'window')!r}"
    if window_ms is not None:
        return f"rolling:{to_seconds(window_ms, 'window_ms', per_second=1000)!r}"
    return ALL_TIME


def to_limits(limits: object, name: str) -> Limits:
    """A `Limit`, or several."""
    found: list[Caps] = []
    for limit in limits if isinstance(limits, Iterable) else [limits]:
        if not isinstance(limit, Limit):
            raise TypeError(f"{name} must be a Limit or several, not {type(limit).__name__}")
        if len(found) == MAX_LIMITS:
            raise ValueError(f"{name} may have at most {MAX_LIMITS} limits")
        found.append(limit._caps)
    return tuple(found)
