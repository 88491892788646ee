"""`guard_client` puts one cap on three providers' clients, called from many threads.

Needs the `openai`, `anthropic` and `gemini` extras, and no key.
"""

import os
from concurrent.futures import ThreadPoolExecutor

from anthropic import Anthropic
from google import genai
from loopback_provider import Provider, Reply
from openai import OpenAI

from earmark import BudgetExceededError, BudgetTracker
from earmark.integrations import guard_client

with Provider(lambda request: Reply(output_tokens=1000)) as provider:
    os.environ.update(provider.env)
    team = BudgetTracker(0.10, name="team")
    gpt, claude, gemini = (
        guard_client(client, budget=team, max_output_tokens=1000)
        for client in (OpenAI(), Anthropic(), genai.Client())
    )
    hello = [{"role": "user", "content": "Hello"}]
    calls = [
        lambda: gpt.chat.completions.create(model="gpt-4o", messages=hello),
        lambda: claude.messages.create(model="claude-haiku-4-5", messages=hello, max_tokens=1000),
        lambda: gemini.models.generate_content(model="gemini-2.5-flash", contents="Hello"),
    ]

    def answered(call):
        try:
            call()
        except BudgetExceededError:
            return False
        return True

    with ThreadPoolExecutor(12) as pool:
        print(f"{sum(pool.map(answered, calls * 20))} of 60 calls fitted under the $0.10 cap")
    print(f"The ledger has ${team.spent_usd:.6f}, and the provider billed ${provider.bill:.6f}")
