"""Reserving and settling. With its neighbours, this is the suite that every store must pass."""

import copy
import pickle
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import count

import pytest

from earmark import BudgetExceededError, BudgetTracker, Cost, Limit, ReservationError
from tests.support.checks import figures, refusal


def test_a_hold_counts_until_it_is_settled_at_the_real_cost(budget):
    tracker = budget(1)
    hold = tracker.reserve(0.6)
    assert (hold.state, figures(tracker), tracker.available_usd) == ("held", (0, 0.6), 0.4)
    hold.commit(0.25)
    assert (hold.state, figures(tracker), tracker.available_usd) == ("committed", (0.25, 0), 0.75)


def test_three_dimes_exactly_fill_thirty_cents(budget):
    tracker = budget(0.30)
    for _ in range(3):
        assert not tracker.exceeded()
        tracker.reserve(0.10).commit()
    assert (tracker.available_usd, tracker.exceeded()) == (0, True)
    assert refusal(tracker.reserve, 0).requested == 0


def test_a_cost_of_exactly_zero_spends_nothing(budget):
    tracker = budget(1)
    tracker.reserve(0.40).commit(0)
    assert figures(tracker) == (0, 0)


def test_a_cost_above_the_cap_is_recorded_in_full(budget):
    tracker = budget(1)
    tracker.reserve(0.1).commit(7)
    assert (tracker.spent_usd, tracker.available_usd) == (7, 0)


def test_only_none_is_unlimited(budget):
    unlimited = budget()
    unlimited.reserve(9_000_000).commit()
    assert (unlimited.available_usd, unlimited.exceeded()) == (None, False)
    assert refusal(budget(0).reserve, 0).cap == 0


def test_retry_after_tells_holds_from_spend(budget):
    tracker = budget(1)
    hold = tracker.reserve(0.9)
    assert refusal(tracker.reserve, 0.2).retry_after == 0
    assert refusal(tracker.reserve, 1.2).retry_after is None
    hold.commit()
    error = refusal(tracker.reserve, 0.2)
    assert (error.retry_after, error.spent, error.reserved, error.requested) == (None, 0.9, 0, 0.2)


def test_every_unit_and_every_limit_must_admit_a_call(budget):
    tracker = budget(10, max_tokens=100, limits=[Limit(max_calls=2, window=60)])
    tracker.reserve(Cost(1, tokens=90)).commit()
    error = refusal(tracker.reserve, Cost(tokens=11))
    assert (error.unit, error.cap, error.spent, error.requested) == ("tokens", 100, 90, 11)
    tracker.reserve(1).release()
    tracker.add(1)
    tracker.reserve(1).commit()
    assert refusal(tracker.reserve, 1).unit == "calls"
    assert [(s.unit, s.spent) for s in tracker.status()] == [
        ("usd", 3),
        ("tokens", 90),
        ("calls", 2),
    ]


def test_a_batch_is_reserved_whole_or_not_at_all(budget):
    tracker = budget(1, max_calls=4)
    assert refusal(tracker.reserve_all, [0.5, 0.4, 0.2]).requested == 1.1
    assert refusal(tracker.reserve_all, [0.01] * 7).unit == "calls"
    assert tracker.reserve_all([]) == []
    assert figures(tracker) == (0, 0)
    first, second = tracker.reserve_all(iter([0.5, 0.5]))
    first.commit(0.1)
    second.release()
    assert figures(tracker) == (0.1, 0)


def test_settling_again_is_harmless_unless_it_contradicts(budget):
    tracker = budget(1)
    committed, released = tracker.reserve_all([0.5, 0.5])
    for _ in range(2):
        committed.commit(0.3)
        tracker.commit(committed.id, 0.3)
        tracker.release(released.id)
        released.release()
    for contradiction in (committed.commit, committed.release, released.commit):
        with pytest.raises(ReservationError):
            contradiction()
    assert (figures(tracker), committed.state, released.state) == (
        (0.3, 0),
        "committed",
        "released",
    )


def test_a_foreign_or_unknown_reservation_is_an_error(budget):
    tracker, other = budget(1), budget(1)
    hold = other.reserve(1)
    for unknown in (hold, hold.id, "nonsense", "0" * 32):
        with pytest.raises(ReservationError):
            tracker.commit(unknown)
    assert (figures(tracker), hold.state) == ((0, 0), "held")


