"""One guarded call: admit it, let it run, settle it.

Each step takes a driver and returns an awaitable, so threads and tasks share this code. A step
that has nothing to wait for is over when it returns, and gives `DONE`.
"""

from collections.abc import Awaitable, Iterator, Sequence
from functools import partial
from typing import Any, Final

from .._policies.fingerprints import digest
from .._policies.loops import Round
from .._rules.amounts import to_tally
from .._rules.errors import CostError, GuardTripped
from .._rules.holds import ESTIMATED, RELEASED, SUCCEEDED
from .._rules.names import MAX_KEY, checked_text, printable
from .._rules.outcomes import charge_for
from .._rules.tally import CALL, Tally
from .._runtime.drivers import DONE, Driver
from .._runtime.log import log_failure
from . import hooks, payers
from .arguments import Args, Kwargs
from .gates import Gate
from .nesting import current_call
from .payers import Held, Order
from .plan import Plan
from .reserving import reserve
from .run import active_run, paying

_UNKNOWN_COST: Final = "a call to {} has no known cost and was charged nothing; set an estimate"


class Items:
    """What a generator has yielded. It keeps the last item, and a fingerprint of the others."""

    def __init__(self, plan: Plan) -> None:
        self.last: Any = None
        self.empty = True
        self._compared = plan.watch is not None and plan.watch.compares_results
        self._earlier = b""

    def add(self, item: Any) -> Any:
        if self._compared and not self.empty:
            self._earlier = bytes(digest((self._earlier, self.last)))
        self.last, self.empty = item, False
        return item

    def outcome(self) -> Any:
        return (self._earlier, self.last) if self._earlier else self.last


