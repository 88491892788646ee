"""Requests and replies as plain JSON, whatever form they came in."""

import json
from collections.abc import Mapping
from typing import Any, TypeAlias

Json: TypeAlias = dict[str, Any]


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


def part(value: Any, *path: str) -> Json:
    """The object at `path`, or an empty one."""
    for key in path:
        value = value.get(key) if isinstance(value, dict) else None
    return value if isinstance(value, dict) else {}


def items(value: Json, key: str) -> list[Json]:
    """The objects in the list at `key`."""
    found = value.get(key)
    return [x for x in found if isinstance(x, dict)] if isinstance(found, list | tuple) else []


def camel(key: str) -> str:
    """Gemini's wire spelling of a key. Its SDK also dumps and accepts snake case."""
    first, *rest = key.split("_")
    return first + "".join(word.capitalize() for word in rest)
