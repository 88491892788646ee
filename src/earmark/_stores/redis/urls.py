"""A Redis URL, checked. A message quotes no part of one that could be a piece of a password."""

import math
import re
from typing import Any, Final, NamedTuple
from urllib.parse import parse_qsl, unquote, urlencode

import redis

from ..._rules.names import printable
from .nodes import Address, Connector

SENTINEL: Final = "redis+sentinel"
_AS_REDIS_PY_SAYS: Final = {"valkey": "redis", "valkeys": "rediss", SENTINEL: "redis"}
_FORMS: Final = {
    "unix": "unix:///path/to/redis.sock?db=0",
    SENTINEL: "redis+sentinel://user:password@host:26379,host:26379/service",
}
_PARTS: Final = re.compile(r"(?:([^/?#]*)@)?([^/?#]*)([^?#]*)(?:\?([^#]*))?(#.*)?", re.S)
_HOST: Final = re.compile(r"(?:\[([0-9a-fA-F:.]+(?:%[\w.%-]+)?)\]|([^\s:,\[\]]*))(?::(.*))?", re.S)


class _Mistake(Exception):
    """What is wrong with a URL, and the piece of it at fault."""


class Url(NamedTuple):
    scheme: str  # one of redis-py's
    login: str
    addresses: list[Address]  # of the server, or of its Sentinels
    path: str
    options: dict[str, str]
    service: str | None
    sentinel_login: dict[str, str]

    def __repr__(self) -> str:
        return "<Url>"

    def connector(self, address: Address) -> Connector:
        host, port = address
        place = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
        start = f"{self.scheme}://{self.login}@{'' if self.scheme == 'unix' else place}"
        pool = redis.ConnectionPool.from_url(f"{start}{self.path}?{urlencode(self.options)}")
        return Connector(pool.connection_class, pool.connection_kwargs)


def read_url(text: str) -> Url:
    """Raises `ValueError`, which names what is wrong."""
    scheme, _, rest = text.strip().partition("://")
    scheme = scheme.lower()
    try:
        url = _read(scheme, rest)
        _check_options(url)
        return url
    except _Mistake as mistake:
        what, *piece = mistake.args
    if piece and "password=" not in rest:  # where a stray "&" makes an option of its end
        what += f' ("{printable(piece[0][:60])}")'
    form = _FORMS.get(scheme, f"{scheme}://user:password@host:6379/0")
    raise ValueError(f'the store URL {what}; it must be such as "{form}"')


def _read(scheme: str, rest: str) -> Url:
    parts = _PARTS.fullmatch(rest)
    assert parts is not None  # every piece is optional
    login, hosts, path, query, fragment = parts.groups("")
    if fragment or "@" in query or ("@" in path and (scheme != "unix" or hosts)):
        raise _Mistake('has a stray "/", "?", "#" or "@", which a password must percent-encode')
    if "password=" in hosts + path:  # which messages would show
        raise _Mistake('has options without a "?" before them')
    options = dict(reversed(parse_qsl(query)))  # the first of each stands, as in redis-py
    service, sentinel_login = None, {}
    if scheme == "unix":
        if hosts or not path.strip("/"):
            raise _Mistake("needs the socket's absolute path, after three slashes")
        return Url(scheme, login, [("", 0)], path, options, None, {})
    if scheme == SENTINEL:
        addresses = [_address(host, 26379, "") for host in hosts.split(",")]
        service, _, path = path[1:].partition("/")
        if not service:
            raise _Mistake("names no service, which is the Sentinels' name for the primary")
        service, path = unquote(service), f"/{path}"
        for name in ("username", "password"):
            if f"sentinel_{name}" in options:
                sentinel_login[name] = options.pop(f"sentinel_{name}")
    elif "," in hosts:
        raise _Mistake(f"has several hosts, but only {SENTINEL}:// takes more than one")
    else:
        addresses = [_address(hosts, 6379, "localhost")]
    if not re.fullmatch(r"/?[0-9]*", path):
        raise _Mistake("has a database that is not a number", path[1:])
    scheme = _AS_REDIS_PY_SAYS.get(scheme, scheme)
    return Url(scheme, login, addresses, path, options, service, sentinel_login)


def _address(text: str, port: int, host: str) -> Address:
    if (parts := _HOST.fullmatch(text)) is None or not (host := parts[1] or parts[2] or host):
        raise _Mistake("has a host that is missing or cannot be read")
    if parts[3]:  # never quoted: with the "@host" left out, this is the password
        if not re.fullmatch("[0-9]{1,5}", parts[3]) or not 0 < int(parts[3]) < 65536:
            raise _Mistake("has a port that is not a number from 1 to 65535")
        port = int(parts[3])
    return host, port


def _check_options(url: Url) -> None:
    if _works(url):
        return
    if not _works(url._replace(options={})):
        raise _Mistake("has a host, user or password with a character that must be percent-encoded")
    for name, value in url.options.items():
        if not _works(url._replace(options={name: value})):
            raise _Mistake("has an option that redis-py does not take, or not with its value", name)
    raise _Mistake("has options that cannot go together")


def _works(url: Url) -> bool:
    try:
        connector = url.connector(url.addresses[0])
        settings: dict[str, Any] = connector.settings
        connector.kind(**settings)  # which does not connect
    except (ValueError, TypeError, AttributeError, redis.RedisError):
        return False  # their messages can quote the password
    waits = (settings.get(name, 1) for name in ("socket_timeout", "socket_connect_timeout"))
    return settings.get("db", 0) >= 0 and all(0 < wait < math.inf for wait in waits)
