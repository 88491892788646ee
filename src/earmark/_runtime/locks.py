"""A lock that a whole module can share."""

import threading

from .forks import watch_forks


class SharedLock:
    """For many short-lived objects whose every use is brief, so that each need not make its own."""

    def __init__(self) -> None:
        self.forked()
        watch_forks(self)

    def forked(self) -> None:
        self.lock = threading.RLock()  # a finalizer may end a call while this thread has it
