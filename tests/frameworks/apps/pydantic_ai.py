from pydantic_ai import Agent, UsageLimits
from pydantic_ai.models.anthropic import AnthropicModel
from pydantic_ai.providers.anthropic import AnthropicProvider

from . import LIMIT, TASK, TURNS, look_up


def build(url):
    model = AnthropicModel("claude-haiku-4-5", provider=AnthropicProvider(base_url=url))
    agent = Agent(model, tools=[look_up], model_settings={"max_tokens": LIMIT})
    return lambda: agent.run_sync(TASK, usage_limits=UsageLimits(request_limit=TURNS)).output
