"""The Lua scripts, the keys that they are given, and what runs them."""

import hashlib
from importlib.resources import files
from typing import Any, Final, NamedTuple, Protocol, TypeAlias
from urllib.parse import quote, unquote

from .linking import link

Words: TypeAlias = tuple[bytes, ...]

_KEYS: Final = (
    *("head", "scopes", "buckets", "holds", "leases", "keys", "timers"),
    *("settled", "lasting", "replies", "history", "totals", "totals-index", "ranks"),
)


class Script(NamedTuple):
    source: bytes
    sha: bytes


def _joined(*parts: str) -> Script:
    folder = files(__package__)
    texts = [folder.joinpath(f"{part}.lua").read_text("utf-8") for part in parts]
    source = link("\n".join(texts), _KEYS).encode()
    return Script(source, hashlib.sha1(source, usedforsecurity=False).hexdigest().encode())


STEP: Final = _joined(
    *("prelude", "meters", "jumps", "formats", "scopes", "restoring", "ranks"),
    *("storage", "ledger", "steps"),
)
PAGES: Final = _joined("prelude", "pages")

HEADS: Final = "earmark:{*}:head"


def keys_of(root: str) -> Words:
    """Their count, and the keys. Quoting keeps a name's braces out of the tag that they share."""
    keys = [f"earmark:{{{quote(root, safe='')}}}:{name}" for name in _KEYS]
    return tuple(word.encode() for word in (str(len(keys)), *keys))


def root_of(head: str) -> str:
    return unquote(head.removeprefix("earmark:{").removesuffix("}:head"))


class Runner(Protocol):
    def run(self, code: Script, keys: Words, values: Words, extra: float = 0) -> Any: ...

    def hang_up(self) -> None: ...

    def check_eviction(self, policy: str) -> None: ...
