"""One guarded call: admit it, let it run, settle it.

Whatever may have to wait is a coroutine that takes a driver, so threads and tasks share this code.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

from .._policies.fingerprints import digest
from .._policies.loops import History, Round
from .._policies.stuck import looks_stuck
from .._policies.tracker import BudgetTracker
from .._rules.amounts import to_tally
from .._rules.errors import CostError, GuardTripped
from .._rules.holds import ESTIMATED, RELEASED, SUCCEEDED
from .._rules.names import MAX_KEY, checked_text, printable
from .._rules.outcomes import charge_for
from .._rules.tally import CALL, Tally
from .._runtime.drivers import Driver
from .._runtime.log import log_failure
from . import hooks, payers
from .arguments import Args, Kwargs
from .gates import Gate
from .nesting import current_call
from .payers import Held, Order
from .plan import Plan
from .reserving import reserve
from .run import current_run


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
    # Most calls never change most of these, so they start as the class's own.
    tracker: BudgetTracker | None = None
    trackers: Sequence[BudgetTracker] = ()
    key: str | None = None
    held: Sequence[Held] = ()
    gates: tuple[Gate, ...] = ()
    round: tuple[History, Round] | None = None
    shadowed: tuple[GuardTripped, ...] = ()
    done = False

    def __init__(self, plan: Plan, args: Args, kwargs: Kwargs) -> None:
        self.plan, self.args, self.kwargs = plan, args, kwargs
        self.estimate = plan.estimate
        self.run = current_run.get()
        self.caller = current_call.get()

    # Admitting.

    async def admit(self, driver: Driver) -> None:
        """Check, queue and reserve. If this raises, the call holds nothing."""
        try:
            self.check()
            await reserve(driver, self)
            if self.shadowed:
                await self.report_shadowed(driver)
        except BaseException as error:
            await self.refuse(driver, error)
            raise

    async def refuse(self, driver: Driver, error: BaseException) -> None:
        await self.withdraw(driver)
        if isinstance(error, GuardTripped) and self.plan.enforce:
            await hooks.report(driver, [self], error)

    def check(self) -> None:
        """Make every check that needs no store, and work out who pays what."""
        plan, args, kwargs, run = self.plan, self.args, self.kwargs, self.run
        if run is not None:
            self.check_halt()
        self.tracker = plan.tracker if plan.chooser is None else plan.choose(args, kwargs)
        if run is not None or plan.fixed is None:
            self.trackers = plan.trackers(self.tracker, run)
        if plan.context_cap is not None:
            self.trip(plan.overflow(args, kwargs, plan.context_cap))
        if plan.estimator is not None:
            self.estimate = to_tally(plan.estimator(*args, **kwargs), "estimate")
        if plan.key is not None and (key := plan.key(*args, **kwargs)) is not None:
            self.key = checked_text(key, "idempotency_key", MAX_KEY)
        if (watch := plan.watch) is not None:
            new, history = (
                watch.round(args, kwargs),
                watch.history(self.tracker, run._history if run else None),
            )
            round, loop = history.enter(new, watch.rule, watch.by_outcome, plan.enforce)
            self.round = history, round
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
        theirs = {gate for caller in self.callers() for gate in caller.gates}
        if plan.slots is not None and plan.slots not in theirs:
            self.gates += (plan.slots,)
            await plan.slots.enter(self, driver)
        if plan.learner is not None and plan.enforce and not any(g.patience for g in theirs):
            for gate in plan.learner.gates(self.trackers):
                self.gates += (gate,)
                await gate.enter(self, driver)
        self.check_halt()

    def orders(self) -> list[Order]:
        plan = self.plan
        if plan.fixed is not None and self.run is None:
            return plan.fixed
        if plan.learner is not None:
            self.estimate = plan.learner.highest or 0
        return plan.orders(self.trackers, self.estimate, self.key)

    def callers(self) -> Iterator["Call"]:
        """The guarded calls that this one is inside, and that have not ended."""
        call = self.caller
        while call is not None:
            if not call.done:
                yield call
            call = call.caller

    # Settling.

    async def returned(self, driver: Driver, result: Any, items: "Items | None" = None) -> None:
        """Settle at the result's cost. A generator gives its last item, and `items`."""
        plan, amount, how, failure = self.plan, self.estimate, SUCCEEDED, None
        stuck = None
        try:
            if plan.cost is not None:
                how |= ESTIMATED
                if items is not None and items.empty:
                    cost = None
                elif plan.cost_takes_input:
                    cost = plan.cost(plan.arguments.first(self.args, self.kwargs), result)
                else:
                    cost = plan.cost(result)
                if cost is not None:
                    amount, how = to_tally(cost, "cost"), SUCCEEDED
        except Exception as error:
            failure = error
        finally:
            try:
                if self.round is not None:
                    stuck = self._note(items.outcome() if items else result, failed=False)
            finally:
                await self.settle(driver, amount + CALL, how)
        if stuck is not None:
            await hooks.warn(driver, self, "loop", stuck)
        if failure is not None:
            raise CostError(
                f"{printable(plan.name)} succeeded, but pricing its result raised "
                f"{type(failure).__name__}; the estimate was charged, and the result is in .result",
                result,
            ) from failure

    async def raised(self, driver: Driver, error: BaseException) -> None:
        estimate, price, stuck = self.estimate + CALL, self.plan.error_cost, None
        amount, how = estimate, ESTIMATED
        try:
            if price != "estimate" and not isinstance(error, GeneratorExit):
                cost = price and price(error)
                if cost is None:
                    amount, how = charge_for(error, estimate)
                else:
                    amount, how = to_tally(cost, "error_cost") + CALL, 0
        except Exception as failure:
            log_failure("error_cost", failure)
        finally:
            try:
                if self.round is not None:
                    stuck = self._note(error, failed=True)
            finally:
                await self.settle(driver, amount, how)
        if stuck is not None:
            await hooks.warn(driver, self, "loop", stuck)

    def _note(self, outcome: Any, failed: bool) -> str | None:
        """Put the outcome in the loop history. Returns a warning, if the run now looks stuck."""
        watch = self.plan.watch
        assert watch is not None and self.round is not None
        history, round = self.round
        seen = watch.failure(outcome) if failed else watch.outcome(outcome)
        self.round = None
        watch.touch(history, self.tracker)
        history.leave(round, True, seen)
        return self.plan.on_warn and looks_stuck(history, round, outcome, failed)

    async def withdraw(self, driver: Driver) -> None:
        """The call never started."""
        await self.settle(driver, 0, RELEASED)

    async def settle(self, driver: Driver, amount: Tally, how: int) -> None:
        """End the call, once. `amount` includes the call itself."""
        if self.done:
            return
        held, learner, self.done = self.held, self.plan.learner, True
        try:
            if driver.offloads and any(store.remote for store, _ in held):
                await driver.run(partial(payers.settle, held, amount, how))
            else:
                payers.settle(held, amount, how)
        finally:
            # Only now may the next in line start, so that it sees this call's cost.
            if learner is not None and how == SUCCEEDED:
                learner.learn(amount - CALL)
            if self.gates:
                self.leave_gates()
            if self.round is not None:
                self.round[0].leave(self.round[1], ran=not how & RELEASED)
            if (
                self.caller is not None
            ):  # so that tasks which start each other form no endless chain
                self.caller = next(self.callers(), None)
        if learner is not None and how & ESTIMATED and amount == CALL and learner.highest is None:
            name = printable(self.plan.name)
            message = f"a call to {name} has no known cost and was charged nothing; set an estimate"
            await hooks.warn(driver, self, "cost", message)

    def leave_gates(self) -> None:
        gates, self.gates = self.gates, ()
        for gate in gates:
            gate.leave(self)
