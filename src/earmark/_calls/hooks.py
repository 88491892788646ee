"""Telling the user's hooks, the run and the log about trips and warnings."""

from collections.abc import Callable, Sequence
from inspect import isawaitable, iscoroutine
from typing import TYPE_CHECKING

from .._rules.errors import GuardTripped
from .._rules.events import Event
from .._runtime.drivers import Driver
from .._runtime.log import log_failure, logger

if TYPE_CHECKING:
    from .call import Call


async def _tell(driver: Driver, hook: Callable[[Event], object], event: Event) -> None:
    outcome = hook(event)
    if driver.offloads and isawaitable(outcome):
        await outcome
    elif iscoroutine(outcome):
        outcome.close()
        raise TypeError("a hook returned a coroutine to a call that cannot await it")


async def report(driver: Driver, calls: Sequence["Call"], trip: GuardTripped) -> None:
    """`trip` refused `calls`. Each hook hears of it once, and may raise in its place."""
    logger.warning("%s", trip)
    if calls[0].run is not None:
        calls[0].run._record(trip)
    for hook in {id(call.plan.on_trip): call.plan.on_trip for call in calls}.values():
        if hook is not None:
            await _tell(driver, hook, trip.event)


async def report_shadowed(driver: Driver, call: "Call", trip: GuardTripped) -> None:
    logger.warning("not enforced: %s", trip)
    if call.plan.on_trip is not None:
        await _tell(driver, call.plan.on_trip, {**trip.event, "action": "shadowed"})


async def warn(driver: Driver, call: "Call", reason: str, message: str) -> None:
    logger.warning("%s", message)
    if call.plan.on_warn is not None:
        name = call.plan.name
        event: Event = {"reason": reason, "action": "warned", "message": message, "name": name}
        try:
            await _tell(driver, call.plan.on_warn, event)
        except Exception as error:
            log_failure("on_warn", error)
