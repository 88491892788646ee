"""Makes status.png: it spends some money in a new store, and draws what `earmark status` prints.

Run `python docs/status_picture.py`. It needs the extra `cli`, and matplotlib for its font.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib
from PIL import Image, ImageDraw, ImageFont
from rich.console import Console
from rich.terminal_theme import TerminalTheme
from rich.text import Text

from earmark import BudgetTracker, Cost, Limit

COLUMNS, CELL, ROW, MARGIN = 80, 18, 38, 36
BACKGROUND = (22, 27, 34)
PALETTE = [(0, 0, 0), (255, 110, 105), (80, 200, 120), (230, 190, 80)]
PALETTE += [(90, 160, 255), (200, 140, 255), (85, 200, 220), (255, 255, 255)]
THEME = TerminalTheme(BACKGROUND, (225, 230, 237), PALETTE)


def spend(store):
    monthly = [Limit(2000, period="month")]
    org = BudgetTracker(200, period="day", limits=monthly, name="acme", store=store)
    customers = org.child("customers", 120, period="day", each_child=Limit(2, period="day"))
    for number in range(400):
        customers.child(f"c-{number}").add(0.02 + number % 17 * 0.015)
    customers.child("c-17").add(2.11)
    customers.child("c-204").add(1.55)
    customers.child("c-204").reserve(0.2)
    customers.child("c-88").grant(3)
    customers.child("c-88").add(2.9)
    research = org.child("research", 40, max_tokens=8_000_000, window=6 * 3600)
    research.add(Cost(21.37, 5_100_000))
    research.reserve(Cost(7.5, 900_000))
    scraper = org.child("scraper", 25, period="day")
    scraper.add(18.04)
    scraper.freeze()


def run(store, arguments):
    terminal = {"COLUMNS": str(COLUMNS), "FORCE_COLOR": "1", "TERM": "xterm", "NO_COLOR": ""}
    return subprocess.check_output(
        [sys.executable, "-X", "utf8", "-m", "earmark", *arguments],
        env=os.environ | terminal | {"EARMARK_STORE": store},
        encoding="utf-8",
    )


def draw(output):
    folder = Path(matplotlib.get_data_path(), "fonts", "ttf")
    plain, bold = (
        ImageFont.truetype(folder / f"DejaVuSansMono{weight}.ttf", 30) for weight in ("", "-Bold")
    )
    lines, console = Text.from_ansi(output.rstrip()).split(), Console()
    size = (COLUMNS * CELL + 2 * MARGIN, len(lines) * ROW + 2 * MARGIN)
    image = Image.new("RGB", size, BACKGROUND)
    pen = ImageDraw.Draw(image)
    for row, line in enumerate(lines):
        for column, character in enumerate(line.plain):
            style = line.get_style_at_offset(console, column)
            colour = style.color.get_truecolor(THEME) if style.color else THEME.foreground_color
            ink = tuple(part * 3 // 5 if style.dim else part for part in colour)
            place = (MARGIN + column * CELL, MARGIN + row * ROW)
            pen.text(place, character, ink, bold if style.bold else plain)
    return image


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        store, arguments = f"sqlite:///{folder}/budgets.db", ["status", "--limit", "7"]
        spend(store)
        output = f"$ earmark {' '.join(arguments)}\n{run(store, arguments)}"
    print(output)
    draw(output).save(Path(__file__).with_name("status.png"), optimize=True)
