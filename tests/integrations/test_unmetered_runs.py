"""Frameworks in a run with no `meter`, whose calls are guarded one by one."""

import asyncio

import pydantic_ai
import pytest
from langchain_openai import ChatOpenAI
from langgraph.graph import START, MessagesState, StateGraph
from openai import AsyncOpenAI
from pydantic_ai.models.openai import OpenAIChatModel
from pydantic_ai.providers.openai import OpenAIProvider

from earmark import BudgetExceededError, LoopDetectedError, Run, guard, prices
from earmark.integrations import guard_client
from examples.loopback_provider import Reply
from tests.support.sdks import HELLO


def test_langgraph_node_is_stopped_with_the_bill_under_the_cap(provider):
    provider.answer = lambda request: Reply(output_tokens=10**6)
    model = ChatOpenAI(model="gpt-4o", max_tokens=200, max_retries=0)

    def hold(messages):
        return prices.estimate({"model": "gpt-4o", "messages": messages, "max_tokens": 200})

    ask = guard(lambda messages: model.invoke(messages), estimate=hold, cost=prices.cost)
    graph = StateGraph(MessagesState)
    graph.add_node("think", lambda state: {"messages": [ask(state["messages"])]})
    graph.add_edge(START, "think").add_edge("think", "think")
    with pytest.raises(BudgetExceededError), Run(0.02, halt=True) as task:
        graph.compile().invoke({"messages": HELLO})
    assert 0 < task.budget.spent_usd == provider.bill <= 0.02


@pytest.mark.parametrize(
    ("cap", "trip", "requests"), [(1, LoopDetectedError, 3), (0.02, BudgetExceededError, 1)]
)
def test_pydantic_ai_gets_the_typed_trip(provider, cap, trip, requests):
    client = guard_client(AsyncOpenAI(), max_output_tokens=1000)
    model = OpenAIChatModel("gpt-4o", provider=OpenAIProvider(openai_client=client))
    agent = pydantic_ai.Agent(model)

    @agent.tool_plain
    @guard(loop=True)
    def search(query: str) -> str:
        return "nothing found"

    provider.answer = lambda request: Reply(tools=[("search", {"query": "a"})], output_tokens=1000)
    with pytest.raises(trip), Run(cap, halt=True):
        asyncio.run(agent.run("Hello"))
    assert len(provider.requests) == requests
