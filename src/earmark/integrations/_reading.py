"""Watches a reply's bytes go by, and picks out its usage."""

import json
import re
from typing import Final

from ..prices._replies import Reply

_EVENT_END: Final = re.compile(rb"\r\n\r\n|\n\n|\r\r|\r\n\n|\n\r\n")
_LAST_EVENTS: Final = ("message_stop", "response.completed", "response.incomplete")


class BodyReader:
    """Reads a body that is one piece of JSON."""

    def __init__(self) -> None:
        self.reply = Reply()
        self.ended = False  # nothing that changes the cost can follow
        self._bytes = bytearray()

    def feed(self, chunk: bytes) -> bytes:
        """Take the next bytes, and give those to pass on."""
        self._bytes += chunk
        return chunk

    def flush(self) -> bytes:
        try:
            self.reply = Reply.of(self._bytes)
        except (ValueError, TypeError):
            return b""  # the cost stays unknown, and the SDK will say what is wrong
        self.reply.finished = True
        self._bytes.clear()
        return b""


class EventReader(BodyReader):
    """Reads server-sent events, passing each on as soon as it is whole."""

    def __init__(self, hide_usage: bool) -> None:
        super().__init__()
        self._hide_usage = hide_usage  # we asked for the usage chunk, and the caller did not

    def feed(self, chunk: bytes) -> bytes:
        searched = max(0, len(self._bytes) - 3)
        self._bytes += chunk
        passed, start = [], 0
        for end in [match.end() for match in _EVENT_END.finditer(self._bytes, searched)]:
            passed.append(self._read(bytes(self._bytes[start:end])))
            start = end
        del self._bytes[:start]
        return b"".join(passed)

    def flush(self) -> bytes:
        rest = bytes(self._bytes)
        if rest.lstrip().startswith(b"{"):  # a server that cannot stream sent one whole reply
            return super().flush() + rest
        return self._read(rest)

    def _read(self, frame: bytes) -> bytes:
        data = b"\n".join(line[5:] for line in frame.splitlines() if line.startswith(b"data:"))
        if data.strip() == b"[DONE]":
            self.ended = self.reply.finished = True
            return frame
        try:
            event = json.loads(data)
        except (ValueError, RecursionError):
            return frame
        if not isinstance(event, dict):
            return frame
        self.reply.add(event)
        self.ended |= event.get("type") in _LAST_EVENTS
        only_usage = event.get("usage") and not event.get("choices") and not event.get("error")
        return b"" if self._hide_usage and only_usage else frame
