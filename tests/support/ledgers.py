"""Shared stores as an operator handles them: copied, wiped and put back, under many processes."""

import sqlite3
from contextlib import closing
from pathlib import Path
from unittest.mock import patch

import redis

from earmark import BudgetTracker
from earmark._stores.shared import store as shared
from earmark._stores.shared.channel import Channel


def elsewhere(store, *args, **options):
    """A root tracker that remembers nothing of the store, as one in another process would."""
    with patch.object(shared, "channel_to", Channel):
        return BudgetTracker(*args, store=store, **{"name": "org", **options})


def file_of(url):
    return url.removeprefix("sqlite:///") if url.startswith("sqlite") else None


def backup(url):
    """All that is stored. Two are equal if nothing was written between them."""
    if path := file_of(url):
        with closing(sqlite3.connect(path)) as file, closing(sqlite3.connect(":memory:")) as copy:
            file.backup(copy)
            # Bytes 18 and 19 say that it has a write-ahead log, which a copy in memory cannot.
            return (data := copy.serialize())[:18] + b"\1\1" + data[20:]
    with redis.Redis.from_url(url) as client:
        # The dump of a hash is in an order that even a reading can change.
        hashes = {key: client.hgetall(key) for key in client.scan_iter(_type="hash")}
        return {key: hashes.get(key) or client.dump(key) for key in client.scan_iter()}


def put_back(url, saved):
    if path := file_of(url):
        with closing(sqlite3.connect(path)) as file, closing(sqlite3.connect(":memory:")) as copy:
            copy.deserialize(saved)
            copy.backup(file)
        return
    with redis.Redis.from_url(url) as client:
        client.flushdb()
        for key, value in saved.items():
            if isinstance(value, dict):
                client.hset(key, mapping=value)
            else:
                client.restore(key, 0, value)


def wipe(url):
    if path := file_of(url):
        for ending in ("", "-wal", "-shm"):
            Path(path + ending).unlink(missing_ok=True)
    else:
        put_back(url, {})
