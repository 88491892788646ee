"""What a shared store's file or server must do. Every step may safely be sent twice."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Final, NamedTuple, Protocol

from ..._rules.entries import Control
from ..._rules.holds import Hold, Link, View
from ..._rules.scopes import Crossing, Reading, Scope
from ..._rules.tally import Tally
from ..base import Clock, Retention, new_id

FORMAT: Final = 1
PAGE: Final = 1000  # rows read at a time


class Outage(Exception):
    """The store gave no answer. `sent` is whether the step may have run all the same."""

    def __init__(self, why: str, *, sent: bool = True) -> None:
        super().__init__(why)
        self.sent = sent


class Unusable(Outage):
    """The store holds something that must not be touched. No policy lets a call run on it."""

    def __init__(self, why: str) -> None:
        super().__init__(why, sent=False)


class Missing(Unusable):
    """There is no such ledger, and this caller may not create one."""

    def __init__(self) -> None:
        super().__init__("has no such budget")


def damaged(detail: str) -> Unusable:
    return Unusable(f"is damaged ({detail}); restore it from a backup, or use another store")


def other_format(found: object) -> Unusable:
    return Unusable(f"has format {found}, but this release reads format {FORMAT}; upgrade earmark")


class Head(NamedTuple):
    """What is stored about a ledger as a whole."""

    now: float
    due: float
    expiries: int
    born: float  # when it was created
    horizon: float  # every hold that it has forgotten was taken at or before this
    written: int  # how many history entries it has ever had
    first_day: int  # the oldest UTC day that retention has left
    entries: int
    days: int


class Step:
    """What goes with every request, and the warnings that come back."""

    __slots__ = ("clock", "crossings", "declarations", "retention", "token", "view")

    def __init__(self, view: View, clock: Clock | None) -> None:
        self.view = view
        self.clock = clock  # with none, the store's own is used
        self.token = new_id()  # the same each time that the step is sent
        self.declarations: Sequence[Link] = ()
        self.retention: Retention | None = None
        self.crossings: Sequence[tuple[int, Crossing]] = ()


class Backend(ABC):
    """One root's ledger. Any method may raise `Outage`. One that takes a `Step` is atomic."""

    @abstractmethod
    def tick(self, step: Step) -> Head:
        """Expire what is overdue, and nothing more."""

    @abstractmethod
    def reserve(self, step: Step, holds: Sequence[Hold], quiet: bool, batch: bool) -> Hold | None:
        """Take the holds and set their `at`, or return the hold that has a lone one's key.

        An id that the ledger already knows is not taken again.
        """

    @abstractmethod
    def settle(
        self, step: Step, id: int, hold: Hold | None, amount: Tally | None, how: int
    ) -> Hold | None:
        """Settle the hold unless it is settled already, and return it as it then stands.

        An unknown id gives `None`. But if its `hold` is given, and the ledger cannot have
        forgotten it, then it was never taken or was lost, and it is adopted.
        """

    @abstractmethod
    def find(self, step: Step, id: int) -> Hold | None: ...

    @abstractmethod
    def control(self, step: Step, kind: Control, usd: int) -> None: ...

    @abstractmethod
    def read(self, step: Step) -> list[Reading]: ...

    @abstractmethod
    def scope(self, path: str) -> Scope | None: ...

    @abstractmethod
    def scopes(self, below: str) -> Iterable[Scope]: ...

    @abstractmethod
    def open_holds(self) -> Iterable[Hold]: ...

    @abstractmethod
    def history(self) -> Iterator[tuple[int, int, str]]:
        """Each entry's number, the UTC day it was written and its text, newest first."""

    @abstractmethod
    def totals(self, first: int, last: int) -> Iterator[tuple[int, str, Sequence[int]]]:
        """For each of these UTC days and each payer: usd, tokens, calls and estimated usd."""


class Place(Hashable, Protocol):
    """A file or a server, which may hold many ledgers."""

    name: str  # fit for an error message
    identity: Hashable  # equal for places with the same ledgers

    def backend(self, root: str, create: bool) -> Backend: ...

    def roots(self) -> list[str]: ...

    def in_use(self) -> object:
        """Something for each tracker to keep, so that the place can tell when all have gone."""
