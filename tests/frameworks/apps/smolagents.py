from smolagents import OpenAIModel, ToolCallingAgent, tool

from . import LIMIT, TASK, TURNS, look_up


def build(url):
    model = OpenAIModel("gpt-4o", api_base=f"{url}/v1", max_tokens=LIMIT)
    agent = ToolCallingAgent([tool(look_up)], model, max_steps=TURNS, verbosity_level=-1)
    return lambda: str(agent.run(TASK))
