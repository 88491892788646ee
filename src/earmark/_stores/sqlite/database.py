"""One process's connection to one file: opening it, waiting for it, and forks."""

import atexit
import os
import sqlite3
import sys
import threading
import time
from collections.abc import Callable
from contextlib import closing, suppress
from random import Random
from typing import Any, Final, TypeVar
from weakref import WeakValueDictionary, ref

from ..._runtime.forks import notice_fork, watch_forks
from ..shared.backend import FORMAT, Outage, ReadOnly, Unusable, damaged
from . import files, schema

T = TypeVar("T")

BUSY_SECONDS = 10.0
_LOG_BYTES: Final = 4 << 20
_STEPS_PER_LOOK: Final = 32  # how often the size of the log is looked at
_PASSING: Final = (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_PROTOCOL)
# What a reader meets while a writer is setting up the log's index.
_INDEX_UNREADY: Final = (sqlite3.SQLITE_READONLY_RECOVERY, sqlite3.SQLITE_READONLY_CANTINIT)
_REOPENS: Final = 2  # a file that could not be opened may have been made since

_jitter = Random()  # not the shared generator, whose seeded sequence is the user's
_stranded: list[sqlite3.Cursor] = []  # inherited in mid-step, so not even safe to close


class Absent(Unusable):
    """The file is missing or empty, and this transaction may not create it."""


class _Overtaken(Exception):
    """The files changed under a transaction, which must be made again."""


class _FirstUse:
    """Closes the file when its first trackers have gone, which leaves it whole and alone.

    A program that then makes another may be making one for each request, so it stays open.
    """

    def __init__(self, database: "Database") -> None:
        self._database = database

    def __del__(self) -> None:
        self._database.rest()


