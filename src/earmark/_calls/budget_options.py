"""The options that give a cap: `budget` and `per_run`."""

from collections.abc import Mapping
from inspect import signature
from typing import Any, Final

from .._policies.tracker import BudgetTracker
from .._rules.amounts import Cost, to_nanos
from .._rules.limits import Limit
from .._runtime.callables import checked_keys

_CAPS: Final = ("max_usd", "max_tokens", "max_calls")
_LIMIT_KEYS: Final = tuple(signature(Limit).parameters)
_DEFAULT_USD: Final = 5


def to_tracker(budget: object, name: str) -> BudgetTracker:
    """A tracker as it is, or a new one called `name` for an amount, a dict or `None`."""
    if isinstance(budget, BudgetTracker):
        return budget
    if isinstance(budget, Limit):
        raise TypeError("budget takes a dict of Limit's arguments, or BudgetTracker(limits=[...])")
    keywords = {} if budget is None else _limit_keywords(budget, "budget")
    if budget is not None and keywords.keys().isdisjoint(_CAPS):
        keywords["max_usd"] = _DEFAULT_USD
    return BudgetTracker(name=name, **keywords)


def to_limit(limit: object, option: str) -> Limit:
    if isinstance(limit, Limit):
        return limit
    keywords = _limit_keywords(limit, option)
    if keywords.keys().isdisjoint(_CAPS):
        raise ValueError(f"{option} needs one of {', '.join(_CAPS)}")
    return Limit(**keywords)


def _limit_keywords(given: object, option: str) -> dict[str, Any]:
    if isinstance(given, Mapping):
        return checked_keys(given, _LIMIT_KEYS, option)
    if isinstance(given, Cost):
        usd = given.usd if given.usd or not given.tokens else None
        return {"max_usd": usd, "max_tokens": given.tokens or None}
    to_nanos(given, option)
    return {"max_usd": given}
