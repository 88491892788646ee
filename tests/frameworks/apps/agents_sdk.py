import asyncio

from agents import Agent, ModelSettings, OpenAIResponsesModel, Runner, function_tool
from openai import AsyncOpenAI

from . import LIMIT, TASK, TURNS, look_up


def build(url):
    model = OpenAIResponsesModel("gpt-4o", AsyncOpenAI(base_url=f"{url}/v1"))
    settings, tools = ModelSettings(max_tokens=LIMIT), [function_tool(look_up)]
    agent = Agent("librarian", model=model, model_settings=settings, tools=tools)
    return lambda: asyncio.run(Runner.run(agent, TASK, max_turns=TURNS)).final_output