def test_the_last_thousand_settled_ids_are_remembered(budget):
    tracker = budget()
    holds = tracker.reserve_all([1] * 1000)
    for hold in holds:
        hold.commit()
    tracker.commit(holds[0].id)
    assert tracker.spent_usd == 1000


@pytest.mark.parametrize(
    ("error", "spent"), [(None, 0.5), (KeyError, 0), (TimeoutError, 0.5), (KeyboardInterrupt, 0.5)]
)
def test_leaving_a_block_unsettled_follows_the_outcome_table(budget, error, spent):
    tracker = budget(1)
    with suppress(error or KeyError), tracker.reserve(0.5):
        if error:
            raise error
    assert figures(tracker) == (spent, 0)
    assert tracker.history()[-1].estimated == (error in (TimeoutError, KeyboardInterrupt))


def test_a_block_does_not_start_on_a_settled_reservation(budget):
    hold = budget(1).reserve(1)
    hold.release()
    with pytest.raises(ReservationError, match="released"), hold:
        pytest.fail("it ran with nothing held")


@pytest.mark.anyio
async def test_the_async_forms_do_the_same(budget):
    tracker = budget(1)
    first, second = await tracker.areserve_all([0.25, 0.25])
    await tracker.acommit(first, 0.1)
    await tracker.arelease(second.id)
    await tracker.aadd(0.2)
    async with await tracker.areserve(0.3, label="x"):
        with pytest.raises(BudgetExceededError):
            await tracker.areserve(0.5)
    assert figures(tracker) == (0.6, 0)


def test_a_daily_cap_that_resets_under_retrying_callers_admits_one_days_worth(budget, clock):
    tracker, ran = budget(10, period="day"), []
    tracker.add(10)
    midnight = threading.Barrier(100, action=lambda: clock.advance(86_400))

    def caller(_):
        refusal(tracker.reserve, 1)
        midnight.wait()
        with suppress(BudgetExceededError), tracker.reserve(1):
            ran.append(1)

    with ThreadPoolExecutor(100) as pool:
        list(pool.map(caller, range(100)))
    assert (len(ran), figures(tracker)) == (10, (10, 0))


async def hook(event):
    pass


@pytest.mark.parametrize(
    "mistake",
    [
        {"name": ""},
        {"name": 7},
        {"name": "x" * 513},
        {"name": "\ud800"},
        {"lease": 0},
        {"limits": [5]},
        {"limits": None},
        {"each_child": 5},
        {"warn_at": [80]},
        {"warn_at": "0.5"},
        {"on_warn": "print"},
        {"on_warn": hook},
        {"on_store_error": "ignore"},
        {"clock": 5},
        {"clock": lambda: float("nan")},
        {"clock": lambda: 1.8e12},
        {"keep_days": 0},
    ],
    ids=lambda mistake: next(iter(mistake)),
)
def test_a_mistaken_argument_is_named(mistake):
    with pytest.raises((TypeError, ValueError), match=next(iter(mistake))):
        BudgetTracker(1, **mistake)


def test_a_block_whose_commit_has_a_bad_amount_is_charged_its_estimate(budget):
    tracker = budget(1)
    with pytest.raises(ValueError, match="amount"), tracker.reserve(0.5) as hold:
        hold.commit(float("nan"))
    assert (figures(tracker), tracker.history()[-1].estimated) == ((0.5, 0), True)


def test_a_budget_cannot_be_doubled_by_copying_it(budget):
    tracker = budget(1)
    assert copy.deepcopy([tracker]) == [copy.copy(tracker)] == [tracker]
    with pytest.raises(TypeError, match="store="):
        pickle.dumps(BudgetTracker(1))


def test_an_interrupt_at_any_line_of_the_ledger_leaves_no_phantom_hold_and_loses_no_spend():
    for line in count():
        org, lines, hold = BudgetTracker(10), count(), None
        child = org.child("a")

        def trace(frame, event, arg, line=line, lines=lines):
            if frame.f_code.co_filename.endswith("ledger.py") and next(lines) == line:
                raise KeyboardInterrupt
            return trace

        tracing = sys.gettrace()
        sys.settrace(trace)
        try:
            hold = child.reserve(1)
            hold.commit()
            break
        except KeyboardInterrupt:
            pass
        finally:
            sys.settrace(tracing)
        for scope in (org, child):
            assert figures(scope) in ([(1, 0), (2, 0)] if hold else [(0, 0)])
    assert line > 50