class Database:
    _cursor: sqlite3.Cursor | None = None

    def __init__(self, path: str) -> None:
        self.path = path
        self.lock = threading.Lock()
        self._steps = 0
        # What callers remember of the file. It is emptied whenever it may no longer be true.
        self.memo: dict[str, Any] = {}
        self._changes: int | None = None
        self._inodes: files.Inodes | None = None  # the files that a writing connection has open
        self._stamp: files.Stamp | None = None  # how a reading connection found them
        self._pid = os.getpid()
        self._stranded = False
        self._first_use: ref[_FirstUse] | None = None
        watch_forks(self)

    def forked(self) -> None:
        """Python's hooks close the connection before a fork. Without them it is inherited.

        Leaving it alone is not enough. SQLite remembers per process which files it has locked,
        so a child's new connection would trust locks that only the parent holds.
        """
        if self._cursor is not None and self.lock.locked():
            _stranded.append(self._cursor)
            self._cursor, self._stranded = None, True
        self.lock = threading.Lock()
        self.close()
        self._pid = os.getpid()

    def in_use(self) -> object:
        if self._first_use is None:
            self._first_use = ref(use := _FirstUse(self))
            return use
        return self._first_use()

    def rest(self, finalizing: Callable[[], bool] = sys.is_finalizing) -> None:
        """Close it, unless a step is under way or the modules that closing needs may be gone."""
        if not finalizing() and (lock := self.lock).acquire(blocking=False):
            try:
                self.close()
            finally:
                lock.release()

    __del__ = rest

    def close(self) -> None:
        cursor, opened = self._cursor, self._inodes
        self._cursor = self._changes = self._inodes = None
        if cursor is None:
            return
        found = opened and files.inodes(self.path)
        if opened is None or found is None or (found == opened and self._pid == os.getpid()):
            cursor.connection.close()
            return
        if found[0] != opened[0] and self._pid == os.getpid():
            with suppress(sqlite3.Error):  # if the file was only moved, it gets its last steps
                cursor.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()
        if found != opened:
            files.remove_logs(self.path, only=opened)
        files.abandon(cursor.connection, self.path)

    def transact(
        self, work: Callable[[sqlite3.Cursor], T], *, create: bool, writes: bool = True
    ) -> T:
        """Run `work` in a transaction, waiting for other writers. It may be run more than once.

        SQLite's own waiting backs off to a tenth of a second, which lets busy writers starve one
        that has waited long. So the waiting is done here, in short and random pauses.
        """
        notice_fork()
        deadline, pause = time.monotonic() + BUSY_SECONDS, 0.0005
        reopens = _REOPENS
        while True:
            with self.lock:
                try:
                    return self._write(work, create) if writes else self._read(work)
                except _Overtaken:
                    self.close()
                except sqlite3.Error as error:
                    code = getattr(error, "sqlite_errorcode", 0)
                    if code & 0xFF not in _PASSING and (writes or code not in _INDEX_UNREADY):
                        self.close()
                        failure = self._failure(error, code & 0xFF, create, writes)
                        unopened = code & 0xFF == sqlite3.SQLITE_CANTOPEN
                        if not (unopened and reopens) or isinstance(failure, Absent):
                            raise failure from None
                        reopens -= 1
                except Unusable:
                    self.close()  # so that a file put in its place is seen
                    raise
            if time.monotonic() >= deadline:
                why = f"was kept locked by another writer for {BUSY_SECONDS:g} s"
                raise Outage(why, sent=False)
            time.sleep(pause * _jitter.random())
            pause = min(2 * pause, 0.01)

    def _writer(self) -> sqlite3.Cursor | None:
        """The writing connection, unless its files have been deleted or replaced."""
        if self._stranded:
            raise Outage(
                "was in use by another thread when this process was forked without Python's "
                "hooks; under uWSGI, use --lazy-apps or --py-call-uwsgi-fork-hooks",
                sent=False,
            )
        if self._inodes is not None and self._inodes != files.inodes(self.path):
            self.close()
        return None if self._inodes is None else self._cursor

    def _write(self, work: Callable[[sqlite3.Cursor], T], create: bool) -> T:
        return self._try(self._writer() or self._open(create), work, writes=True)

    def _read(self, work: Callable[[sqlite3.Cursor], T]) -> T:
        if (cursor := self._writer()) is not None:
            return self._try(cursor, work, writes=False)
        stamp = files.stamp_at_rest(self.path)
        if stamp != self._stamp:
            self.close()
        try:
            result = self._try(self._cursor or self._open_to_read(stamp), work, writes=False)
        except Exception:
            if stamp == files.stamp_at_rest(self.path):
                raise
            raise _Overtaken from None
        finally:
            if stamp is None:  # or the last writer to leave could not clear its log away
                self.close()
        if stamp is not None and stamp != files.stamp_at_rest(self.path):
            raise _Overtaken
        return result

    def _try(self, cursor: sqlite3.Cursor, work: Callable[[sqlite3.Cursor], T], writes: bool) -> T:
        try:
            if writes:
                if not self._steps % _STEPS_PER_LOOK:
                    self._checkpoint(cursor)
                self._steps += 1
            cursor.execute("BEGIN IMMEDIATE" if writes else "BEGIN")
            if (changes := cursor.execute("PRAGMA data_version").fetchone()[0]) != self._changes:
                self.memo.clear()
                # Whoever has written may have been a later release.
                if schema.check_format(cursor) == FORMAT:
                    self._changes = changes
                elif writes:
                    schema.migrate(cursor)
            result = work(cursor)
            cursor.execute("COMMIT")
        except BaseException:
            self.memo.clear()
            cursor.connection.rollback()
            raise
        return result

    def _is_empty(self, cursor: sqlite3.Cursor) -> bool:
        if files.size(self.path) == 1:  # which SQLite takes for an empty database
            raise schema.not_ours()
        return schema.is_empty(cursor)

    def _open_to_read(self, stamp: files.Stamp | None) -> sqlite3.Cursor:
        if os.path.isfile(self.path) and not files.size(self.path):
            raise Absent("holds no budgets")  # SQLite would delete any log beside it
        try:
            cursor = files.connect_to_read(self.path, stamp).cursor()
        except OSError as error:
            raise Outage(f"cannot be read ({error.strerror})", sent=False) from None
        try:
            if self._is_empty(cursor):
                raise Absent("holds no budgets")
        except BaseException:
            cursor.connection.close()
            raise
        self._stamp, self._cursor = stamp, cursor
        return cursor

    def _open(self, create: bool) -> sqlite3.Cursor:
        self.close()
        if os.path.isfile(self.path) and not os.access(self.path, os.W_OK):
            # SQLite would open it, and leave helper files that stay read-only after it is mended.
            raise ReadOnly("cannot be written; check its permissions")
        before = files.inode(self.path)
        connection = files.connect(self.path, "mode=rwc" if create else "mode=rw")
        try:
            cursor = connection.cursor()
            # Nothing is written, not even a setting, until the file is known to be ours or empty.
            if self._is_empty(cursor):
                if not create:
                    raise Absent("holds no budgets")
                cursor.execute("PRAGMA page_size = 2048")  # each step rewrites several pages
                cursor.execute("BEGIN IMMEDIATE")
                if self._is_empty(cursor):
                    if not files.size(self.path):
                        files.remove_logs(self.path)
                    schema.create(cursor)
                cursor.execute("COMMIT")
            for setting in (
                "journal_mode = WAL",
                "synchronous = NORMAL",
                "wal_autocheckpoint = 0",
                "secure_delete = FAST",
                f"journal_size_limit = {_LOG_BYTES}",
                "user_version",  # a first read, which opens the log
            ):
                cursor.execute(f"PRAGMA {setting}").fetchall()
            opened = files.inodes(self.path)
            if before not in (None, opened[0]):
                raise _Overtaken
        except BaseException:
            connection.close()
            raise
        self._inodes, self._cursor, self._steps = opened, cursor, 0
        return cursor

    def _checkpoint(self, cursor: sqlite3.Cursor) -> None:
        """Fold a long log into the file while holding the write lock.

        Before SQLite 3.51.3, a checkpoint that races with a write can damage the file, and
        automatic checkpoints run after the lock is released.
        """
        if files.size(f"{self.path}-wal") > _LOG_BYTES:
            cursor.execute("BEGIN IMMEDIATE")
            with (
                suppress(sqlite3.OperationalError),
                closing(files.connect(self.path, "mode=rw")) as second,
            ):
                second.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()
            cursor.execute("COMMIT")

    def _failure(self, error: sqlite3.Error, code: int, create: bool, writes: bool) -> Outage:
        if os.path.isdir(self.path):
            return Unusable("is a directory, not a file")
        if code == sqlite3.SQLITE_NOTADB:
            return Unusable("is damaged, or is not a database; restore it, or use another file")
        if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_ERROR, sqlite3.SQLITE_CONSTRAINT, 0):
            return damaged(str(error))
        if code == sqlite3.SQLITE_READONLY and writes:
            return ReadOnly(f"cannot be written ({error})")
        if code != sqlite3.SQLITE_CANTOPEN:
            return Outage(f"cannot be {'written' if writes else 'read'} ({error})")
        directory = os.path.dirname(self.path)
        if not os.path.isdir(directory):
            return Outage("cannot be opened, because its directory does not exist", sent=False)
        if not (create and writes) and os.access(directory, os.X_OK) and not files.inode(self.path):
            return Absent("does not exist")
        why = "cannot be opened; check its permissions and its directory's"
        return ReadOnly(why) if writes else Outage(why, sent=False)


class _Databases:
    """One `Database` for each path, all of which are closed while Python forks."""

    def __init__(self) -> None:
        self._by_path: WeakValueDictionary[str, Database] = WeakValueDictionary()
        self.forked()
        watch_forks(self)

    def forked(self) -> None:
        self._lock = threading.RLock()
        self._paused: list[Database] = []
        _jitter.seed()

    def at(self, path: str) -> Database:
        notice_fork()
        with self._lock:
            return self._by_path.get(path) or self._by_path.setdefault(path, Database(path))

    def rest(self) -> None:
        notice_fork()
        for database in list(self._by_path.values()):
            database.rest()

    def pause(self) -> None:
        notice_fork()
        self._lock.acquire()
        for database in list(self._by_path.values()):
            database.lock.acquire()
            self._paused.append(database)
            database.close()

    def resume(self) -> None:
        while self._paused:
            self._paused.pop().lock.release()
        self._lock.release()


_databases = _Databases()
database_at = _databases.at
atexit.register(_databases.rest)

if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_databases.pause, after_in_parent=_databases.resume)
