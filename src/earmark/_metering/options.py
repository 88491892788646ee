"""The options that every way of metering takes, checked."""

from collections.abc import Awaitable, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from inspect import isawaitable
from typing import Any, Final, TypedDict

from .._calls.claims import checked_terms
from .._policies.detector import LoopDetector
from .._policies.loop_settings import checked_loop
from .._rules.amounts import Amount, Duration, to_count, to_tally
from .._rules.events import Event, Hook
from .._rules.names import checked_text
from .apis import FREE_METHODS
from .pricing.bounds import Allowance
from .pricing.table import Prices, Table

WEBSOCKET: Final = "websocket"
_FIT_WAIT_SECONDS: Final = 120.0
_LONGEST_WORDING: Final = 10_000
_LAST_ANSWER: Final = (
    "You must stop now, and cannot use any more tools. Give your best final answer from what you "
    "have found so far, and say what is still missing."
)


class ClientOptions(TypedDict, total=False):
    prices: Prices | None
    provider: str | None
    max_output_tokens: int | None
    allowance: Allowance | None
    unpriced: Mapping[str, Amount] | None
    wait: Duration | None
    enforce: bool
    on_trip: Hook | None
    on_warn: Hook | None
    name: str | None
    fit: bool
    wrap_up: bool | str


class Options(ClientOptions, total=False):
    loop: bool | Mapping[str, Any] | LoopDetector | None
    warn_model: bool


class Settings:
    """What is done to each request. A mistake in `options` raises `TypeError` or `ValueError`."""

    def __init__(self, options: Mapping[str, Any], awaits: bool = True) -> None:
        given = options.get
        self._provider, self._prices = given("provider"), given("prices")
        self._tables: dict[tuple[str | None, bool], Table] = {}
        self.table(None)  # so that a mistake in the prices, or a missing extra, shows now
        self.allowance = Allowance.of(given("allowance"))
        limit, name = given("max_output_tokens"), given("name")
        self.limit = None if limit is None else to_count(limit, "max_output_tokens", 1, 10**9)
        self.unpriced = _checked_unpriced(given("unpriced"))
        self.name = None if name is None else checked_text(name, "name")
        self.loop = checked_loop(given("loop"))
        terms = checked_terms(options, awaits=awaits)
        fit, warn_model = (_switch(options, key) for key in ("fit", "warn_model"))
        wording = _checked_wording(given("wrap_up", False))
        # Shadow mode refuses nothing, so it has no refusal to steer a request away from.
        self.fit = fit and terms.enforce
        self.wrap_up = wording if terms.enforce else None
        self.warn_model = warn_model
        # The default wait is only for other requests' holds, and never for spend to roll off.
        self.waits_for_spend = terms.wait > 0
        if self.fit and given("wait") is None:
            terms = replace(terms, wait=_FIT_WAIT_SECONDS)
        self.terms = terms

    def table(self, provider: str | None, batch: bool = False) -> Table:
        """The rates at `provider`, unless the user named another."""
        if (table := self._tables.get((provider, batch))) is None:
            table = Table(self._provider or provider, self._prices, batch=batch)
            self._tables[provider, batch] = table
        return table

    def flat_price(self, method: str, path: str) -> Amount | None:
        """What the user says that a request to `path` costs. To read or delete is always free."""
        if not self.unpriced or method in FREE_METHODS:
            return None
        ends = [end for end in self.unpriced if path.rstrip("/").endswith(end.rstrip("/"))]
        return self.unpriced[max(ends, key=len)] if ends else None


def combined(given: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """The options for a request that passes several meters, which come outermost first."""
    both = {key: value for each in reversed(given) for key, value in each.items()}
    for key in ("prices", "unpriced"):
        both[key] = {k: v for each in reversed(given) for k, v in each.get(key, {}).items()}
    for key in ("on_trip", "on_warn"):
        hooks = [each[key] for each in reversed(given) if key in each]
        distinct = [hook for place, hook in enumerate(hooks) if hook not in hooks[:place]]
        both[key] = reduce(_both_hooks, distinct) if distinct else None
    limits = [each["max_output_tokens"] for each in given if "max_output_tokens" in each]
    both["max_output_tokens"] = min(limits, default=None)
    both["enforce"] = any(each.get("enforce", True) for each in given)
    return both


def _both_hooks(first: Hook, second: Hook) -> Hook:
    async def wait(pending: list[Awaitable[object]]) -> None:
        for outcome in pending:
            await outcome

    def both(event: Event) -> object:
        pending = [outcome for hook in (first, second) if isawaitable(outcome := hook(event))]
        return wait(pending) if pending else None

    return both


def _switch(options: Mapping[str, object], key: str) -> bool:
    if not isinstance(value := options.get(key, False), bool):
        raise TypeError(f"{key} must be True or False, not {type(value).__name__}")
    return value


def _checked_wording(given: object) -> str | None:
    if isinstance(given, bool):
        return _LAST_ANSWER if given else None
    if not isinstance(given, str):
        raise TypeError(f"wrap_up must be True, False or text, not {type(given).__name__}")
    if not given.strip():  # providers reject a blank message
        raise ValueError("wrap_up must be True, False or text that is not blank")
    return checked_text(given, "wrap_up", _LONGEST_WORDING)


def _checked_unpriced(given: object) -> dict[str, Amount]:
    if not isinstance(given, Mapping | None) or not all(isinstance(k, str) for k in given or ()):
        raise TypeError("unpriced must map the end of each path to what one request costs")
    for path, amount in (given or {}).items():
        if not path.strip("/"):  # it would match the paths that can be priced too
            raise ValueError(f"unpriced[{path!r}] must name the end of a path")
        if to_tally(amount, f"unpriced[{path!r}]") and path == WEBSOCKET:
            raise ValueError(f"unpriced[{path!r}] must be 0, because a websocket is not metered")
    return dict(given or {})