class Call:
    __slots__ = (
        *("plan", "args", "kwargs", "run", "caller", "tracker", "estimate", "key"),
        *("held", "gates", "round", "shadowed", "warnings", "failure", "lent", "done"),
    )

    def __init__(self, plan: Plan, args: Args, kwargs: Kwargs) -> None:
        self.plan = plan
        self.args = args
        self.kwargs = kwargs
        self.run = active_run.get()
        self.caller = current_call.get()
        self.tracker = plan.tracker
        self.estimate = plan.estimate
        self.key: str | None = None
        self.held: Sequence[Held] = ()
        self.gates: tuple[Gate, ...] = ()
        self.round: Round | None = None
        self.shadowed: tuple[GuardTripped, ...] = ()
        self.warnings: tuple[tuple[str, str], ...] = ()
        self.failure: BaseException | None = None
        self.lent: list[Gate] = []
        self.done = False

    # Admitting.

    def admit(self, driver: Driver) -> Awaitable[None]:
        """Check, queue and reserve. If this raises, the call holds nothing."""
        try:
            self.check()
            if self.plan.prompt:
                orders = self.orders()
                if not (driver.offloads and payers.any_remote(orders)):
                    self.held = payers.take(orders)
                    return DONE
        except BaseException as error:
            return self.refuse(driver, error)
        return self._admit_in_time(driver)

    async def _admit_in_time(self, driver: Driver) -> None:
        try:
            await reserve(driver, self)
            await self.report_shadowed(driver)
        except BaseException as error:
            await self.refuse(driver, error)

    async def refuse(self, driver: Driver, error: BaseException) -> None:
        await self.withdraw(driver)
        if isinstance(error, GuardTripped) and self.plan.enforce:
            await hooks.report(driver, [self], error)
        raise error

    def check(self) -> None:
        """Make every check that needs no store, and work out who pays what."""
        plan, args, kwargs, run = self.plan, self.args, self.kwargs, self.run
        if run is not None:
            self.check_halt()
        elif plan.needs_run:
            raise plan.no_budget()
        if plan.chooser is not None:
            self.tracker = plan.choose(args, kwargs)
        if plan.context_cap is not None:
            self.trip(plan.overflow(args, kwargs, plan.context_cap))
        if plan.estimator is not None:
            self.estimate = to_tally(plan.estimator(*args, **kwargs), "estimate")
        if plan.key is not None and (key := plan.key(*args, **kwargs)) is not None:
            self.key = checked_text(key, "idempotency_key", MAX_KEY)
        if (watch := plan.watch) is not None:
            history = watch.shared or (run._history if run else watch.history(self.tracker))
            new = watch.round(args, kwargs)
            self.round, loop = history.enter(new, watch.rule, watch.by_outcome, plan.enforce)
            if loop is not None:
                self.trip(loop)

    def check_halt(self) -> None:
        if self.run is not None and self.plan.enforce and (halted := self.run._halted_by()):
            raise halted.with_traceback(None)

    def trip(self, trip: GuardTripped | None) -> None:
        if trip is not None:
            if self.plan.enforce:
                raise trip
            self.shadowed += (trip,)

    async def report_shadowed(self, driver: Driver) -> None:
        for trip in self.shadowed:
            await hooks.report_shadowed(driver, self, trip)

    async def queue(self, driver: Driver) -> None:
        """Wait for a slot, and then, under a soft cap, for a first cost."""
        plan = self.plan
        callers = [call for call in self.callers() if isinstance(call, Call)]
        if plan.slots is not None:
            # Calls inside one of the same guard take turns in its slot, or use any that is free.
            lender = next((call for call in callers if call.plan is plan), None)
            gates = (plan.slots,) if lender is None else (lender.slot(), plan.slots)
            self.gates += gates
            if not any(gate.try_enter(self) for gate in gates):
                await gates[0].enter(self, driver)
        inside_a_first = any(gate.patience for call in callers for gate in call.gates)
        if plan.learner is not None and plan.enforce and not inside_a_first:
            for gate in plan.learner.gates(paying(self.tracker, self.run)):
                self.gates += (gate,)
                await gate.enter(self, driver)
        self.check_halt()

    def slot(self) -> Gate:
        """This call's slot, as the calls inside it see it."""
        self.lent.append(Gate(1))  # a list, so that the first of racing threads wins
        del self.lent[1:]
        return self.lent[0]

    def orders(self) -> list[Order]:
        plan = self.plan
        if plan.learner is not None:
            self.estimate = plan.learner.highest or 0
        # Most calls ask for just what the last one did.
        wanted = (self.tracker, self.run and self.run._runs, self.estimate, self.key)
        last = plan.last
        if last[0] != wanted:
            trackers = paying(self.tracker, self.run)
            last = plan.last = wanted, plan.orders(trackers, self.estimate, self.key)
        return last[1]

    def callers(self) -> Iterator["Call | Held"]:
        """The guarded calls that this one is inside, and that have not ended."""
        call = self.caller
        while isinstance(call, Call):
            if not call.done:
                yield call
            call = call.caller
        if call is not None and call[1].state == "held":
            yield call

    def callers_holds(self) -> Iterator[Held]:
        for caller in self.callers():
            yield from caller.held if isinstance(caller, Call) else (caller,)

    # Settling.

    def returned(self, driver: Driver, result: Any, items: Items | None = None) -> Awaitable[None]:
        """Settle at the result's cost. A generator gives its last item, and `items`."""
        plan, held = self.plan, self.estimate + CALL
        try:
            if self.round is not None:
                self._note(items.outcome() if items else result, raised=False)
            if items is not None and items.empty and plan.cost is not None:
                amount, how = held, SUCCEEDED | ESTIMATED
            else:
                amount, how = plan.charge(self.args, self.kwargs, result, held)
        except BaseException as error:
            return self.unpriced(driver, result, error)
        return self.settle(driver, amount, how)

    def unpriced(self, driver: Driver, result: Any, error: BaseException) -> Awaitable[None]:
        """The call succeeded, but pricing it raised `error`."""
        self.failure = error
        if isinstance(error, Exception):
            self.failure = CostError(
                f"{printable(self.plan.name)} succeeded, but pricing its result raised "
                f"{type(error).__name__}; the estimate was charged, and the result is in .result",
                result,
            )
            self.failure.__cause__ = error
        return self.settle(driver, self.estimate + CALL, SUCCEEDED | ESTIMATED)

    def raised(self, driver: Driver, error: BaseException) -> Awaitable[None]:
        estimate, price = self.estimate + CALL, self.plan.error_cost
        amount, how = estimate, ESTIMATED
        try:
            if self.round is not None:
                self._note(error, raised=True)
            if price != "estimate" and not isinstance(error, GeneratorExit):
                if (cost := price and price(error)) is None:
                    amount, how = charge_for(error, estimate)
                else:
                    amount, how = to_tally(cost, "error_cost") + CALL, 0
        except Exception as failure:
            log_failure("error_cost", failure)
        except BaseException as interrupt:
            self.failure = interrupt
        return self.settle(driver, amount, how)

    def _note(self, outcome: Any, raised: bool) -> None:
        """Put the outcome in the loop history, and see whether the run now looks stuck."""
        plan, watch, round = self.plan, self.plan.watch, self.round
        assert watch is not None and round is not None
        seen = watch.failure(outcome) if raised else watch.outcome(outcome)
        self.round = None
        round.history.leave(round, True, seen)
        if plan.on_warn is not None and not round.running:
            given = plan.arguments.given(self.args, self.kwargs)
            if message := round.history.looks_stuck(plan.name, given, outcome, raised):
                self.warnings += (("loop", message),)

    def withdraw(self, driver: Driver) -> Awaitable[None]:
        """The call never started."""
        return self.settle(driver, 0, RELEASED)

    def settle(self, driver: Driver, amount: Tally, how: int) -> Awaitable[None]:
        """End the call, once. `amount` includes the call itself."""
        if self.done:
            return DONE
        self.done = True
        if how & ESTIMATED and amount == CALL and self.plan.cost is not None:
            self.warnings += (("cost", _UNKNOWN_COST.format(printable(self.plan.name))),)
        if driver.offloads and payers.any_remote(self.held):
            return self._settle_in_time(driver, amount, how)
        try:
            payers.settle(self.held, amount, how)
        finally:
            if self.plan.queues or self.round or self.caller:
                self._make_way(amount, how)
        return self._last_words(driver) if self.warnings or self.failure else DONE

    async def _settle_in_time(self, driver: Driver, amount: Tally, how: int) -> None:
        try:
            await driver.run(partial(payers.settle, self.held, amount, how))
        finally:
            self._make_way(amount, how)
        await self._last_words(driver)

    def _make_way(self, amount: Tally, how: int) -> None:
        """Only after settling may the next in line start, so that it sees this call's cost."""
        if (learner := self.plan.learner) is not None and how == SUCCEEDED:
            learner.learn(amount - CALL)
            self.plan.prompt = self.plan.prompt_once_learned
        self.leave_gates()
        if self.round is not None:
            self.round.history.leave(self.round, ran=not how & RELEASED)
        if self.caller is not None:  # so that tasks which start each other form no endless chain
            self.caller = next(self.callers(), None)

    def leave_gates(self) -> None:
        gates, self.gates = self.gates, ()
        for gate in gates:
            gate.leave(self)

    async def _last_words(self, driver: Driver) -> None:
        for reason, message in self.warnings:
            await hooks.warn(driver, self, reason, message)
        if self.failure is not None:
            raise self.failure
