"""Getting holds for a call or a batch: at once, after waiting, or in shadow mode."""

from collections.abc import Sequence
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING

from .._rules.errors import BudgetExceededError, DuplicateCallError, GuardTripped
from .._rules.holds import Ask
from .._runtime.drivers import Driver
from .payers import Held, Order, release, take
from .waiting import Patience

if TYPE_CHECKING:
    from .call import Call


async def reserve(driver: Driver, call: "Call") -> None:
    """Queue, holding nothing, and then reserve."""
    plan = call.plan
    if plan.queues:
        await call.queue(driver)
    if not plan.enforce:
        await reserve_shadow(driver, call)
    elif plan.wait:
        await reserve_batch(driver, [call], requeue=plan.queues)
    else:
        call.held = await _take(driver, call.orders())


async def reserve_batch(driver: Driver, calls: Sequence["Call"], requeue: bool = False) -> None:
    """Reserve for all of `calls` or none, waiting no longer than the least patient would."""
    first, wait = calls[0], min(call.plan.wait for call in calls)
    patience = Patience(wait)
    while True:
        each = [call.orders() for call in calls]
        orders = [order for own in each for order in own]
        try:
            # A refusal that another try follows stays out of the history.
            held = iter(await _take(driver, orders, quiet=wait > 0))
            break
        except BudgetExceededError as refusal:
            if not wait:
                raise
            ledgers = {store.identity for store, _ in orders}
            theirs = (pair for caller in first.callers() for pair in caller.held)
            pause = patience.pause(refusal, (h for store, h in theirs if store.identity in ledgers))
        if pause is None:
            wait = 0
            continue
        first.leave_gates()  # a slot is for calls that run
        await driver.sleep(pause)
        if requeue:
            await first.queue(driver)
        first.check_halt()
    for call, own in zip(calls, each, strict=True):
        call.held = list(islice(held, len(own)))


async def reserve_shadow(driver: Driver, call: "Call") -> None:
    """Note what would have refused the call, and hold its estimate all the same."""
    orders = call.orders()
    try:
        call.held = await _take(driver, orders)
    except GuardTripped as trip:
        call.trip(trip)
        try:
            call.held = await _take(driver, _unrefusable(orders, keyed=True))
        except DuplicateCallError:
            call.held = await _take(driver, _unrefusable(orders, keyed=False))


def _unrefusable(orders: list[Order], keyed: bool) -> list[Order]:
    return [
        (
            store,
            Ask(ask.view, ask.amount, ask.lease, ask.label, ask.key if keyed else None, units=0),
        )
        for store, ask in orders
    ]


async def _take(driver: Driver, orders: list[Order], quiet: bool = False) -> list[Held]:
    if driver.offloads and any(store.remote for store, _ in orders):
        return await driver.run(partial(take, orders, quiet), undo=release)
    return take(orders, quiet)
