"""One hook's queue: it folds equal events, and sends the rest from another thread."""

import atexit
import threading
from collections import OrderedDict, deque
from collections.abc import Callable
from dataclasses import dataclass
from time import monotonic, time
from typing import Final

from .._rules.amounts import Duration, to_seconds
from .._rules.events import Event
from .._runtime.exits import at_exit
from .._runtime.forks import notice_fork, watch_forks
from .._runtime.log import log_failure, logger
from .._runtime.workers import Workers
from ._endpoint import Endpoint
from ._payloads import Alert

_EXIT_SECONDS: Final = 5
# What makes two events equal. The figures that change from call to call are left out.
_SAME: Final = ("reason", "action", "name", "scope", "unit", "cap", "fraction", "frozen")

# A pool of their own, so that a dead alert service cannot take the threads that calls need.
_senders = Workers(16)


@dataclass
class _Kind:
    quiet_until: float = 0.0
    events: int = 0  # seen since the last message
    queued: bool = False

    def is_folding(self, now: float) -> bool:
        return self.queued or now < self.quiet_until


class Outbox:
    """It has at most one message queued for each kind of event, and a bounded number of kinds."""

    def __init__(
        self, endpoint: Endpoint, payload: Callable[[Alert], object], fold: Duration, kinds: int
    ) -> None:
        self._endpoint, self._payload, self._most = endpoint, payload, kinds
        self._fold = to_seconds(fold, "fold", least=0)
        self.forked()
        watch_forks(self)

    def forked(self) -> None:
        """A child leaves the queue to its parent."""
        self._lock = threading.RLock()  # a finalizer may warn while this thread is queueing
        self._kinds: OrderedDict[str, _Kind] = OrderedDict()
        self._queue: deque[Alert] = deque()
        self._sending = False

    def hook(self) -> Callable[[Event], None]:
        def alert(event: Event) -> None:
            try:
                self._put(event)
            except Exception as error:  # from `on_trip`, it would replace the trip
                log_failure(f"queueing a {self._endpoint.service} alert", error)

        return alert

    def _put(self, event: Event) -> None:
        notice_fork()
        with self._lock:
            now = monotonic()
            name = self._kind_of(event, now)
            kind = self._kinds.setdefault(name, _Kind())
            kind.events += 1
            if kind.is_folding(now):
                return
            self._queue.append(Alert(event.copy(), name, time(), 1))
            self._kinds.move_to_end(name)
            kind.quiet_until, kind.queued = now + self._fold, True
            if self._sending:
                return
            self._sending = True
            _busy.add(self)
        _senders.submit(self._send_all)
        _busy.see_out()

    def _kind_of(self, event: Event, now: float) -> str:
        name = repr([event.get(field) for field in _SAME])
        while name not in self._kinds and len(self._kinds) >= self._most:
            if next(iter(self._kinds.values())).is_folding(now):
                # Too many at once. Depth still counts, so that customers cannot drown out the root.
                depth = (event.get("scope") or "").count("/")
                return repr([event["reason"], event.get("action"), depth])
            self._kinds.popitem(last=False)
        return name

    def _send_all(self) -> None:
        while (alert := self._take()) is not None:
            try:
                self._endpoint.deliver(self._payload(alert))
            except Exception as error:
                log_failure(f"sending a {self._endpoint.service} alert", error)

    def _take(self) -> Alert | None:
        with self._lock:
            if not self._queue:
                self._sending = False
                _busy.remove(self)
                return None
            alert = self._queue.popleft()
            kind = self._kinds[alert.kind]
            events, kind.events, kind.queued = kind.events, 0, False
        return alert._replace(events=events)


class _Busy:
    """The outboxes that still have something to send."""

    def __init__(self) -> None:
        self.forked()
        watch_forks(self)
        atexit.register(self._at_exit)  # for a first alert that comes from an exit handler

    def forked(self) -> None:
        self._changed = threading.Condition()
        self._outboxes: set[Outbox] = set()
        self._exit_by: float | None = None

    def add(self, outbox: Outbox) -> None:
        with self._changed:
            self._outboxes.add(outbox)

    def remove(self, outbox: Outbox) -> None:
        with self._changed:
            self._outboxes.discard(outbox)
            self._changed.notify_all()

    def wait(self, seconds: float) -> bool:
        notice_fork()
        with self._changed:
            return self._changed.wait_for(lambda: not self._outboxes, seconds)

    def see_out(self) -> None:
        """Make sure that what was just queued is waited for at exit."""
        if self._exit_by is not None:  # it comes from an exit handler that ran after ours
            self._at_exit()
        else:
            at_exit(self._at_exit)

    def _at_exit(self) -> None:
        notice_fork()
        if self._exit_by is None:
            self._exit_by = monotonic() + _EXIT_SECONDS
        left = self._exit_by - monotonic()
        if left > 0 and not self.wait(left):
            logger.error("exiting with alerts that could not be sent in %g s", _EXIT_SECONDS)


_busy = _Busy()
wait_for_all = _busy.wait
