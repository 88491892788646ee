"""Getting a script run on a server, however that is reached, and saying why it failed."""

import re
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable
from typing import Any, Final

import redis
from redis.exceptions import AskError, NoPermissionError, NoScriptError

from ..._rules.names import printable
from ..._runtime.log import logger
from ..shared.backend import Backend, Outage, ReadOnly, Unusable, damaged
from . import nodes
from .backend import ServerBackend
from .nodes import FAILURES, GARBLED, Address, Connector, NotSent
from .scripts import HEADS, PAGES, Script, Words, root_of
from .urls import SENTINEL

_MOST_QUOTED: Final = 300  # characters of a server's or redis-py's message
_MAY_NOT_WRITE: Final = "READONLY|ACL failure in script|user executing the script"
_warned_of: set[Hashable] = set()


def name_of(settings: dict[str, Any], address: str | None = None) -> str:
    host, db = str(settings.get("host", "localhost")).lower(), int(settings.get("db") or 0)
    if settings.get("path"):
        return f"unix://{settings['path']}?db={db}"
    address = address or f"{host}:{settings.get('port', 6379)}"
    return f"redis://{address}/{db}"


def sentinel_name(sentinels: Iterable[Address], service: str, settings: dict[str, Any]) -> str:
    hosts = ",".join(sorted(f"{host}:{port}" for host, port in sentinels))
    return SENTINEL + name_of(settings, f"{hosts}/{service}").removeprefix("redis")


def lone_node() -> Unusable:
    return Unusable("is a node of a cluster; give its URL, or a redis.RedisCluster, as the store")


def to_sentinel(connector: Connector, address: Address) -> Connector:
    """Several are asked within one step, so each gets a part of the time."""
    own = {"socket_timeout", "socket_connect_timeout", "retry"}
    settings = {name: value for name, value in connector.settings.items() if name not in own}
    brief = Connector(connector.kind, settings).within(nodes.TIMEOUT_SECONDS / 3)
    return brief.having(host=address[0], port=address[1])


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
            return lone_node()
        forbidden = isinstance(error, redis.ReadOnlyError | NoPermissionError)
        if forbidden or re.search(_MAY_NOT_WRITE, said):
            return ReadOnly(f"answered with an error ({text})")
        return Outage(f"answered with an error ({text})", sent=sent)
