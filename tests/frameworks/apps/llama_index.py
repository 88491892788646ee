import asyncio

from llama_index.core.agent.workflow import FunctionAgent
from llama_index.llms.openai import OpenAI

from . import LIMIT, TASK, TURNS, look_up


def build(url):
    model = OpenAI(model="gpt-4o", api_base=f"{url}/v1", max_tokens=LIMIT)
    agent = FunctionAgent(llm=model, tools=[look_up])

    async def run():
        return str(await agent.run(TASK, max_iterations=TURNS))

    return lambda: asyncio.run(run())
