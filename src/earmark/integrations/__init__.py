"""Caps for the SDK clients and agent frameworks that users already have.

`guard_runner` is in `openai_agents`, and `GuardMiddleware` in `langchain`.
"""

from ._guard_client import guard_client

__all__ = ["guard_client"]
