"""How `earmark status` looks."""

from collections import defaultdict
from collections.abc import Iterator
from math import ceil
from typing import Final, NamedTuple

from .._overview import Line, first_day, lines, visible
from .._rules.limits import read_span
from .._rules.names import lineage
from .._rules.scopes import Reading
from .._rules.tally import NANOS
from .._rules.wording import dollars, duration
from .tables import Cell, Column, Span, Terminal, TextLine, counted

_BAR: Final = 12
_NARROW: Final = 64  # in fewer columns the bars go, so that the figures do not wrap
_NEARLY_FULL: Final = 0.8
_COLUMNS: Final = (
    Column("SCOPE", names=True),
    Column("USED"),
    *(Column(heading, figures=True) for heading in ("SPENT", "HELD", "LEFT")),
    Column("CAP"),
    Column("RESETS"),
)


class Snapshot(NamedTuple):
    now: float
    above: list[Reading]  # the ancestors of the scope that was asked for
    shown: list[Reading]  # the fullest first
    omitted: list[Reading]
    unread: int  # these two as in a `Survey`
    bound: float


class _Marks(NamedTuple):
    spent: str
    held: str
    left: str
    branch: str
    last: str
    trunk: str


_UNICODE: Final = _Marks("█", "▒", "·", "├ ", "└ ", "│ ")
_ASCII: Final = _Marks("#", "+", ".", "|-", "`-", "| ")


def tree(terminal: Terminal, snapshot: Snapshot) -> list[TextLine]:
    marks = _UNICODE if terminal.unicode else _ASCII
    # The ancestors are shown too, because one of them may be what refuses the calls.
    readings = {reading.path: reading for reading in snapshot.above + snapshot.shown}
    children: defaultdict[str, list[Reading]] = defaultdict(list)
    for path, reading in readings.items():
        parent = next((above for above in lineage(path)[-2::-1] if above in readings), "")
        children[parent].append(reading)

    def rows(parent: str, indent: str, frozen: bool) -> Iterator[list[Cell]]:
        for reading in (siblings := children[parent]):
            joint, trunk = marks.branch, marks.trunk
            if reading is siblings[-1]:
                joint, trunk = marks.last, "  "
            lead, below = (indent + joint, indent + trunk) if parent else ("", "")
            name = visible(reading.path.removeprefix(f"{parent}/"))
            first = [Span(lead, "dim"), Span(name, "" if parent else "bold")]
            rest = [Span(below + marks.trunk * bool(children[reading.path]), "dim")]
            for place, line in enumerate(lines(reading)):
                figures = _figures(line, marks, snapshot.now, reading.frozen, frozen)
                yield [rest if place else first, *figures]
            yield from rows(reading.path, below, frozen or reading.frozen)

    body, remarks = rows("", "", False), _omissions(snapshot)
    if any(reading.override is not None for reading in readings.values()):
        remarks.append([Span("* overrides the declared cap; earmark cap --clear ends that.")])
    if terminal.width < _NARROW:
        bare = ([name, *figures] for name, _, *figures in body)
        return [*terminal.table((_COLUMNS[0], *_COLUMNS[2:]), bare), *remarks]
    key = f"{marks.spent} spent  {marks.held} held  {marks.left} left"
    return [*terminal.table(_COLUMNS, body), [], *remarks, [Span(key, "dim")]]


def _omissions(snapshot: Snapshot) -> list[TextLine]:
    omitted, unread = snapshot.omitted, snapshot.unread
    if not omitted and not unread:
        return []
    frozen = sum(reading.frozen for reading in omitted)
    full = sum(any(line.fullness >= 1 for line in lines(reading)) for reading in omitted)
    up_to, at_least = ("Up to ", "at least ") if unread else ("", "")
    detail = f" ({at_least}{full:,} full, {frozen:,} frozen)" if full or frozen else ""
    said = [
        f"{up_to}{counted(len(omitted) + unread, 'more scope')}{detail}; --all shows every one."
    ]
    if unread and snapshot.bound >= 1:
        said.append(f"{unread:,} were not read, and may be full or frozen too.")
    elif unread and not snapshot.bound:
        said.append(f"{unread:,} were not read: all their spend has rolled off.")
    elif unread:
        share = ceil(snapshot.bound * 100)
        said.append(
            f"{unread:,} were not read: none was over {share}% of a cap when it last spent."
        )
    return [[Span(text)] for text in said]


def _figures(line: Line, marks: _Marks, now: float, frozen: bool, inherited: bool) -> list[Cell]:
    def amount(count: int) -> str:
        return _count(count) if line.unit else _money(count, line.cap or line.spent + line.held)

    left = [] if line.left is None else [Span(amount(line.left))]
    if line.over:
        left = [Span(f"{amount(line.over)} over", "bold red")]
    if frozen or inherited:
        mark = Span("FROZEN", "bold cyan") if frozen else Span("frozen", "cyan")
        left = [mark, Span("+over" * bool(line.over), "bold red")]
    return [
        _bar(line, marks, "cyan" if frozen or inherited else ""),
        amount(line.spent),
        amount(line.held) if line.held else "",
        left,
        _cap(line),
        "" if line.resets_at is None else _brief(max(1, round(line.resets_at - now))),
    ]


def _bar(line: Line, marks: _Marks, colour: str) -> Cell:
    if line.cap is None:
        return ""
    # Whatever is not zero gets a cell, so a bar is full only when nothing is left.
    parts = [line.spent if line.cap else 1, line.held, line.left or 0]
    cells = [max(part > 0, part * _BAR // sum(parts)) for part in parts]
    cells[cells.index(max(cells))] += _BAR - sum(cells)
    level = "red" if line.fullness >= 1 else "yellow" if line.fullness >= _NEARLY_FULL else "green"
    styles = (colour or level, colour or level, "dim")
    return [Span(mark * n, style) for mark, n, style in zip(marks[:3], cells, styles, strict=True)]


def _cap(line: Line) -> str:
    if line.cap is None:
        return "no cap"
    if line.unit:
        cap = f"{_count(line.cap)} {'tok' if line.unit == 1 else 'calls'}"
    else:
        parts = [line.cap - line.granted, *[line.granted] * bool(line.granted)]
        cap = "+".join(dollars(part).removesuffix(".00") for part in parts)
    window, period, _ = read_span(line.span)
    per = period or (window and _brief(window))
    return (f"{cap}/{per}" if per else cap) + first_day(line.span) + "*" * line.overridden


def _money(nanos: int, scale: int) -> str:
    """To the cent; finer beside a cap under a dollar, and to the dollar when it is large."""
    if nanos >= 10_000 * NANOS:
        return dollars(round(nanos, -9)).removesuffix(".00")
    digits = 5 if 0 < scale < NANOS else 7
    return f"<{dollars(10**digits)}" if 0 < nanos < 10**digits else dollars(round(nanos, -digits))


def _count(count: int) -> str:
    for size, suffix in (10**9, "B"), (10**6, "M"), (10**3, "k"):
        if count >= max(size, 10_000):
            return f"{count / size:.1f}".removesuffix(".0") + suffix
    return f"{count:,}"


def _brief(seconds: float) -> str:
    return duration(seconds).replace(" min", "m").replace(" ", "")
