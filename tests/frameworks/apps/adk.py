import asyncio

from google.adk.agents import Agent, RunConfig
from google.adk.models import Gemini
from google.adk.runners import InMemoryRunner

from . import LIMIT, TASK, TURNS, look_up


def build(url):
    agent = Agent(
        name="librarian",
        model=Gemini(model="gemini-2.5-flash", base_url=url),
        generate_content_config={"max_output_tokens": LIMIT},
        tools=[look_up],
    )
    runner, config = InMemoryRunner(agent), RunConfig(max_llm_calls=TURNS)

    def run():
        events = asyncio.run(runner.run_debug(TASK, run_config=config, quiet=True))
        return events[-1].content.parts[0].text

    return run
