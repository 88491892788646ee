from haystack.components.agents import Agent
from haystack.components.generators.chat import OpenAIChatGenerator
from haystack.dataclasses import ChatMessage
from haystack.tools import tool

from . import LIMIT, TASK, TURNS, look_up


def build(url):
    model = OpenAIChatGenerator(
        model="gpt-4o", api_base_url=f"{url}/v1", generation_kwargs={"max_tokens": LIMIT}
    )
    agent = Agent(chat_generator=model, tools=[tool(look_up)], max_agent_steps=TURNS)
    return lambda: agent.run([ChatMessage.from_user(TASK)])["last_message"].text
