"""Holds for one model request and settles it, whichever SDK or framework is making it."""

from collections import deque
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from copy import copy
from dataclasses import replace
from inspect import isawaitable
from typing import Any, Final, TypedDict, cast

from .._calls.call import Call
from .._calls.checking import to_tracker
from .._calls.plan import Plan
from .._calls.run import Run
from .._policies.tracker import BudgetTracker
from .._rules.amounts import Amount, Cost, Duration, to_count, to_tally
from .._rules.errors import UnknownPriceError
from .._rules.events import Event
from .._rules.holds import ESTIMATED, SUCCEEDED
from .._rules.tally import UNIT_BITS, Tally, pack, unpack
from .._runtime.callables import checked_keys
from .._runtime.drivers import Driver
from ..prices._json import Json
from ..prices._replies import Reply
from ..prices._requests import Allowance, hold_for
from ..prices._table import Prices, Table

WEBSOCKET: Final = "websocket"
_REPLIES_REMEMBERED: Final = 100

Hook = Callable[[Event], object]
Payer = BudgetTracker | Callable[[Json], BudgetTracker]


class Options(TypedDict, total=False):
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


def _send(body: Json, hold: Amount) -> None:
    """A plan is made for a function. These two stand for sending a request."""


async def _send_async(body: Json, hold: Amount) -> None: ...


class Meter:
    """One integration's options, and what it has learned about the length of replies."""

    def __init__(self, options: Options, payers: Sequence[Payer], awaits: bool) -> None:
        self.options, self._payers, self._awaits = options, payers, awaits
        given = cast(Json, options).get
        self.table(None)  # so that a mistake in the prices, or a missing extra, shows now
        self._allowance = Allowance.of(given("allowance"))
        limit = given("max_output_tokens")
        self.limit = None if limit is None else to_count(limit, "max_output_tokens", 1, 10**9)
        self.unpriced = _checked_unpriced(given("unpriced"))
        self._outputs: deque[int] = deque(maxlen=_REPLIES_REMEMBERED)
        self._report: Callable[[Exception], object] | None = None
        self.plan = Plan(
            _send_async if awaits else _send,
            {
                "budget": (lambda body, hold: _tracker(payers[0], body)) if payers else None,
                "estimate": lambda body, hold: hold,
                "wait": given("wait"),
                "enforce": given("enforce", True),
                "on_trip": given("on_trip"),
                "on_warn": given("on_warn"),
                "name": given("name"),
            },
        )

    @classmethod
    def of(
        cls, options: Options, *, owner: str, name: str, budget: Any = None, awaits: bool = True
    ) -> "Meter":
        checked = cast(Options, checked_keys(options, Options.__annotations__, owner))
        checked["name"] = name = name if checked.get("name") is None else cast(str, checked["name"])
        if budget is None:
            return cls(checked, [], awaits)
        return cls(checked, [budget if callable(budget) else to_tracker(budget, name)], awaits)

    def over(self, inner: "Meter") -> "Meter":
        """One meter that does the work of two, so that a request is charged once."""
        if inner is self:
            return self
        ours, theirs = cast(Json, self.options), cast(Json, inner.options)
        both = {**theirs, **{key: value for key, value in ours.items() if value is not None}}
        for key in ("prices", "unpriced"):
            both[key] = {**(theirs.get(key) or {}), **(ours.get(key) or {})}
        for key in ("on_trip", "on_warn"):
            both[key] = both_hooks(theirs.get(key), ours.get(key))
        both["enforce"] = self.plan.terms.enforce or inner.plan.terms.enforce
        both["max_output_tokens"] = min(filter(None, (self.limit, inner.limit)), default=None)
        joined = Meter(cast(Options, both), [*self._payers, *inner._payers], self._awaits)
        joined._outputs, joined._report = self._outputs, self._report
        return joined

    def reporting(self, report: Callable[[Exception], object]) -> "Meter":
        """This meter, but telling `report` of each request that it cannot price."""
        meter = copy(self)
        meter._report = report
        return meter

    @contextmanager
    def pricing(self) -> Iterator[None]:
        try:
            yield
        except UnknownPriceError as error:
            if self._report is not None:
                self._report(error)
            raise

    def table(self, provider: str | None) -> Table:
        return Table(self.options.get("provider") or provider, self.options.get("prices"))

    def charge(self, body: Json, table: Table) -> "Charge":
        """Raises `UnknownPriceError` if the request cannot be priced."""
        longest = max([self._allowance.output_tokens, *self._outputs.copy()])
        hold = hold_for(body, table, replace(self._allowance, output_tokens=longest))
        return Charge(self, body, hold, table)

    def call(self, body: Json, hold: Amount) -> Call:
        # A call pays the runs that it is made in, each scope once, so more budgets become runs.
        with ExitStack() as runs:
            for payer in self._payers[1:]:
                runs.enter_context(Run(_tracker(payer, body)))
            call = Call(self.plan, (body, hold), {})
        if not unpack(to_tally(hold, "estimate"))[0]:  # a free model runs when the dollars are gone
            call.claim.units &= ~UNIT_BITS[0]
        return call

    def learn(self, output_tokens: int) -> None:
        self._outputs.append(min(int(output_tokens), 10**9))


