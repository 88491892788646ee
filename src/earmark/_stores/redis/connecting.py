"""The server that `store=` stands for. One given by URL is reached on connections of our own."""

from collections.abc import Callable
from typing import Any, Final, TypeVar
from weakref import WeakValueDictionary

import redis

from ..._runtime.forks import notice_fork, process_lock
from . import nodes
from .by_client import ByClient, BySentinelClient
from .cluster import Cluster
from .nodes import Address, Connection, Connector, Node, exchange, request, scan
from .scripts import Words
from .sentinel import Sentinels
from .servers import Server, name_of, sentinel_name, to_sentinel
from .urls import Url, read_url

T = TypeVar("T")

_FIRST_KEY: Final = 3  # in a command, after its name, the script and the count of keys
_LOGIN: Final = ("username", "password")


class _WithUrl(Server):
    _text: str

    def __reduce__(self) -> tuple[object, ...]:
        return server_for, (self._text,)


class _ByUrl(_WithUrl):
    """A lone server, or a cluster by way of one of its nodes."""

    def __init__(self, text: str, url: Url) -> None:
        self._text, timeout = text, nodes.TIMEOUT_SECONDS
        self._cluster = Cluster(url.addresses[0], lambda at: url.connector(at).within(timeout))
        settings = url.connector(url.addresses[0]).settings
        super().__init__(name_of(settings), settings)

    def _command(self, start: Words, rest: Words, extra: float) -> Any:
        return self._cluster.send(start[_FIRST_KEY], request(start, rest), extra)

    def _scan(self, pattern: str) -> list[Any]:
        return self._cluster.scan(pattern)

    def hang_up(self) -> None:
        self._cluster.hang_up()


class _BySentinelUrl(_WithUrl):
    def __init__(self, text: str, url: Url, service: str) -> None:
        self._text, self._url, self._timeout = text, url, nodes.TIMEOUT_SECONDS
        self._nodes: dict[Address, Node] = {}
        settings = url.connector(url.addresses[0]).settings
        login = {name: value for name, value in settings.items() if name in _LOGIN}
        plain = Connector(redis.Connection, url.sentinel_login)
        known = {address: to_sentinel(plain, address) for address in url.addresses}
        self._sentinels = Sentinels(service, known, None if url.sentinel_login else login)
        super().__init__(sentinel_name(known, service, settings), login, url.sentinel_login)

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
        return BySentinelClient(store)
    return ByClient(store)
