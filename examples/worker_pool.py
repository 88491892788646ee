"""Four worker processes share one daily budget, in which each customer has a cap.

python examples/worker_pool.py                      # a temporary SQLite file
python examples/worker_pool.py redis://localhost    # the same code, fit for many machines
"""

import sys
import tempfile
import uuid
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from earmark import BudgetExceededError, BudgetTracker, Limit, guard

org: BudgetTracker


def connect(store, name):
    """Every process makes its own tracker. The store and the name make them one budget."""
    global org
    org = BudgetTracker(5, period="day", each_child=Limit(1, period="day"), name=name, store=store)


@guard(
    budget=lambda customer, question: org.child(customer),
    estimate=0.05,
    cost=lambda reply: reply["usd"],
)
def answer(customer, question):
    return {"text": f"An answer to {question}", "usd": 0.05}  # a paid model call goes here


def work(customer):
    try:
        answer(customer, "the next question")
    except BudgetExceededError:
        return customer, "refused"
    return customer, "answered"


def main(store):
    name = f"demo-{uuid.uuid4().hex[:6]}"  # so that each run starts with nothing spent
    connect(store, name)
    org.child("initech", 2, period="day")  # a larger plan than the others have
    print(f"{name} has ${org.available_usd:.2f}")  # which also stores that plan for the workers

    jobs = ["acme"] * 60 + ["initech"] * 60 + ["globex"] * 10
    with ProcessPoolExecutor(4, initializer=connect, initargs=(store, name)) as pool:
        outcomes = Counter(pool.map(work, jobs))

    for customer in dict.fromkeys(jobs):
        print(
            f"{customer:8} {outcomes[customer, 'answered']:3} answered "
            f"{outcomes[customer, 'refused']:3} refused  ${org.child(customer).spent_usd:.2f} spent"
        )
    print(f"{name} has ${org.available_usd:.2f} left")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(sys.argv[1] if len(sys.argv) > 1 else f"sqlite:///{folder}/budgets.db")
