"""`guard_runner` stops an Agents SDK run from inside. Needs the `agents` extra, and no key."""

import asyncio
import os

from agents import Agent, function_tool
from loopback_provider import Provider, Reply

from earmark import GuardTripped
from earmark.integrations.openai_agents import guard_runner


@function_tool
def search(query: str) -> str:
    return "nothing found"


async def main(provider):
    run = guard_runner(budget=0.05, max_output_tokens=1000)
    agent = Agent("finder", model="gpt-4o", tools=[search])
    print((await run(agent, "Say hello")).final_output)

    for task, queries in (("repeats itself", "aaa"), ("never finishes", "abcdefgh")):
        replies = (Reply(tools=[("search", {"query": q})], output_tokens=1000) for q in queries)
        provider.script(*replies)
        before = provider.bill
        try:
            await run(agent, "Find a unicorn")
        except GuardTripped as trip:
            print(f"An agent that {task} was billed ${provider.bill - before:.4f}: {trip}")


with Provider() as provider:
    os.environ.update(provider.env)
    asyncio.run(main(provider))
