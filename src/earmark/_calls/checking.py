"""Checks on the options that `guard` and `Run` share."""

from collections.abc import Collection, Mapping
from typing import Any, Final

from .._policies.tracker import BudgetTracker
from .._rules.amounts import Cost, to_nanos
from .._rules.limits import Limit

_CAPS: Final = ("max_usd", "max_tokens", "max_calls")
_LIMIT_KEYS: Final = (*_CAPS, "window", "window_ms", "period", "tz")
_DEFAULT_USD: Final = 5


def checked_keys(given: Mapping[Any, Any], known: Collection[str], name: str) -> dict[str, Any]:
    for key in given:
        if key not in known:
            raise TypeError(f"{name} has no option {key!r}; it takes {', '.join(known)}")
    return dict(given)


def to_tracker(budget: object, name: str) -> BudgetTracker:
    """A tracker as it is, or a new one called `name` for an amount, a dict or `None`."""
    if isinstance(budget, BudgetTracker):
        return budget
    keywords: dict[str, Any] = {}
    if isinstance(budget, Mapping):
        keywords = checked_keys(budget, _LIMIT_KEYS, "budget")
        if keywords.keys().isdisjoint(_CAPS):
            keywords["max_usd"] = _DEFAULT_USD
    elif isinstance(budget, Cost):
        keywords["max_tokens"] = budget.tokens or None
        keywords["max_usd"] = budget.usd if budget.usd or not budget.tokens else None
    elif isinstance(budget, Limit):
        raise TypeError("budget takes a dict of Limit's arguments, or BudgetTracker(limits=[...])")
    elif budget is not None:
        to_nanos(budget, "budget")
        keywords["max_usd"] = budget
    return BudgetTracker(name=name, **keywords)
