import json
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

import pytest

import earmark
from earmark import BudgetExceededError, BudgetTracker, CostError, GuardTripped, Limit, guard

SECRET = "the-patient's-name"


def caught(fn, calls=1):
    with pytest.raises(earmark.EarmarkError) as error:
        for _ in range(calls):
            fn(SECRET)
    return error.value


def echo(text):
    return text


TRIPS = {
    "budget": lambda: caught(guard(echo, budget=0, estimate=1)),
    "loop": lambda: caught(guard(echo, signature=echo), calls=3),
    "context": lambda: caught(guard(echo, context={"max_tokens": 1})),
    "duplicate": lambda: caught(guard(echo, idempotency_key=echo), calls=2),
}


@pytest.mark.parametrize("reason", TRIPS)
def test_a_trip_pickles_is_json_and_holds_no_arguments(reason, caplog):
    trip = TRIPS[reason]()
    copy = pickle.loads(pickle.dumps(trip))
    assert isinstance(trip, GuardTripped) and isinstance(trip, RuntimeError)
    assert (type(copy), copy.reason, copy.event) == (type(trip), reason, trip.event)
    assert json.loads(json.dumps(trip.event)) == trip.event
    assert str(trip) in caplog.text
    assert SECRET not in repr(vars(trip)) + str(trip) + caplog.text


def test_a_cost_error_keeps_its_result_through_pickling():
    error = caught(guard(echo, budget=1, estimate=0.1, cost=float))
    assert isinstance(error, CostError) and SECRET not in str(error)
    assert pickle.loads(pickle.dumps(error)).result == SECRET
    assert str(pickle.loads(pickle.dumps(CostError("why", result=lambda: 0)))) == "why"


def test_a_trip_inside_a_process_pool_reaches_the_parent_whole():
    refused = "import earmark; earmark.BudgetTracker(1, name='acme').reserve(2)"
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        error = pool.submit(exec, refused).exception()
    assert type(error) is BudgetExceededError
    assert (error.scope, error.unit, error.cap, error.requested) == ("acme", "usd", 1, 2)


def test_a_refusal_gives_the_figures_and_what_to_do(clock):
    clock.set("2030-01-15T20:48:00+00:00")
    org = BudgetTracker(name="acme", each_child=Limit(2, period="day"), clock=clock)
    org.child("c-17").add(1.85)
    org.child("c-17").reserve(0.10)
    with pytest.raises(BudgetExceededError) as refusal:
        org.child("c-17").reserve(0.20, label="search")
    assert str(refusal.value) == (
        "search needs $0.20, but acme/c-17 has $0.05 left of $2.00 today "
        "($1.85 spent, $0.10 held); room returns in 3 h 12 min"
    )


def test_a_name_cannot_forge_a_log_line(caplog):
    with pytest.raises(BudgetExceededError) as refusal:
        BudgetTracker(0, name="a\nERROR\x1b[2J").reserve(1)
    assert caplog.messages == [str(refusal.value)] and caplog.messages[0].isprintable()
    assert refusal.value.scope == "a\nERROR\x1b[2J"
