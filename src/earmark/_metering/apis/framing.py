"""Cuts a reply's bytes into JSON events, in bounded memory: one body, SSE, or AWS event frames."""

import json
import re
import struct
import zlib
from collections.abc import Callable
from typing import Final, TypeAlias

from ..pricing.json import Json

# Takes an event, and says whether the caller should see it. An SSE "[DONE]" arrives as `DONE`.
Listener: TypeAlias = Callable[[Json], bool]

DONE: Final[Json] = {}

_THIN_AT: Final = 2**20
_GIVE_UP_AT: Final = 8 * 2**20
_LONG_STRING: Final = 400
_NUMERALS: Final = b"0123456789.eE+-"
# A string, which may be cut off by the end of the bytes, or a run of numbers in a list.
_BULK: Final = re.compile(
    rb'"(?:[^"\\]++|\\.)*+(?:"|(?P<open>\\?)\Z)'
    rb"|(?<![\d.eE+-])(?:-?\d[\d.eE+-]*+\s*+,\s*+){4,}+",
    re.DOTALL,
)
_EVENT_END: Final = re.compile(rb"\r\n\r\n|\n\n|\r\r|\r\n\n|\n\r\n")
_DECODE: Final = json.JSONDecoder(strict=False).raw_decode


class Skimmed:
    """JSON text, kept whole while it is small, and then without its long strings and vectors.

    Usage is short words and numbers, so it survives images, embeddings and very long answers.
    """

    __slots__ = ("_recent", "_thinned", "_too_large")

    def __init__(self) -> None:
        self._thinned = bytearray()
        self._recent = bytearray()
        self._too_large = False

    def add(self, chunk: bytes) -> None:
        for start in range(0, len(chunk), _THIN_AT):
            if len(self._recent) >= _THIN_AT:
                self._thin()
            if not self._too_large:
                self._recent += chunk[start : start + _THIN_AT]

    def take(self) -> bytes:
        """All that is kept, which is then forgotten."""
        text = bytes(self._thinned + self._recent)
        self._thinned, self._recent, self._too_large = bytearray(), bytearray(), False
        return text

    def _thin(self) -> None:
        unfinished = b""

        def shorten(match: re.Match[bytes]) -> bytes:
            nonlocal unfinished
            text, escape = match[0], match["open"]
            if text[:1] != b'"':
                return b""
            if len(text) > _LONG_STRING:  # a checksum keeps different strings different
                text = b'"%x%s' % (zlib.crc32(text), b'"' if escape is None else escape)
            if escape is None:
                return text
            unfinished = text
            return b""

        text = _BULK.sub(shorten, bytes(self._recent))
        if not unfinished:
            end = max(len(text.rstrip(_NUMERALS)), len(text) - _LONG_STRING)
            text, unfinished = text[:end], text[end:]
        self._thinned += text
        self._recent = bytearray(unfinished)
        if len(self._thinned) > _GIVE_UP_AT:
            self._thinned, self._recent, self._too_large = bytearray(), bytearray(), True


class Body:
    """One JSON value: a whole reply, or a list of events."""

    def __init__(self) -> None:
        self._text = Skimmed()

    def feed(self, chunk: bytes, listener: Listener) -> bytes:
        """Take the next bytes, and give those to pass on."""
        self._text.add(chunk)
        return chunk

    def flush(self, listener: Listener) -> bytes:
        value = _loads(self._text.take())
        for event in value if isinstance(value, list) else [value]:
            if isinstance(event, dict):
                listener(event)
        if isinstance(value, dict):
            listener(DONE)
        return b""


class Events(Body):
    """Server-sent events. With `filters`, each is kept back until the listener has seen it."""

    def __init__(self, filters: bool) -> None:
        super().__init__()
        self._filters = filters
        self._tail = b""  # the last bytes of the event so far, in which its end may have begun
        self._kept_back = bytearray()
        self._passing = False  # this event is too long to be one that is filtered out

    def feed(self, chunk: bytes, listener: Listener) -> bytes:
        passed: list[bytes] = []
        start = 0
        for match in _EVENT_END.finditer(self._tail + chunk):
            end = match.end() - len(self._tail)
            passed += self._add(chunk[start:end]), self.flush(listener)
            start = end
        passed.append(self._add(chunk[start:]))
        self._tail = (chunk[start:] if start else self._tail + chunk[-3:])[-3:]
        return b"".join(passed) if self._filters else chunk

    def _add(self, piece: bytes) -> bytes:
        self._text.add(piece)
        if not self._filters or self._passing:
            return piece
        self._kept_back += piece
        self._passing = len(self._kept_back) > _THIN_AT
        return self._release() if self._passing else b""

    def _release(self) -> bytes:
        kept, self._kept_back = self._kept_back, bytearray()
        return bytes(kept)

    def flush(self, listener: Listener) -> bytes:
        lines = self._text.take().removeprefix(b"\xef\xbb\xbf").splitlines()
        data = b"\n".join([line[5:] for line in lines if line.startswith(b"data:")]).strip()
        event = DONE if data == b"[DONE]" else _loads(data)
        wanted = not isinstance(event, dict) or listener(event)
        kept, self._passing = self._release(), False
        return kept if wanted else b""


class AwsFrames(Body):
    """AWS event frames. Each becomes `{event type: payload}`, as boto3 gives them."""

    _PRELUDE: Final = struct.Struct(">III")  # the whole length, the headers', and a checksum
    _EVENT_TYPE: Final = re.compile(rb"\x0b:event-type\x07\x00(.)", re.DOTALL)

    def __init__(self) -> None:
        self._bytes = bytearray()
        self._lost = False  # after a broken frame there is no telling where the next begins

    def feed(self, chunk: bytes, listener: Listener) -> bytes:
        waiting = self._bytes
        waiting += chunk
        while not self._lost and len(waiting) >= self._PRELUDE.size:
            length, headers, checksum = self._PRELUDE.unpack_from(waiting)
            sound = checksum == zlib.crc32(waiting[:8]) and headers + 16 <= length
            self._lost = not sound or length > 3 * _GIVE_UP_AT  # more than the format allows
            if self._lost or len(waiting) < length:
                break
            head, payload = bytes(waiting[12 : 12 + headers]), waiting[12 + headers : length - 4]
            del waiting[:length]
            if named := self._EVENT_TYPE.search(head):
                name = head[named.end() :][: ord(named[1])].decode(errors="replace")
                listener({name: _loads(payload)})
            else:
                listener({"error": True})
        if self._lost:
            waiting.clear()
        return chunk

    def flush(self, listener: Listener) -> bytes:
        return b""


def framing_of(start: bytes, filters: bool) -> Body | None:
    """By the first bytes, because servers mislabel streams, and some answer one with a whole body.

    None while there is only white space.
    """
    first = start[:64].removeprefix(b"\xef\xbb\xbf").lstrip()[:1] or start.lstrip()[:1]
    if first in (b"{", b"["):
        return Body()
    if first in (b"\x00", b"\x01"):
        return AwsFrames()
    return Events(filters) if first else None


def _loads(data: bytes | bytearray) -> object:
    text = data.decode(errors="replace").strip("\ufeff \t\r\n")
    try:
        value, end = _DECODE(text)
    except (ValueError, RecursionError):
        return None
    return value if end == len(text) else None
