"""Reaching a server through the user's own client, within a time limit."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain
from typing import Any, Final, NoReturn, TypeVar

import redis
from redis.exceptions import NoScriptError

from ..._rules.names import printable
from ..._runtime.log import logger
from ..._runtime.workers import Workers
from ..shared.backend import Outage
from . import nodes
from .cluster import is_node
from .nodes import Connector, NotSent, exchange, request
from .scripts import Words
from .sentinel import LAG_SECONDS, Report, Sentinels, failing_over
from .servers import Server, lone_node, name_of, sentinel_name, to_sentinel

T = TypeVar("T")

_MOST_CALLERS: Final = 256
_FULL_POOL: Final = ("Too many connections", "No connection available")  # redis-py's words


def _when_free(work: Callable[[], T], deadline: float) -> T:
    """Wait for a connection: the user's own commands may have them all, which is no outage."""
    while True:
        try:
            return work()
        except redis.ConnectionError as error:
            if not str(error).startswith(_FULL_POOL) or time.monotonic() >= deadline:
                raise
        time.sleep(0.002)


class ByClient(Server):
    """The user's client may wait and retry for ever, so it is called from another thread."""

    def __init__(self, client: Any, name: str | None = None) -> None:
        self._client = client
        if isinstance(client, redis.RedisCluster):
            settings = self._client.get_connection_kwargs()
            name = name_of(settings, min(node.name for node in self._client.get_nodes()))
            connections = settings.get("max_connections")
        elif isinstance(client, redis.Redis):
            pool = client.connection_pool
            settings, connections = pool.connection_kwargs, pool.max_connections
        else:
            raise TypeError(
                "store must be a redis.Redis, a redis.RedisCluster or a Sentinel's master_for(); "
                "give async code the plain client too, and it will be called from a thread"
            )
        super().__init__(name or name_of(settings), settings)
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
            nodes.TIMEOUT_SECONDS + extra,
            lambda: self._client.execute_command(
                start[0].decode(), *start[1:], *rest, NEVER_DECODE=True
            ),
        )

    def _scan(self, pattern: str) -> list[Any]:
        def work() -> list[Any]:
            hello = partial(self._client.execute_command, "HELLO", NEVER_DECODE=True)
            if isinstance(self._client, redis.Redis) and is_node(hello):
                raise lone_node()  # which has only some of the roots
            return list(self._client.scan_iter(match=pattern, count=1000))

        return self._within(60, work)

    def hang_up(self) -> None:
        return None  # its pool drops a connection that has something left to read


class BySentinelClient(ByClient):
    """A step and its confirmation need one connection, so that is borrowed from the pool."""

    def __init__(self, client: Any) -> None:
        self._pool = pool = client.connection_pool
        known = {}
        for sentinel in pool.sentinel_manager.sentinels:
            theirs = sentinel.connection_pool
            address = (theirs.connection_kwargs.get("host"), theirs.connection_kwargs.get("port"))
            connector = Connector(theirs.connection_class, theirs.connection_kwargs)
            known[address] = to_sentinel(connector, address)
        self._sentinels = Sentinels(pool.service_name, known)
        self._warned = False
        super().__init__(client, sentinel_name(known, pool.service_name, pool.connection_kwargs))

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
            return self._within(nodes.TIMEOUT_SECONDS + extra, work, more)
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
            more.append(LAG_SECONDS + nodes.TIMEOUT_SECONDS)
            self._sentinels.confirm(connection, report)
            return reply
        except BaseException as error:
            if not isinstance(error, NoScriptError):
                connection.disconnect()
            raise
        finally:
            self._pool.release(connection)
