"""Fixtures that run one test on every kind of store, and trackers that share a ledger."""

import uuid
from contextlib import ExitStack
from functools import cache
from itertools import count

import pytest

from earmark import BudgetTracker
from earmark._stores.shared import channel
from tests.support.servers import KINDS, Server

_DATABASES = 1024


def tracker(store, *args, **options):
    return BudgetTracker(*args, name="org", store=store, **options)


@pytest.fixture(autouse=True)
def _forget_stores():
    """A process remembers the budgets that it has used, and a port may go to another test."""
    yield
    channel._kept_at.cache_clear()


@pytest.fixture(scope="session")
def empty_redis(tmp_path_factory):
    """Gives the URL of an empty database on a server of some kind, started when first needed."""
    turns = count()
    with ExitStack() as running:

        @cache
        def server(kind):
            directory = tmp_path_factory.mktemp(kind)
            return running.enter_context(Server(directory, f"databases {_DATABASES}", kind=kind))

        def url(kind="valkey"):
            # Databases take turns, so that trackers left by an earlier test cannot reach this one.
            database = next(turns) % _DATABASES
            with server(kind).client(db=database) as client:
                client.flushdb()
            return f"{server(kind).url}/{database}"

        yield url


@pytest.fixture
def redis_url(empty_redis):
    """The URL of an empty Redis database."""
    return empty_redis()


def _empty_store(request):
    if request.param == "memory":
        return None
    if request.param == "sqlite":
        return f"sqlite:///{request.getfixturevalue('tmp_path')}/budgets.db"
    # A busy test machine is no outage.
    patience = "?socket_timeout=30&socket_connect_timeout=30"
    return request.getfixturevalue("empty_redis")(request.param) + patience


@pytest.fixture(params=["memory", "sqlite", *KINDS])
def store(request):
    """A tracker's `store` argument, leading to an empty store."""
    return _empty_store(request)


@pytest.fixture(params=["sqlite", *KINDS])
def shared_store(request):
    """The URL of an empty store that processes can share."""
    return _empty_store(request)


@pytest.fixture
def budget(store, clock):
    """Makes root trackers on `store`, on the fake clock. Each has a new name unless given one."""

    def make(*args, **options):
        options.setdefault("name", f"org-{uuid.uuid4().hex[:8]}")
        options.setdefault("clock", clock)
        return BudgetTracker(*args, store=store, **options)

    return make
