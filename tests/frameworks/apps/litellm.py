import asyncio
import json

import litellm

from . import LIMIT, TASK, TURNS, look_up

SCHEMA = {"type": "object", "properties": {"title": {"type": "string"}}}
TOOLS = [{"type": "function", "function": {"name": "look_up", "parameters": SCHEMA}}]


def build(url):
    options = {"api_base": url, "tools": TOOLS, "max_tokens": LIMIT}

    async def converse(said):
        while len(said) < 2 * TURNS:
            reply = await litellm.acompletion("anthropic/claude-haiku-4-5", said, **options)
            said.append(turn := reply.choices[0].message)
            if not turn.tool_calls:
                break
            for call in turn.tool_calls:
                found = look_up(**json.loads(call.function.arguments))
                said.append({"role": "tool", "content": found, "tool_call_id": call.id})
        return said[-1]["content"]

    return lambda: asyncio.run(converse([{"role": "user", "content": TASK}]))


def build_batch(url, size):
    questions = [[{"role": "user", "content": f"{TASK} ({n})"}] for n in range(size)]
    options = {"api_base": f"{url}/v1", "max_tokens": LIMIT}
    return lambda: litellm.batch_completion("openai/gpt-4o", questions, **options)
