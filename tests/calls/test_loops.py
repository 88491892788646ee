"""Loops, as a guard sees them."""

import json
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from itertools import count

import pytest
import tenacity

from earmark import BudgetTracker, LoopDetectedError, LoopDetector, Run, guard
from tests.support.checks import echo, refusal, throw


def passed(calls):
    """How many of `calls` run before one is stopped."""
    for done, call in enumerate(calls):
        try:
            with suppress(KeyError, TimeoutError):
                call()
        except LoopDetectedError:
            return done
    return len(calls)


@pytest.mark.parametrize("cycle", ["A", "AB", "ABC"])
def test_a_cycle_with_unchanged_results_is_stopped(cycle):
    step = guard(echo, loop=True)
    assert passed([lambda s=s: step(s) for s in cycle * 5]) == 3 * len(cycle) - 1
    assert step("something else") == "something else"


def test_an_unchanged_error_is_no_progress_but_a_timeout_is():
    assert passed([guard(lambda: throw(KeyError("x")), loop=True)] * 9) == 2
    assert passed([guard(lambda: throw(TimeoutError()), loop=True)] * 9) == 9


def test_changing_results_pass_until_the_cycle_fills_the_window():
    send = guard(lambda: {"receipt": uuid.uuid4().hex}, loop=True)
    assert passed([send] * 40) == 32
    assert passed([send]) == 0


def test_a_generators_outcome_is_all_that_it_yielded():
    pages = count()

    @guard(loop=True)
    def stream(changing):
        yield next(pages) if changing else 0
        yield "end"

    assert passed([lambda: list(stream(True))] * 9) == 9
    assert passed([lambda: list(stream(False))] * 9) == 2


def test_the_same_steps_over_different_files_are_no_loop():
    tools = [guard(lambda path: "ok", loop=True) for _ in range(3)]
    with Run():
        assert passed([lambda t=t, n=n: t(f"{n}.py") for n in range(15) for t in tools]) == 45


def test_how_arguments_are_passed_makes_no_difference():
    step = guard(lambda query, options=None, *, n=1: 0, loop=True)
    step("q", {"a": {"x": 1, "y": 2}})
    step(options={"a": {"y": 2, "x": 1}}, query="q")
    pytest.raises(LoopDetectedError, step, "q", {"a": {"x": 1, "y": 2}}, n=1)


def test_different_arguments_are_never_the_same():
    step, messages = guard(lambda *args, **kwargs: 0, loop=True), []
    assert passed([lambda: step(messages) or messages.append("x")] * 9) == 9
    assert passed([lambda: step(object())] * 9) == 9
    assert passed([lambda: step("a", 1, 1), lambda: step(a=1), lambda: step("a", 1)]) == 3


def test_a_method_is_known_by_its_object_whatever_that_counts():
    class Agent:
        steps = 0

        @guard(loop=True)
        def step(self, text):
            self.steps += 1

    agent = Agent()
    assert passed([lambda: Agent().step("a")] * 9) == 9
    assert passed([lambda: agent.step("a")] * 9) == 2


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"signature": lambda: "same"}, 2),
        ({"signature": lambda: "same", "loop": {"progress": True}}, 9),
        ({"loop": {"progress": False}}, 2),
        ({"loop": {"progress": lambda result: result["status"]}}, 2),
        ({"loop": {"progress": lambda result: result["page"]}}, 9),
        ({"loop": {"progress": lambda result: result["page"] < 4}}, 6),
        ({"loop": {"repeats": 5, "progress": False}}, 4),
    ],
)
def test_progress_decides_whether_results_matter(options, expected):
    pages = count()
    step = guard(lambda: {"status": "waiting", "page": next(pages)}, **options)
    assert passed([step] * 9) == expected


def test_identical_calls_that_overlap_are_one_round():
    barrier = threading.Barrier(6)
    step = guard(lambda: barrier.wait() * 0, loop=True)
    with ThreadPoolExecutor(6) as pool:
        assert [call.result() for call in [pool.submit(step) for _ in range(6)]] == [0] * 6


def test_a_retry_library_may_ride_out_rate_limits():
    class Throttled(Exception):
        status_code = 429

    outcomes = [Throttled(), Throttled(), None]
    step = guard(lambda: throw(error) if (error := outcomes.pop(0)) else "ok", loop=True)
    assert tenacity.retry(stop=tenacity.stop_after_attempt(3))(step)() == "ok"


def test_a_call_that_the_budget_refused_is_not_recorded():
    tracker = BudgetTracker(0)
    step = guard(echo, budget=tracker, estimate=1, loop=True)
    for _ in range(100):
        refusal(step)
    tracker.grant(10)
    assert passed([step] * 9) == 2


def test_each_run_has_a_fresh_history_that_its_guards_share():
    first, second = guard(echo, loop=True), guard(echo, loop={"repeats": 2})
    for _ in range(10):
        with Run():
            assert passed([first, first]) == 2
    with Run():
        assert passed([first, second] * 3) == 3
        second.reset()
        assert passed([second]) == 1


def test_outside_a_run_each_scope_has_a_history_that_an_idle_minute_clears(clock):
    org, customer = BudgetTracker(clock=clock), "a"
    step = guard(echo, budget=lambda: org.child(customer), loop=True)
    for customer in "abab":  # noqa: B007
        step()
    clock.advance(59)
    assert passed([step]) == 0
    clock.advance(61)
    assert passed([step] * 9) == 2


@pytest.mark.parametrize(("forget_after", "expected"), [(60, 9), (62, 2), (None, 2)])
def test_forget_after_sets_how_slow_a_loop_may_be(clock, forget_after, expected):
    step = guard(echo, budget=BudgetTracker(clock=clock), loop={"forget_after": forget_after})
    assert passed([lambda: (step(), clock.advance(61))] * 9) == expected


@pytest.mark.parametrize("more", [{"forget_after": v} for v in (0, "1h", True)] + [{"history": []}])
def test_a_mistaken_forget_after_is_named(more):
    with pytest.raises((TypeError, ValueError), match="forget_after"):
        guard(echo, loop={"forget_after": 5, **more})


def test_a_slow_call_is_not_idle_time(clock):
    step = guard(lambda: clock.advance(600), budget=BudgetTracker(clock=clock), loop=True)
    assert passed([step] * 9) == 2


def test_a_detector_that_was_passed_in_is_always_used_and_can_seed_another(clock):
    detector = LoopDetector()
    step = guard(echo, budget=BudgetTracker(clock=clock), loop=detector)
    for _ in range(2):
        with Run():
            step("a secret")
        clock.advance(3600)
    saved = json.dumps(detector.history)
    later = guard(echo, loop={"history": json.loads(saved)})
    assert passed([lambda: step("a secret")]) == passed([lambda: later("a secret")]) == 0
    assert "secret" not in saved


def test_an_iterator_that_moves_on_is_not_the_same_argument():
    step, lines = guard(lambda items: next(items) * 0, loop=True), (n for n in range(9))
    assert passed([lambda: step(lines)] * 9) == 9


def test_a_shared_detector_tells_bound_functions_apart():
    class Worker:
        def go(self, task):
            pass

    bound = [Worker().go for _ in range(4)] + [partial(Worker.go, n) for n in range(4)]
    guarding = guard(loop=LoopDetector())
    assert passed([partial(guarding(fn), "task") for fn in bound]) == 8
