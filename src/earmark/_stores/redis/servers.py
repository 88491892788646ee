"""Getting a script run on a server, within a time limit, by URL or through the user's client."""

import re
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain
from typing import Any, Final, NoReturn, TypeVar
from weakref import WeakValueDictionary

import redis
from redis.exceptions import AskError, NoPermissionError, NoScriptError

from ..._rules.names import printable
from ..._runtime.forks import notice_fork, process_lock
from ..._runtime.log import logger
from ..._runtime.workers import Workers
from ..shared.backend import Backend, Outage, ReadOnly, Unusable, damaged
from .backend import ServerBackend
from .cluster import Cluster, is_node
from .nodes import (
    FAILURES,
    GARBLED,
    Address,
    Connection,
    Connector,
    Node,
    NotSent,
    exchange,
    request,
    scan,
)
from .scripts import HEADS, PAGES, Script, Words, root_of
from .sentinel import LAG_SECONDS, Report, Sentinels, failing_over
from .urls import SENTINEL, Url, read_url

T = TypeVar("T")

TIMEOUT_SECONDS = 1.0
_FIRST_KEY: Final = 3  # in a command, after its name, the script and the count of keys
_LOGIN: Final = ("username", "password")
_MOST_CALLERS: Final = 256
_MOST_QUOTED: Final = 300  # characters of a server's or redis-py's message
_FULL_POOL: Final = ("Too many connections", "No connection available")  # redis-py's words
_MAY_NOT_WRITE: Final = "READONLY|ACL failure in script|user executing the script"
_warned_of: set[Hashable] = set()


def _name(settings: dict[str, Any], address: str | None = None) -> str:
    host, db = str(settings.get("host", "localhost")).lower(), int(settings.get("db") or 0)
    if settings.get("path"):
        return f"unix://{settings['path']}?db={db}"
    address = address or f"{host}:{settings.get('port', 6379)}"
    return f"redis://{address}/{db}"


def _sentinel_name(sentinels: Iterable[Address], service: str, settings: dict[str, Any]) -> str:
    hosts = ",".join(sorted(f"{host}:{port}" for host, port in sentinels))
    return SENTINEL + _name(settings, f"{hosts}/{service}").removeprefix("redis")


def _lone_node() -> Unusable:
    return Unusable("is a node of a cluster; give its URL, or a redis.RedisCluster, as the store")


class Server(ABC):
    def __init__(self, name: str, *logins: dict[str, Any]) -> None:
        self.name = name
        self.identity: Hashable = re.sub(r"(?<=[/,])localhost:", "127.0.0.1:", name)
        passwords = (login.get("password") or "" for login in logins)
        texts = {p.decode(errors="replace") if isinstance(p, bytes) else p for p in passwords}
        self._passwords = sorted(texts - {""}, key=len, reverse=True)

    @abstractmethod
    def _command(self, start: Words, rest: Words, extra: float) -> Any:
        """The raw reply. `extra` is the seconds that the command may take beyond the usual."""

    @abstractmethod
    def _scan(self, pattern: str) -> list[Any]: ...

    @abstractmethod
    def hang_up(self) -> None:
        """A reply made no sense, so the next on its connection may answer another request."""

    def run(self, code: Script, keys: Words, values: Words, extra: float = 0) -> Any:
        try:
            try:
                return self._evaluate(b"", code, keys, values, extra)
            except NoPermissionError:  # EVAL counts as a write to each key, whatever it does
                if code is not PAGES:
                    raise
                return self._evaluate(b"_RO", code, keys, values, extra)
        except FAILURES as error:
            raise self._failure(error) from None

    def _evaluate(self, kind: bytes, code: Script, keys: Words, values: Words, extra: float) -> Any:
        try:
            return self._command((b"EVALSHA" + kind, code.sha, *keys), values, extra)
        except NoScriptError:  # EVAL also caches it, and on the very node that lacks it
            return self._command((b"EVAL" + kind, code.source, *keys), values, extra)

    def backend(self, root: str, create: bool) -> Backend:
        return ServerBackend(self, root, create)

    def in_use(self) -> None:
        return None  # an idle connection does no harm

    def roots(self) -> list[str]:
        try:
            found = self._scan(HEADS)
            names = {key if isinstance(key, str) else key.decode(errors="replace") for key in found}
        except FAILURES as error:
            raise self._failure(error) from None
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
        if isinstance(error, NotSent):
            return self._failure(error.cause, sent=False)
        if isinstance(error, GARBLED):
            self.hang_up()
            return Outage("gave a reply that makes no sense; check that it is Redis", sent=sent)
        # A server that does not know a command repeats the start of it, which may be the login.
        text = said = re.sub(r"(?s)( script: [0-9a-f]{40}|, with args beginning).*", "", str(error))
        for password in self._passwords:
            text = text.replace(password, "…")
        text = text[:_MOST_QUOTED].rstrip(".")
        if isinstance(error, redis.AuthenticationError):
            return Outage("refused the user name or password", sent=False)
        if not isinstance(error, redis.ResponseError):
            return Outage(f"cannot be reached ({text or type(error).__name__})", sent=sent)
        if "WRONGTYPE" in said:
            return Unusable("has other data under earmark's keys; use another store or name")
        if re.search(r"user_script:\d+: ", said):
            return damaged("a record cannot be read")
        if isinstance(error, AskError):
            return _lone_node()
        forbidden = isinstance(error, redis.ReadOnlyError | NoPermissionError)
        if forbidden or re.search(_MAY_NOT_WRITE, said):
            return ReadOnly(f"answered with an error ({text})")
        return Outage(f"answered with an error ({text})", sent=sent)


