"""A guard whose every call is a run of its own, which is what `meter=` is built on."""

import asyncio
from contextlib import suppress

import pytest

from earmark import BudgetExceededError, BudgetTracker, Run, current_run, guard
from earmark._calls.guard import make_guard
from tests.support.checks import echo, figures


def kinds(work):
    """`work` as each kind of function, and how to make one whole call of that."""

    async def coroutine():
        await asyncio.sleep(0)
        work()

    def generator():
        yield
        work()

    async def async_generator():
        yield
        work()

    async def drain(items):
        async for _ in items:
            assert current_run() is None

    return {
        "plain": (work, echo),
        "coroutine": (coroutine, asyncio.run),
        "awaitable": (lambda: coroutine(), asyncio.run),
        "generator": (generator, list),
        "async generator": (async_generator, lambda items: asyncio.run(drain(items))),
    }


def in_own_runs(fn, **options):
    return make_guard(fn, options, lambda budget: Run(budget, halt=True))


@pytest.mark.parametrize("kind", kinds(None))
def test_each_call_is_a_fresh_halting_run_that_pays_the_budget_once(kind):
    tracker, runs = BudgetTracker(2), []

    def work():
        runs.append(current_run())
        with suppress(BudgetExceededError):
            guard(echo, budget=tracker, estimate=1)()

    fn, complete = kinds(work)[kind]
    guarded = in_own_runs(fn, budget=tracker)
    complete(guarded()), complete(guarded())
    with pytest.raises(BudgetExceededError):
        complete(guarded())
    assert (figures(tracker), len(set(runs)), current_run()) == ((2, 0), 3, None)
    assert all(run._closed for run in runs)


def test_per_run_counts_the_calls_but_all_the_money_and_halts_only_their_own_runs():
    step = guard(echo, estimate=1)
    agent = in_own_runs(
        lambda n: [step() for _ in range(n)], per_run={"max_usd": 4, "max_calls": 2}
    )
    for steps, unit, spent in [((3, 0, 0), "calls", 3), ((3, 3), "usd", 4)]:
        with Run(100, halt=True) as run:
            with pytest.raises(BudgetExceededError) as caught:
                list(map(agent, steps))
            assert (caught.value.unit, run.budget.spent_usd, step("on")) == (unit, spent, "on")


def test_a_halted_call_pays_its_own_estimate_and_leaves_its_key_unused():
    tracker = BudgetTracker(10)

    def work(usd):
        with suppress(BudgetExceededError):
            guard(echo, estimate=usd)()

    guarded = in_own_runs(work, budget=tracker, estimate=1, idempotency_key=lambda _: "job")
    pytest.raises(BudgetExceededError, guarded, 50)
    guarded(2)
    assert figures(tracker) == (4, 0)
