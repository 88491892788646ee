"""Lets objects drop, in a forked child, the locks and work that belong to the parent."""

import os
from typing import Protocol
from weakref import WeakSet


class ForkAware(Protocol):
    def forked(self) -> None: ...


_watchers: WeakSet[ForkAware] = WeakSet()
watch_forks = _watchers.add


def _in_child() -> None:
    for watcher in list(_watchers):
        watcher.forked()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_in_child)
