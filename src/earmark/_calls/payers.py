"""Which budgets pay for a call, and how it comes to hold on all of them or on none."""

from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property
from typing import Final, TypeAlias

from .._policies.tracker import BudgetTracker
from .._rules.holds import RELEASED, Ask, Hold, View
from .._rules.limits import NO_CAP, Limits
from .._rules.tally import Tally
from .._runtime.log import log_failure
from .._stores.base import Store

StoreAsk: TypeAlias = tuple[Store, Ask]
StoreHold: TypeAlias = tuple[Store, Hold]

_VARIANTS_KEPT: Final = 64


class Payers:
    """Budgets, merged by ledger, so that a scope which several of them share pays once."""

    def __init__(self, budgets: Iterable[BudgetTracker] = ()) -> None:
        self.budgets = tuple(budgets)
        self.remote = any(budget._store.remote for budget in self.budgets)
        self._variants: dict[BudgetTracker, Payers] = {}
        self._asked: tuple[object, list[StoreAsk]] = (None, [])

    def led_by(self, budget: BudgetTracker) -> "Payers":
        """`budget`, and then these."""
        found = self._variants.get(budget)
        if found is None:
            if len(self._variants) >= _VARIANTS_KEPT:
                self._variants.clear()
            found = self._variants[budget] = Payers((budget, *self.budgets))
        return found

    @cached_property
    def ledgers(self) -> list[tuple[Store, View, float]]:
        """Each ledger's paying scopes and lease, in the order in which holds are taken."""
        found: dict[Hashable, tuple[Store, View, float]] = {}
        for budget in self.budgets:
            own = budget._store, budget._view, budget._lease
            store, view, lease = found.setdefault(budget._store.identity, own)
            chain = budget._view.chains[0]
            if not any(known[: len(chain)] == chain for known in view.chains):
                found[store.identity] = store, View(*view.chains, chain), lease
        return sorted(found.values(), key=lambda ledger: _rank(ledger[0]))

    @cached_property
    def capped(self) -> list[tuple[Store, str]]:
        """The outermost scopes that may cap dollars or tokens, in a fixed order."""
        found = {}
        for budget in self.budgets:
            # A child, or a shared budget, may have caps that only the ledger knows.
            unseen = budget._store.remote or len(budget._view.chains[0]) > 1
            if path := money_cap(budget) or (unseen and budget._path):
                found[_rank(budget._store), path] = budget._store, path
        return [found[key] for key in sorted(found)]

    def asks(
        self, amount: Tally, need: Tally | None, label: str, key: str | None, units: int
    ) -> list[StoreAsk]:
        """What to ask of each ledger. A key belongs to the first budget's scope."""
        wanted, (asked, asks) = (amount, need, label, key, units), self._asked
        if wanted != asked:
            asks = []
            for store, view, lease in self.ledgers:
                own = key if store is self.budgets[0]._store else None
                asks.append((store, Ask(view, amount, lease, label, own, need=need, units=units)))
            self._asked = wanted, asks
        return asks


def money_cap(budget: BudgetTracker) -> str | None:
    """The outermost scope, from the root down to `budget`, known to cap dollars or tokens."""
    inherited: Limits | None = None
    for link in budget._view.chains[0]:
        if any(caps[:2] != (NO_CAP, NO_CAP) for caps in link.limits or inherited or ()):
            return link.path
        inherited = link.each_child
    return None


def _rank(store: Store) -> tuple[bool, str]:
    """A fixed order stops two calls from each taking half. Memory is first: it is cheap to undo."""
    return store.remote, str(store.identity)


def take(asks: Sequence[StoreAsk], quiet: bool = False) -> list[StoreHold]:
    """A hold for each of one call's asks, or an error and none."""
    holds = []
    try:
        for store, ask in asks:
            holds.append((store, store.reserve(ask, quiet)))
    except BaseException:
        settle(holds, 0, RELEASED)
        raise
    return holds


def take_all(batch: Sequence[Sequence[StoreAsk]], quiet: bool) -> list[list[StoreHold]]:
    """The same for several calls, in one step on each ledger."""
    if len(batch) == 1:
        return [take(batch[0], quiet)]
    ledgers: dict[Hashable, tuple[Store, dict[int, Ask]]] = {}
    for place, asks in enumerate(batch):
        for store, ask in asks:
            ledgers.setdefault(store.identity, (store, {}))[1][place] = ask
    holds: list[list[StoreHold]] = [[] for _ in batch]
    try:
        for store, by_place in sorted(ledgers.values(), key=lambda ledger: _rank(ledger[0])):
            taken = store.reserve_all(list(by_place.values()), quiet)
            for place, hold in zip(by_place, taken, strict=True):
                holds[place].append((store, hold))
    except BaseException:
        release_all(holds)
        raise
    return holds


def settle(holds: Sequence[StoreHold], amount: Tally, outcome: int) -> None:
    for store, hold in holds:
        try:
            store.settle(hold, amount, outcome)
        except Exception as error:  # the caller must still get the result that it paid for
            log_failure("settling a hold", error)


def release_all(batch: Iterable[Sequence[StoreHold]]) -> None:
    for holds in batch:
        settle(holds, 0, RELEASED)
