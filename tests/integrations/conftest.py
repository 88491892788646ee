import pytest

from earmark import BudgetTracker
from examples.loopback_provider import Provider


@pytest.fixture
def provider(monkeypatch):
    with Provider() as provider:
        for name, value in provider.env.items():
            monkeypatch.setenv(name, value)
        yield provider


@pytest.fixture
def budget():
    return BudgetTracker(10)
