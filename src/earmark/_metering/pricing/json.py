"""Requests and replies as plain JSON, whatever form they came in."""

import json
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, Final, TypeAlias

Json: TypeAlias = dict[str, Any]

MOST_TOKENS: Final = 10**9
_DECODE: Final = json.JSONDecoder().raw_decode


def plain(value: object, name: str) -> Any:
    """An SDK object or JSON text as JSON values. Anything else is returned as it is."""
    if isinstance(value, str | bytes | bytearray):
        try:
            return json.loads(value)
        except (ValueError, RecursionError):
            raise ValueError(f"{name} is text, but not JSON") from None
    if hasattr(value, "model_dump") and not isinstance(value, type):
        return value.model_dump(
            mode="json", by_alias=True, exclude_none=True, warnings=False, fallback=str
        )
    return dict(value) if isinstance(value, Mapping) else value


def parsed(text: object) -> object:
    """JSON text as values. Anything else is returned as it is."""
    if not isinstance(text, (bytes, str, bytearray)):
        return text
    try:
        if isinstance(text, str) or text[:2] != b'{"':
            return json.loads(text)
        decoded = text.decode(errors="surrogatepass")  # so it is UTF-8, and starts at once
        value, end = _DECODE(decoded)
        return text if decoded[end:].strip() else value
    except (ValueError, RecursionError):
        return text


def _other(value: object) -> object:
    if isinstance(value, bytes):
        return ""  # media, which has its allowance
    if (converted := plain(value, "request")) is value:
        raise TypeError(f"request must be JSON, but holds a {type(value).__name__}")
    return converted


_ENCODER: Final = json.JSONEncoder(ensure_ascii=False, separators=(",", ":"), default=_other)


def dump(value: object) -> bytes:
    try:
        return _ENCODER.encode(value).encode(errors="backslashreplace")
    except (ValueError, RecursionError):
        raise ValueError("request refers to itself or is nested too deeply") from None


def part(value: object, *path: str) -> Json:
    """The object at `path`, or an empty one."""
    for key in path:
        value = value.get(key) if isinstance(value, dict) else None
    return value if isinstance(value, dict) else {}


def listed(value: object) -> list[Any]:
    return value if isinstance(value, list) else []


def items(value: Json, key: str) -> list[Json]:
    """The objects in the list at `key`."""
    found = value.get(key)
    return [x for x in found if isinstance(x, dict)] if isinstance(found, (list, tuple)) else []


def word(value: object) -> str:
    """The value if it is text, and otherwise nothing."""
    return value if isinstance(value, str) else ""


def count(value: object) -> int | None:
    """A count as a lenient server would take it. None for anything else, such as -1 for "any"."""
    if type(value) is not int:
        if not isinstance(value, float | str):
            return None
        try:
            value = int(float(value))
        except (ValueError, OverflowError):
            return None
    return None if value < 0 else value if value < MOST_TOKENS else MOST_TOKENS


def without(value: Json, *keys: str) -> Json:
    kept = value.copy()
    for key in keys:
        kept.pop(key, None)
    return kept


@lru_cache(maxsize=512)
def camel(key: str) -> str:
    first, *rest = key.split("_")
    return first + "".join(name.capitalize() for name in rest)
