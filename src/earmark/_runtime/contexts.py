"""Setting a context variable for a while."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar, Token
from typing import TypeVar

T = TypeVar("T")


def restore(token: Token[T]) -> None:
    try:
        token.var.reset(token)
    except ValueError:  # a finalizer is closing the block, from another context
        return


@contextmanager
def setting(variable: ContextVar[T], value: T) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        restore(token)
