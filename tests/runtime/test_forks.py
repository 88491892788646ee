"""Forks with Python's hooks, and without them, as uWSGI makes."""

import textwrap
from collections import Counter

import pytest

from earmark import BudgetTracker
from tests.support.workers import output, workers

_PRELUDE = """
import ctypes, logging, warnings
warnings.simplefilter("ignore", DeprecationWarning)  # for forking while a thread runs
fork = os.fork if given[0] == "hooks" else ctypes.PyDLL(None).fork
def wait_for_children():
    try:
        while True:
            assert os.wait()[1] == 0
    except ChildProcessError:
        pass
"""
# Where the kernel cannot clear a page in the child, the pid is asked for.
_NO_PAGE = """
for name in [name for name in sys.modules if name.startswith("earmark")]:
    del sys.modules[name]
sys.platform, real = "other", sys.platform
from earmark import *
sys.platform = real
assert type(sys.modules["earmark._runtime.forks"].same_process).__name__ == "_PidFlag"
"""


@pytest.fixture(params=["hooks", "no hooks", "no hooks or page"])
def run(request):
    def run(code, store=None):
        start = _NO_PAGE * ("page" in request.param) + _PRELUDE
        with workers(1, start + textwrap.dedent(code), store, request.param) as fleet:
            return output(*fleet)

    return run


@pytest.mark.parametrize("used", [False, True])
def test_workers_share_the_cap_and_repeat_no_id(run, shared_store, used):
    code = f"""
        org = BudgetTracker(40, name="org", store=store)
        if {used}:
            org.reserve(1).release()
        meet()
        for _ in range(4):
            if not fork():
                for _ in range(20):
                    try:
                        with org.reserve(1) as hold:
                            say(hold.id)
                    except BudgetExceededError:
                        pass
                sys.exit()
        wait_for_children()
    """
    ran = run(code, shared_store)
    assert len(ran) == len(set(ran)) == 40
    assert BudgetTracker(name="org", store=shared_store).spent_usd == 40


@pytest.mark.parametrize("last_does", ["org.add(4)", "pass"])
def test_a_child_that_wakes_late_harms_no_log_that_came_after_it(run, tmp_path, last_does):
    code = f"""
        org = BudgetTracker(100, name="org", store=store)
        org.add(1)
        meet()
        gates = [os.pipe(), os.pipe()]
        if not (first := fork()):
            os.read(gates[0][0], 1)
            org.add(2)
            os._exit(0)  # which leaves its spend in the log
        if not fork():
            os.read(gates[1][0], 1)
            {last_does}
            sys.exit()
        del org  # which closes the file, and deletes the log that both inherited
        os.write(gates[0][1], b".")
        os.waitpid(first, 0)
        os.write(gates[1][1], b".")
        wait_for_children()
    """
    run(code, store := f"sqlite:///{tmp_path}/b.db")
    assert BudgetTracker(name="org", store=store).spent_usd == 3 + 4 * ("add" in last_does)


def test_a_child_goes_on_in_the_file_after_its_parent_has_closed_it(run, tmp_path):
    code = """
        org = BudgetTracker(100, name="org", store=store)
        org.add(1)
        meet()
        started, closed = os.pipe(), os.pipe()
        if not fork():
            org.add(2)
            os.write(started[1], b".")
            os.read(closed[0], 1)
            org.add(4)
            os._exit(0)
        os.read(started[0], 1)
        del org
        os.write(closed[1], b".")
        wait_for_children()
    """
    run(code, store := f"sqlite:///{tmp_path}/b.db")
    assert BudgetTracker(name="org", store=store).spent_usd == 7


def test_a_child_has_worker_threads_of_its_own(run, redis_url):
    code = """
        import asyncio, redis, time
        org = BudgetTracker(5, name="org", store=redis.Redis.from_url(store))
        async def spend():
            await org.acommit(await org.areserve(1))
        asyncio.run(spend())
        meet()
        time.sleep(0.1)  # until the parent's threads want nothing of the interpreter
        if not fork():
            asyncio.run(spend())
            os._exit(0)
        wait_for_children()
        say(org.spent_usd)
    """
    assert run(code, redis_url) == ["2.0"]


def test_a_child_that_spends_from_a_memory_budget_is_warned_once(run):
    code = """
        logging.basicConfig(stream=sys.stdout, format="%(message)s")
        org = BudgetTracker(100, name="org")
        call = guard(lambda: None, budget=org, estimate=1)
        hold = org.reserve(1)
        meet()
        for first in (call, hold.commit, lambda: org.add(1), lambda: org.reserve_all([1]), None):
            if not fork():
                org.status()
                BudgetTracker(5).reserve(1).commit()
                say("spending")
                if first:
                    first()
                    say(org.reserve(1).id)
                sys.exit()
            wait_for_children()
        say(org.reserve(1).id)
    """
    lines = run(code)
    kinds = ["warning" if "org is kept in memory" in line else len(line) for line in lines]
    assert kinds == [8, "warning", 32] * 4 + [8, 32]
    assert max(Counter(line for line in lines if len(line) == 32).values()) == 1


def test_a_lock_that_was_held_at_the_fork_stops_no_child(run, tmp_path):
    code = """
        memory, shared = BudgetTracker(5), BudgetTracker(5, name="org", store=store)
        meet()
        with memory._store._lock, shared._store._channel.lock:
            if not fork():
                shared.child("a", 2).add(1)
                memory.reserve(1).commit()
                say(memory.spent_usd, shared.spent_usd)
                os._exit(0)
        wait_for_children()
    """
    assert run(code, f"sqlite:///{tmp_path}/b.db") == ["1.0 1.0"]


def test_a_file_that_was_in_mid_step_at_a_fork_without_hooks_is_refused(tmp_path):
    code = """
        org = BudgetTracker(5, name="org", store=store)
        org.add(1)
        meet()
        with org._store._backend._database.lock:
            if not fork():
                try:
                    org.reserve(1)
                except StoreUnavailableError as error:
                    say(error)
                os._exit(0)
        wait_for_children()
    """
    with workers(1, _PRELUDE + textwrap.dedent(code), f"sqlite:///{tmp_path}/b.db", "") as fleet:
        assert "--lazy-apps" in output(*fleet)[0]
