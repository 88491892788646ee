"""What an operator can change while calls run: caps, grants, leases, and spend made elsewhere."""

from datetime import timedelta

import pytest

from earmark import BudgetTracker, Cost, DuplicateCallError, Limit, ReservationError
from tests.support.checks import figures, refusal
from tests.support.ledgers import elsewhere


def caps(tracker):
    return [(status.unit, status.cap, status.period) for status in tracker.status()]


def test_an_override_replaces_the_first_dollar_cap_until_it_is_cleared(budget):
    org = budget(limits=[Limit(max_calls=9), Limit(10, period="day"), Limit(50)])
    org.reserve(1).commit()
    org.override(2)
    assert caps(org) == [("calls", 9, None), ("usd", 2, "day"), ("usd", 50, None)]
    assert refusal(org.reserve, 1.5).cap == 2
    org.override(None)
    org.reserve(9).commit()
    told = [(e.usd, e.detail) for e in org.history() if e.kind == "override"]
    assert told == [(2, None), (0, "cleared")]


def test_an_override_binds_every_process_whatever_it_declared(shared_store):
    running = BudgetTracker(10, period="day", name="org", store=shared_store)
    running.reserve(1).commit()
    elsewhere(shared_store).override(2)
    others = [elsewhere(shared_store, max_calls=50), elsewhere(shared_store, 99, window=60)]
    assert [refusal(tracker.reserve, 1.5).cap for tracker in (running, *others)] == [2, 2, 2]


def test_an_override_caps_a_child_that_had_no_cap_and_outlasts_idleness_and_reset(budget, clock):
    org = budget(each_child=Limit(max_calls=5, window=60))
    org.child("a").override(0)
    clock.advance(100_000)
    org.add(1)
    org.child("a").reset()
    assert (org.child("a").available_usd, org.child("b").available_usd) == (0, None)


def test_a_grant_adds_to_an_override(budget):
    org = budget(10)
    org.override("$2")
    org.grant(1)
    assert org.available_usd == 3


def test_revoke_takes_back_one_scopes_grants(budget):
    org = budget(10, period="day", limits=Limit(20))
    team = org.child("team", 1)
    for scope, usd in ((org, 500), (org, 1), (team, 2)):
        scope.grant(usd)
    org.reserve(15).commit()
    org.revoke()
    assert [(s.cap, s.granted, s.spent) for s in org.status()] == [(10, 0, 15), (20, 0, 15)]
    assert (team.status()[0].cap, org.exceeded()) == (3, True)
    org.revoke()
    assert [(e.kind, e.usd) for e in org.history(2)] == [("revoke", 501), ("revoke", 0)]


@pytest.mark.parametrize(("seconds", "ends"), [(100, 120), (timedelta(seconds=1), 21)])
def test_an_extended_lease_ends_that_long_from_now(budget, clock, seconds, ends):
    org, start = budget(5, lease=30), clock.now
    hold, other = org.reserve(1), org.reserve(2)
    clock.advance(20)
    hold.extend(seconds)
    assert [h.expires_at - start for h in org.holds() if h.id == hold.id] == [ends]
    clock.now = start + ends - 0.5
    org.add(0.5)
    assert hold.state == "held"
    clock.now = start + 121
    assert (hold.state, other.state, figures(org)) == ("expired", "expired", (3.5, 0))
    assert [e.time - start for e in org.history() if e.kind == "expiry" and e.usd == 1] == [ends]
    hold.release()
    assert org.spent_usd == 2.5


def test_a_lease_can_be_extended_again_and_again_and_by_a_twin(budget, clock):
    org = budget(5, window=1000, lease=30)
    hold, twin = (org.reserve(1, idempotency_key="k") for _ in range(2))
    for _ in range(5):
        org.reserve(0.01)  # which expires, so that each round has a sweep
        clock.advance(25)
        twin.extend(30)
    assert hold.state == "held"
    clock.advance(30)
    hold.commit(0.5)
    assert figures(org) == (0.55, 0)


def test_only_an_open_hold_can_be_extended(budget, clock):
    org = budget(5, lease=30)
    committed, released, expired = org.reserve_all([1, 1, 1])
    org.commit(committed.id)
    released.release()
    clock.advance(30)
    for hold, state in ((committed, "committed"), (released, "released"), (expired, "expired")):
        with pytest.raises(ReservationError, match=f"is {state}"):
            hold.extend(60)
    assert figures(org) == (2, 0)


def test_an_add_with_a_used_key_is_skipped_for_a_day(budget, clock):
    org = budget(10, max_calls=5)
    org.add(0, idempotency_key="bill")
    for amount in (Cost(1, 7), 2):
        org.add(amount, idempotency_key="bill", label="images")
    org.child("a").add(4, idempotency_key="bill")
    org.reserve(0.5, idempotency_key="call").commit()
    org.add(0.5, idempotency_key="call")
    with pytest.raises(DuplicateCallError):
        org.reserve(1, idempotency_key="bill")
    assert [s.spent for s in org.status()] == [5.5, 1]
    added = [(e.usd, e.key, e.label) for e in org.history() if e.kind == "add"]
    assert added == [(1, "bill", "images"), (4, "bill", None)]
    clock.advance(86_400)
    org.add(1, idempotency_key="bill")
    assert org.spent_usd == 6.5


def test_an_add_with_a_key_that_is_only_held_is_recorded(budget):
    org = budget(10)
    hold = org.reserve(1, idempotency_key="k")
    org.add(2, idempotency_key="k")
    hold.release()
    org.add(2, idempotency_key="k")
    assert figures(org) == (2, 0)


@pytest.mark.anyio
async def test_aadd_takes_a_key_and_a_label(budget):
    org = budget()
    for _ in range(2):
        await org.aadd(1, idempotency_key="k", label="bill")
    assert [(entry.usd, entry.label) for entry in org.history()] == [(1, "bill")]


@pytest.mark.parametrize(
    ("mistake", "named"),
    [
        *[(lambda o, _, v=v: o.override(v), "max_usd") for v in (-1, True, "1,500", float("inf"))],
        *[(lambda _, h, v=v: h.extend(v), "seconds") for v in (0, -1, None, "5", float("nan"))],
        (lambda org, _: org.add(1, idempotency_key=""), "idempotency_key"),
        (lambda org, _: org.add(0, label=7), "label"),
    ],
)
def test_a_bad_value_is_named_and_changes_nothing(mistake, named):
    org = BudgetTracker(5)
    hold = org.reserve(1)
    before = org.status(), org.holds(), org.history()
    with pytest.raises((TypeError, ValueError), match=named):
        mistake(org, hold)
    assert (org.status(), org.holds(), org.history()) == before
