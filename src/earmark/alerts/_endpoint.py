"""Posting JSON to one URL. The URL is a secret, so no error or log line quotes it."""

import json
import re
from base64 import b64encode
from functools import cached_property
from http.client import HTTPException
from itertools import chain, repeat
from string import punctuation
from time import sleep
from typing import Final
from urllib import request
from urllib.parse import quote, unquote_to_bytes, urlsplit

from .._rules.names import checked_text
from .._runtime.log import logger

_PATIENCE: Final = 90  # an alert is given up when its pauses add up to this many seconds
_PAUSES: Final = (0.5, 2.0, 4.0)  # the last repeats, so that a try falls within any exit's wait
_LONGEST_PAUSE: Final = 30
_TIMEOUT: Final = 5


class Endpoint:
    def __init__(self, service: str, url: str) -> None:
        self.service = service
        self._headers = {"Content-Type": "application/json", "User-Agent": "earmark"}
        text = checked_text(url, "url", 8192).strip()
        try:
            parts = urlsplit(text)
            # This also loads the codec, which a fork must not catch another thread doing.
            named = (parts.hostname or "").encode("idna")
            sound = parts.scheme in ("http", "https") and named and parts.port != 0
        except ValueError:
            sound = False
        if not sound or " " in text or not text.isprintable():
            raise ValueError(
                'url must be an "https://" or "http://" URL, with a host and no spaces'
            )
        login, _, host = parts.netloc.rpartition("@")
        if login:
            pair = unquote_to_bytes(login if ":" in login else f"{login}:")
            self._headers["Authorization"] = f"Basic {b64encode(pair).decode()}"
        path, query = quote(parts.path, punctuation), quote(parts.query, punctuation)
        self._url = parts._replace(netloc=host, path=path, query=query).geturl()

    @cached_property
    def _opener(self) -> request.OpenerDirector:
        # No redirect handler: it would take the alert to a host that the user never named.
        opener = request.OpenerDirector()
        for handler in (request.ProxyHandler, request.HTTPHandler, request.HTTPSHandler):
            opener.add_handler(handler())
        return opener

    def deliver(self, payload: object) -> None:
        body = json.dumps(payload, default=str).encode()
        waited = 0.0
        for pause in chain(_PAUSES, repeat(_PAUSES[-1])):
            asked = ""
            try:
                post = request.Request(self._url, body, self._headers)
                with self._opener.open(post, timeout=_TIMEOUT) as reply:
                    status, asked = reply.status, reply.headers.get("Retry-After", "")
            except (OSError, HTTPException) as error:
                cause = getattr(error, "reason", error)
                why = type(cause if isinstance(cause, Exception) else error).__name__
            else:
                if 200 <= status < 300:
                    return
                why = f"HTTP {status}"
                if status < 500 and status not in (408, 429):
                    break
            if waited >= _PATIENCE:
                break
            wanted = int(asked) if re.fullmatch("[0-9]{1,9}", asked) else 0
            seconds = min(max(pause, wanted), _LONGEST_PAUSE)
            sleep(seconds)
            waited += seconds
        logger.error("a %s alert could not be delivered: %s", self.service, why)
