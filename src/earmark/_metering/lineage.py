"""Which earlier request a request extends, and how large the provider found that one.

Only hashes and counts are kept. A request is hashed from `marshal`'s second format, which is many
times quicker to write than JSON, and in which a list is its items one after another.
"""

import marshal
from collections.abc import Hashable, Sequence
from typing import Any, Final, NamedTuple

from .apis import Bill, Request
from .pricing.bounds import Known
from .pricing.json import part
from .recent import Recent

_REQUESTS_KEPT: Final = 5000
_MOST_NEW_MESSAGES: Final = 256
_LIST_HEADER: Final = 5  # bytes
_CACHE_MARKERS: Final = frozenset({"cache_control", "cachePoint", "prompt_cache_breakpoint"})
_LARGEST_MARKER: Final = 128  # bytes; anything larger under such a name is the user's own data


class _Answered(NamedTuple):
    input: int
    output: int
    parent: Hashable
    shared: int


_answered: Recent[_Answered] = Recent(_REQUESTS_KEPT)
# How each remembered request ended. Only a prefix that ends like one is worth hashing whole.
_endings: Recent[bool] = Recent(_REQUESTS_KEPT)


class Lineage:
    """One request's place among those that this process has seen answered by `server`.

    key       names this request; `None` if it cannot be extended by adding messages
    parent    names the longest earlier request that it extends, or the reply that it continues
    shared    how many of its messages that one had
    known     the size of that one, or of this very request if it was answered before
    """

    __slots__ = ("_ending", "_origin", "key", "known", "parent", "shared")

    def __init__(self, request: Request, server: str) -> None:
        self._origin = (server, request.model)  # another model counts tokens in another way
        self.key: Hashable = None
        self.parent: Hashable = None
        self.shared = 0
        self.known: Known | None = None
        if request.continues is not None:
            self.parent = self.named(request.continues)
            if size := _answered.get(self.parent):
                self.known = Known(0, size.input, size.output)
        elif request.messages:
            try:
                self._trace(request)
            except (ValueError, RecursionError):  # nested too deeply, so it is held by its bytes
                self.key = self.parent = self.known = None

    def named(self, id: str) -> Hashable:
        """The key of a reply or a conversation that the provider keeps."""
        return self._origin, hash(id)

    def _trace(self, request: Request) -> None:
        setup = hash((self._origin, _comparable(sorted(request.setup.items()))[1]))
        messages, whole = _comparable(request.messages)
        end = len(whole)
        for count in range(len(messages), max(0, len(messages) - _MOST_NEW_MESSAGES), -1):
            last = _bytes(messages[count - 1])
            ending = hash((setup, end, last))
            if count == len(messages):
                self._ending, self.key = ending, (ending, hash(whole[_LIST_HEADER:]))
                if size := _answered.get(self.key):
                    self.parent, self.shared = size.parent, size.shared
                    self.known = Known(count, size.input, size.output)
                    return
            elif _endings.get(ending):
                key = ending, hash(whole[_LIST_HEADER:end])
                if size := _answered.get(key):
                    self.parent, self.shared = key, count
                    self.known = Known(count, size.input, size.output)
                    return
            end -= len(last)

    def remember(self, bill: Bill, reply_id: str | None) -> None:
        if bill.input:
            size = _Answered(bill.input, bill.output, self.parent, self.shared)
            if self.key is not None:
                _endings.put(self._ending, True)
                _answered.put(self.key, size)
            # Not a conversation's id: others can add to a conversation, but not to a reply.
            if reply_id is not None:
                _answered.put(self.named(reply_id), size)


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
