"""Tables for a terminal. Text goes to rich as segments, so it is never read as markup.

They are laid out here because rich's own tables take seconds over 10,000 rows, and cut or fold a
long name, which an operator must be able to copy.
"""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from textwrap import wrap
from typing import TYPE_CHECKING, Final, NamedTuple, TypeAlias

from .._rules.names import printable
from .._runtime.extras import require

if TYPE_CHECKING:
    from rich.segment import Segments

_GAP: Final = 2
_NARROWEST: Final = 10


class Span(NamedTuple):
    text: str
    style: str = ""


Cell: TypeAlias = str | list[Span]
TextLine: TypeAlias = list[Span]


class Column(NamedTuple):
    heading: str
    figures: bool = False  # aligned to the right
    names: bool = False  # what gives way in a narrow terminal


class Terminal:
    def __init__(self) -> None:
        try:
            require("rich", "cli")
        except ImportError as error:
            raise ImportError(f"{error}; or use --json, which needs nothing more") from None
        from rich.cells import cell_len
        from rich.console import Console

        self._console, self._cell_len = Console(), cell_len
        self._encoding, self.width = self._console.encoding, self._console.width
        self.unicode = self._encoding.startswith("utf")

    def table(
        self, columns: Sequence[Column], rows: Iterable[Sequence[Cell] | Span]
    ) -> list[TextLine]:
        """A cell that is too wide is shown whole, and its row goes on below. A span is a remark."""
        head: list[Cell] = [[Span(column.heading, "dim")] for column in columns]
        body = [
            row if isinstance(row, Span) else [self._measured(cell) for cell in row]
            for row in [head, *rows]
        ]
        cells = [row for row in body if not isinstance(row, Span)]
        widths = [max(row[place][1] for row in cells) for place in range(len(columns))]
        flexible = [place for place, column in enumerate(columns) if column.names]
        for _ in range(sum(widths) + _GAP * (len(widths) - 1) - self.width):
            widest = max(flexible, key=widths.__getitem__)
            if widths[widest] <= _NARROWEST:
                break
            widths[widest] -= 1
        gap = _GAP if sum(widths) + _GAP * (len(widths) - 1) <= self.width else 1
        lines: list[TextLine] = []
        for row in body:
            if isinstance(row, Span):
                parts = wrap(
                    self._safe(row.text),
                    max(20, self.width - 2),
                    break_long_words=False,
                    break_on_hyphens=False,
                )
                lines += [[Span(f"  {part}", row.style)] for part in parts]
            else:
                lines += _laid_out(columns, widths, gap, row)
        return lines

    def _measured(self, cell: Cell) -> tuple[TextLine, int]:
        spans = [Span(cell)] if isinstance(cell, str) else cell
        spans = [Span(self._safe(text), style) for text, style in spans]
        width = sum(len(text) if text.isascii() else self._cell_len(text) for text, _ in spans)
        return spans, width

    def _safe(self, text: str) -> str:
        text = printable(text)
        if self.unicode:
            return text
        return text.encode(self._encoding, "backslashreplace").decode(self._encoding)

    def show(self, lines: Iterable[TextLine]) -> None:
        # Written by us, so that a broken pipe ends as it does for any other output.
        with self._console.capture() as captured:
            self._console.print(self._segments(lines), crop=False)
        sys.stdout.write(captured.get())
        sys.stdout.flush()

    @contextmanager
    def frames(self) -> Iterator[Callable[[list[TextLine]], None]]:
        """Each frame replaces the last on a terminal, and follows it anywhere else."""
        console = self._console
        if not console.is_terminal or console.is_dumb_terminal:
            yield lambda lines: self.show([*lines, []])
            return

        def draw(lines: list[TextLine]) -> None:
            if len(lines) > console.height:  # the last lines say what is left out
                lines = [*lines[: max(0, console.height - 3)], [Span("...")], *lines[-2:]]
            screen.update(self._segments(lines))

        with console.screen() as screen:
            yield draw

    def _segments(self, lines: Iterable[TextLine]) -> "Segments":
        from rich.segment import Segment, Segments
        from rich.style import Style

        segments = []
        for line in lines:
            segments += [
                Segment(self._safe(text), Style.parse(style) if style else None)
                for text, style in line
            ]
            segments.append(Segment.line())
        return Segments(segments)


def _laid_out(
    columns: Sequence[Column], widths: list[int], gap: int, row: list[tuple[TextLine, int]]
) -> list[TextLine]:
    lines: list[TextLine] = [[]]
    cursor = start = 0
    for column, width, (spans, used) in zip(columns, widths, row, strict=True):
        if used:
            at = start + width - used if column.figures else start
            if cursor and cursor >= at:
                lines.append([])
                cursor = 0
            lines[-1] += [Span(" " * (at - cursor)), *spans]
            cursor = at + used
        start += width + gap
    return lines


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
