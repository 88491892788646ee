"""What is common to ledgers that are loaded from a store for one step or one reading."""

import time
from abc import ABC
from collections.abc import Callable, Iterable
from math import floor
from typing import Final

from ..._rules import restoring
from ..._rules.entries import DAY
from ..._rules.jumps import SLACK, Jumps
from ..._rules.ledger import Ledger
from ..._rules.limits import read_span
from ..._rules.meters import NEVER
from ..._rules.scopes import Scope
from .backend import Head
from .formats import has_tag

_RETENTION: Final = (100_000, 93)  # entries and days, until a tracker says otherwise


def new_head(clock: float) -> Head:
    times = (clock, NEVER, 0, clock, -NEVER)
    return Head(*times, 0, 0, *_RETENTION, _new_era(), 0, 0, 0, 0, 0, Jumps(left=clock))


def _new_era() -> int:
    return floor(time.time() * 1000)


def is_rolled_back(
    head: Head | None, seen: Head | None, entry: Callable[[int], str | None]
) -> bool:
    """Whether a ledger is not the one that was `seen`, with every step it had taken by then.

    Other processes may have brought its counts back up, so `entry` gives the history entry with
    some number, if that is still kept.
    """
    if seen is None:
        return False
    if head is None or head.era != seen.era:
        return True
    if head.serial < seen.serial or head.written < seen.written:
        return True
    if not seen.tag or head.tag == seen.tag:
        return False
    return (text := entry(seen.written)) is not None and not has_tag(text, seen.tag)


def zone_of(root: Scope | None) -> str:
    """The zone in which a budget's days are totalled, besides UTC."""
    limits = (root.limits or ()) + (root.each_child or ()) if root else ()
    zones = (read_span(caps.span)[2] for caps in limits if not caps.span.startswith("rolling"))
    return next((tz for tz in zones if tz != "UTC"), "UTC")


class StoredLedger(Ledger, ABC):
    def __init__(self, head: Head, clock: float) -> None:
        super().__init__()
        if not head.tag and head.first_day > clock // DAY:  # a wrong clock did that in format 1
            head = head._replace(first_day=int(clock // DAY))
        self.head = head
        self.now, self.due, self.expiries, self.jumps = *head[:3], head.jumps

    def restore(self, lost: Head, scopes: Iterable[Scope]) -> None:
        """`Backend.restore`."""
        head = self.head
        if head.era <= lost.era:  # nobody has noticed yet
            head = head._replace(era=max(_new_era(), lost.era + 1), revision=head.revision + 1)
        if (head.entries, head.days) == _RETENTION:
            head = head._replace(entries=lost.entries, days=lost.days)
        self.head, self.stamp = head, object()
        for saw in scopes:
            if 0 < saw.seen - self.now <= SLACK:  # of two clocks that agree, the later is followed
                self.now = saw.seen
            if not saw.is_gone(self.now):
                scope = self._scope(saw.path)
                if restoring.restore(scope, saw, self.now, self.expiries):
                    self.head = self.head._replace(whole_from=floor(self.now) + 1)
                self._watch(scope)

    def bring_back(self, scope: Scope) -> None:
        """A scope that was left in the future came back when the ledger did."""
        _, _, ahead, lag = self.jumps
        if lag and ahead - lag < self.now < scope.seen:
            scope.advance(ahead - lag)

    def _scope(self, path: str) -> Scope:
        scope = super()._scope(path)
        restoring.revise(scope, self.head.revision)
        return scope
