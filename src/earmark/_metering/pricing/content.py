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
_PAYLOADS: Final = ("data", "base64", "file_data", "bytes")
_TEXT_FORMATS: Final = ("txt", "md", "csv", "html")
# One of these ends each of those names. A quote inside text is escaped, so text does not match.
_MEDIA_HINTS: Final = (
    *(b'image"', b'_url"', b'screenshot"', b'audio"', b'file"', b'document"', b'video"'),
    *(b'Data"', b'_data"'),
)
_CACHE_MARKER: Final = re.compile(rb'"cache(?:_control|Point)"\s*:\s*\{')
_SCHEMAS: Final = ("tools", "toolConfig")  # a tool's schema may use any word


class Content:
    """`text` is `value` as JSON, if that is at hand."""

    __slots__ = ("media", "size", "text")

    def __init__(self, value: object, text: bytes | None = None) -> None:
        if text is None or b"\\u" in text:  # an escape is longer than its character
            text = dump(value)
        self.text = text
        self.size = len(text)  # in bytes, without inline media
        self.media = 0
        for hint in _MEDIA_HINTS:
            if text.find(hint) >= 0:
                self._walk(value)
                break

    def cache_writes(self) -> tuple[str, ...]:
        """The kinds of cache write that it asks for, by genai-prices' names."""
        if not _CACHE_MARKER.search(self.text):
            return ()
        lasting = ("cache_write_1h_tokens",) if b'"1h"' in self.text else ()
        return ("cache_write_tokens", "cache_write_5m_tokens", *lasting)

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
    for key in node:
        if (
            part(node, key)
            if key in _MEDIA_PARTS
            else key in _SOURCED_PARTS and _sourced(node[key])
        ):
            return True
    return False


def _sourced(value: object) -> bool:
    return bool(part(value, "source"))


def _is_text(node: Json) -> bool:
    mime = node.get("mimeType") or node.get("mime_type")
    textual = node.get("type") == "text" or node.get("format") in _TEXT_FORMATS
    return textual or str(mime).startswith("text/")
