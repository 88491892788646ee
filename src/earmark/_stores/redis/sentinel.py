"""Making sure that a step ran on the primary that Sentinel is going to keep.

In a planned failover the old primary takes writes for ten seconds after its replica is promoted,
and then drops them. So a reply counts only if every replica that could be promoted has the step
too, or else if no Sentinel, asked afterwards, has begun a failover. Anything else is an outage,
and the step is sent again to the new primary.
"""

import time
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, Final, NamedTuple

import redis

from ..shared.backend import Outage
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
)

LAG_SECONDS: Final = 1.2  # a replica that has just synchronised can be a second behind
_FRESH_SECONDS: Final = 1  # how long the Sentinels' word is trusted, while replicas keep up
_SILENT_SECONDS: Final = 30  # how long a Sentinel that timed out is left alone
_WAIT_MILLISECONDS: Final = 100
_QUESTIONS: Final = (b"MASTER", b"GET-MASTER-ADDR-BY-NAME", b"REPLICAS", b"SENTINELS")


class Report(NamedTuple):
    """What one Sentinel says."""

    epoch: int  # rises with each promotion
    moving: bool  # a failover has begun, and `primary` is still the old one
    primary: Address
    others: frozenset[Address]  # servers that are not the primary
    replicas: int  # how many must have a step; none if their word would not settle it
    sentinels: list[Address]


class Sentinels:
    def __init__(
        self,
        service: str,
        known: dict[Address, Connector],
        fallback_login: dict[str, Any] | None = None,
    ) -> None:
        self._service, self._fallback_login = service.encode(), fallback_login
        self._given = list(known)
        self._peers: list[Address] = []
        self._nodes = {address: Node(connector) for address, connector in known.items()}
        self._silent_until: dict[Address, float] = {}
        self._report: Report | None = None
        self._answered = False  # whether any did, when they were last asked
        self._fresh_until = 0.0
        self._next_try: float | None = None  # set while a replica lags

    def report(self) -> Report:
        """Their latest word. While none answers, the last one stands. Raises in a failover."""
        report = self._report
        if report is None or report.moving or time.monotonic() >= self._fresh_until:
            try:
                report = self._ask_all()
            except NotSent:
                if report is None:
                    raise
        if report.moving:
            raise failing_over(sent=False)
        return report

    def doubt(self) -> None:
        """The primary has failed, so there may be another."""
        self._fresh_until = 0.0
        if not self._answered:
            self._silent_until = {}

    def confirm(self, connection: Connection, before: Report) -> None:
        """Raise unless what `connection` has just done will outlast a planned failover.

        Replicas that stay behind for longer than `LAG_SECONDS` are not waited for, but are tried
        now and then until they have caught up.
        """
        started, next_try = time.monotonic(), self._next_try
        waits = before.replicas and (next_try is None or started >= next_try)
        while True:
            if waits and _have_it(connection, before.replicas):
                self._next_try = None
                return
            try:
                after = self._ask_all()
            except NotSent:
                if before.replicas:
                    raise Outage("cannot confirm a step, with a replica or with Sentinel") from None
                return
            if after.moving or after.primary != before.primary:
                raise failing_over(sent=True)
            if not waits or after.replicas < before.replicas:
                return
            if next_try is not None or time.monotonic() - started > LAG_SECONDS:
                self._next_try = time.monotonic() + _FRESH_SECONDS
                return

    def _ask_all(self) -> Report:
        """Only the Sentinel that leads a failover knows of it at first, so each one is asked."""
        now, reports = time.monotonic(), []
        failure: Exception = redis.TimeoutError("no Sentinel answers")
        addresses = self._given + self._peers
        for address in addresses:  # which grows as they name each other
            if self._silent_until.get(address, 0) > now:
                continue
            try:
                reports.append(self._ask(address))
            except FAILURES as error:
                failure = error.cause if isinstance(error, NotSent) else error
                if isinstance(failure, redis.TimeoutError):
                    self._silent_until[address] = now + _SILENT_SECONDS
            else:
                addresses += [other for other in reports[-1].sentinels if other not in addresses]
        self._fresh_until = time.monotonic() + _FRESH_SECONDS
        self._answered = bool(reports)
        if not reports:
            raise NotSent(failure)
        self._peers = list({at for each in reports for at in each.sentinels} - set(self._given))
        self._report = latest = max(reports, key=lambda r: (r.epoch, r.moving, r.replicas))
        return latest

    def _ask(self, address: Address) -> Report:
        if (node := self._nodes.get(address)) is None:
            like = self._nodes[self._given[0]].connector
            node = self._nodes[address] = Node(like.having(host=address[0], port=address[1]))
        try:
            return node.use(_question, self._service)
        except (NotSent, redis.AuthenticationError) as error:
            refused = isinstance(getattr(error, "cause", error), redis.AuthenticationError)
            if not refused or not self._fallback_login:
                raise
        node.connector = node.connector.having(**self._fallback_login)
        return node.use(_question, self._service)


def failing_over(sent: bool) -> Outage:
    return Outage("is failing over to another primary", sent=sent)


def _have_it(connection: Connection, replicas: int) -> bool:
    wait = request((b"WAIT", b"%d" % replicas, b"%d" % _WAIT_MILLISECONDS))
    with suppress(redis.ResponseError):  # as for a user who may not send it
        return bool(exchange(connection, wait, 3 * _WAIT_MILLISECONDS / 1000) >= replicas)
    return False


def _question(connection: Connection, service: bytes) -> Report:
    questions = [request((b"SENTINEL", question, service)) for question in _QUESTIONS]
    connection.send_packed_command([b"".join(questions)])
    state, (host, port), replicas, sentinels = (
        connection.read_response(disable_decoding=True) for _ in questions
    )
    state, replicas = fields(state), [fields(replica) for replica in replicas]
    primary, busy = (host.decode(), int(port)), b"failover_in_progress" in state[b"flags"]
    eligible = [replica for replica in replicas if replica[b"flags"] == b"slave"]
    linked = not busy and all(replica[b"master-link-status"] == b"ok" for replica in eligible)
    return Report(
        int(state[b"config-epoch"]),
        busy and [primary] == _addresses([state]),
        primary,
        frozenset(_addresses([state, *replicas])) - {primary},
        len(eligible) if linked else 0,
        _addresses(map(fields, sentinels)),
    )


def _addresses(servers: Iterable[dict[bytes, Any]]) -> list[Address]:
    return [(server[b"ip"].decode(), int(server[b"port"])) for server in servers]
