"""A database is three files: itself, its log and the log's index. This keeps them in step.

SQLite finds the log by its name and trusts it, whichever database it was written for.
"""

import os
import shutil
import sqlite3
import struct
import sys
import tempfile
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Final, NamedTuple, TypeAlias

if sys.platform != "win32":
    import fcntl

_LOGS: Final = ("-wal", "-shm")
_SHARED_LOCK: Final = (0x40000002, 510)  # the bytes that each reader locks, by the file format

Inodes: TypeAlias = list[tuple[int, int] | None]


def connect(path: str, options: str) -> sqlite3.Connection:
    uri = f"{Path(path).as_uri()}?{options}"
    return sqlite3.connect(uri, timeout=0, isolation_level=None, check_same_thread=False, uri=True)


def _stat(path: str) -> os.stat_result | None:
    try:
        return os.stat(path)
    except OSError:
        return None


def size(path: str) -> int:
    return found.st_size if (found := _stat(path)) else 0


def inode(path: str) -> tuple[int, int] | None:
    return (found.st_dev, found.st_ino) if (found := _stat(path)) else None


def inodes(path: str) -> Inodes:
    """Which files have the three names. A file that is open keeps its inode to itself."""
    return [inode(path), inode(path + "-wal"), inode(path + "-shm")]


class Stamp(NamedTuple):
    """Changes when a database that nobody has open does."""

    file: object
    log: int
    journal: int


def stamp_at_rest(path: str) -> Stamp | None:
    """`None` if some process may have the database open."""
    if all(os.path.exists(path + suffix) for suffix in _LOGS):
        return None
    found = _stat(path)
    file = found and (found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns)
    return Stamp(file, size(path + "-wal"), size(path + "-journal"))


def connect_to_read(path: str, stamp: Stamp | None) -> sqlite3.Connection:
    """A connection that changes no byte and leaves no file, as plain `mode=ro` would.

    With a `stamp` it takes no lock, so what it reads is good only if the stamp still stands.
    """
    if stamp is None:
        return connect(path, "mode=ro&readonly_shm=1")
    if not stamp.log and not stamp.journal:
        return connect(path, "mode=ro&immutable=1")
    # SQLite must write to make sense of these, so it is given a copy.
    with tempfile.TemporaryDirectory() as directory:
        copy = os.path.join(directory, "copy.db")
        for suffix in ("", "-wal", "-journal"):
            with suppress(FileNotFoundError):
                shutil.copyfile(path + suffix, copy + suffix)
        memory = sqlite3.connect(":memory:", isolation_level=None, check_same_thread=False)
        with closing(connect(copy, "mode=rw")) as recovered:
            recovered.backup(memory)
    memory.execute("PRAGMA query_only = ON")
    return memory


def remove_logs(path: str, only: Inodes | None = None) -> None:
    """Remove what a deleted or replaced database left behind, or `only` these very files."""
    with ExitStack() as stack:
        if sys.platform != "win32":
            with suppress(OSError):  # take turns, or one process might remove another's new log
                directory = os.open(os.path.dirname(path), os.O_RDONLY)
                stack.callback(os.close, directory)
                fcntl.flock(directory, fcntl.LOCK_EX)
                stack.callback(fcntl.flock, directory, fcntl.LOCK_UN)
        for place, suffix in enumerate(_LOGS, 1):
            if only is None or inode(path + suffix) == only[place]:
                with suppress(OSError):
                    os.unlink(path + suffix)


def abandon(connection: sqlite3.Connection, path: str) -> None:
    """Close a connection whose log may no longer be the database's.

    The last connection to close folds its log into the file, and deletes whatever has the log's
    name. Where Python cannot turn that off, a reader's lock makes it seem not to be the last.
    """
    with ExitStack() as stack, closing(connection), suppress(OSError):
        if sys.version_info >= (3, 12):
            connection.setconfig(sqlite3.SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE)
        elif sys.platform == "linux":
            lock = struct.pack("hhqqi4x", fcntl.F_RDLCK, os.SEEK_SET, *_SHARED_LOCK, 0)
            fcntl.fcntl(stack.enter_context(open(path, "rb")), fcntl.F_OFD_SETLKW, lock)
