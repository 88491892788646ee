"""Which guarded call, if any, the running code is inside."""

from contextvars import ContextVar, Token
from typing import TYPE_CHECKING, Any

from .payers import Held

if TYPE_CHECKING:
    from .call import Call

# A call that took the shortcut has no caller and no gates, so its hold stands for it.
current_call: ContextVar["Call | Held | None"] = ContextVar("earmark_call", default=None)


def restore(token: Token[Any]) -> None:
    try:
        token.var.reset(token)
    except ValueError:  # a finalizer is closing the block, from another context
        return
