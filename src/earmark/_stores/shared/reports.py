"""History within its retention, and the spend over a range of time."""

from collections.abc import Iterator
from math import ceil, floor

from ..._rules.entries import DAY, Entry, Spend, spends
from ..base import Spending
from .backend import Backend, Head
from .formats import read_entry, read_payer


def retained(backend: Backend, head: Head) -> Iterator[tuple[int, Entry]]:
    """Numbered entries, newest first. Stores trim in batches, so they may have a few more."""
    oldest = None
    for number, day, text in backend.history():
        if oldest is None:
            oldest = number - head.entries + 1
        if number < oldest or day < head.first_day:
            return
        yield number, read_entry(text)


def spending(backend: Backend, head: Head, since: float | None, until: float | None) -> Spending:
    """Whole UTC days come from the daily totals, and the ends of the range from history."""
    kept_from = head.first_day * DAY
    # A day is as good as whole if the range only leaves out time in which nothing can be dated.
    if since is None or since <= head.born:
        since = floor(head.born / DAY) * DAY
    if until is None or until > head.now:
        until = (floor(head.now / DAY) + 1) * DAY
    complete_from = float(kept_from) if since < min(kept_from, until) else None
    since = max(since, kept_from)
    first, end = ceil(since / DAY), floor(until / DAY)
    found = []
    for day, payer, (usd, tokens, calls, estimated) in backend.totals(first, end - 1):
        if usd or tokens or calls:
            paths, label = read_payer(payer)
            found.append(Spend(day * DAY, tuple(paths), label, usd, tokens, calls, estimated))
    ends = [(since, until)] if first > end else [(since, first * DAY), (end * DAY, until)]
    ends = [(start, stop) for start, stop in ends if start < stop]
    if ends:
        parts, whole_after = _from_history(backend, head, ends)
        found += parts
        for start, stop in ends:
            if whole_after is not None and whole_after >= start:
                # Whole days follow the first end. Nothing follows the last.
                complete_from = min(whole_after, stop) if stop < until else whole_after
    return Spending(found, complete_from)


def _from_history(
    backend: Backend, head: Head, ranges: list[tuple[float, float]]
) -> tuple[list[Spend], float | None]:
    """The spend in `ranges`, and the time after which history is whole, unless it all is."""
    found: list[Spend] = []
    whole_after, number = head.now, head.written + 1
    for number, entry in retained(backend, head):  # noqa: B007
        found += [s for s in spends(entry) if any(a <= s.time < b for a, b in ranges)]
        # No spend is dated later than it was written, and only an expiry's entry is backdated.
        if entry.kind != "expiry":
            whole_after = entry.time
            if whole_after < ranges[0][0]:
                break
    return found, None if number == 1 else whole_after