# A framework's hold for a model call that is running, which the call's own client may take over.
outer_charge: ContextVar["Charge | None"] = ContextVar("earmark_charge", default=None)


class Charge:
    """One request's hold. With no `table`, the hold is its price."""

    def __init__(self, meter: Meter, body: Json, hold: Amount, table: Table | None) -> None:
        self._meter, self._table = meter, table
        self._model = body.get("model")
        self.call = meter.call(body, hold)

    async def admit(self, driver: Driver) -> None:
        outer = outer_charge.get()
        if outer is not None and outer._model == self._model:
            await outer.call.withdraw(driver)
        await self.call.admit(driver)

    async def unbilled(self, driver: Driver) -> None:
        await self.call.claim.settle(driver, 0, 0)

    async def settle(self, driver: Driver, reply: Reply) -> None:
        """Charge the reply's cost if that is known, and otherwise the hold. Never raises."""
        call, whole = self.call.claim, reply.finished and not reply.failed
        if call.settled:
            return
        if self._table is None:
            await call.settle(driver, call.amount, SUCCEEDED | ESTIMATED)
            return
        amount, how, problem = call.amount, ESTIMATED, None
        try:
            cost = reply.live_cost(self._table, self._model)
        except UnknownPriceError as error:
            problem = error if whole else None
        else:
            self._meter.learn(reply.output_tokens)
            amount, how = (cost._tally, SUCCEEDED) if whole else (_most(cost, amount), how)
        await call.settle(driver, amount, how)
        if problem is not None:
            message = f"{call.label} was charged its hold, because {problem}"
            await call.warn(driver, "cost", message)


def _most(cost: Cost, hold: Tally) -> Tally:
    """A reply that was cut short may already have reported more than was held."""
    return pack(*map(max, unpack(cost._tally), unpack(hold)))


def _tracker(payer: Payer, body: Json) -> BudgetTracker:
    return payer if isinstance(payer, BudgetTracker) else payer(body)


def _checked_unpriced(given: object) -> dict[str, Amount]:
    if not isinstance(given, Mapping | None) or not all(isinstance(k, str) for k in given or ()):
        raise TypeError("unpriced must map the end of each path to what one request costs")
    for path, amount in (given or {}).items():
        if not path.strip("/"):  # it would match the paths that can be priced too
            raise ValueError(f"unpriced[{path!r}] must name the end of a path")
        if to_tally(amount, f"unpriced[{path!r}]") and path == WEBSOCKET:
            raise ValueError(f"unpriced[{path!r}] must be 0, because a websocket is not metered")
    return dict(given or {})


def both_hooks(first: Hook | None, second: Hook | None) -> Hook | None:
    if first is None or second is None or first == second:
        return first or second

    async def wait(pending: list[Awaitable[object]]) -> None:
        for outcome in pending:
            await outcome

    def both(event: Event) -> object:
        pending = [outcome for hook in (first, second) if isawaitable(outcome := hook(event))]
        return wait(pending) if pending else None

    return both
