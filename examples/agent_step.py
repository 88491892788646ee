"""A decorated agent step: each customer has a daily cap, and each task a cap of its own."""

from dataclasses import dataclass

import earmark
from earmark import BudgetTracker, Limit, guard

org = BudgetTracker(100, period="day", name="acme", each_child=Limit(0.50, period="day"))


@dataclass
class Reply:
    text: str
    usd: float


@guard(
    budget=lambda customer, messages: org.child(customer),
    estimate=0.05,
    cost=lambda reply: reply.usd,
    context={"max_tokens": 100_000},
    loop=True,
)
def step(customer, messages):
    return Reply("Let me think some more.", usd=0.04)  # your model call goes here


def solve(customer, question):
    messages = [question]
    with earmark.Run(budget=0.30) as run:
        try:
            while True:  # this agent never finishes by itself
                messages.append(step(customer, messages).text)
        except earmark.GuardTripped as trip:
            print(f"stopped after ${run.budget.spent_usd:.2f}: {trip}")


if __name__ == "__main__":
    solve("c-17", "Plan my week.")
    solve("c-17", "Now plan my year.")
    print(f"c-17 spent ${org.child('c-17').spent_usd:.2f} today")
