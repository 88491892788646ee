"""`earmark report`. Money is added up in whole nano-dollars."""

from argparse import Namespace
from collections import defaultdict
from datetime import datetime, tzinfo
from typing import Final, NamedTuple

from .._overview import visible
from .._rules.entries import Spend
from .._rules.records import path_within
from .._rules.wording import dollars
from . import dates
from .finding import Target, targets
from .output import Record, note, usd, write_csv, write_json
from .tables import Cell, Column, Span, Terminal, TextLine

_FIGURES: Final = ("usd", "estimated_usd", "tokens", "calls")


class Sum(NamedTuple):
    usd: int = 0
    estimated_usd: int = 0  # the part of `usd` whose real cost is not known
    tokens: int = 0
    calls: int = 0

    def plus(self, other: "Spend | Sum") -> "Sum":
        estimated = self.estimated_usd + other.estimated_usd
        counts = (self.tokens + other.tokens, self.calls + other.calls)
        return Sum(self.usd + other.usd, estimated, *counts)

    def record(self) -> Record:
        return self._asdict() | {"usd": usd(self.usd), "estimated_usd": usd(self.estimated_usd)}


def report(args: Namespace) -> None:
    found = targets(args.store, args.scope)
    sums, complete_from = _add_up(found, args)
    rows = [(group, figures) for group, figures in sums.items() if any(figures)]
    rows.sort(key=lambda row: (0 if args.by == "day" else -row[1].usd, row[0] or ""))
    total = Sum(*map(sum, zip(*sums.values(), strict=True)))
    gap = None
    if complete_from is not None:
        gap = f"records before {_moment(complete_from, args.tz)} are no longer all kept"
    if args.format == "table":
        terminal = Terminal()
        warning = [[Span(f"Incomplete: {gap}.", "bold yellow")]] if gap else []
        terminal.show([_title(found, args), [], *_table(terminal, args.by, rows, total), *warning])
        return
    if gap:
        note(f"this report is incomplete: {gap}")
    records = [{args.by: group, **figures.record()} for group, figures in rows]
    if args.format == "csv":
        write_csv((args.by, *_FIGURES), records)
        return
    times = {"since": args.since, "until": args.until, "complete_from": complete_from}
    about = {"scope": None if found[1:] else found[0].path, "by": args.by, "complete": not gap}
    about |= {name: dates.iso(seconds, args.tz) for name, seconds in times.items()}
    write_json({**about, "rows": records, "total": total.record()})


def _add_up(found: list[Target], args: Namespace) -> tuple[dict[str | None, Sum], float | None]:
    sums: defaultdict[str | None, Sum] = defaultdict(Sum)
    gaps, days_in = [], args.tz if args.by == "day" else None
    for target in found:
        depth = 1 if found[1:] else target.path.count("/") + 2  # several roots are rows themselves
        spending = target.store.spending(target.paying, args.since, args.until, days_in)
        for spend in spending.spends:
            if path := path_within(spend.paths, target.path):
                group = spend.label
                if args.by == "scope":
                    group = "/".join(path.split("/")[:depth])
                elif args.by == "day":
                    group = str(datetime.fromtimestamp(spend.time, args.tz).date())
                sums[group] = sums[group].plus(spend)
        if spending.complete_from is not None:
            gaps.append(spending.complete_from)
    return sums, max(gaps, default=None)


def _moment(seconds: float, tz: tzinfo) -> str:
    return f"{dates.shown(seconds, tz).removesuffix(':00')} {tz}"


def _title(found: list[Target], args: Namespace) -> TextLine:
    title = "Spend" if found[1:] else f"Spend of {visible(found[0].path)}"
    if args.since is not None:
        title += f" from {_moment(args.since, args.tz)}"
    if args.until is not None:
        title += f" up to {_moment(args.until, args.tz)}"
    return [Span(title, "bold")]


def _table(
    terminal: Terminal, by: str, rows: list[tuple[str | None, Sum]], total: Sum
) -> list[TextLine]:
    # As many decimals as any figure needs, so that they are exact and line up.
    amounts = [n for _, figures in rows for n in figures[:2]]
    places = max((len(dollars(n).partition(".")[2]) for n in amounts), default=2)

    def cells(figures: Sum) -> list[str]:
        spent, estimated = (f"${usd(n):,.{places}f}" for n in figures[:2])
        return [spent, estimated if figures[1] else "", *(f"{n:,}" for n in figures[2:])]

    body: list[list[Cell]] = []
    for group, figures in rows:
        name = [Span("(no label)", "dim")]
        if group is not None:
            name = [Span(visible(group) if by == "scope" else group)]
        body.append([name, *cells(figures)])
    body.append([[Span(text, "bold")] for text in ("Total", *cells(total))])
    headings = ("SPENT", "OF IT ESTIMATED", "TOKENS", "CALLS")
    columns = [Column(by.upper(), names=True), *(Column(text, figures=True) for text in headings)]
    return terminal.table(columns, body)
