"""Dollars spent under a $10 cap by $3 calls that all start at once.

    python benchmarks/race.py [CHART.png]

Each library is used through its main API, and the bill is kept by the paid function itself.
"""

import contextvars
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

from harness import scratch
from peers import BudgetKey, SQLiteBackend, agentbudget, agentguard, shekel

import earmark

CAP, PRICE = 10, 3
CALLERS = [1, 2, 3, 5, 10, 20, 30, 40, 50]


@contextmanager
def with_earmark(paid):
    yield earmark.guard(paid, budget=CAP, estimate=PRICE)


@contextmanager
def with_shekel(paid):
    with shekel.budget(max_usd=CAP, tool_prices={paid.__name__: PRICE}):
        yield shekel.tool(paid)


@contextmanager
def with_agentbudget(paid):
    with agentbudget.AgentBudget(max_spend=CAP, max_repeated_calls=10**6).session() as session:
        tracked = session.track_tool(cost=PRICE)(paid)
        yield lambda: session.would_exceed(PRICE) or tracked()


@contextmanager
def with_agentguard(paid):
    budget = agentguard.BudgetGuard(max_cost_usd=CAP)
    yield lambda: (budget.check(), paid(), budget.consume(cost_usd=PRICE))


@contextmanager
def with_tokencap(paid):
    """It caps tokens, at $1 for 1,000 here. Its wrappers set aside a request's input tokens before
    a call, and add the output afterwards; this call has 10 in and 2,990 out."""
    with scratch() as folder:
        backend, keys = SQLiteBackend(str(folder / "tokencap.db")), [BudgetKey("session", "a")]
        backend.set_limit(keys[0], CAP * 1000)

        def call():
            if backend.check_and_increment(keys, 10).allowed:
                paid()
                backend.force_increment(keys, PRICE * 1000 - 10)

        yield call


LIBRARIES = {
    "shekel": with_shekel,
    "agentbudget": with_agentbudget,
    "agentguard47": with_agentguard,
    "tokencap": with_tokencap,
    "earmark": with_earmark,
}


def spent(library, callers):
    bill, everyone, ran = [], threading.Barrier(callers), threading.local()

    def paid():
        ran.yes = True
        bill.append(PRICE)
        everyone.wait()  # no call ends until every caller is in flight, or has been refused

    def caller(context):
        with suppress(Exception):
            context.run(call)
        if not hasattr(ran, "yes"):
            everyone.wait()

    with library(paid) as call, ThreadPoolExecutor(callers) as pool:
        list(pool.map(caller, [contextvars.copy_context() for _ in range(callers)]))
    return sum(bill)


def draw(results, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 3.4), dpi=120, layout="constrained")
    axes = figure.subplots()
    for (name, dollars), marker, size in zip(
        results.items(), "sD^xo", (10, 7, 6, 4, 5), strict=True
    ):
        axes.plot(CALLERS, dollars, marker=marker, markersize=size, linewidth=1.2, label=name)
    axes.axhline(CAP, color="black", linestyle=":", linewidth=1, label=f"the ${CAP} cap")
    for last in {dollars[-1] for dollars in results.values()}:
        axes.annotate(f"${last}", (CALLERS[-1], last), (9, 2), textcoords="offset points")
    axes.set(xlabel=f"${PRICE} calls at once", ylabel="dollars spent", xlim=(0, 55))
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    figure.savefig(path, metadata={"Software": None})


if __name__ == "__main__":
    results = {name: [spent(use, n) for n in CALLERS] for name, use in LIBRARIES.items()}
    for name, row in {"callers": CALLERS, **results}.items():
        print(f"{name:<14}", *(f"{value:>5}" for value in row))
    if sys.argv[1:]:
        draw(results, sys.argv[1])
