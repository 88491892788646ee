"""Warnings, grants, freezes and history."""

import pytest

from earmark import Cost, Limit
from tests.support.checks import figures, refusal, throw


def test_a_warning_fires_once_and_again_after_spend_has_dropped(budget, clock):
    events = []
    tracker = budget(10, window=60, warn_at=[0.5, 0.8], on_warn=events.append)
    tracker.reserve(9).release()
    for amount in (4, 1, 1, 3, 1):
        tracker.reserve(amount).commit()
    clock.advance(61)
    tracker.add(6)
    assert [(e["fraction"], e["spent"]) for e in events] == [(0.5, 5), (0.8, 9), (0.5, 6)]
    assert "50%" in events[0]["message"]


def test_a_childs_spend_fires_its_parents_warning_and_the_hook_may_use_the_tracker(budget):
    seen = []
    org = budget(10, warn_at=0.5, on_warn=lambda event: seen.append(org.available_usd))
    org.child("a").reserve(6).commit()
    assert seen == [4]


def test_a_failing_warning_hook_is_logged_and_breaks_nothing(budget, caplog):
    tracker = budget(1, warn_at=[0.5], on_warn=lambda event: throw(KeyError("secret")))
    tracker.reserve(1).commit()
    assert figures(tracker) == (1, 0)
    assert "on_warn raised KeyError" in caplog.text and "secret" not in caplog.text


def test_a_grant_lasts_until_each_limit_rolls_over(budget, clock):
    tracker = budget(1, period="hour", limits=[Limit(2, window=7200), Limit(3)])
    tracker.grant(5)
    assert [status.cap for status in tracker.status()] == [6, 7, 8]
    clock.advance(3600)
    assert [status.cap for status in tracker.status()] == [1, 7, 8]
    clock.advance(3700)
    assert [status.cap for status in tracker.status()] == [1, 2, 8]


def test_a_grant_raises_one_scope_only(budget):
    org = budget(3, each_child=Limit(1, period="day"))
    org.child("a").grant(5)
    assert (org.child("a").available_usd, org.child("b").available_usd) == (3, 1)
    with pytest.raises(ValueError, match="no dollar limit"):
        budget(max_calls=1).grant(1)


def test_a_freeze_stops_the_subtree_but_lets_open_holds_settle(budget):
    org = budget(name="acme")
    user = org.child("team").child("user")
    hold = user.reserve(1)
    org.child("team").freeze()
    error = refusal(user.reserve, 0)
    assert (error.scope, error.frozen, error.retry_after) == ("acme/team", True, None)
    assert user.exceeded() and not org.exceeded()
    hold.commit()
    org.child("team").unfreeze()
    user.reserve(1).commit()
    assert figures(org) == (2, 0)


def test_history_has_every_decision_in_order(budget, clock):
    org = budget(5, name="acme", lease=30)
    user, start = org.child("user"), clock.now
    user.reserve(Cost(1, 10), idempotency_key="k", label="step").commit(Cost(0.5, 7))
    user.reserve(1).release()
    user.reserve(2)
    clock.advance(31)
    refusal(user.reserve, 9)
    org.add(0)
    org.add(0.25)
    org.grant(3)
    org.freeze()
    org.unfreeze()
    org.reset()
    history = org.history()
    assert [(entry.kind, entry.usd) for entry in history] == [
        *[("reserve", 1), ("commit", 0.5), ("reserve", 1), ("release", 1), ("reserve", 2)],
        *[("expiry", 2), ("refusal", 9), ("add", 0.25), ("grant", 3), ("freeze", 0)],
        *[("unfreeze", 0), ("reset", 0)],
    ]
    commit, expiry = history[1], history[5]
    assert (commit.scope, commit.label, commit.key, commit.tokens) == ("acme/user", "step", "k", 7)
    assert (expiry.time, expiry.estimated, commit.estimated) == (start + 30, True, False)
    assert user.history() == history[:7] and org.history(2) == history[-2:]


def test_history_is_bounded(budget):
    tracker = budget(keep_entries=10)
    for number in range(1, 501):
        tracker.add(number)
    history = tracker.history()
    assert 10 <= len(history) < 250 and history[-1].usd == 500


def test_holds_lists_the_open_holds_of_a_subtree(budget, clock):
    org = budget(name="acme", lease=30)
    mine = org.child("a").reserve(1, label="step")
    org.child("ab").reserve(2)
    org.child("a").reserve(3).release()
    [hold] = org.child("a").holds()
    assert (hold.id, hold.scope, hold.label, hold.usd) == (mine.id, "acme/a", "step", 1)
    assert (hold.expires_at, len(org.holds())) == (clock.now + 30, 2)
