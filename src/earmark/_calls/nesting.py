"""Which guarded call, if any, the running code is inside."""

from contextvars import ContextVar, Token
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .call import Call

current_call: ContextVar["Call | None"] = ContextVar("earmark_call", default=None)


def restore(token: Token[Any]) -> None:
    try:
        token.var.reset(token)
    except ValueError:  # a finalizer is closing the block, from a context that never entered it
        return
