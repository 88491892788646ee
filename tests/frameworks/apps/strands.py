from strands import Agent, tool
from strands.models import BedrockModel

from . import LIMIT, TASK, TURNS, look_up


def build(url):
    name = "global.anthropic.claude-sonnet-4-6"
    model = BedrockModel(model_id=name, endpoint_url=url, max_tokens=LIMIT)
    agent = Agent(model, tools=[tool(look_up)], callback_handler=None)
    return lambda: str(agent(TASK, limits={"turns": TURNS}))
