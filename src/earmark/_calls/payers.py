"""Which budgets pay for a call, and how it comes to hold on all of them or on none."""

from collections.abc import Hashable, Sequence
from typing import TypeAlias

from .._policies.tracker import BudgetTracker
from .._rules.holds import RELEASED, Ask, Chain, Hold, View
from .._rules.limits import NO_CAP, Limits
from .._rules.tally import Tally
from .._runtime.log import log_failure
from .._stores.base import Store

Payer: TypeAlias = tuple[Store, View, float]  # the last is the lease
Order: TypeAlias = tuple[Store, Ask]
Held: TypeAlias = tuple[Store, Hold]


def payers(trackers: Sequence[BudgetTracker]) -> list[Payer]:
    """One payer for each ledger, so that a scope which several trackers share pays once."""
    found: dict[Hashable, Payer] = {}
    for tracker in trackers:
        own = tracker._store, tracker._view, tracker._lease
        store, view, lease = found.setdefault(tracker._store.identity, own)
        chain = tracker._view.chains[0]
        if not any(known[: len(chain)] == chain for known in view.chains):
            found[store.identity] = store, View(*view.chains, chain), lease
    return list(found.values())


def money_cap(chain: Chain) -> str | None:
    """The outermost scope of `chain` that is known to cap dollars or tokens."""
    inherited: Limits | None = None
    for link in chain:
        if any(caps[:2] != (NO_CAP, NO_CAP) for caps in link.limits or inherited or ()):
            return link.path
        inherited = link.each_child
    return None


def rank(order: Order) -> tuple[bool, str]:
    """A fixed order stops two calls from each taking half. Memory is first: it is cheap to undo."""
    return order[0].remote, str(order[0].identity)


def any_remote(pairs: Sequence[Order] | Sequence[Held]) -> bool:
    """For one call's orders or holds, which are ranked."""
    return pairs[-1][0].remote if pairs else False


def take(orders: Sequence[Order], quiet: bool = False) -> list[Held]:
    """A hold for each of one call's orders, or an error and none."""
    held = []
    try:
        for store, ask in orders:
            held.append((store, store.reserve(ask, quiet)))
    except BaseException:
        release(held)
        raise
    return held


def take_all(batch: Sequence[Sequence[Order]], quiet: bool) -> list[list[Held]]:
    """The same for several calls, in one step on each ledger."""
    if len(batch) == 1:
        return [take(batch[0], quiet)]
    ledgers: dict[Hashable, list[tuple[Order, int]]] = {}
    for place, orders in enumerate(batch):
        for order in orders:
            ledgers.setdefault(order[0].identity, []).append((order, place))
    held: list[list[Held]] = [[] for _ in batch]
    try:
        for group in sorted(ledgers.values(), key=lambda group: rank(group[0][0])):
            store = group[0][0][0]
            holds = store.reserve_all([ask for (_, ask), _ in group], quiet)
            for (_, place), hold in zip(group, holds, strict=True):
                held[place].append((store, hold))
    except BaseException:
        release_all(held)
        raise
    return held


def settle(held: Sequence[Held], amount: Tally, how: int) -> None:
    for store, hold in held:
        try:
            store.settle(hold, amount, how)
        except Exception as error:  # the caller must still get the result that it paid for
            log_failure("settling a hold", error)


def release(held: Sequence[Held]) -> None:
    settle(held, 0, RELEASED)


def release_all(batch: Sequence[Sequence[Held]]) -> None:
    for held in batch:
        release(held)
