"""A guarded batch of tools: all that the model asked for runs, or none of it does."""

import asyncio

import earmark
from earmark import guard


@guard(estimate=0.20, loop=True, max_concurrency=2)
async def search(query):
    await asyncio.sleep(0.01)
    return f"results for {query}"


@guard(estimate=0.10, cost=lambda page: len(page) * 0.001)
async def fetch(url):
    await asyncio.sleep(0.01)
    return f"the page at {url}"


async def main():
    async with earmark.Run(budget=1.00) as run:
        for turn in range(1, 4):
            calls = [search(f"flights {turn}"), search(f"hotels {turn}"), fetch(f"/guide/{turn}")]
            try:
                print(f"turn {turn}:", await earmark.gather(*calls))
            except earmark.BudgetExceededError as refusal:
                print(f"turn {turn}: {refusal}")
    print(f"spent ${run.budget.spent_usd:.2f}")


if __name__ == "__main__":
    asyncio.run(main())
