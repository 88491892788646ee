from datetime import timedelta
from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from earmark import BudgetTracker, Cost, Limit


@pytest.mark.parametrize("amount", [0.25, Decimal("0.25"), "0.25", "$0.25", " .25 ", "25e-2"])
def test_dollars_come_in_several_forms(amount):
    assert Cost(amount).usd == 0.25


@pytest.mark.parametrize(
    ("amount", "usd"),
    [(0.1 + 0.2, 0.3), (1e-15, 1e-9), ("1e-30", 1e-9), (0, 0), (-0.0, 0), ("1,500.00", 1500)],
)
def test_amounts_round_to_nano_dollars_but_never_to_zero(amount, usd):
    assert Cost(amount).usd == usd


@given(st.integers(0, 10**15))
def test_a_float_means_its_shortest_decimal_form(nanos):
    exact = Decimal(nanos).scaleb(-9)
    assert Cost(float(exact)) == Cost(exact)


BAD = [-1, -1e-12, float("nan"), float("inf"), Decimal("NaN"), Decimal("sNaN"), True, [1], b"1"]
BAD += ["1,500", "", "five", "nan", "1_000", "-1", 9_000_001, 10**400, "9000000.000000001"]


@pytest.mark.parametrize("bad", BAD, ids=lambda bad: repr(bad)[:20])
def test_a_bad_amount_names_its_argument_and_changes_nothing(bad):
    tracker = BudgetTracker(10)
    hold = tracker.reserve(1)
    uses = {
        "max_usd": BudgetTracker,
        "usd": tracker.grant,
        "amount": tracker.reserve,
        "amount must": hold.commit,
        "^amount": tracker.add,
        r"amounts\[1\]": lambda amount: tracker.reserve_all([1, amount]),
    }
    for name, use in uses.items():
        with pytest.raises((TypeError, ValueError), match=name):
            use(bad)
    assert (tracker.spent_usd, tracker.available_usd, hold.state) == (0, 9, "held")


@pytest.mark.parametrize(
    ("keywords", "named"),
    [
        ({"max_tokens": 1.5}, "max_tokens"),
        ({"max_calls": -1}, "max_calls"),
        ({"max_calls": True}, "max_calls"),
        ({"window": 0}, "window"),
        ({"window": "1h"}, "window"),
        ({"window": float("nan")}, "window"),
        ({"window_ms": -5}, "window_ms"),
        ({"window": 1, "period": "day"}, "only one"),
        ({"period": "year"}, "period"),
        ({"period": "day", "tz": "Mars/Olympus"}, "tz"),
        ({"period": "day", "tz": "../etc"}, "tz"),
        ({"tz": "Asia/Tokyo"}, "needs a period"),
    ],
)
def test_a_bad_limit_names_its_argument(keywords, named):
    with pytest.raises((TypeError, ValueError), match=named):
        Limit(1, **keywords)


def test_durations_are_seconds_or_timedeltas():
    minute = Limit(1, window=60)
    assert minute == Limit(1, window=timedelta(minutes=1)) == Limit(1, window_ms=60_000)
