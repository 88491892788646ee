"""`max_concurrency`, `wait` and soft caps."""

import asyncio
import math
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import anyio
import pytest

from earmark import BudgetExceededError, BudgetTracker, Limit, guard
from tests.support.checks import echo, figures, refusal, throw
from tests.support.servers import eventually


async def together(fn, arguments):
    async def caller(argument):
        with suppress(BudgetExceededError):
            await fn(argument)

    async with anyio.create_task_group() as group:
        for argument in arguments:
            group.start_soon(caller, argument)


@pytest.mark.anyio
async def test_calls_queue_for_a_slot_holding_nothing():
    tracker, held = BudgetTracker(), []

    @guard(budget=tracker, estimate=1, max_concurrency=3)
    async def step(_):
        await anyio.lowlevel.checkpoint()
        held.append(tracker.reserved_usd)

    await together(step, range(20))
    assert (len(held), max(held)) == (20, 3)


def test_slots_are_shared_by_threads_and_event_loops():
    inside, most = [], []

    @guard(max_concurrency=2)
    async def step(_):
        inside.append(1)
        await anyio.sleep(0.001)
        most.append(len(inside))
        inside.pop()

    def loop(backend):
        anyio.run(together, step, range(10), backend=backend)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(loop, ["asyncio", "trio"] * 2))
    assert (len(most), max(most)) == (40, 2)


def test_a_nested_call_uses_its_callers_slot():
    @guard(max_concurrency=1, budget=10, cost=lambda result: 1)
    def countdown(n):
        return n and between(n)

    between = guard(lambda n: countdown(n - 1) + 1)
    assert countdown(3) == 3


def test_a_slot_is_freed_by_a_failure_and_by_a_refusal():
    step = guard(throw, budget={"max_calls": 2}, max_concurrency=1)
    for expected in (KeyError, KeyError, BudgetExceededError, BudgetExceededError):
        pytest.raises(expected, step, KeyError())


def test_wait_admits_a_call_when_a_hold_settles(budget):
    tracker, tried = budget(1), threading.Event()
    hold = tracker.reserve(1)
    step = guard(echo, budget=tracker, estimate=lambda _: tried.set() or 0.5, wait=60)
    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(step, "ran")
        tried.wait()
        hold.commit(0.5)
        assert waiting.result() == "ran"
    assert "refusal" not in [entry.kind for entry in tracker.history()]


def test_wait_admits_a_call_when_spend_rolls_off(budget):
    step = guard(echo, budget=budget(1, window=0.05, clock=None), estimate=1, wait=60)
    assert [step(n) for n in range(3)] == [0, 1, 2]


def test_wait_gives_up_with_one_trip(budget):
    tracker, events = budget(1), []
    tracker.reserve(1)
    step = guard(echo, budget=tracker, estimate=1, wait=0.02, on_trip=events.append)
    assert refusal(step).retry_after == 0
    assert (len(events), [e.kind for e in tracker.history()]) == (1, ["reserve", "refusal"])


@pytest.mark.parametrize("span", [{}, {"window": 7200}])
def test_wait_refuses_at_once_when_it_cannot_help(budget, span):
    tracker = budget(1, **span)
    tracker.add(1)
    assert refusal(guard(echo, budget=tracker, estimate=1, wait=3600)).spent == 1


@pytest.mark.parametrize("outer_options", [{}, {"max_concurrency": 1}])
def test_a_nested_call_never_waits_for_its_callers_holds(budget, outer_options):
    org = budget(1)
    inner = guard(echo, budget=org.child("a"), estimate=0.5, wait=3600)
    outer = guard(lambda: guard(inner)(), budget=org.child("b"), estimate=0.6, **outer_options)
    assert refusal(outer).retry_after == 0