class _ByUrl(Server):
    """A lone server, or a cluster by way of one of its nodes."""

    def __init__(self, text: str, url: Url) -> None:
        self._text, timeout = text, TIMEOUT_SECONDS
        self._cluster = Cluster(url.addresses[0], lambda at: url.connector(at).within(timeout))
        settings = url.connector(url.addresses[0]).settings
        super().__init__(_name(settings), settings)

    def __reduce__(self) -> tuple[object, ...]:
        return server_for, (self._text,)

    def _command(self, start: Words, rest: Words, extra: float) -> Any:
        return self._cluster.send(start[_FIRST_KEY], request(start, rest), extra)

    def _scan(self, pattern: str) -> list[Any]:
        return self._cluster.scan(pattern)

    def hang_up(self) -> None:
        self._cluster.hang_up()


def _to_sentinel(connector: Connector, address: Address) -> Connector:
    """Several are asked within one step, so each gets a part of the time."""
    own = {"socket_timeout", "socket_connect_timeout", "retry"}
    settings = {name: value for name, value in connector.settings.items() if name not in own}
    brief = Connector(connector.kind, settings).within(TIMEOUT_SECONDS / 3)
    return brief.having(host=address[0], port=address[1])


class _BySentinelUrl(Server):
    def __init__(self, text: str, url: Url, service: str) -> None:
        self._text, self._url, self._timeout = text, url, TIMEOUT_SECONDS
        self._nodes: dict[Address, Node] = {}
        settings = url.connector(url.addresses[0]).settings
        login = {name: value for name, value in settings.items() if name in _LOGIN}
        plain = Connector(redis.Connection, url.sentinel_login)
        known = {address: _to_sentinel(plain, address) for address in url.addresses}
        self._sentinels = Sentinels(service, known, None if url.sentinel_login else login)
        super().__init__(_sentinel_name(known, service, settings), login, url.sentinel_login)

    def __reduce__(self) -> tuple[object, ...]:
        return server_for, (self._text,)

    def _on_primary(self, work: Callable[..., T], *given: object) -> T:
        def confirmed(connection: Connection) -> T:
            result = work(connection, *given)
            self._sentinels.confirm(connection, report)
            return result

        try:
            report = self._sentinels.report()
            if (node := self._nodes.get(report.primary)) is None:
                node = Node(self._url.connector(report.primary).within(self._timeout))
                self._nodes = {report.primary: node}
            return node.use(confirmed)
        except Exception:
            self._sentinels.doubt()
            raise

    def _command(self, start: Words, rest: Words, extra: float) -> Any:
        return self._on_primary(exchange, request(start, rest), extra)

    def _scan(self, pattern: str) -> list[Any]:
        return self._on_primary(scan, pattern)

    def hang_up(self) -> None:
        self._nodes = {}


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

    def __init__(self, client: Any, name: str | None = None) -> None:
        self._client = client
        if isinstance(client, redis.RedisCluster):
            settings = self._client.get_connection_kwargs()
            name = _name(settings, min(node.name for node in self._client.get_nodes()))
            connections = settings.get("max_connections")
        elif isinstance(client, redis.Redis):
            pool = client.connection_pool
            settings, connections = pool.connection_kwargs, pool.max_connections
        else:
            raise TypeError(
                "store must be a redis.Redis, a redis.RedisCluster or a Sentinel's master_for(); "
                "give async code the plain client too, and it will be called from a thread"
            )
        super().__init__(name or _name(settings), settings)
        # Its own threads, so that a hung server holds up no other. Steps queue for them in order.
        self._callers = Workers(min(connections or _MOST_CALLERS, _MOST_CALLERS))

    def __reduce__(self) -> NoReturn:
        raise TypeError("a BudgetTracker on a Redis client cannot be pickled; give store= a URL")

    def _within(self, seconds: float, work: Callable[[], T], more: Sequence[float] = ()) -> T:
        """`work` may add to `more` the further seconds that it needs."""
        job = self._callers.submit(partial(_when_free, work, time.monotonic() + seconds))
        for wait in chain([seconds], more):
            with suppress(TimeoutError):
                job.exception(wait)
                break
        else:
            raise Outage(f"gave no answer within {seconds:g} s", sent=not job.cancel())
        return job.result()

    def _command(self, start: Words, rest: Words, extra: float) -> Any:
        return self._within(
            TIMEOUT_SECONDS + extra,
            lambda: self._client.execute_command(
                start[0].decode(), *start[1:], *rest, NEVER_DECODE=True
            ),
        )

    def _scan(self, pattern: str) -> list[Any]:
        def work() -> list[Any]:
            hello = partial(self._client.execute_command, "HELLO", NEVER_DECODE=True)
            if isinstance(self._client, redis.Redis) and is_node(hello):
                raise _lone_node()  # which has only some of the roots
            return list(self._client.scan_iter(match=pattern, count=1000))

        return self._within(60, work)

    def hang_up(self) -> None:
        return None  # its pool drops a connection that has something left to read


