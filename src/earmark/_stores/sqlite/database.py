"""One process's connection to one file: opening it, waiting for it, and forks."""

import os
import sqlite3
import threading
import time
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path
from random import Random
from typing import Any, Final, TypeVar
from weakref import WeakValueDictionary

from ..shared.backend import FORMAT, Outage, Unusable, damaged, other_format

T = TypeVar("T")

BUSY_SECONDS = 10.0
APPLICATION_ID: Final = int.from_bytes(b"ermk")
_LOG_BYTES: Final = 4 << 20
_STEPS_PER_LOOK: Final = 32  # how often the size of the log is looked at

_SCHEMA: Final = """
CREATE TABLE ledgers (root TEXT PRIMARY KEY, ledger INTEGER NOT NULL, head TEXT NOT NULL)
    WITHOUT ROWID;
CREATE TABLE scopes (ledger INTEGER, path TEXT, state TEXT NOT NULL, PRIMARY KEY (ledger, path))
    WITHOUT ROWID;
CREATE TABLE reviews (ledger INTEGER, due REAL, path TEXT, PRIMARY KEY (ledger, due, path))
    WITHOUT ROWID;
CREATE TABLE buckets (ledger INTEGER, path TEXT, span TEXT, packed BLOB NOT NULL,
    PRIMARY KEY (ledger, path, span));
CREATE TABLE holds (ledger INTEGER, id TEXT, queue INTEGER NOT NULL, place REAL NOT NULL,
    at REAL NOT NULL, record TEXT NOT NULL, PRIMARY KEY (ledger, id)) WITHOUT ROWID;
CREATE TABLE keys (ledger INTEGER, name TEXT, hold TEXT NOT NULL, until REAL NOT NULL,
    PRIMARY KEY (ledger, name)) WITHOUT ROWID;
CREATE TABLE history (ledger INTEGER, number INTEGER, day INTEGER NOT NULL, entry TEXT NOT NULL,
    PRIMARY KEY (ledger, number)) WITHOUT ROWID;
CREATE TABLE totals (ledger INTEGER, day INTEGER, payer TEXT, usd INTEGER, tokens INTEGER,
    calls INTEGER, estimated INTEGER, PRIMARY KEY (ledger, day, payer)) WITHOUT ROWID;
CREATE INDEX holds_in_order ON holds (ledger, queue, place);
CREATE INDEX keys_in_order ON keys (ledger, until)
"""
_SCHEMA_NAMES: Final = frozenset(statement.split()[2] for statement in _SCHEMA.split(";"))

_jitter = Random()  # not the shared generator, whose seeded sequence is the user's


