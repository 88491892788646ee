"""History entries, and the spend that each one stands for."""

from collections.abc import Iterator, Sequence
from typing import Any, Final, Literal, NamedTuple, TypeAlias

from .holds import Hold, id_text
from .scopes import Shortfall
from .tally import Tally, unpack

Kind: TypeAlias = Literal[
    "reserve",
    "commit",
    "release",
    "expiry",
    "add",
    "refusal",
    "grant",
    "revoke",
    "override",
    "freeze",
    "unfreeze",
    "reset",
]
Control: TypeAlias = Literal["grant", "revoke", "override", "freeze", "unfreeze", "reset"]

# What a ledger jots down: the time, kind, hold, amount, whether estimated, and any shortfall.
Note: TypeAlias = tuple[float, Kind, Hold, Tally, bool, Shortfall | None]

DAY: Final = 86_400


class Entry(NamedTuple):
    """A note as it is stored."""

    time: float
    kind: Kind
    paths: Sequence[str]
    label: str | None
    key: str | None
    id: str | None
    usd: int
    tokens: int
    calls: int  # for an override: 1 if it was cleared
    estimated: bool
    refund: Sequence[Any] | None  # for a late settlement: the expiry's time, usd, tokens, calls
    shortfall: Sequence[Any] | None  # for a refusal: the fields of a `Shortfall`


class Spend(NamedTuple):
    """A change to what was spent. `estimated_usd` is the part of `usd` that was estimated."""

    time: float
    paths: Sequence[str]
    label: str | None
    usd: int
    tokens: int
    calls: int
    estimated_usd: int


def to_entry(note: Note) -> Entry:
    time, kind, hold, amount, estimated, shortfall = note
    spec = hold.spec
    late = hold.expiry and kind in ("commit", "release")
    refund = (hold.expires, *unpack(spec.amount)) if late else None
    id = id_text(hold.id) if hold.id else None
    who = (spec.paying.paths, spec.label, spec.key, id)
    return Entry(time, kind, *who, *unpack(amount), estimated, refund, shortfall)


def spends(entry: Entry) -> Iterator[Spend]:
    if entry.refund is not None:
        time, usd, tokens, calls = entry.refund
        yield Spend(time, entry.paths, entry.label, -usd, -tokens, -calls, -usd)
    if entry.kind in ("commit", "expiry", "add"):
        figures = (entry.usd, entry.tokens, entry.calls, entry.usd if entry.estimated else 0)
        yield Spend(entry.time, entry.paths, entry.label, *figures)
