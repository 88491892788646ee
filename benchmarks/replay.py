"""Plays recorded agent runs through earmark's public API.

    python benchmarks/replay.py PATH

PATH is a .jsonl file or a folder of them. Each line is a run: `solved`, `ended`, and `steps` of
`tool`, `args`, `result` and, optionally, `usd`. Exits with 1 if the cap is broken or the ledger
differs from what the steps billed.
"""

import argparse
import json
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from decimal import Decimal
from pathlib import Path

import earmark

STUCK_ENDINGS = ("step_limit", "turn_limit", "HALTED")
CAP_USD = 25
THREADS = 16


def load(path):
    runs = []
    for file in sorted(path.rglob("*.jsonl")) if path.is_dir() else [path]:
        for number, line in enumerate(file.read_text("utf-8-sig").split("\n"), start=1):
            try:
                row = json.loads(line) if line.strip() else {}
            except ValueError as error:
                sys.exit(f"{file}, line {number}: {error}")
            if "steps" in row:
                runs.append(row)
    return runs


def replay_loops(run):
    """Whether the run is stopped, and whether it is warned first."""
    warnings, tools = [], {}

    def answer(args):
        return step["result"]

    with earmark.Run(budget=None):
        for step in run["steps"]:
            if (name := step["tool"]) not in tools:
                tools[name] = earmark.guard(
                    answer, loop=True, on_warn=warnings.append, name=name or "none"
                )
            try:
                tools[name](step["args"])
            except earmark.LoopDetectedError:
                return True, bool(warnings)
    return False, bool(warnings)


def replay_costs(runs):
    """What the steps that ran billed, and what the ledger says."""
    budget, bill = earmark.BudgetTracker(CAP_USD), []

    @earmark.guard(budget=budget, estimate=lambda usd: usd, cost=lambda usd: usd)
    def pay(usd):
        bill.append(Decimal(repr(usd)))
        time.sleep(0.001)  # so that calls overlap, as real ones do
        return usd

    def play(run):
        with suppress(earmark.BudgetExceededError):
            for step in run["steps"]:
                if step.get("usd"):
                    pay(step["usd"])

    with ThreadPoolExecutor(THREADS) as pool:
        list(pool.map(play, runs))
    return float(round(sum(bill), 9)), budget.spent_usd


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", type=Path)
    path = parser.parse_args().path
    runs = load(path) if path.exists() else []
    if not runs:
        sys.exit(f"no recorded runs at {path}")
    groups = {
        "stuck": [r for r in runs if r["solved"] is False and r["ended"] in STUCK_ENDINGS],
        "solved": [r for r in runs if r["solved"]],
    }
    for name, group in groups.items():
        ends = [replay_loops(run) for run in group]
        stopped, flagged = sum(end[0] for end in ends), sum(map(any, ends))
        share = flagged / max(1, len(group))
        print(f"{len(group)} {name} runs: {stopped} stopped, {share:.1%} warned or stopped")
    billed, ledger = replay_costs(runs)
    print(f"{THREADS} threads under a ${CAP_USD} cap: billed ${billed:.9f}, ledger ${ledger:.9f}")
    return int(billed > CAP_USD or abs(billed - ledger) > 1e-6)


if __name__ == "__main__":
    sys.exit(main())
