"""A root tracker's store on SQLite or Redis, and what its calls do in an outage."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Final, TypeVar
from weakref import WeakKeyDictionary

from ..._rules.entries import Control, Entry
from ..._rules.errors import DuplicateCallError, StoreUnavailableError
from ..._rules.grace import Grace, OutagePolicy
from ..._rules.holds import (
    RELEASED,
    SUCCEEDED,
    Ask,
    Hold,
    Link,
    State,
    View,
    id_text,
    needs_settling,
    unknown_hold,
)
from ..._rules.names import printable
from ..._rules.scopes import Reading, Scope
from ..._rules.tally import Tally, unpack
from ..._rules.wording import duration
from ..._runtime.forks import notice_fork
from ..._runtime.log import logger
from ..base import Clock, Retention, Spending, Store, new_id, outermost_hook, read_stored, warn
from . import reports
from .backend import Head, Missing, Outage, Place, Step, Unusable
from .channel import Channel, Write, channel_to
from .offline import Loan, Loans

T = TypeVar("T")

_FAR_AHEAD_SECONDS: Final = 3600

_loans: WeakKeyDictionary[Channel, Loans] = WeakKeyDictionary()


def is_gone(scope: Scope, now: float) -> bool:
    """Whether a stored scope only awaits its turn to be forgotten. Stores do a few at a time."""
    due = scope.review is not None and scope.review <= now
    return due and not scope.held and scope.idle_at(now) <= now


class SharedStore(Store):
    remote = True

    def __init__(
        self,
        place: Place,
        root: str,
        clock: Clock | None,
        policy: OutagePolicy,
        retention: Retention,
        create: bool = True,
    ) -> None:
        self.identity = (place.identity, root)
        self.clock = clock
        self._policy = policy
        self._warned_of_time = False
        self._terms = (place, root, clock, policy, retention)
        self._made, self._in_use = time.monotonic(), place.in_use()
        self._channel = channel_to(place, root, create)
        self._channel.users.add(self)
        self._loans = _loans.get(self._channel) or _loans.setdefault(self._channel, Loans())
        self._backend = self._channel.backend
        if retention != Retention():
            self._channel.retain(retention)

    def opener(self) -> Callable[[], Store]:
        return partial(SharedStore, *self._terms)

    def declare(self, link: Link) -> None:
        self._channel.declare(link)

    def _run(self, step: Step, work: Callable[[Step], T]) -> T:
        """Take a step, or announce the outage and raise it."""
        try:
            return self._channel.run(step, work)
        except Outage as failure:
            hook = outermost_hook(step.view)
            with self._channel.lock:
                news = hook is not None and self._channel.incident.is_news_to(hook, self._made)
            if news:
                warn(hook, {**self._unavailable(failure).event, "action": "warned"})
            raise

    # Reserving.

    def reserve(self, ask: Ask, quiet: bool = False) -> Hold:
        hold = Hold(new_id(), ask)
        twin = self._take([hold], quiet, batch=False)
        if twin is None:
            return hold
        theirs = twin.ask
        if theirs.view.paths == ask.view.paths:  # a stored view has no warning hooks
            twin.ask = Ask(ask.view, theirs.amount, theirs.lease, theirs.label, theirs.key)
        return twin

    def reserve_all(self, asks: Sequence[Ask], quiet: bool = False) -> list[Hold]:
        holds = [Hold(new_id(), ask) for ask in asks]
        self._take(holds, quiet, batch=True)
        return holds

    def _take(self, holds: list[Hold], quiet: bool, batch: bool) -> Hold | None:
        step = Step(holds[0].ask.view, self.clock)
        try:
            now = (self.clock or time.time)()
            twin = self._run(step, lambda s: self._backend.reserve(s, holds, quiet, batch))
            self._check_time((twin or holds[0]).at - now)
            return twin
        except Outage as error:
            failure = error
        except (KeyboardInterrupt, SystemExit):
            self._disown(holds)
            raise
        try:
            twin = self._lend(holds, failure)
        except BaseException:
            if failure.sent:
                self._disown(holds)
            raise
        if twin is not None and failure.sent:
            self._disown(holds)
        return twin

    def _check_time(self, ahead: float) -> None:
        if ahead > _FAR_AHEAD_SECONDS and not self._warned_of_time:
            self._warned_of_time = True
            logger.warning(
                "%s is dated %s ahead of this process's clock; if a wrong clock put it there, "
                "no spend rolls off and no lease ends until that time comes",
                printable(self._channel.root),
                duration(ahead),
            )

    def _disown(self, holds: list[Hold]) -> None:
        """Release holds that may have been taken, or may yet be by a request that is on its way."""
        for hold in holds:
            self._channel.owe(self._settlement(hold.ask.view, hold.id, hold, 0, RELEASED))

    def _lend(self, holds: list[Hold], failure: Outage) -> Hold | None:
        """Grant holds without the store, if the policy allows it."""
        asks = [hold.ask for hold in holds]
        enforced = [ask for ask in asks if ask.units]
        if enforced and isinstance(failure, Unusable):
            raise self._unavailable(failure, enforced[0])
        if enforced and self._policy == "closed":
            advice = "calls are refused until it is back (see on_store_error)"
            raise self._unavailable(failure, enforced[0], advice)
        incident = self._channel.incident
        elapsed = incident.elapsed(self.clock)
        writes = [
            Write(Step(View(), self.clock), partial(self._record, h), unpack(h.ask.amount)[0])
            for h in holds
        ]
        with self._channel.lock:
            if (twin := self._loans.twin(asks, incident)) is not None:
                return twin
            if enforced and isinstance(self._policy, Grace):
                objection = incident.objection(self._policy, asks, elapsed)
                if objection is not None:
                    raise self._unavailable(failure, enforced[0], objection)
            for hold, write in zip(holds, writes, strict=True):
                self._loans.lend(Loan(hold, incident, write))
        for write in writes:
            self._channel.owe(write)
        return None

    def _record(self, hold: Hold, step: Step) -> None:
        """Tell the store of a hold that was granted without it. No cap may refuse it now."""
        ask = hold.ask
        for key in (ask.key, None):  # another process may have taken the key meanwhile
            forced = Hold(hold.id, Ask(ask.view, ask.amount, ask.lease, ask.label, key, units=0))
            with suppress(DuplicateCallError):
                self._backend.reserve(step, [forced], True, False)
                break
        with self._channel.lock:
            # Its `at` stays unset: a hold that was granted offline can always be adopted.
            self._loans.open.pop(hold.id, None)

    # Settling.

    def settle(self, hold: Hold, amount: Tally, how: int) -> None:
        if needs_settling(hold, amount, how):
            self._settle(hold.ask.view, hold.id, hold, amount, how)

    def settle_id(self, view: View, id: int, amount: Tally | None, how: int) -> None:
        notice_fork()
        if (loan := self._loans.open.get(id)) is not None:
            self.settle(loan.hold, loan.hold.ask.amount if amount is None else amount, how)
        else:
            self._settle(view, id, None, amount, how)

    def add(self, view: View, amount: Tally) -> None:
        hold = Hold(new_id(), Ask(view, 0))
        self._settle(view, hold.id, hold, amount, SUCCEEDED)

    def _settle(
        self, view: View, id: int, hold: Hold | None, amount: Tally | None, how: int
    ) -> None:
        write = self._settlement(view, id, hold, amount, how)
        if id in self._loans.open:
            with self._channel.lock:
                loan = self._loans.close(id, 0 if how & RELEASED else amount or 0, how)
            if loan is not None:
                self._channel.cancel(loan.write)
        try:
            self._run(write.step, write.work)
        except (Outage, KeyboardInterrupt, SystemExit) as error:
            if isinstance(error, Unusable) and not (hold and hold.ask.amount):
                raise self._unavailable(error) from None  # no call's result is at stake
            if hold is not None and amount is not None:
                with self._channel.lock:
                    if needs_settling(hold, amount, how):
                        released = how & RELEASED
                        hold.charged = 0 if released else amount
                        hold.state = "released" if released else "committed"
            self._channel.owe(write)
            if not isinstance(error, Outage):
                raise
            self._channel.incident.elapsed(self.clock)  # which starts the grace

    def _settlement(
        self, view: View, id: int, hold: Hold | None, amount: Tally | None, how: int
    ) -> Write:
        def work(step: Step) -> None:
            stored = self._backend.settle(step, id, hold, amount, how)
            if stored is not None:
                if hold is not None:
                    hold.charged, hold.state = stored.charged, stored.state
                needs_settling(stored, stored.ask.amount if amount is None else amount, how)
            elif hold is None:
                raise unknown_hold(id_text(id))
            elif hold.state in ("held", "expired"):
                logger.warning("reservation %s was settled or expired long ago", id_text(id))
                hold.charged, hold.state = (
                    amount or 0,
                    "released" if how & RELEASED else "committed",
                )

        return Write(Step(view, self.clock), work, 0 if how & RELEASED else unpack(amount or 0)[0])

    def state(self, hold: Hold) -> State:
        if hold.state in ("held", "expired"):
            with suppress(StoreUnavailableError):
                stored = self._step(hold.ask.view, lambda step: self._backend.find(step, hold.id))
                with self._channel.lock:
                    if stored is not None and hold.state in ("held", "expired"):
                        hold.charged, hold.state = stored.charged, stored.state
        return hold.state

    # Steering and reading, which no policy lets through an outage.

    def control(self, view: View, kind: Control, usd: int = 0) -> None:
        try:
            self._run(Step(view, self.clock), lambda s: self._backend.control(s, kind, usd))
        except Outage as failure:
            advice = f"the {kind} may or may not have been applied" if failure.sent else ""
            raise self._unavailable(failure, advice=advice) from None

    def read(self, view: View) -> list[Reading]:
        return self._step(view, self._backend.read)

    def exists(self, path: str) -> bool:
        with self._reading():
            try:
                head = self._run(Step(View(), self.clock), self._backend.tick)
            except Missing:
                return False
            scope = self._backend.scope(path)
        return scope is not None and not is_gone(scope, head.now)

    def survey(self, view: View) -> list[Reading]:
        head, top = self._tick(view), view.paths[0]
        with self._reading():
            below = {s.path: s for s in self._backend.scopes(top) if not is_gone(s, head.now)}
            parents = {top: self._backend.scope(top), **below}
        return [
            # Another process may have spent since the tick.
            read_stored(
                scope,
                parents.get(path.rpartition("/")[0]),
                max(head.now, scope.last),
                head.expiries,
            )
            for path, scope in below.items()
        ]

    def holds(self, view: View) -> list[Hold]:
        self._tick(view)
        with self._reading():
            return sorted(self._backend.open_holds(), key=lambda hold: (hold.at, hold.id))

    def entries(self, view: View) -> Iterator[Entry]:
        head = self._tick(view)

        def pages() -> Iterator[Entry]:
            with self._reading():
                yield from (entry for _, entry in reports.retained(self._backend, head))

        return pages()

    def spending(self, view: View, since: float | None, until: float | None) -> Spending:
        """What the whole ledger spent from `since` until just before `until`."""
        head = self._tick(view)
        with self._reading():
            return reports.spending(self._backend, head, since, until)

    def _tick(self, view: View) -> Head:
        return self._step(view, self._backend.tick)

    def _step(self, view: View, work: Callable[[Step], T]) -> T:
        with self._reading():
            return self._run(Step(view, self.clock), work)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except Outage as failure:
            raise self._unavailable(failure) from None

    def _unavailable(
        self, failure: Outage, ask: Ask | None = None, advice: str = ""
    ) -> StoreUnavailableError:
        message = self._channel.describe(failure) + (advice and f"; {advice}")
        if ask is None:
            return StoreUnavailableError(message, scope=self._channel.root)
        message = f"{printable(ask.label or 'this call')} was refused because {message}"
        return StoreUnavailableError(message, name=ask.label, scope=ask.view.paths[0])
