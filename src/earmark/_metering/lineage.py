"""Which earlier request a request extends, and how large the provider found that one.

Only hashes and counts are kept. A request is hashed from `marshal`'s second format, which is many
times quicker to write than JSON, and which depends on nothing but the values.
"""

import marshal
from collections.abc import Hashable, Sequence
from typing import Any, Final, NamedTuple

from .apis import Bill, Reply, Request
from .pricing.bounds import Known
from .pricing.json import part
from .recent import Recent

_REQUESTS_KEPT: Final = 5000
_MOST_TRIES: Final = 256
_CACHE_MARKERS: Final = frozenset({"cache_control", "cachePoint", "prompt_cache_breakpoint"})
_LARGEST_MARKER: Final = 128  # bytes; anything larger under such a name is the user's own data


class _Answered(NamedTuple):
    input: int
    output: int
    items: tuple[int, ...]
    parent: Hashable

    def covering(self, messages: int) -> Known:
        return Known(messages, self.input, self.output, self.items)


_answered: Recent[_Answered] = Recent(_REQUESTS_KEPT)
_kept: Recent[int] = Recent(_REQUESTS_KEPT)  # the last size seen of what a provider keeps
# Only a prefix with the length and the last message of a remembered request is worth hashing.
_lengths: Recent[int] = Recent(_REQUESTS_KEPT)  # for each setup, a bit for each length
_endings: Recent[bool] = Recent(_REQUESTS_KEPT)


class Lineage:
    """One request's place among those that this process has seen answered by `server`.

    key       names this request; `None` if it cannot be extended by adding messages
    parent    names the longest earlier request that it extends, or the reply that it continues
    known     the size of that one, or of this very request if it was answered before
    kept      failing that, the size that the context which it continues was last seen to have
    """

    __slots__ = ("_count", "_ending", "_origin", "_setup", "kept", "key", "known", "parent")

    def __init__(self, request: Request, server: str) -> None:
        self._origin = (server, request.model)  # another model counts tokens in another way
        self.key: Hashable = None
        self.parent: Hashable = None
        self.known: Known | None = None
        self.kept = 0
        if request.continues is not None:
            self.parent = self.named(request.continues)
            if size := _answered.get(self.parent):
                self.known = size.covering(0)
            else:
                self.kept = _kept.get((server, hash(request.continues))) or 0
        elif request.messages:
            try:
                self._trace(request)
            except (ValueError, RecursionError):  # nested too deeply, so it is held by its bytes
                self.key = self.parent = self.known = None

    def named(self, id: str) -> Hashable:
        """The key of a reply or a conversation that the provider keeps."""
        return self._origin, hash(id)

    def _trace(self, request: Request) -> None:
        self._setup = hash((self._origin, _comparable(sorted(request.setup.items()))[1]))
        messages, whole = _comparable(request.messages)
        self._count = count = len(messages)
        self._ending = hash((self._setup, count, _bytes(messages[-1])))
        self.key = self._ending, hash(whole)
        if same := _answered.get(self.key):
            self.parent, self.known = same.parent, same.covering(count)
            return
        counts = _lengths.get(self._setup) or 0
        for _ in range(_MOST_TRIES):
            count = (counts & (1 << count) - 1).bit_length() - 1  # the next lower one
            if count < 0:
                return
            ending = hash((self._setup, count, _bytes(messages[count - 1])))
            if _endings.get(ending):
                key = ending, hash(_bytes(messages[:count]))
                if earlier := _answered.get(key):
                    self.parent, self.known = key, earlier.covering(count)
                    return

    def remember(self, bill: Bill, reply: Reply, unreported: int = 0) -> None:
        """`unreported` is how much more the same messages may count for in a later request."""
        if unreported and self.key is not None and (same := _answered.get(self.key)):
            unreported = max(0, same.input - bill.input)  # or it would grow with each repeat
        if bill.input:
            size = _Answered(bill.input + unreported, bill.output, reply.items, self.parent)
            if self.key is not None:
                _lengths.put(self._setup, (_lengths.get(self._setup) or 0) | 1 << self._count)
                _endings.put(self._ending, True)
                _answered.put(self.key, size)
            # Not a conversation's id: others can add to a conversation, but not to a reply.
            if reply.id is not None:
                _answered.put(self.named(reply.id), size)
                kept = reply.conversation or reply.id
                _kept.put((self._origin[0], hash(kept)), bill.input + bill.output)


def _bytes(value: Any) -> bytes:
    return marshal.dumps(value, 2)


def _comparable(items: Sequence[object]) -> tuple[list[object], bytes]:
    """`items`, and their bytes, in a form that does not change when a cache marker moves."""
    found = _plain(items)
    data = _bytes(found)
    if b"cache" in data and any(marker.encode() in data for marker in _CACHE_MARKERS):
        found = _plain([_unmarked(item) for item in items])
        data = _bytes(found)
    return found, data


def _plain(items: Sequence[object]) -> list[object]:
    """To carry a marker, a message's or a setting's text must become a list of one block."""
    found = list(items)
    for place, item in enumerate(found):
        if type(item) is dict:
            if type(content := item.get("content")) is list:
                found[place] = {**item, "content": _as_text(content)}
        elif type(item) is tuple:
            found[place] = item[0], _as_text(item[1])
    return found


def _as_text(blocks: object) -> object:
    block = part(blocks[0]) if type(blocks) is list and len(blocks) == 1 else {}
    plain = len(block) == 2 and block.get("type") in ("text", "input_text")
    return block.get("text", blocks) if plain else blocks


def _unmarked(value: object) -> object:
    if type(value) is dict:
        return {key: _unmarked(item) for key, item in value.items() if not _marks(key, item)}
    if type(value) is list:  # Bedrock's marker is a block of its own, which is left empty
        return [kept for item in value if (kept := _unmarked(item)) != {} or kept == item]
    if type(value) is tuple:
        return value[0], _unmarked(value[1])
    return value


def _marks(key: str, value: object) -> bool:
    return key in _CACHE_MARKERS and len(_bytes(value)) <= _LARGEST_MARKER