class TestSoftCaps:
    @pytest.mark.anyio
    async def test_fifty_at_once_spend_no_more_than_fifty_in_a_row(self, budget):
        tracker, ran = budget(10), []

        @guard(budget=tracker, cost=echo)
        async def step(usd):
            await anyio.lowlevel.checkpoint()
            ran.append(usd)
            return usd

        await together(step, [3] * 50)
        assert (sum(ran), figures(tracker)) == (12, (12, 0))

    @pytest.mark.anyio
    @pytest.mark.parametrize("cap", [4, 5, 7, 10, 20, 100])
    @pytest.mark.parametrize("stagger", [0, 5])
    async def test_a_cheap_first_call_lets_no_crowd_in(self, cap, stagger):
        ran = []

        @guard(budget=cap, cost=echo)
        async def step(usd):
            ran.append(usd)
            for _ in range(1 + stagger * len(ran)):
                await anyio.lowlevel.checkpoint()
            return usd

        await step(0.01)
        await together(step, [3] * 50)
        assert len(ran) - 1 == math.ceil((cap - 0.01) / 3)  # as many as would run in a row

    @pytest.mark.anyio
    @pytest.mark.parametrize("seen", [0, 1, 4])
    async def test_it_runs_one_more_at_a_time_than_it_has_seen_costs(self, seen):
        started = []

        @guard(budget=100, cost=lambda _: 1)
        async def step(seconds):
            started.append(seconds)
            await anyio.sleep(seconds)

        for _ in range(seen):
            await step(0)
        async with anyio.create_task_group() as group:
            group.start_soon(together, step, [3600] * 9)
            await anyio.wait_all_tasks_blocked()
            assert started.count(3600) == seen + 1
            group.cancel_scope.cancel()

    @pytest.mark.anyio
    async def test_children_of_one_cap_take_turns_but_separate_budgets_do_not(self):
        capped, free = BudgetTracker(10), BudgetTracker(each_child=Limit(10))
        for org, expected in ((capped, 1), (free, 3)):
            started = []

            @guard(budget=lambda name, started, org=org: org.child(name), cost=echo)
            async def step(name, started):
                started.append(name)
                await anyio.sleep_forever()

            async with anyio.create_task_group() as group:
                for name in "abc":
                    group.start_soon(step, name, started)
                await anyio.wait_all_tasks_blocked()
                assert len(started) == expected
                group.cancel_scope.cancel()

    def test_one_more_is_let_in_every_thirty_seconds(self, clock):
        started, finish = [], threading.Event()

        @guard(budget=BudgetTracker(10, clock=clock), cost=echo)
        async def step():
            started.append(1)
            await asyncio.to_thread(finish.wait)
            return 1

        async def main():
            tasks = [asyncio.create_task(step()) for _ in range(4)]
            await asyncio.sleep(0)
            clock.advance(30)
            await asyncio.to_thread(eventually, lambda: len(started) > 1)
            let_in = len(started)
            finish.set()
            return let_in, await asyncio.gather(*tasks)

        assert asyncio.run(main()) == (2, [1] * 4)

    def test_it_holds_the_highest_cost_lately_seen(self):
        tracker = BudgetTracker(1000)
        step = guard(lambda usd: (usd, tracker.reserved_usd), budget=tracker, cost=lambda r: r[0])
        held = [step(usd)[1] for usd in [1, 5, *[2] * 101]]
        assert (held[:4], held[-1]) == ([0, 1, 5, 5], 2)

    def test_an_unknown_cost_with_nothing_learned_is_a_warning(self):
        tracker, events = BudgetTracker(10), []
        step = guard(echo, budget=tracker, cost=echo, on_warn=events.append)
        for usd in (None, 2, None):
            step(usd)
        assert ([event["reason"] for event in events], tracker.spent_usd) == (["cost"], 4)

    @pytest.mark.anyio
    async def test_an_estimate_of_zero_opts_out(self):
        tracker = BudgetTracker(10)

        @guard(budget=tracker, estimate=0, cost=echo)
        async def step(usd):
            await anyio.lowlevel.checkpoint()
            return usd

        await together(step, [3] * 10)
        assert tracker.spent_usd == 30


@pytest.mark.anyio
@pytest.mark.parametrize("slots", [1, 3])
async def test_nested_calls_that_fan_out_share_the_slots(slots):
    inside, most = [], []

    @guard(max_concurrency=slots)
    async def step(depth):
        if depth:
            return await together(step, [depth - 1] * 4)
        inside.append(1)
        await anyio.sleep(0.001)
        most.append(len(inside))
        return inside.pop()

    await step(2)
    assert (len(most), max(most)) == (16, slots)


def test_an_unknown_cost_with_an_estimate_of_zero_is_a_warning():
    events = []
    guard(echo, budget=1, estimate=0, cost=echo, on_warn=events.append)(None)
    assert [event["reason"] for event in events] == ["cost"]
