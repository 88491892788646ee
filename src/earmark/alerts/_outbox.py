"""One hook's queue: it folds equal events, and sends the rest from another thread."""

import atexit
import threading
from collections import OrderedDict, deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from math import inf
from time import monotonic, time
from typing import Final

from .._rules.amounts import Duration, to_seconds
from .._rules.events import Event
from .._runtime.exits import at_exit
from .._runtime.forks import watch_forks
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
    unsent: Alert | None = None  # it stands for every event since the last message
    queued: bool = False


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
        self._queue: deque[_Kind] = deque()
        self._sending = False
        self._timer: threading.Timer | None = None
        self._timer_at = inf

    def hook(self) -> Callable[[Event], None]:
        def alert(event: Event) -> None:
            try:
                self._put(event)
            except Exception as error:  # from `on_trip`, it would replace the trip
                log_failure(f"queueing a {self._endpoint.service} alert", error)

        return alert

    def _put(self, event: Event) -> None:
        with self._lock:
            now = monotonic()
            name = self._kind_of(event, now)
            kind = self._kinds.setdefault(name, _Kind())
            first = kind.unsent or Alert(event.copy(), name, time(), 0)
            kind.unsent = first._replace(events=first.events + 1)
            self._schedule(name, now)
        self._start()
        _busy.see_out()

    def release(self, *, early: bool = False) -> None:
        """Send what was folded: where the quiet time is over or, if `early`, everywhere."""
        with self._lock:
            self._set_timer(inf)
            now = monotonic()
            for name in list(self._kinds):
                self._schedule(name, now, early=early)
            if self._timer is None:
                _busy.folding.discard(self)
        self._start()

    def _schedule(self, name: str, now: float, *, early: bool = False) -> None:
        kind = self._kinds[name]
        if kind.unsent is None or kind.queued:
            return
        if early or now >= kind.quiet_until:
            self._queue.append(kind)
            _busy.add(self)
            self._kinds.move_to_end(name)
            kind.quiet_until, kind.queued = now + self._fold, True
        elif kind.quiet_until < self._timer_at:
            _busy.folding.add(self)
            self._set_timer(kind.quiet_until)

    def _set_timer(self, at: float) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._timer, self._timer_at = None, at
        if at < inf:
            self._timer = threading.Timer(at - monotonic(), self.release)
            self._timer.daemon = True
            with suppress(RuntimeError):  # no thread to be had: a later event or the exit sends it
                self._timer.start()

    def _start(self) -> None:
        with self._lock:
            if self._sending or not self._queue:
                return
            self._sending = True
        _senders.submit(self._send_all)

    def _kind_of(self, event: Event, now: float) -> str:
        name = repr([event.get(field) for field in _SAME])
        while name not in self._kinds and len(self._kinds) >= self._most:
            oldest = next(iter(self._kinds.values()))
            if oldest.unsent is not None or now < oldest.quiet_until:
                # Too many at once. Depth still counts, so that customers cannot drown out the root.
                depth = (event.get("scope") or "").count("/")
                return repr([event["reason"], event.get("action"), depth])
            self._kinds.popitem(last=False)
        return name

    def _send_all(self) -> None:
        while (alert := self._take()) is not None:
            try:
                if monotonic() < _busy.deadline:
                    self._endpoint.deliver(self._payload(alert))
            except Exception as error:
                log_failure(f"sending a {self._endpoint.service} alert", error)

    def _take(self) -> Alert | None:
        with self._lock:
            if not self._queue:
                self._sending = False
                _busy.remove(self)
                return None
            kind = self._queue.popleft()
            alert, kind.unsent, kind.queued = kind.unsent, None, False
            return alert


class _Busy:
    """The outboxes that still have something to send."""

    def __init__(self) -> None:
        self.forked()
        watch_forks(self)
        atexit.register(self._at_exit)  # for a first alert that comes from an exit handler

    def forked(self) -> None:
        self._changed = threading.Condition()
        self._outboxes: set[Outbox] = set()  # those that are sending now
        self.folding: set[Outbox] = set()  # those that will when a quiet time ends
        self._patience: float | None = None  # the seconds left to wait, once the exit has begun
        # Python 3.12 starts no thread at exit, so the exiting one may send, and must stop in time.
        self.deadline = inf

    def add(self, outbox: Outbox) -> None:
        with self._changed:
            self._outboxes.add(outbox)

    def remove(self, outbox: Outbox) -> None:
        with self._changed:
            self._outboxes.discard(outbox)
            self._changed.notify_all()

    def wait(self, seconds: float) -> bool:
        with self._changed:
            return self._changed.wait_for(lambda: not self._outboxes, seconds)

    def see_out(self) -> None:
        """Make sure that what was just queued is waited for at exit."""
        if self._patience is None:
            at_exit(self._at_exit)
        else:  # it comes from an exit handler that ran after ours
            self._wait_at_exit(())

    def _at_exit(self) -> None:
        self._wait_at_exit(self.folding.copy())

    def _wait_at_exit(self, folding: Iterable[Outbox]) -> None:
        left = _EXIT_SECONDS if self._patience is None else self._patience
        if left <= 0:
            return
        self.deadline = end = monotonic() + left
        for outbox in folding:
            outbox.release(early=True)
        self.deadline = inf
        sent = self.wait(end - monotonic()) and monotonic() < end
        self._patience = end - monotonic() if sent else 0
        if not sent:
            logger.error("exiting with alerts that could not be sent in %g s", _EXIT_SECONDS)


_busy = _Busy()
wait_for_all = _busy.wait
