"""The soft signal that a run looks stuck."""

from typing import Any

from .loops import History, Round


def looks_stuck(history: History, round: Round, outcome: Any, failed: bool) -> str | None:
    return None
