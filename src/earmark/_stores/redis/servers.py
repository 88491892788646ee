"""Getting a script run on a server, within a time limit, by URL or through the user's client."""

import re
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from functools import lru_cache, partial
from typing import Any, Final, NoReturn, TypeVar
from urllib.parse import urlsplit
from weakref import WeakValueDictionary

import redis
from redis.backoff import NoBackoff
from redis.exceptions import NoScriptError, RedisClusterException
from redis.retry import Retry

from ..._rules.names import printable
from ..._runtime.forks import notice_fork, watch_forks
from ..._runtime.log import logger
from ..._runtime.workers import Workers
from ..shared.backend import Backend, Outage, Unusable, damaged
from .backend import ServerBackend
from .scripts import HEADS, Script, Words, root_of

T = TypeVar("T")

TIMEOUT_SECONDS = 1.0
_FAILURES: Final = (redis.RedisError, RedisClusterException, OSError)
_MOST_CALLERS: Final = 256
_FULL_POOL: Final = ("Too many connections", "No connection available")  # redis-py's words
_warned_of: set[Hashable] = set()


class Server(ABC):
    def __init__(self, settings: dict[str, Any], address: str | None = None) -> None:
        host = str(settings.get("host", "localhost")).lower()
        address = address or settings.get("path") or f"{host}:{settings.get('port', 6379)}"
        self.name = f"redis://{address}/{int(settings.get('db') or 0)}"
        self.identity: Hashable = self.name.replace("//localhost:", "//127.0.0.1:")
        self._password = settings.get("password")

    @abstractmethod
    def _command(self, start: Words, rest: Words, extra: float) -> Any:
        """The raw reply. `extra` is the seconds that the command may take beyond the usual."""

    @abstractmethod
    def _scan(self, pattern: str) -> list[Any]: ...

    def run(self, code: Script, keys: Words, values: Words, extra: float = 0) -> Any:
        try:
            try:
                return self._command((b"EVALSHA", code.sha, *keys), values, extra)
            except NoScriptError:  # EVAL also caches it, and on the very node that lacks it
                return self._command((b"EVAL", code.source, *keys), values, extra)
        except _FAILURES as error:
            raise self._failure(error) from None

    def backend(self, root: str, create: bool) -> Backend:
        return ServerBackend(self, root, create)

    def in_use(self) -> None:
        return None  # an idle connection does no harm

    def roots(self) -> list[str]:
        try:
            found = self._scan(HEADS)
        except _FAILURES as error:
            raise self._failure(error) from None
        names = {key if isinstance(key, str) else key.decode(errors="replace") for key in found}
        return list(map(root_of, names))

    def check_eviction(self, policy: str) -> None:
        if policy != "noeviction" and self.identity not in _warned_of:
            _warned_of.add(self.identity)
            logger.warning(
                "%s has the eviction policy %s, which can silently drop a budget%s; "
                "set its maxmemory-policy to noeviction",
                printable(self.name),
                printable(policy),
                " if anything gives its keys an expiry" if policy.startswith("volatile") else "",
            )

    def _failure(self, error: Exception, sent: bool = True) -> Outage:
        text = re.sub(r" script: [0-9a-f]{40}.*", "", str(error)).rstrip(".")
        if isinstance(self._password, str) and self._password:
            text = text.replace(self._password, "…")
        if isinstance(error, redis.AuthenticationError):
            return Outage("refused the user name or password", sent=False)
        if not isinstance(error, redis.ResponseError):
            return Outage(f"cannot be reached ({text or type(error).__name__})", sent=sent)
        if "WRONGTYPE" in text:
            return Unusable("has other data under earmark's keys; use another store or name")
        if re.search(r"user_script:\d+: ", text):
            return damaged("a record cannot be read")
        if isinstance(error, redis.exceptions.AskError):
            return Unusable("is a node of a cluster; pass a redis.RedisCluster as the store")
        return Outage(f"answered with an error ({text})", sent=sent)


def _packed(words: Words) -> bytes:
    return b"".join([b"$%d\r\n%b\r\n" % (len(word), word) for word in words])


_packed_start: Final = lru_cache(64)(_packed)


def _exchange(connection: Any, request: list[bytes], extra: float) -> Any:
    connection.send_packed_command(request)
    if extra:
        connection.can_read(timeout=extra)
    return connection.read_response(disable_decoding=True)


