"""The simulator's faults: an unreliable way to a real store, and sabotage of earmark itself."""

import ctypes
import os
import pickle
import time
import traceback
from collections import Counter
from contextlib import ExitStack, nullcontext
from itertools import count
from unittest.mock import patch

from earmark import BudgetTracker
from earmark._rules.holds import Hold
from earmark._rules.ledger import Ledger
from earmark._runtime.forks import same_process
from earmark._stores import opening
from earmark._stores.base import ids
from earmark._stores.memory import MemoryStore
from earmark._stores.shared import channel
from earmark._stores.shared.backend import Outage
from earmark._stores.shared.store import SharedStore
from earmark._stores.sqlite.ledger import FileLedger

injected = Counter()
_processes = count()


class Wire:
    """Stands between one simulated process and the store."""

    def __init__(self, random):
        self.random = random
        self.down = self.flaky = False

    def connect(self, store, **options):
        """A root tracker with a channel of its own, as another process would have."""
        self.place = opening._place(store)
        self.name, self.in_use = self.place.name, self.place.in_use
        self.identity = (*self.place.identity, next(_processes))
        with patch.object(opening, "_place", lambda _: self):
            tracker = BudgetTracker(store=store, **options)
        self.channel = tracker._store._channel
        return tracker

    def backend(self, root, create):
        self.real = self.place.backend(root, create)
        return self

    def __getattr__(self, name):
        return lambda *args: self.send(name, args)

    def send(self, name, args):
        if self.down:
            raise Outage("is down", sent=False)
        faults = ["lost request", "lost reply", "repeated request"]
        fault = self.random.choice(faults) if self.flaky and self.random.random() < 0.15 else None
        # Nothing sends a reserve to a SQLite file twice.
        if fault == "repeated request" and name == "reserve" and self.identity[0] == "sqlite":
            fault = None
        if fault is not None:
            injected[fault] += 1
            if fault != "lost request":
                self.unheard(name, args)
            if fault != "repeated request":
                raise Outage("gave no answer")
        return getattr(self.real, name)(*args)

    def unheard(self, name, args):
        try:
            getattr(self.real, name)(*args)
        except RuntimeError:  # a refusal is a reply too
            return

    def behind(self):
        return bool(self.channel._backlog)

    def heal(self):
        self.down = self.flaky = False
        self.channel.retry()

    def cut(self):
        self.down = True
        self.channel.forked()  # forgets all that it had still to write


# The second is how a server written in C forks: Python is not told.
FORKS = {"fork": os.fork, "fork without hooks": ctypes.PyDLL(None).fork}


def in_a_child(kind, work):
    """What `work` returns in a real forked process, which then dies with no clean-up."""
    injected[kind] += 1
    reading, writing = os.pipe()
    if (pid := FORKS[kind]()) == 0:
        try:
            os.write(writing, pickle.dumps(work()))
        except BaseException:
            traceback.print_exc()
        finally:
            os._exit(0)
    os.close(writing)
    with open(reading, "rb") as pipe:
        reply = pipe.read()
    os.waitpid(pid, 0)
    return pickle.loads(reply)


def on_simulated_time():
    """Recovery happens when a call arrives or the simulator says so, and not on a real timer."""
    stack = ExitStack()
    stack.enter_context(patch.object(channel.Channel, "_watch", lambda self: None))
    stack.enter_context(patch.object(channel, "_QUICK_SECONDS", 3600))
    return stack


def preempted():
    """Threads are made to switch between checking the room and taking it."""
    take = Ledger._take
    return patch.object(Ledger, "_take", lambda self, hold: (time.sleep(0.001), take(self, hold)))


def _without_the_lock():
    init = MemoryStore.__init__

    def unlocked(self, *args):
        init(self, *args)
        self._lock = nullcontext()
        self._lock.locked = lambda: False

    return patch.object(MemoryStore, "__init__", unlocked)


def _skipping_a_release():
    return patch.object(SharedStore, "_disown", lambda self, holds: None)


def _charging_a_retry_twice():
    conclude = FileLedger.conclude

    def again(self, clock, id, hold, amount, how):
        if hold and (known := self.find(id)) and known.state == "committed":
            self.adopt(clock, Hold(next(ids.counter), hold.ask), amount, how)
        return conclude(self, clock, id, hold, amount, how)

    return patch.object(FileLedger, "conclude", again)


def _inheriting_ids():
    return patch.object(ids, "forked", lambda: None)


def _trusting_the_fork_hooks():
    fork = FORKS["fork without hooks"]

    def unnoticed():
        pid = fork()
        same_process[0] = 1
        return pid

    return patch.dict(FORKS, {"fork without hooks": unnoticed})


SABOTAGE = {
    "lock": _without_the_lock,
    "release": _skipping_a_release,
    "retry": _charging_a_retry_twice,
    "ids": _inheriting_ids,
    "hooks": _trusting_the_fork_hooks,
}
