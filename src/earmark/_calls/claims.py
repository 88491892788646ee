"""A claim: an amount held on a set of budgets, and settled once.

Each step takes a driver and returns an awaitable, so threads and tasks share this code. A step
that has nothing to wait for is over when it returns, and gives `DONE`.
"""

from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from functools import partial
from inspect import isawaitable, iscoroutine
from typing import Literal, NamedTuple, TypeAlias, cast

from .._policies.tracker import BudgetTracker
from .._rules.amounts import to_seconds
from .._rules.errors import BudgetExceededError, DuplicateCallError, GuardTripped
from .._rules.events import Event, Hook
from .._rules.holds import ESTIMATED, RELEASED, Ask, Hold
from .._rules.tally import ALL_UNITS, CALL, Tally
from .._runtime.callables import checked_hook
from .._runtime.drivers import DONE, Driver
from .._runtime.log import log_failure, logger
from . import payers
from .payers import Held, Order
from .run import Run
from .waiting import Patience

# Hears of each refusal by a budget, and whether the claim may still wait. It answers with another
# amount to try at once, with "wait" to try again shortly, or with `None` for the usual treatment.
Adjust: TypeAlias = Callable[[BudgetExceededError, bool], Tally | Literal["wait"] | None]

# The claim of the guarded call that the running code is inside.
enclosing_claim: ContextVar["Claim | None"] = ContextVar("earmark_claim", default=None)


class Terms(NamedTuple):
    """What happens when a claim does not fit, and who hears of it."""

    wait: float
    enforce: bool
    on_trip: Hook | None
    on_warn: Hook | None


def checked_terms(options: Mapping[str, object], *, awaits: bool) -> Terms:
    wait, enforce = options.get("wait"), options.get("enforce", True)
    if not isinstance(enforce, bool):
        raise TypeError(f"enforce must be True or False, not {type(enforce).__name__}")
    return Terms(
        0.0 if wait is None else to_seconds(wait, "wait", least=0),
        enforce,
        checked_hook(options.get("on_trip"), "on_trip", may_await=awaits),
        checked_hook(options.get("on_warn"), "on_warn", may_await=awaits),
    )


class Claim:
    """Every one of `budgets` pays, each scope once. Amounts leave out the call itself.

    `run` can halt the claim, hears of its trips and adds it to its summary. Only caps in `units`
    can refuse it.
    """

    def __init__(
        self,
        budgets: Sequence[BudgetTracker],
        amount: Tally,
        label: str,
        terms: Terms,
        run: Run | None,
        *,
        key: str | None = None,
        units: int = ALL_UNITS,
    ) -> None:
        self.budgets = budgets
        self.amount = amount
        self.label = label
        self.terms = terms
        self.run = run
        self.key = key
        self.units = units
        self.caller = enclosing_claim.get()
        self.holds: Sequence[Held] = ()
        self.settled = False

    async def hold(self, driver: Driver, adjust: Adjust | None = None) -> None:
        """Hold on every budget. A refusal is reported and raised, and ends the claim."""
        try:
            if self.terms.enforce:
                await self._reserve(driver, adjust)
                return
            trip = await self._shadow(driver)
            if trip is not None:
                await self.trip(driver, trip)
        except BaseException as error:
            await self.settle(driver, 0, RELEASED)
            if isinstance(error, GuardTripped) and self.terms.enforce:
                await self.trip(driver, error)
            raise

    async def _reserve(self, driver: Driver, adjust: Adjust | None) -> None:
        patience = Patience(self.terms.wait)
        last = not self.terms.wait and adjust is None
        while True:
            if self.run is not None and (halted := self.run._halted_by()):
                raise halted.with_traceback(None)
            try:
                # A refusal that another try follows stays out of the history.
                return await self._take(driver, self._orders(self.key, self.units), not last)
            except BudgetExceededError as refusal:
                theirs = list(self._callers_holds())
                may_wait = not last and driver.waits and patience.may_wait(refusal, theirs)
                answer = adjust(refusal, may_wait) if adjust else None
                if isinstance(answer, int) and answer != self.amount:
                    self.amount, last = answer, False
                    continue
                if last:
                    raise
                brief = answer == "wait" and may_wait
                pause = patience.brief_pause() if brief else patience.pause(refusal, theirs)
            if pause is None:
                last = True
            else:
                await driver.sleep(pause)

    async def _shadow(self, driver: Driver) -> GuardTripped | None:
        try:
            await self._take(driver, self._orders(self.key, self.units))
        except GuardTripped as trip:
            try:
                await self._take(driver, self._orders(self.key, 0))
            except DuplicateCallError:
                await self._take(driver, self._orders(None, 0))
            return trip
        return None

    def _orders(self, key: str | None, units: int) -> list[Order]:
        found = []
        for store, view, lease in payers.payers(self.budgets):
            found.append(
                (store, Ask(view, self.amount + CALL, lease, self.label, key, units=units))
            )
            key = None  # it belongs to the first payer's scope
        return sorted(found, key=payers.rank)

    async def _take(self, driver: Driver, orders: list[Order], quiet: bool = False) -> None:
        if driver.offloads and payers.any_remote(orders):
            self.holds = await driver.run(partial(payers.take, orders, quiet), payers.release)
        else:
            self.holds = payers.take(orders, quiet)

    def _callers_holds(self) -> Iterator[Hold]:
        ledgers, claim = {budget._store.identity for budget in self.budgets}, self.caller
        while claim is not None:
            if not claim.settled:
                yield from (hold for store, hold in claim.holds if store.identity in ledgers)
            claim = claim.caller

    def settle(self, driver: Driver, amount: Tally, outcome: int) -> Awaitable[None]:
        """End the claim, unless it has ended. A store's failure is logged, and never raised."""
        if self.settled:
            return DONE
        self.settled = True
        charge = 0 if outcome & RELEASED else amount + CALL
        if charge and self.run is not None:
            self.run._charge(self.label, charge, outcome & ESTIMATED)
        if driver.offloads and payers.any_remote(self.holds):
            return driver.run(partial(payers.settle, self.holds, charge, outcome))
        payers.settle(self.holds, charge, outcome)
        return DONE

    async def trip(self, driver: Driver, trip: GuardTripped) -> None:
        """Report a refusal and raise it. In shadow mode, only report it."""
        hook = self.terms.on_trip
        if not self.terms.enforce:
            logger.warning("not enforced: %s", trip)
            return await _tell(driver, hook, {**trip.event, "action": "shadowed"})
        await self.settle(driver, 0, RELEASED)
        logger.warning("%s", trip)
        if self.run is not None:
            self.run._record(trip)
        await _tell(driver, hook, trip.event)
        raise trip

    async def warn(self, driver: Driver, reason: str, message: str, **fields: object) -> None:
        logger.warning("%s", message)
        event = {"reason": reason, "action": "warned", "message": message, "name": self.label}
        try:
            await _tell(driver, self.terms.on_warn, cast(Event, event | fields))
        except Exception as error:
            log_failure("on_warn", error)


async def _tell(driver: Driver, hook: Hook | None, event: Event) -> None:
    outcome = hook(event) if hook else None
    if driver.offloads and isawaitable(outcome):
        await outcome
    elif iscoroutine(outcome):
        outcome.close()
        raise TypeError("a hook returned a coroutine to a call that cannot await it")
