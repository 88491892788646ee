"""Helpers for writing a step once, though a library calls it with and without an event loop."""

from collections.abc import Coroutine
from inspect import isawaitable
from typing import Any, TypeVar

T = TypeVar("T")


async def awaited(outcome: Any) -> Any:
    """The result of a function that may be sync or async."""
    return await outcome if isawaitable(outcome) else outcome


def result_of(steps: Coroutine[Any, Any, T]) -> T:
    """The result of steps that were given a blocking driver."""
    try:
        steps.send(None)
    except StopIteration as end:
        result: T = end.value
        return result
    raise RuntimeError("a step with a blocking driver tried to yield")
