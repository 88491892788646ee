"""From one server's address to the node that has a key. A lone server is a cluster of one."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from itertools import product
from typing import Any, Final

import redis
from redis.crc import REDIS_CLUSTER_HASH_SLOTS, key_slot
from redis.exceptions import AskError, MovedError

from .nodes import (
    FAILURES,
    Address,
    Connection,
    Connector,
    Node,
    NotSent,
    exchange,
    fields,
    request,
    scan,
)

_MOST_REDIRECTIONS: Final = 5
_PROBES_AT_ONCE: Final = 512


class Cluster:
    def __init__(self, entry: Address, connector: Callable[[Address], Connector]) -> None:
        self._connector = connector
        self._entry = entry  # where a key goes whose node is not known
        self._nodes = {entry: Node(connector(entry))}
        self._owners: dict[int, Address] = {}  # by slot

    def _node(self, address: Address) -> Node:
        nodes = self._nodes
        return nodes.get(address) or nodes.setdefault(address, Node(self._connector(address)))

    def hang_up(self) -> None:
        for node in list(self._nodes.values()):
            node.hang_up()

    def send(self, key: bytes, command: bytes, extra: float) -> Any:
        address, work = self._entry, exchange
        if self._owners:
            address = self._owners.get(key_slot(key), address)
        for _ in range(_MOST_REDIRECTIONS):
            try:
                return self._node(address).use(work, command, extra)
            except MovedError as moved:
                address = self._owners[key_slot(key)] = _target(moved, address)
                work = exchange
            except AskError as asked:  # the slot is on its way to that node
                address, work = _target(asked, address), _exchange_asking
            except (NotSent, redis.ConnectionError, redis.TimeoutError):
                self._avoid(address)
                raise
        raise redis.ConnectionError("its nodes disagree on which has the budget")

    def _avoid(self, failed: Address) -> None:
        """Ask another node next time, which will know who has taken this one's place."""
        self._owners = {slot: at for slot, at in self._owners.copy().items() if at != failed}
        if failed == self._entry:
            known = list(self._nodes)
            self._entry = known[(known.index(failed) + 1) % len(known)]

    def scan(self, pattern: str) -> list[bytes]:
        """The keys that match on every primary, or an error."""
        entry = self._entry
        try:
            primaries = self._node(entry).use(_primaries, entry)
        except FAILURES:
            self._avoid(entry)
            raise
        return [key for address in primaries for key in self._node(address).use(scan, pattern)]


def _target(redirection: AskError, asked: Address) -> Address:
    return redirection.host or asked[0], redirection.port


def _exchange_asking(connection: Connection, command: bytes, extra: float = 0) -> Any:
    exchange(connection, request((b"ASKING",)))
    return exchange(connection, command, extra)


def is_node(hello: Callable[[], object]) -> bool:
    """Whether a server is part of a cluster, by its answer to HELLO, which every user may send."""
    with suppress(redis.ResponseError):
        told = fields(hello())
        return told.get(b"mode") == b"cluster"
    return False


def _primaries(connection: Connection, asked: Address) -> set[Address]:
    if not is_node(lambda: exchange(connection, request((b"HELLO",)))):
        return {asked}
    with suppress(redis.ResponseError):
        ranges = exchange(connection, request((b"CLUSTER", b"SLOTS")))
        if sum(last - first + 1 for first, last, *_ in ranges) == REDIS_CLUSTER_HASH_SLOTS:
            return {((at[0] or b"").decode() or asked[0], at[1]) for _, _, at, *_ in ranges}
    # A user who may not ask for the map is still told where each key is, or that it is nowhere.
    found, probes = set(), _probes()
    for start in range(0, len(probes), _PROBES_AT_ONCE):
        batch = probes[start : start + _PROBES_AT_ONCE]
        connection.send_packed_command([b"".join(batch)])
        for _ in batch:
            try:
                connection.read_response()
                found.add(asked)
            except AskError as redirection:
                found.add(_target(redirection, asked))
    return found


@cache
def _probes() -> list[bytes]:
    """A harmless command for each slot."""
    keys = (b"earmark:{%c%c}" % tag for tag in product(range(256), repeat=2))
    by_slot = {key_slot(key): key for key in keys}
    return [request((b"EXISTS",), (key,)) for key in by_slot.values()]
