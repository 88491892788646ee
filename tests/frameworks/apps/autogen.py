import asyncio

from autogen_agentchat.agents import AssistantAgent
from autogen_ext.models.openai import OpenAIChatCompletionClient

from . import LIMIT, TASK, TURNS, look_up


def build(url):
    model = OpenAIChatCompletionClient(model="gpt-4o", base_url=f"{url}/v1", max_tokens=LIMIT)
    agent = AssistantAgent("librarian", model, tools=[look_up], max_tool_iterations=TURNS)
    return lambda: asyncio.run(agent.run(task=TASK)).messages[-1].content
