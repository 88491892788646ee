"""Helpers for writing a step once, though a library calls it with and without an event loop."""

from collections.abc import Coroutine
from inspect import isawaitable
from typing import Any, TypeVar

from .._runtime.drivers import finish

T = TypeVar("T")


async def awaited(outcome: Any) -> Any:
    """The result of a function that may be sync or async."""
    return await outcome if isawaitable(outcome) else outcome


def result_of(steps: Coroutine[Any, Any, T]) -> T:
    """The result of steps that were given a blocking driver."""
    results: list[T] = []

    async def keep() -> None:
        results.append(await steps)

    finish(keep())
    return results.pop()
