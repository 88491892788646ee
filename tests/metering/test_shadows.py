"""A budget in shadow mode, beside a meter that enforces."""

import pytest

from earmark import BudgetExceededError, BudgetTracker, Run, guard, instrument
from tests.support.libraries import post


def in_instrument(budget, work, **options):
    with instrument(budget, **options):
        work()


def in_run(budget, work, **options):
    with Run(budget, halt=True, meter=options):
        work()


def in_guard(budget, work, **options):
    guard(work, budget=budget, meter=True, **options)()


@pytest.mark.parametrize("shadow", [in_instrument, in_run, in_guard])
def test_it_reports_and_records_but_only_the_enforced_budget_refuses(provider, shadow):
    def work():
        for _ in range(1000):
            post(provider.url, max_tokens=100)

    watched, events = BudgetTracker(0.001), []
    with pytest.raises(BudgetExceededError) as refusal, Run(0.02, meter=True) as run:
        shadow(watched, work, enforce=False, on_trip=events.append)
    assert refusal.value.cap == 0.02
    assert watched.spent_usd == run.budget.spent_usd == pytest.approx(provider.bill)
    assert watched.spent_usd > 0.01 and watched.reserved_usd == 0
    actions = [event["action"] for event in events]
    assert actions == ["shadowed"] * len(provider.requests) + ["refused"]


def test_a_scope_that_is_both_watched_and_enforced_pays_once(provider):
    org = BudgetTracker(1)
    with instrument(org, enforce=False), Run(org.child("a"), meter=True):
        post(provider.url)
    assert org.spent_usd == provider.bill > 0
