from contextlib import suppress

import pytest

from earmark import DuplicateCallError, ReservationError
from tests.support.checks import figures


def test_expired_hold_is_charged_at_its_estimate(budget, clock):
    tracker = budget(10, window=100, lease=30)
    hold = tracker.reserve(3)
    clock.advance(129)
    assert (hold.state, figures(tracker)) == ("expired", (3, 0))
    clock.advance(2)  # it is dated at the lease's end, not when it was noticed
    assert tracker.spent_usd == 0


def test_settling_an_expired_hold_takes_the_estimate_back(budget, clock):
    org = budget(10, lease=30)
    committed, released = org.child("a").reserve_all([3, 4])
    clock.advance(31)
    assert org.spent_usd == 7
    committed.commit(1)
    org.release(released.id)
    assert figures(org) == figures(org.child("a")) == (1, 0)
    assert [entry.refunded_usd for entry in org.history(2)] == [3, 4]


def test_an_estimate_that_no_longer_counts_is_not_taken_from_another_window(budget, clock):
    tracker = budget(10, period="day", lease=30)
    hold = tracker.reserve(3)
    clock.advance(86_400)
    tracker.add(5)
    hold.commit(1)
    assert tracker.spent_usd == 6


def test_an_estimate_that_was_reset_away_is_not_taken_back(budget, clock):
    tracker = budget(10, lease=30)
    hold = tracker.reserve(3)
    clock.advance(31)
    tracker.reset()
    tracker.add(1)
    hold.release()
    assert tracker.spent_usd == 1


def test_a_hold_keeps_the_lease_it_was_made_with(budget, clock):
    org = budget(lease=100)
    slow, quick = org.reserve(1), org.child("a", lease=10).reserve(2)
    clock.advance(50)
    assert (slow.state, quick.state) == ("held", "expired")


def test_a_held_key_gives_the_same_reservation_but_starts_no_block(budget):
    tracker = budget(1)
    hold = tracker.reserve(1, idempotency_key="k")
    assert tracker.reserve(1, idempotency_key="k") == hold
    with pytest.raises(ReservationError):
        tracker.reserve(0.5, idempotency_key="k")
    with pytest.raises(DuplicateCallError), tracker.reserve(1, idempotency_key="k"):
        pytest.fail("it ran twice")
    assert (hold.state, figures(tracker)) == ("held", (0, 1))


def test_a_successful_key_is_a_duplicate_for_a_day(budget, clock):
    tracker = budget()
    tracker.reserve(1, idempotency_key="k").commit()
    clock.advance(86_399)
    with pytest.raises(DuplicateCallError):
        tracker.reserve(1, idempotency_key="k")
    tracker.child("other").reserve(1, idempotency_key="k")
    clock.advance(2)
    assert tracker.reserve(1, idempotency_key="k").state == "held"


def test_only_success_uses_a_key_up(budget, clock):
    tracker = budget(lease=30)
    for error in (KeyError, TimeoutError):
        with suppress(error), tracker.reserve(1, idempotency_key="k"):
            raise error
    tracker.reserve(1, idempotency_key="k").release()
    expired = tracker.reserve(1, idempotency_key="k")
    clock.advance(31)
    retry = tracker.reserve(1, idempotency_key="k")
    assert retry != expired
    assert figures(tracker) == (2, 1)
