"""`GuardMiddleware` stops a LangChain agent that repeats itself.

Needs the `langchain` extra and langchain-openai, and no key.
"""

import os

from langchain.agents import create_agent
from loopback_provider import Provider, Reply

from earmark import BudgetTracker, LoopDetectedError
from earmark.integrations.langchain import GuardMiddleware


def search(query: str) -> str:
    """Search the web."""
    return "nothing found"


with Provider(lambda request: Reply(tools=[("search", {"query": "unicorn"})])) as provider:
    os.environ.update(provider.env)
    team = BudgetTracker(1, name="team")
    agent = create_agent("openai:gpt-4o", [search], middleware=[GuardMiddleware(budget=team)])
    try:
        agent.invoke({"messages": [{"role": "user", "content": "Find a unicorn"}]})
    except LoopDetectedError as trip:
        print(trip)
    print(f"The ledger has ${team.spent_usd:.6f}, and the provider billed ${provider.bill:.6f}")
