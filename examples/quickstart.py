"""earmark in three scenes. It needs no key, server or extra."""

import asyncio

import earmark
from earmark import guard

bill = []


async def paid_call(prompt):
    await asyncio.sleep(0.01)
    bill.append(3)
    return "no results"


async def check_call_record(prompt):
    if sum(bill) + 3 <= 10:
        await paid_call(prompt)


async def the_race():
    print("Fifty $3 calls at once, under a $10 cap")
    guarded = guard(paid_call, budget=10, estimate=3)
    for name, call in (("check, call, then record", check_call_record), ("with guard()", guarded)):
        bill.clear()
        await asyncio.gather(*(call(f"task {n}") for n in range(50)), return_exceptions=True)
        print(f"  {name}: ${sum(bill)} spent")


async def a_refused_batch():
    print("\nA batch of four that does not fit")
    bill.clear()
    search = guard(paid_call, budget=10, estimate=3, name="search")
    try:
        await earmark.gather(search("a"), search("b"), search("c"), search("d"))
    except earmark.BudgetExceededError as refusal:
        print(f"  {refusal}\n  calls started: {len(bill)}")


async def a_stopped_loop():
    print("\nAn agent that keeps asking the same thing")
    bill.clear()
    search = guard(paid_call, budget=100, estimate=3, loop=True, name="search")
    try:
        while True:
            await search("the same query")
    except earmark.LoopDetectedError as refusal:
        print(f"  {refusal}\n  calls started: {len(bill)}")


if __name__ == "__main__":
    for scene in (the_race, a_refused_batch, a_stopped_loop):
        asyncio.run(scene())
