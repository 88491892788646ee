"""Fixtures that run one test on every kind of store."""

import uuid

import pytest

from earmark import BudgetTracker


@pytest.fixture(params=["memory"])
def store(request):
    """A tracker's `store` argument, leading to an empty store."""
    return


@pytest.fixture
def budget(store, clock):
    """Makes root trackers on `store`, on the fake clock. Each has a new name unless given one."""

    def make(*args, **options):
        options.setdefault("name", f"org-{uuid.uuid4().hex[:8]}")
        options.setdefault("clock", clock)
        return BudgetTracker(*args, store=store, **options)

    return make
