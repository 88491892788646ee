"""Connections of our own to one server, whose sockets have the timeouts.

redis-py's pool and its packing of commands would together take as long as the script does.
"""

import sys
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import Any, Final, NamedTuple, TypeAlias, TypeVar

import redis
from redis.backoff import NoBackoff
from redis.exceptions import AskError, NoScriptError, RedisClusterException
from redis.retry import Retry

from ..._runtime.forks import notice_fork, watch_forks
from .scripts import Words

T = TypeVar("T")

TIMEOUT_SECONDS = 1.0

Address: TypeAlias = tuple[str, int]
Connection: TypeAlias = Any  # redis-py's has no annotations

# What redis-py's parsers, and ours, raise on meeting something other than the expected reply.
GARBLED: Final = (
    *(ValueError, TypeError, AttributeError, LookupError),
    *(OverflowError, MemoryError, RecursionError, redis.exceptions.InvalidResponse),
)
FAILURES: Final = (redis.RedisError, RedisClusterException, OSError, *GARBLED)


class NotSent(redis.RedisError):
    """No connection was made, so nothing has run."""

    def __init__(self, cause: Exception) -> None:
        self.cause = cause


class Connector(NamedTuple):
    kind: Callable[..., Connection]
    settings: dict[str, Any]

    def __repr__(self) -> str:
        return "<Connector>"

    def having(self, **settings: object) -> "Connector":
        return Connector(self.kind, {**self.settings, **settings})

    def within(self, seconds: float) -> "Connector":
        """With timeouts and no retries, where it has no settings of its own."""
        usual = {"socket_timeout": seconds, "socket_connect_timeout": seconds}
        return Connector(self.kind, {**usual, "retry": Retry(NoBackoff(), 0), **self.settings})


def _packed(words: Words) -> bytes:
    return b"".join([b"$%d\r\n%b\r\n" % (len(word), word) for word in words])


_packed_start: Final = lru_cache(64)(_packed)


def request(start: Words, rest: Words = ()) -> bytes:
    """A command as it is sent. `start` is the part that is often the same."""
    return b"*%d\r\n%b%b" % (len(start) + len(rest), _packed_start(start), _packed(rest))


def exchange(connection: Connection, command: bytes, extra: float = 0) -> Any:
    """The raw reply. `extra` is the seconds that the command may take beyond the usual."""
    connection.send_packed_command([command])
    if extra:
        connection.can_read(timeout=extra)
    return connection.read_response(disable_decoding=True)


def fields(reply: Any) -> dict[bytes, Any]:
    """A map, which the older protocol sends as a flat list."""
    return reply if isinstance(reply, dict) else dict(zip(reply[::2], reply[1::2], strict=True))


class Node:
    def __init__(self, connector: Connector) -> None:
        self.connector = connector
        self.forked()
        watch_forks(self)

    def forked(self) -> None:
        self._idle: list[Connection] = []  # one for each thread that has been in a step at once

    def hang_up(self) -> None:
        idle, self._idle = self._idle, []
        with suppress(IndexError):  # another thread may be taking one
            while True:
                idle.pop().disconnect()

    def __del__(self, finalizing: Callable[[], bool] = sys.is_finalizing) -> None:
        if not finalizing():  # when the modules that it needs may be gone
            self.hang_up()

    def use(self, work: Callable[..., T], *given: object) -> T:
        """Call `work` with a connection and `given`. It must be safe to do twice."""
        notice_fork()
        try:
            connection = self._idle.pop()
        except IndexError:
            connection = self.connector.kind(**self.connector.settings)
            try:
                connection.connect()
            except FAILURES as error:
                connection.disconnect()
                raise NotSent(error) from None
        try:
            try:
                result = work(connection, *given)
            except redis.ConnectionError:  # it may have been cut while it lay idle
                connection.disconnect()
                result = work(connection, *given)
        except (NoScriptError, AskError):
            self._idle.append(connection)
            raise
        except BaseException:
            # A late reply must not answer another request, and after a failover
            # the server's name may lead somewhere else.
            connection.disconnect()
            self.hang_up()
            raise
        self._idle.append(connection)
        return result


def scan(connection: Connection, pattern: str) -> list[bytes]:
    """The keys of one server that match."""
    cursor, found = b"0", []
    while True:
        words = (cursor, b"MATCH", pattern.encode(), b"COUNT", b"1000")
        cursor, keys = exchange(connection, request((b"SCAN",), words))
        found += keys
        if not int(cursor):
            return found
