"""What a request's JSON holds: its size as text, its media and its cache markers.

Gateways pass one API's content blocks through another API, so all are looked for in every request.
"""

import re
from typing import Final

from .json import Json, dump, part

_MEDIA_TYPES: Final = {
    *("image", "image_url", "input_image", "computer_screenshot", "audio", "input_audio"),
    *("file", "input_file", "document", "video", "video_url", "input_video", "audio_url"),
}
_MEDIA_PARTS: Final = {"inlineData", "inline_data", "fileData", "file_data"}
_SOURCED_PARTS: Final = {"image", "document", "video", "audio"}  # each holds a "source"
_PARTS: Final = _MEDIA_PARTS | _SOURCED_PARTS
_PAYLOADS: Final = ("data", "base64", "file_data", "bytes")
_TEXT_FORMATS: Final = ("txt", "md", "csv", "html")
_CACHE_MARKERS: Final = {b"cache_control", b"cachePoint"}
# All those names, for one pass over the bytes. Text never matches, as its quotes are escaped.
_WORDS: Final = sorted({*_MEDIA_TYPES, *_PARTS, "1h"})
_NAMES: Final = re.compile(
    rb'"(?=[c%s])(%s|cache(?:_control|Point)(?="\s*:\s*\{))"'
    % (bytes({ord(name[0]) for name in _WORDS}), "|".join(_WORDS).encode())
)
_ESCAPE: Final = re.compile(rb"\\u")
_SCHEMAS: Final = ("tools", "toolConfig")  # a tool's schema may use any word


class Content:
    """`text` is `value` as JSON, if that is at hand."""

    __slots__ = ("cache_writes", "media", "size")

    def __init__(self, value: object, text: bytes | None = None) -> None:
        if text is None or _ESCAPE.search(text):  # an escape is longer than its character
            text = dump(value)
        self.size = len(text)  # in bytes, without inline media
        self.media = 0
        self.cache_writes: tuple[str, ...] = ()  # the kinds asked for, by genai-prices' names
        if names := set(_NAMES.findall(text)):
            if names & _CACHE_MARKERS:
                lasting = ("cache_write_1h_tokens",) if b"1h" in names else ()
                self.cache_writes = ("cache_write_tokens", "cache_write_5m_tokens", *lasting)
            if names - _CACHE_MARKERS - {b"1h"}:
                self._walk(value)

    def _walk(self, value: object) -> None:
        if isinstance(value, dict):
            value = [inner for key, inner in value.items() if key not in _SCHEMAS]
        waiting = [value]
        for node in waiting:
            if isinstance(node, list):
                waiting += node
            elif isinstance(node, dict):
                if _is_media(node):
                    self._add_media(node)
                else:
                    waiting += node.values()

    def _add_media(self, media: Json) -> None:
        self.media += 1
        waiting: list[object] = [media]
        for node in waiting:
            if isinstance(node, list):
                waiting += node
            elif isinstance(node, dict) and not _is_text(node):
                waiting += node.values()
                for key, value in node.items():
                    if isinstance(value, str) and (key in _PAYLOADS or value.startswith("data:")):
                        self.size -= len(value)


def _is_media(node: Json) -> bool:
    kind = node.get("type")
    if isinstance(kind, str):
        return kind in _MEDIA_TYPES
    if _PARTS.isdisjoint(node):
        return False
    return any(part(node, key) for key in node.keys() & _MEDIA_PARTS) or any(
        part(node, key, "source") for key in node.keys() & _SOURCED_PARTS
    )


def _is_text(node: Json) -> bool:
    mime = node.get("mimeType") or node.get("mime_type")
    textual = node.get("type") == "text" or node.get("format") in _TEXT_FORMATS
    return textual or str(mime).startswith("text/")
