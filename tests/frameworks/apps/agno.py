from agno.agent import Agent
from agno.models.openai import OpenAIChat

from . import LIMIT, TASK, look_up


def build(url):
    model = OpenAIChat(id="gpt-4o", base_url=f"{url}/v1", max_tokens=LIMIT)
    agent = Agent(model=model, tools=[look_up])
    return lambda: agent.run(TASK).content
