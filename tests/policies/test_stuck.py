"""The soft warning."""

import uuid
from contextlib import suppress

import pytest

from earmark import guard

QUERY = "select name, total from orders where region = 'north' and year = 2030"

STUCK = {
    "reworded retries, same error": lambda n: (f"try {'x' * n}", "Error: no such table"),
    "reworded retries, same result": lambda n: (f"{QUERY} -- {n}", "north, 12"),
    "repeats in irregular order": lambda n: ("ABACBCABBA"[n], "unchanged"),
    "only an id differs": lambda n: ("send", {"status": "queued", "id": str(uuid.uuid4())}),
    "only a time differs": lambda n: ("status", f"idle at 2030-01-15T12:00:{n:02}Z"),
    "nothing found": lambda n: (f"query {'x' * n}", {"rows": []}),
    "exceptions": lambda n: (n, KeyError("name")),
}
HEALTHY = {
    "paging": lambda n: ("next", f"page {n}"),
    "one step over many files": lambda n: (f"file-{n}.txt", "saved"),
    "tools that return nothing": lambda n: (n, None),
    "an unset error field": lambda n: (n, {"error": None, "failed": False, "value": n}),
    "text that mentions errors": lambda n: (n, f"chapter {n}\nraise the error if not found"),
    "an occasional failure": lambda n: (n, f"result {n}" if n % 4 else "Error: try again"),
    "rate limits": lambda n: ("same", ConnectionError()),
}


def warnings_for(step):
    events = []

    @guard(loop=True, on_warn=events.append)
    def tool(argument):
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    for number in range(10):
        argument, outcome = step(number)
        with suppress(KeyError, ConnectionError):
            tool(argument)
    return events


@pytest.mark.parametrize("case", STUCK)
def test_a_run_that_looks_stuck_is_warned_without_quoting_it(case):
    events = warnings_for(STUCK[case])
    assert 1 <= len(events) <= 2
    assert (events[0]["reason"], events[0]["action"]) == ("loop", "warned")
    assert "different approach" in events[0]["message"] and "north" not in str(events)


def test_the_warning_counts_the_calls_that_got_the_same_result():
    assert warnings_for(STUCK["exceptions"])[0]["repeats"] == 4


@pytest.mark.parametrize("case", HEALTHY)
def test_a_healthy_run_is_not_warned(case):
    assert warnings_for(HEALTHY[case]) == []