class Database:
    _cursor: sqlite3.Cursor | None = None

    def __init__(self, path: str) -> None:
        self.path = path
        self.lock = threading.Lock()
        self._steps = 0
        # What callers remember of the file. It is emptied whenever it may no longer be true.
        self.memo: dict[str, Any] = {}
        self._changes: int | None = None

    def __del__(self) -> None:
        self.close()

    def close(self) -> None:
        cursor, self._cursor, self._changes = self._cursor, None, None
        if cursor is not None:
            cursor.connection.close()

    def transact(
        self, work: Callable[[sqlite3.Cursor], T], *, create: bool, writes: bool = True
    ) -> T:
        """Run `work` in a transaction, waiting for other writers.

        SQLite's own waiting backs off to a tenth of a second, which lets busy writers starve one
        that has waited long. So the waiting is done here, in short and random pauses.
        """
        deadline, pause = time.monotonic() + BUSY_SECONDS, 0.0005
        while True:
            with self.lock:
                try:
                    return self._try(work, create, writes)
                except sqlite3.Error as error:
                    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
                    if code not in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_PROTOCOL):
                        self.close()
                        raise self._failure(error, code, create) from None
                except Unusable:
                    self.close()  # so that a file put in its place is seen
                    raise
            if time.monotonic() >= deadline:
                why = f"was kept locked by another writer for {BUSY_SECONDS:g} s"
                raise Outage(why, sent=False)
            time.sleep(pause * _jitter.random())
            pause = min(2 * pause, 0.01)

    def _try(self, work: Callable[[sqlite3.Cursor], T], create: bool, writes: bool) -> T:
        cursor = self._cursor or self._open(create)
        try:
            if writes and not self._steps % _STEPS_PER_LOOK:
                self._checkpoint(cursor)
            self._steps += 1
            cursor.execute("BEGIN IMMEDIATE" if writes else "BEGIN")
            if (changes := cursor.execute("PRAGMA data_version").fetchone()[0]) != self._changes:
                # Someone else has written, and it may have been a later release.
                if (version := cursor.execute("PRAGMA user_version").fetchone()[0]) != FORMAT:
                    raise other_format(version)
                self.memo.clear()
                self._changes = changes
            result = work(cursor)
            cursor.execute("COMMIT")
        except BaseException:
            self.memo.clear()
            cursor.connection.rollback()
            raise
        return result

    def _connect(self, mode: str) -> sqlite3.Connection:
        uri = f"{Path(self.path).as_uri()}?mode={mode}"
        return sqlite3.connect(
            uri, timeout=0, isolation_level=None, check_same_thread=False, uri=True
        )

    def _open(self, create: bool) -> sqlite3.Cursor:
        if os.path.isfile(self.path) and not os.access(self.path, os.W_OK):
            # SQLite would open it, and leave helper files that stay read-only after it is mended.
            raise Outage("cannot be written; check its permissions", sent=False)
        connection = self._connect("rwc" if create else "rw")
        try:
            cursor = connection.cursor()
            # Nothing is written, not even a setting, until the file is known to be ours or empty.
            if self._is_empty(cursor):
                if not create:
                    raise Unusable("holds no budgets")
                cursor.execute("PRAGMA page_size = 2048")  # each step rewrites several pages
                cursor.execute("BEGIN IMMEDIATE")
                if self._is_empty(cursor):
                    for statement in _SCHEMA.split(";"):
                        cursor.execute(statement)
                    cursor.execute(f"PRAGMA application_id = {APPLICATION_ID}")
                    cursor.execute(f"PRAGMA user_version = {FORMAT}")
                cursor.execute("COMMIT")
            for setting in (
                "journal_mode = WAL",
                "synchronous = NORMAL",
                "wal_autocheckpoint = 0",
                "secure_delete = FAST",
                f"journal_size_limit = {_LOG_BYTES}",
            ):
                cursor.execute(f"PRAGMA {setting}").fetchall()
        except BaseException:
            connection.close()
            raise
        self._cursor, self._steps = cursor, 0
        return cursor

    def _is_empty(self, cursor: sqlite3.Cursor) -> bool:
        """Raises for a file that is neither empty nor in this release's format."""
        [(owner, version, tables)] = cursor.execute(
            "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_master)"
            " FROM pragma_application_id, pragma_user_version"
        ).fetchall()
        if owner == APPLICATION_ID:
            if version != FORMAT:
                raise other_format(version)
            found = {name for (name,) in cursor.execute("SELECT name FROM sqlite_master")}
            if missing := _SCHEMA_NAMES - found:
                raise damaged(f"{min(missing)} is missing")
            return False
        # SQLite takes a file of one byte for an empty database.
        if owner or version or tables or _size(self.path) == 1:
            raise Unusable("is not an earmark database; give earmark a file of its own")
        return True

    def _checkpoint(self, cursor: sqlite3.Cursor) -> None:
        """Fold a long log into the file while holding the write lock.

        Before SQLite 3.51.3, a checkpoint that races with a write can damage the file, and
        automatic checkpoints run after the lock is released.
        """
        if _size(f"{self.path}-wal") > _LOG_BYTES:
            cursor.execute("BEGIN IMMEDIATE")
            with suppress(sqlite3.OperationalError), closing(self._connect("rw")) as second:
                second.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()
            cursor.execute("COMMIT")

    def _failure(self, error: sqlite3.Error, code: int, create: bool) -> Outage:
        if code == sqlite3.SQLITE_NOTADB:
            return Unusable("is damaged, or is not a database; restore it, or use another file")
        if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_ERROR, sqlite3.SQLITE_CONSTRAINT, 0):
            return damaged(str(error))
        if code != sqlite3.SQLITE_CANTOPEN:
            return Outage(f"cannot be written ({error})")
        if os.path.isdir(self.path):
            return Unusable("is a directory, not a file")
        if not os.path.isdir(os.path.dirname(self.path)):
            return Outage("cannot be opened, because its directory does not exist", sent=False)
        if not create and not os.path.exists(self.path):
            return Unusable("does not exist")
        return Outage("cannot be opened; check its permissions and its directory's", sent=False)


def _size(path: str) -> int:
    try:
        return os.stat(path).st_size
    except OSError:
        return 0


_databases: WeakValueDictionary[str, Database] = WeakValueDictionary()
_registry = threading.RLock()
_paused: list[Database] = []


def database_at(path: str) -> Database:
    with _registry:
        return _databases.setdefault(path, Database(path))


def _before_fork() -> None:
    """Close every connection, so that the child inherits none.

    Leaving an inherited connection alone is not enough. SQLite remembers per process which files
    it has locked, so a child's new connection would trust locks that only the parent holds.
    """
    _registry.acquire()
    for database in list(_databases.values()):
        database.lock.acquire()
        _paused.append(database)
        database.close()


def _after_fork() -> None:
    while _paused:
        _paused.pop().lock.release()
    _registry.release()


def _in_child() -> None:
    global _registry
    _registry = threading.RLock()
    while _paused:
        _paused.pop().lock = threading.Lock()  # the old one may have had waiters
    _jitter.seed()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_parent=_after_fork, after_in_child=_in_child)