class _ByUrl(Server):
    """Connections of our own, whose sockets have the timeouts.

    redis-py's pool and its packing of commands would together take as long as the script does.
    """

    def __init__(self, url: str) -> None:
        try:
            parts = urlsplit(url)
            if not re.fullmatch(r"/?\d*", parts.path) or parts.fragment or "@" in parts.query:
                raise ValueError
            pool = redis.ConnectionPool.from_url(
                url,
                socket_timeout=TIMEOUT_SECONDS,
                socket_connect_timeout=TIMEOUT_SECONDS,
                retry=Retry(NoBackoff(), 0),
            )
            self._connection: Callable[[], Any] = partial(
                pool.connection_class, **pool.connection_kwargs
            )
            self._connection()  # checks the options, and does not connect
        except (ValueError, TypeError, redis.RedisError):
            # Their messages can quote a piece of the password.
            raise ValueError(
                'store must be a URL such as "redis://user:password@host:6379/0", with only '
                "redis-py's options, and with special characters in the password percent-encoded"
            ) from None
        super().__init__(pool.connection_kwargs)
        self._url = url
        self.forked()
        watch_forks(self)

    def __reduce__(self) -> tuple[object, ...]:
        return server_for, (self._url,)

    def forked(self) -> None:
        self._idle: list[Any] = []  # one for each thread that has been in a step at once

    def __del__(self) -> None:
        for connection in getattr(self, "_idle", ()):
            connection.disconnect()

    def _command(self, start: Words, rest: Words, extra: float) -> Any:
        request = [b"*%d\r\n%b%b" % (len(start) + len(rest), _packed_start(start), _packed(rest))]
        notice_fork()
        try:
            connection = self._idle.pop()
        except IndexError:
            try:
                connection = self._connection()
                connection.connect()
            except _FAILURES as error:
                raise self._failure(error, sent=False) from None
        try:
            try:
                reply = _exchange(connection, request, extra)
            except redis.ConnectionError:  # it may have been cut while it lay idle
                connection.disconnect()
                reply = _exchange(connection, request, extra)
        except BaseException as error:
            if isinstance(error, NoScriptError):
                self._idle.append(connection)
            else:
                # A late reply must not answer another request, and after a failover
                # the server's name may lead somewhere else.
                connection.disconnect()
                self._idle = []
            raise
        self._idle.append(connection)
        return reply

    def _scan(self, pattern: str) -> list[Any]:
        cursor, found = b"0", []
        while True:
            cursor, keys = self._command(
                (b"SCAN",), (cursor, b"MATCH", pattern.encode(), b"COUNT", b"1000"), 0
            )
            found += keys
            if cursor == b"0":
                return found


def _when_free(work: Callable[[], T], deadline: float) -> T:
    """Wait for a connection: the user's own commands may have them all, which is no outage."""
    while True:
        try:
            return work()
        except redis.ConnectionError as error:
            if not str(error).startswith(_FULL_POOL) or time.monotonic() >= deadline:
                raise
        time.sleep(0.002)


class _ByClient(Server):
    """The user's client may wait and retry for ever, so it is called from another thread."""

    def __init__(self, client: Any) -> None:
        self._client = client
        address = None
        if isinstance(client, redis.RedisCluster):
            settings = self._client.get_connection_kwargs()
            address = min(node.name for node in self._client.get_nodes())
            connections = settings.get("max_connections")
        elif isinstance(client, redis.Redis):
            pool = client.connection_pool
            settings, connections = pool.connection_kwargs, pool.max_connections
            if isinstance(pool, redis.SentinelConnectionPool):
                nearest = pool.sentinel_manager.sentinels[0].connection_pool.connection_kwargs
                address = f"{nearest.get('host')}:{nearest.get('port')}/{pool.service_name}"
        else:
            raise TypeError(
                "store must be a redis.Redis, a redis.RedisCluster or a Sentinel's master_for(); "
                "give async code the plain client too, and it will be called from a thread"
            )
        super().__init__(settings, address)
        # Its own threads, so that a hung server holds up no other. Steps queue for them in order.
        self._callers = Workers(min(connections or _MOST_CALLERS, _MOST_CALLERS))

    def __reduce__(self) -> NoReturn:
        raise TypeError("a BudgetTracker on a Redis client cannot be pickled; give store= a URL")

    def _within(self, seconds: float, work: Callable[[], T]) -> T:
        job = self._callers.submit(partial(_when_free, work, time.monotonic() + seconds))
        try:
            job.exception(seconds)
        except TimeoutError:
            raise Outage(f"gave no answer within {seconds:g} s", sent=not job.cancel()) from None
        return job.result()

    def _command(self, start: Words, rest: Words, extra: float) -> Any:
        return self._within(
            TIMEOUT_SECONDS + extra,
            lambda: self._client.execute_command(
                start[0].decode(), *start[1:], *rest, NEVER_DECODE=True
            ),
        )

    def _scan(self, pattern: str) -> list[Any]:
        return self._within(60, lambda: list(self._client.scan_iter(match=pattern, count=1000)))


_servers: WeakValueDictionary[object, Server] = WeakValueDictionary()


def server_for(store: object) -> Server:
    key = store if isinstance(store, str) else id(store)  # a server keeps its client alive
    return _servers.get(key) or _servers.setdefault(
        key, _ByUrl(store) if isinstance(store, str) else _ByClient(store)
    )
