"""`run.summary()`."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import FrozenInstanceError, astuple

import pytest

from earmark import BudgetTracker, Cost, Run, guard
from tests.support.checks import echo, refusal, throw


def rows(run):
    return [astuple(row) for row in run.summary()]


def test_rows_are_frozen_dearest_first_and_leave_out_refusals():
    search = guard(throw, estimate=0.25, name="search")
    model = guard(echo, estimate=1, cost=echo, name="model")
    with Run(3) as run:
        pytest.raises(TimeoutError, search, TimeoutError())
        pytest.raises(KeyError, search, KeyError())
        model(Cost(0.5, tokens=1200)), model(None), model(0.5)
        refusal(model)
    assert rows(run) == [("model", 3, 1200, 2, 1), ("search", 2, 0, 0.25, 0.25)]
    pytest.raises(FrozenInstanceError, setattr, run.summary()[0], "usd", 0)
    assert str(run.summary()).splitlines() == [
        "label   calls  tokens      usd  estimated",
        "model       3   1,200  $2.0000    $1.0000",
        "search      2       0  $0.2500    $0.2500",
        "total       5   1,200  $2.2500    $1.2500",
    ]


def test_it_covers_runs_inside_it_but_not_others_on_its_tracker():
    shared, step = BudgetTracker(), guard(echo, estimate=1, name="step")
    with Run(shared):
        step()
    with Run(shared) as outer:
        step()
        with Run(shared) as inner:
            step()
    assert (rows(outer), rows(inner)) == ([("step", 2, 0, 2, 0)], [("step", 1, 0, 1, 0)])


def test_threads_lose_no_call():
    with Run(None) as run, ThreadPoolExecutor(8) as pool:
        list(pool.map(run.bind(guard(echo, estimate=0.1, name="step")), range(2000)))
    assert rows(run) == [("step", 2000, 0, 200, 0)]


def test_any_number_of_labels_gives_a_small_harmless_table_with_the_whole_total():
    with Run(None) as run:
        guard(echo, estimate=500, name="\x1b[2J\n" + "x" * 30)()
        for number in range(1100):
            guard(echo, estimate=1, name=f"{'long ' * 20}{number}")()
    lines = str(run.summary()).split("\n")
    assert (len(run.summary()), sum(row.usd for row in run.summary())) == (1001, 1600)
    assert len(lines) == 22 and all(line.isprintable() and len(line) < 100 for line in lines)
