"""The provider APIs, one to a file. Each is a `Request`, a `Reply` and the endpoints it serves."""

import re
from functools import lru_cache
from typing import Final
from urllib.parse import unquote

from . import anthropic, bedrock, chat, embeddings, gemini, media, responses, unpriced
from .endpoint import Endpoint
from .reply import Asked, Bill, Reply, ToolCall
from .request import Body, Place, Request

__all__ = ["Asked", "Bill", "Body", "Endpoint", "Reply", "Request", "ToolCall", "find", "region_of"]

FREE_METHODS: Final = ("GET", "HEAD", "OPTIONS", "DELETE")
_READING: Final = Endpoint("", "free", "it only reads or deletes")
_ENDPOINTS: Final[list[tuple[re.Pattern[str], Endpoint]]] = [
    (re.compile(f"(?:{endpoint.pattern})$"), endpoint)
    for api in (chat, responses, anthropic, gemini, bedrock, embeddings, media, unpriced)
    for endpoint in api.ENDPOINTS
]
_DEPLOYMENT: Final = re.compile("/deployments/([^/]+)/")
_REGIONAL: Final = re.compile(
    r"[a-z]{2}\.api\.openai\.com|([\w-]+-aiplatform|aiplatform\.\w+\.rep)\.googleapis\.com"
)
_LONGEST_PATH: Final = 2500  # an AWS model's name may have 2,048 characters


def find(method: str, url: str) -> Endpoint | None:
    """What a request is for, by the end of its path, on any host. None if that is not known."""
    if method.upper() in FREE_METHODS:
        return _READING
    host, path = "", url.partition("?")[0].partition("#")[0]
    if not path.startswith("/"):
        host, _, path = path.partition("://")[2].partition("/")
    return _at(host.rpartition("@")[2], path[-_LONGEST_PATH:])


@lru_cache(maxsize=256)
def _at(host: str, path: str) -> Endpoint | None:
    path = "/" + unquote(path).strip("/")
    for pattern, endpoint in _ENDPOINTS:
        if match := pattern.search(path):
            azure = _DEPLOYMENT.search(path)
            model = match.groupdict().get("model") or ""
            return endpoint._replace(place=Place(model, azure[1] if azure else "", region_of(host)))
    return None


def region_of(host: str) -> str:
    return "endpoint" if _REGIONAL.match(host) else ""
