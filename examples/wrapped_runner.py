"""`Runner.run` wrapped from outside with plain `guard`: one hold for each whole run.

This caps how many runs start. To stop a run in the middle, see agents_sdk.py.
Needs the `agents` extra, and no key.
"""

import asyncio
import os

from agents import Agent, MaxTurnsExceeded, Runner, function_tool

from earmark import BudgetExceededError, BudgetTracker, guard, prices

MODEL = "gpt-4o"


def cost_of_run(result):
    # The SDK counts tokens, but keeps neither a price nor the model's name.
    usage = result.context_wrapper.usage
    counts = {
        "input_tokens": usage.input_tokens,
        "output_tokens": usage.output_tokens,
        "input_tokens_details": {"cached_tokens": usage.input_tokens_details.cached_tokens},
    }
    return prices.cost({"model": MODEL, "usage": counts})


def guarded_run(budget):
    # A run that fails has usually paid for some turns already, so it must not be taken as free.
    return guard(Runner.run, budget=budget, estimate=0.10, cost=cost_of_run, error_cost="estimate")


@function_tool
def search(query: str) -> str:
    return "nothing found"


async def main(provider, keep_searching):
    budget = BudgetTracker(0.35, name="team")
    run, agent = guarded_run(budget), Agent("finder", model=MODEL, tools=[search])

    runs = [run(agent, f"Question {n}") for n in range(5)]
    refused = sum(
        isinstance(outcome, BudgetExceededError)
        for outcome in await asyncio.gather(*runs, return_exceptions=True)
    )
    print(f"Five runs at once: {refused} refused, ${budget.spent_usd:.4f} spent")

    provider.answer = lambda request: keep_searching
    try:
        await run(agent, "Find a unicorn", max_turns=3)
    except MaxTurnsExceeded:
        print(f"A run that failed was charged its estimate: ${budget.spent_usd:.4f} spent")
    print(f"The provider billed ${provider.bill:.4f}")


if __name__ == "__main__":
    from loopback_provider import Provider, Reply

    with Provider() as provider:
        os.environ.update(provider.env)
        asyncio.run(main(provider, Reply(tools=[("search", {"query": "unicorn"})])))
