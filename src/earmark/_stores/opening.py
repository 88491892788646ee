"""From a tracker's `store` argument to a store, with no I/O."""

from .._rules.grace import OutagePolicy
from .base import Clock, Retention, Store
from .memory import MemoryStore


def open_store(
    store: object, root: str | None, clock: Clock | None, policy: OutagePolicy, retention: Retention
) -> Store:
    """`root` is the root scope's path, or `None` if the tracker was given no name."""
    if store is None:
        return MemoryStore(clock, retention)
    raise TypeError("store must be None")
