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


def take(orders: Sequence[Order], quiet: bool) -> list[Held]:
    """A hold for each order, or an error and none."""
    if len(orders) == 1:
        store, ask = orders[0]
        return [(store, store.reserve(ask, quiet))]
    places: dict[Hashable, list[int]] = {}
    for place, (store, _) in enumerate(orders):
        places.setdefault(store.identity, []).append(place)
    # A fixed order stops two calls from each taking half. Memory is first: it is cheap to undo.
    groups = sorted(places.values(), key=lambda group: _rank(orders[group[0]][0]))
    held: dict[int, Held] = {}
    try:
        for group in groups:
            store, asks = orders[group[0]][0], [orders[place][1] for place in group]
            holds = store.reserve_all(asks, quiet) if asks[1:] else [store.reserve(asks[0], quiet)]
            held.update((place, (store, hold)) for place, hold in zip(group, holds, strict=True))
    except BaseException:
        release(list(held.values()))
        raise
    return [held[place] for place in range(len(orders))]


def _rank(store: Store) -> tuple[bool, str]:
    return store.remote, str(store.identity)


def settle(held: Sequence[Held], amount: Tally, how: int) -> None:
    for store, hold in held:
        try:
            store.settle(hold, amount, how)
        except Exception as error:  # the caller must still get the result that it paid for
            log_failure("settling a hold", error)


def release(held: Sequence[Held]) -> None:
    settle(held, 0, RELEASED)
