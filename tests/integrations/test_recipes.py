"""The recipes in the docs, as written there, against a provider that misbehaves."""

import asyncio
import re
from pathlib import Path

import pytest

from earmark import BudgetExceededError, LoopDetectedError, Run, guard
from earmark.integrations import guard_client
from examples.loopback_provider import Reply
from tests.support.sdks import HELLO

PAGE = Path(__file__).parents[2] / "docs" / "integrations.md"


def recipe(heading):
    code = re.search(rf"(?s)### {heading}\n.*?```python\n(.*?)```", PAGE.read_text("utf-8"))[1]
    names = {"hello": HELLO, "guard": guard, "guard_client": guard_client, "Run": Run}
    names["asyncio"] = asyncio
    exec(code, names)
    return names


def test_langgraph_node_is_stopped_with_the_bill_under_the_cap(provider):
    provider.answer = lambda request: Reply(output_tokens=10**6)
    assert recipe("A plain LangGraph node")["task"].budget.spent_usd == provider.bill <= 0.02


@pytest.mark.parametrize(
    ("cap", "trip", "requests"), [(1, LoopDetectedError, 3), (0.02, BudgetExceededError, 1)]
)
def test_pydantic_ai_gets_the_typed_trip(provider, cap, trip, requests):
    agent = recipe("pydantic-ai")["agent"]
    provider.answer = lambda request: Reply(tools=[("search", {"query": "a"})], output_tokens=1000)
    with pytest.raises(trip), Run(cap, halt=True):
        asyncio.run(agent.run("Hello"))
    assert len(provider.requests) == 1 + requests
