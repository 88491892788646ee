"""Several processes on one budget. What ran is counted by the workers, not by the ledger."""

import asyncio
import gc
import random
import time
from collections import Counter

import pytest
from blockbuster import blockbuster_ctx

import earmark
from earmark import BudgetExceededError, BudgetTracker, DuplicateCallError, Run, guard
from tests.support.workers import output, workers


def test_eight_processes_racing_on_a_scope_tree_fill_it_exactly(shared_store):
    code = """
        org = BudgetTracker(20, name="org", store=store, each_child=Limit(6),
                            warn_at=0.5, on_warn=lambda event: say("warned"))

        @guard(budget=lambda team, user: org.child(team).child(user, 2.5), estimate=0.10)
        def call(team, user):
            say(f"{team}/{user}")

        meet()
        for turn in range(60):
            try:
                call(f"t{(number + turn) % 4}", f"u{turn % 3}")
            except BudgetExceededError:
                pass
    """
    with workers(8, code, shared_store) as fleet:
        ran = Counter(output(*fleet))
    assert ran.pop("warned") == 1
    org = BudgetTracker(name="org", store=shared_store)
    assert (ran.total(), org.spent_usd, org.reserved_usd) == (200, 20, 0)
    for path, calls in ran.items():
        team, user = path.split("/")
        assert org.child(team).child(user).spent_usd == calls / 10 <= 2.5
        assert org.child(team).spent_usd <= 6


def test_four_processes_share_a_limit_of_100_calls(shared_store):
    code = """
        call = guard(say, budget=BudgetTracker(max_calls=100, name="org", store=store))
        meet()
        for _ in range(50):
            try:
                call("ran")
            except BudgetExceededError:
                pass
    """
    with workers(4, code, shared_store) as fleet:
        assert output(*fleet) == ["ran"] * 100


def test_workers_killed_at_random_moments_never_leave_the_ledger_below_what_ran(shared_store):
    code = """
        org = BudgetTracker(1000, name="org", store=store, lease=600)
        call = guard(say, budget=org.child(str(number)), estimate=0.01)
        meet()
        while True:
            call("ran")
    """
    chance, ran, killed = random.Random(3), 0, 0
    for _ in range(2):
        with workers(4, code, shared_store) as fleet:
            for worker in fleet:
                for _ in range(chance.randrange(1, 30)):
                    assert worker.stdout.readline() == b"ran\n"
                    ran += 1
                time.sleep(chance.random() / 500)  # to land anywhere within a step
                worker.kill()
                ran, killed = ran + worker.stdout.read().count(b"ran"), killed + 1
    later = BudgetTracker(name="org", store=shared_store, clock=lambda: time.time() + 601)
    charged = round(later.spent_usd * 100)
    assert ran <= charged <= ran + killed
    assert later.reserved_usd == 0
    assert sum(round(later.child(str(n)).spent_usd * 100) for n in range(4)) == charged


def test_money_held_by_a_killed_process_never_comes_back(shared_store):
    code = "BudgetTracker(5, name='org', store=store).reserve(3); meet(); sys.stdin.read()"
    with workers(1, code, shared_store) as [worker]:
        worker.kill()
    for later in (0, 901):
        org = BudgetTracker(name="org", store=shared_store, clock=lambda: time.time() + later)  # noqa: B023
        assert org.available_usd == 2
    assert [(e.kind, e.estimated) for e in org.history()][-1] == ("expiry", True)


def test_another_process_settles_by_id_and_uses_up_the_key(shared_store):
    org = BudgetTracker(5, name="org", store=shared_store)
    hold = org.child("a").reserve(2, idempotency_key="job")
    code = "meet(); BudgetTracker(name='org', store=store).commit(given[0], 0.5)"
    with workers(1, code, shared_store, hold.id) as fleet:
        output(*fleet)
    assert (hold.state, org.child("a").spent_usd, org.reserved_usd) == ("committed", 0.5, 0)
    with pytest.raises(DuplicateCallError):
        org.child("a").reserve(2, idempotency_key="job")


def test_forked_children_share_the_budget_and_outlive_their_parent(shared_store):
    code = """
        org = BudgetTracker(max_calls=61, name="org", store=store)
        call = guard(say, budget=org)
        meet()
        call("ran")
        gone, alive = os.pipe()
        started, starting = os.pipe()
        for _ in range(3):
            if not os.fork():
                os.close(alive)
                call("ran")
                os.write(starting, b".")
                os.read(gone, 1)
                for _ in range(30):
                    try:
                        call("ran")
                    except BudgetExceededError:
                        pass
                sys.exit()
        for _ in range(3):
            os.read(started, 1)
        call("ran")
        del call, org  # which closes the parent's connection
    """
    with workers(1, code, shared_store) as fleet:
        assert output(*fleet) == ["ran"] * 61
    assert BudgetTracker(name="org", store=shared_store).status()[0].spent == 61


@pytest.mark.parametrize("full", [0, 1, 2])
def test_a_call_that_pays_budgets_on_three_stores_holds_on_all_or_none(full, tmp_path, redis_url):
    stores = [None, tmp_path / "budgets.db", redis_url]
    budgets = [BudgetTracker(1, name="org", store=store) for store in stores]
    held = []
    call = guard(
        lambda: held.extend(b.reserved_usd for b in budgets), budget=budgets[0], estimate=0.4
    )
    with Run(budgets[1]), Run(budgets[2]):
        call()
        budgets[full].add(0.5)
        with pytest.raises(BudgetExceededError):
            call()
    assert held == [0.4] * 3
    assert [b.reserved_usd for b in budgets] == [0] * 3
    assert [b.spent_usd for b in budgets] == [0.9 if n == full else 0.4 for n in range(3)]


def test_async_calls_do_not_block_the_event_loop(shared_store):
    org = BudgetTracker(5, name="org", store=shared_store)

    @guard(budget=org, estimate=1)
    async def call():
        return "ran"

    async def main():
        await call()  # which imports what it needs
        gc.collect()  # or another test's store may be closed in there
        with blockbuster_ctx():
            await org.acommit(await org.areserve(1))
            return await earmark.gather(call(), call())

    assert asyncio.run(main()) == ["ran", "ran"]
    assert org.spent_usd == 4
