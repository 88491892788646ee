"""The frozen records that `status()`, `holds()` and `history()` return."""

from collections.abc import Sequence
from typing import NamedTuple

from .entries import Entry, Kind
from .holds import Hold, id_text
from .limits import read_span
from .meters import NEVER
from .names import within
from .scopes import Reading, Shortfall
from .tally import NANOS, UNITS, Unit, shown, unpack
from .verdicts import over_budget


class LimitStatus(NamedTuple):
    """One cap of one limit. Figures are in `unit`, and `cap` includes `granted`."""

    scope: str
    unit: Unit
    cap: float
    granted: float
    spent: float
    reserved: float
    available: float
    window: float | None
    period: str | None
    tz: str
    resets_at: float | None  # when all that is spent now will have rolled off
    frozen: bool  # this scope, or one above it


class OpenHold(NamedTuple):
    id: str
    scope: str
    label: str | None
    key: str | None
    usd: float
    tokens: int
    reserved_at: float
    expires_at: float


class HistoryEntry(NamedTuple):
    time: float
    kind: Kind
    scope: str
    label: str | None
    key: str | None
    id: str | None
    usd: float
    tokens: int
    estimated: bool
    refunded_usd: float  # the expired estimate that a late commit or release took back
    detail: str | None  # why a refusal was one, or that an override was "cleared"


def limit_statuses(reading: Reading, frozen: bool) -> list[LimitStatus]:
    found = []
    for caps, spent, granted, empty_at in reading.gauges:
        for unit, cap in caps.capped():
            extra = 0 if unit else granted
            used, held = unpack(spent)[unit], unpack(reading.held)[unit]
            counts = (cap + extra, extra, used, held, max(0, cap + extra - used - held))
            resets_at = None if empty_at >= NEVER else empty_at
            figures = (*(shown(unit, count) for count in counts), *read_span(caps.span), resets_at)
            found.append(LimitStatus._make((reading.path, UNITS[unit], *figures, frozen)))
    return found


def path_within(paths: Sequence[str], scope: str) -> str | None:
    """Which of the scopes that paid for a call stands for it, seen from `scope`: the deepest."""
    inside = [path for path in paths if within(path, scope)]
    return max(inside, key=lambda path: path.count("/"), default=None)


def open_hold(hold: Hold, path: str) -> OpenHold:
    spec = hold.spec
    usd, tokens, _ = unpack(spec.amount)
    who = (id_text(hold.id), path, spec.label, spec.key)
    return OpenHold(*who, usd / NANOS, tokens, hold.at, hold.expires)


def history_entry(entry: Entry, path: str) -> HistoryEntry:
    detail = "cleared" if entry.kind == "override" and entry.calls else None
    if entry.shortfall is not None:
        short = Shortfall._make(entry.shortfall)
        detail = str(over_budget(short, entry.time, entry.label, entry.calls))
    who = (path, entry.label, entry.key, entry.id)
    refunded = entry.refund[1] / NANOS if entry.refund else 0.0
    figures = (entry.usd / NANOS, entry.tokens, entry.estimated, refunded)
    return HistoryEntry(entry.time, entry.kind, *who, *figures, detail)
