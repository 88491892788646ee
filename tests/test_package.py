"""The public surface, the floors, and the types."""

import ast
import subprocess
import sys
from pathlib import Path

import earmark

SOURCE = Path(__file__).parents[1] / "src" / "earmark"
FLOORS = ["_rules", "_runtime", "_stores", "_policies", "_calls"]  # everything else is an edge


def test_the_public_names_are_these():
    names = """BudgetExceededError BudgetTracker ContextLimitError Cost CostError DuplicateCallError
        EarmarkError Event Grace GuardTripped HistoryEntry Limit LimitStatus LoopDetectedError
        LoopDetector OpenHold Price Reservation ReservationError Run StoreUnavailableError
        UnknownPriceError current_run gather guard instrument"""
    assert sorted(earmark.__all__) == dir(earmark) == names.split()
    assert all(getattr(earmark, name).__name__ == name for name in earmark.__all__)


def test_imports_point_down():
    for floor, name in enumerate(FLOORS):
        for file in (SOURCE / name).rglob("*.py"):
            depth = len(file.relative_to(SOURCE).parts)
            for node in ast.walk(ast.parse(file.read_text("utf-8"))):
                if isinstance(node, ast.ImportFrom) and node.level == depth:
                    assert (node.module or "").split(".")[0] in FLOORS[: floor + 1], file


def test_the_core_imports_no_other_library():
    script = """import sys
before = set(sys.modules)
import earmark
earmark.guard(len, budget=1, estimate=1, loop=True)("a")
print(*{name.split(".")[0] for name in set(sys.modules) - before} - sys.stdlib_module_names)"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == ["earmark"]


def test_signatures_survive_for_a_type_checker(tmp_path):
    sample = Path(__file__).with_name("typing_sample.py")
    command = [sys.executable, "-m", "mypy", "--strict", "--cache-dir", tmp_path, sample]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout
