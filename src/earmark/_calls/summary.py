"""Where one run's money went."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Final

from .._rules.names import printable
from .._rules.tally import NANOS, Tally, unpack

_LABELS_KEPT: Final = 1000
_OTHERS: Final = "(others)"
_ROWS_PRINTED: Final = 20
_LABEL_WIDTH: Final = 48


@dataclass(frozen=True, slots=True)
class SummaryRow:
    """What one guard or model was charged. `estimated_usd` is the part of `usd` that is a guess."""

    label: str
    calls: int
    tokens: int
    usd: float
    estimated_usd: float


class Summary(tuple[SummaryRow, ...]):
    """Rows, dearest first. It prints as a table."""

    __slots__ = ()

    def __str__(self) -> str:
        rows = list(self)
        if len(rows) > _ROWS_PRINTED:
            rest = rows[_ROWS_PRINTED - 1 :]
            rows[_ROWS_PRINTED - 1 :] = [_total(f"({len(rest):,} more)", rest)]
        if len(rows) != 1:
            rows.append(_total("total", list(self)))
        places = 6 if any(0 < row.usd < 0.001 for row in rows) else 4
        lines = [["label", "calls", "tokens", "usd", "estimated"]]
        for row in rows:
            money = (f"${usd:,.{places}f}" for usd in (row.usd, row.estimated_usd))
            lines.append([_short(row.label), f"{row.calls:,}", f"{row.tokens:,}", *money])
        first, *others = (max(map(len, column)) for column in zip(*lines, strict=True))
        return "\n".join(
            "  ".join([label.ljust(first), *map(str.rjust, figures, others)])
            for label, *figures in lines
        )


def _total(label: str, rows: list[SummaryRow]) -> SummaryRow:
    calls, tokens = sum(row.calls for row in rows), sum(row.tokens for row in rows)
    usd, estimated = sum(row.usd for row in rows), sum(row.estimated_usd for row in rows)
    return SummaryRow(label, calls, tokens, usd, estimated)


def _short(label: str) -> str:
    shown = printable(label)
    return shown if len(shown) <= _LABEL_WIDTH else "..." + shown[3 - _LABEL_WIDTH :]


class Spending:
    """A run's totals by label. Its owner keeps threads apart."""

    __slots__ = ("_charged", "_estimated")

    def __init__(self) -> None:
        self._charged: dict[str, Tally] = {}
        self._estimated: dict[str, Tally] = {}

    def add(self, label: str, amount: Tally, estimated: int) -> None:
        try:
            self._charged[label] += amount
        except KeyError:
            label = label if len(self._charged) < _LABELS_KEPT else _OTHERS
            self._charged[label] = self._charged.get(label, 0) + amount
        if estimated:
            self._estimated[label] = self._estimated.get(label, 0) + amount

    def summary(self) -> Summary:
        rows = [_row(label, self._charged, self._estimated) for label in list(self._charged)]
        return Summary(sorted(rows, key=lambda r: (-r.usd, -r.tokens, -r.calls, r.label)))


def _row(label: str, charged: Mapping[str, Tally], estimated: Mapping[str, Tally]) -> SummaryRow:
    usd, tokens, calls = unpack(charged[label])
    return SummaryRow(label, calls, tokens, usd / NANOS, unpack(estimated.get(label, 0))[0] / NANOS)
