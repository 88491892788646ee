"""Reads a multipart form as it goes by, and keeps its short fields and the sizes of its files."""

import re
from collections.abc import Iterable, Iterator
from typing import Final, NamedTuple

from ..pricing.json import Json

_KEPT: Final = 4096  # bytes of each part, with its headers
_SLICE: Final = 2**16
_MOST_PARTS: Final = 200
_BOUNDARY: Final = re.compile(r'multipart/.*boundary="?([^";]+)', re.IGNORECASE)
_NAME: Final = re.compile(rb'[; ]name="([^"]*)"', re.IGNORECASE)


class File(NamedTuple):
    start: bytes
    size: int


class Form(NamedTuple):
    fields: Json
    files: list[File]
    text_size: int  # of all the fields, in bytes


def read_form(body: bytes | Iterable[bytes], content_type: str) -> Form | None:
    """None if it is not a multipart form."""
    if not (boundary := _BOUNDARY.match(content_type)):
        return None
    fields: Json = {}
    files: list[File] = []
    text_size = 0
    mark = b"\r\n--" + boundary[1].strip().encode(errors="replace")
    for start, size in _parts([body] if isinstance(body, bytes) else body, mark):
        headers, gap, value = start.partition(b"\r\n\r\n")
        name, size = _NAME.search(headers), size - len(headers) - len(gap)
        if name is None or len(fields) + len(files) >= _MOST_PARTS:
            continue
        if b"filename" in headers.lower():
            files.append(File(value, size))
        else:
            fields[name[1].decode(errors="replace")] = value.decode(errors="replace")
            text_size += size
    return Form(fields, files, text_size)


def _parts(chunks: Iterable[bytes], mark: bytes) -> Iterator[tuple[bytes, int]]:
    """The first bytes and the size of what lies before each mark."""
    waiting, start, size = b"\r\n", b"", 0
    for chunk in chunks:
        for at in range(0, len(chunk), _SLICE):
            *whole, waiting = (waiting + chunk[at : at + _SLICE]).split(mark)
            for rest in whole:
                yield (start + rest[:_KEPT])[:_KEPT], size + len(rest)
                start, size = b"", 0
            passed, waiting = waiting[: -len(mark)], waiting[-len(mark) :]  # a mark may have begun
            start, size = (start + passed[:_KEPT])[:_KEPT], size + len(passed)