class _BySentinelClient(_ByClient):
    """A step and its confirmation need one connection, so that is borrowed from the pool."""

    def __init__(self, client: Any) -> None:
        self._pool = pool = client.connection_pool
        known = {}
        for sentinel in pool.sentinel_manager.sentinels:
            theirs = sentinel.connection_pool
            address = (theirs.connection_kwargs.get("host"), theirs.connection_kwargs.get("port"))
            connector = Connector(theirs.connection_class, theirs.connection_kwargs)
            known[address] = _to_sentinel(connector, address)
        self._sentinels = Sentinels(pool.service_name, known)
        self._warned = False
        super().__init__(client, _sentinel_name(known, pool.service_name, pool.connection_kwargs))

    def _command(self, start: Words, rest: Words, extra: float) -> Any:
        if not self._pool.is_master:  # a `slave_for` client, which can only read
            return super()._command(start, rest, extra)
        try:
            report = self._sentinels.report()
        except NotSent:  # as when their ACL allows only what redis-py itself asks
            reply = super()._command(start, rest, extra)
            if not self._warned:
                self._warned = True
                logger.warning(
                    "the Sentinels of %s cannot be asked about failovers, so one may lose spend",
                    printable(self.name),
                )
            return reply
        try:
            more: list[float] = []
            work = partial(self._confirmed, report, request(start, rest), extra, more)
            return self._within(TIMEOUT_SECONDS + extra, work, more)
        except Exception:
            self._sentinels.doubt()
            raise

    def _confirmed(self, report: Report, command: bytes, extra: float, more: list[float]) -> Any:
        connection = self._pool.get_connection()
        try:
            # redis-py asks for the primary only when it connects, and then asks one Sentinel.
            if (connection.host, connection.port) in report.others:
                connection.disconnect()
                connection.connect()
                if (connection.host, connection.port) in report.others:
                    raise failing_over(sent=False)
            reply = exchange(connection, command, extra)
            more.append(LAG_SECONDS + TIMEOUT_SECONDS)
            self._sentinels.confirm(connection, report)
            return reply
        except BaseException as error:
            if not isinstance(error, NoScriptError):
                connection.disconnect()
            raise
        finally:
            self._pool.release(connection)


_servers: WeakValueDictionary[object, Server] = WeakValueDictionary()


def server_for(store: object) -> Server:
    """One for each URL, and one for all the clients of a pool, which it keeps alive."""
    key = store if isinstance(store, str) else id(getattr(store, "connection_pool", store))
    if (server := _servers.get(key)) is None:
        notice_fork()
        with process_lock():
            server = _servers.get(key) or _servers.setdefault(key, _new_server(store))
    return server


def _new_server(store: object) -> Server:
    if isinstance(store, str):
        url = read_url(store)
        return (
            _ByUrl(store, url) if url.service is None else _BySentinelUrl(store, url, url.service)
        )
    if isinstance(getattr(store, "connection_pool", None), redis.SentinelConnectionPool):
        return _BySentinelClient(store)
    return _ByClient(store)
