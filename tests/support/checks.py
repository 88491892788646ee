"""Small things that many tests say."""

import pytest

from earmark import BudgetExceededError


def figures(tracker):
    return tracker.spent_usd, tracker.reserved_usd


def refusal(fn, *args, **kwargs):
    with pytest.raises(BudgetExceededError) as caught:
        fn(*args, **kwargs)
    return caught.value


def echo(value=None):
    return value


def throw(error):
    raise error
