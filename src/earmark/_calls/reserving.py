"""Getting holds for a call or a batch: at once, after waiting, or in shadow mode."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

from .._rules.errors import BudgetExceededError, DuplicateCallError, GuardTripped
from .._rules.holds import Ask
from .._runtime.drivers import Driver
from .payers import Order, any_remote, release_all, take_all
from .waiting import Patience

if TYPE_CHECKING:
    from .call import Call


async def reserve(driver: Driver, call: "Call") -> None:
    """Queue, holding nothing, and then reserve."""
    plan = call.plan
    if plan.queues:
        await call.queue(driver)
    if plan.enforce:
        await reserve_batch(driver, [call], requeue=plan.queues)
    else:
        await reserve_shadow(driver, call)


async def reserve_batch(driver: Driver, calls: Sequence["Call"], requeue: bool = False) -> None:
    """Reserve for all of `calls` or none, waiting no longer than the least patient would."""
    first, wait = calls[0], min(call.plan.wait for call in calls)
    patience = Patience(wait)
    while True:
        orders = [call.orders() for call in calls]
        try:
            # A refusal that another try follows stays out of the history.
            return await _take(driver, calls, orders, quiet=wait > 0)
        except BudgetExceededError as refusal:
            if not wait:
                raise
            ledgers = {store.identity for own in orders for store, _ in own}
            theirs = (hold for store, hold in first.callers_holds() if store.identity in ledgers)
            pause = patience.pause(refusal, theirs)
        if pause is None:
            wait = 0
            continue
        first.leave_gates()  # a slot is for calls that run
        await driver.sleep(pause)
        if requeue:
            await first.queue(driver)
        first.check_halt()


async def reserve_shadow(driver: Driver, call: "Call") -> None:
    """Note what would have refused the call, and hold its estimate all the same."""
    orders = call.orders()
    try:
        await _take(driver, [call], [orders])
    except GuardTripped as trip:
        call.trip(trip)
        try:
            await _take(driver, [call], [_unrefusable(orders, keyed=True)])
        except DuplicateCallError:
            await _take(driver, [call], [_unrefusable(orders, keyed=False)])


def _unrefusable(orders: list[Order], keyed: bool) -> list[Order]:
    return [
        (
            store,
            Ask(ask.view, ask.amount, ask.lease, ask.label, ask.key if keyed else None, units=0),
        )
        for store, ask in orders
    ]


async def _take(
    driver: Driver, calls: Sequence["Call"], orders: list[list[Order]], quiet: bool = False
) -> None:
    if driver.offloads and any(map(any_remote, orders)):
        held = await driver.run(partial(take_all, orders, quiet), undo=release_all)
    else:
        held = take_all(orders, quiet)
    for call, own in zip(calls, held, strict=True):
        call.held = own
