from crewai import LLM, Agent, Crew, Task
from crewai.tools import tool

from . import LIMIT, TASK, TURNS, look_up


def build(url):
    agent = Agent(
        role="Librarian",
        goal="Locate books",
        backstory="Knows the catalogue.",
        llm=LLM(model="openai/gpt-4o", base_url=f"{url}/v1", max_tokens=LIMIT),
        tools=[tool(look_up)],
        max_iter=TURNS,
    )
    task = Task(description=TASK, expected_output="A shelf.", agent=agent)
    crew = Crew(agents=[agent], tasks=[task])
    return lambda: crew.kickoff().raw
