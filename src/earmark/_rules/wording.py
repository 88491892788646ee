"""Figures as people read them."""

from .limits import read_span
from .tally import NANOS, UNITS, Tally, unpack


def dollars(nanos: int) -> str:
    """Exact, with at least two decimals."""
    whole, fraction = divmod(abs(nanos), NANOS)
    return f"{'-' * (nanos < 0)}${whole:,}.{f'{fraction:09d}'.rstrip('0'):0<2}"


def figure(unit: int, count: int) -> str:
    if unit == 0:
        return dollars(count)
    return f"{count:,} {UNITS[unit][:-1] if count == 1 else UNITS[unit]}"


def quantity(amount: Tally) -> str:
    usd, tokens, _ = unpack(amount)
    return f"{dollars(usd)} and {figure(1, tokens)}" if tokens else dollars(usd)


def duration(seconds: float) -> str:
    if seconds < 60:
        return f"{seconds:.3g} s"
    minutes, rest = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    days, hours = divmod(hours, 24)
    parts = [(days, "d"), (hours, "h"), (minutes, "min"), (rest, "s")]
    first = next(place for place, (count, _) in enumerate(parts) if count)
    return " ".join(f"{count} {name}" for count, name in parts[first : first + 2] if count)


def span_words(span: str) -> str:
    window, period, _ = read_span(span)
    if period is not None:
        return "today" if period == "day" else f"this {period}"
    return "in total" if window is None else f"per {duration(window)}"
