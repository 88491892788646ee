"""Each step as one transaction, and reading in pages."""

import sqlite3
import time
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from typing import Any, Final, TypeVar
from weakref import WeakValueDictionary

from ..._rules.entries import Control
from ..._rules.errors import EarmarkError
from ..._rules.holds import Hold
from ..._rules.scopes import Reading, Scope
from ..._rules.tally import Tally
from ..shared import formats
from ..shared.backend import PAGE, Backend, Head, Step
from .database import Database, database_at
from .ledger import OPEN, FileLedger, load_buckets

T = TypeVar("T")

_LEDGER: Final = "ledger = (SELECT ledger FROM ledgers WHERE root = ?)"


class File:
    def __init__(self, path: str) -> None:
        self.name = path
        self.identity: Hashable = ("sqlite", path)
        self._database = database_at(path)
        self.in_use = self._database.in_use

    def __reduce__(self) -> tuple[object, ...]:
        return file_at, (self.name,)

    def backend(self, root: str, create: bool) -> Backend:
        return FileBackend(self._database, root, create)

    def roots(self) -> list[str]:
        return self._database.transact(
            lambda cursor: [root for (root,) in cursor.execute("SELECT root FROM ledgers")],
            create=False,
            writes=False,
        )


_files: WeakValueDictionary[str, File] = WeakValueDictionary()


def file_at(path: str) -> File:
    return _files.get(path) or _files.setdefault(path, File(path))


class FileBackend(Backend):
    def __init__(self, database: Database, root: str, create: bool) -> None:
        self._database, self._root, self._create = database, root, create

    def _step(
        self,
        step: Step,
        work: Callable[[FileLedger, float], T],
        warns: bool = True,
        refusals: type[Exception] = EarmarkError,
    ) -> tuple[T, Head]:
        # The user's clock is read first, because no lock may be held while user code runs.
        given = None if step.clock is None else float(step.clock())

        def transaction(cursor: sqlite3.Cursor) -> tuple[Any, Any, Any, Head]:
            clock = time.time() if given is None else given
            ledger = FileLedger(cursor, self._database.memo, self._root, clock, self._create)
            for link in step.declarations:
                ledger.declare(clock, link)
            if step.retention is not None:
                ledger.retain(step.retention)
            result = refusal = crossings = None
            try:
                result = work(ledger, clock)
            except refusals as error:  # an answer like any other, so the step is saved
                refusal = error
            if step.view.warners and (warns or refusal):
                crossings = ledger.crossings(clock, step.view)
            return result, refusal, crossings, ledger.save()

        result, refusal, crossings, head = self._database.transact(transaction, create=self._create)
        step.crossings = crossings or ()
        if refusal is not None:
            raise refusal
        return result, head

    def tick(self, step: Step) -> Head:
        return self._step(step, lambda ledger, clock: None)[1]

    def reserve(self, step: Step, holds: Sequence[Hold], quiet: bool, batch: bool) -> Hold | None:
        def work(ledger: FileLedger, clock: float) -> Hold:
            # Only a hold that was granted offline is ever sent twice, and no cap may refuse that.
            if not holds[0].ask.units and (known := ledger.find(holds[0].id)) is not None:
                return known
            # Copies, so that a transaction that fails leaves the caller's holds as they were.
            copies = [Hold(hold.id, hold.ask) for hold in holds]
            if not batch:
                return ledger.reserve(clock, copies[0], quiet)
            ledger.reserve_all(clock, copies, quiet)
            return copies[0]

        taken, _ = self._step(step, work, warns=batch)
        if taken.id != holds[0].id:
            return taken
        for hold in holds:
            hold.at = taken.at
        return None

    def settle(
        self, step: Step, id: int, hold: Hold | None, amount: Tally | None, how: int
    ) -> Hold | None:
        return self._step(step, lambda ledger, now: ledger.conclude(now, id, hold, amount, how))[0]

    def find(self, step: Step, id: int) -> Hold | None:
        return self._step(step, lambda ledger, clock: ledger.find(id))[0]

    def control(self, step: Step, kind: Control, usd: int) -> None:
        self._step(
            step,
            lambda ledger, clock: ledger.control(clock, step.view, kind, usd),
            refusals=ValueError,
        )

    def read(self, step: Step) -> list[Reading]:
        return self._step(step, lambda ledger, clock: ledger.read(clock, step.view))[0]

    # Reading takes no write lock, and lets this process's calls in between pages.

    def _look(self, work: Callable[[sqlite3.Cursor], T]) -> T:
        return self._database.transact(work, create=False, writes=False)

    def _rows(self, query: str, *values: object) -> list[Any]:
        return self._look(lambda cursor: cursor.execute(query, (self._root, *values)).fetchall())

    def _scopes(self, condition: str, *values: str) -> list[Scope]:
        def work(cursor: sqlite3.Cursor) -> list[Scope]:
            query = f"SELECT ledger, path, state FROM scopes WHERE {_LEDGER} AND {condition}"
            rows = cursor.execute(query, (self._root, *values)).fetchall()
            return [
                formats.read_scope(path, state, partial(load_buckets, cursor, ledger))
                for ledger, path, state in rows
            ]

        return self._look(work)

    def scope(self, path: str) -> Scope | None:
        return next(iter(self._scopes("path = ?", path)), None)

    def scopes(self, below: str) -> Iterator[Scope]:
        after, end = f"{below}/", f"{below}0"  # "0" is the character after "/"
        while page := self._scopes(f"path > ? AND path < ? ORDER BY path LIMIT {PAGE}", after, end):
            yield from page
            after = page[-1].path

    def open_holds(self) -> list[Hold]:
        query = (
            f"SELECT id, record FROM holds INDEXED BY holds_in_order WHERE {_LEDGER} AND queue = ?"
        )
        return [formats.read_hold(int(id, 16), record) for id, record in self._rows(query, OPEN)]

    def history(self) -> Iterator[tuple[int, int, str]]:
        query = (
            f"SELECT number, day, entry FROM history WHERE {_LEDGER} AND number < ?"
            f" ORDER BY number DESC LIMIT {PAGE}"
        )
        before = 1 << 62
        while page := self._rows(query, before):
            yield from page
            before = page[-1][0]

    def totals(self, first: int, last: int) -> Iterator[tuple[int, str, Sequence[int]]]:
        query = (
            f"SELECT day, payer, usd, tokens, calls, estimated FROM totals WHERE {_LEDGER}"
            f" AND (day, payer) > (?, ?) AND day <= ? ORDER BY day, payer LIMIT {PAGE}"
        )
        after = (first, "")
        while page := self._rows(query, *after, last):
            yield from ((row[0], row[1], row[2:]) for row in page)
            after = page[-1][:2]
