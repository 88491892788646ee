import pytest

from earmark import BudgetTracker


@pytest.fixture
def budget():
    return BudgetTracker(10)
