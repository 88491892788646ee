from langchain.agents import create_agent
from langchain_openai import ChatOpenAI

from . import LIMIT, TASK, TURNS, look_up


def build(url):
    model = ChatOpenAI(model="gpt-4o", base_url=f"{url}/v1", max_tokens=LIMIT, streaming=True)
    agent = create_agent(model, [look_up]).with_config(recursion_limit=2 * TURNS)
    return lambda: agent.invoke({"messages": [TASK]})["messages"][-1].text
