import functools

import anyio
import pytest

import earmark
from earmark import BudgetExceededError, BudgetTracker, Limit, gather, guard
from tests.support.checks import echo, figures

pytestmark = pytest.mark.anyio


def tool(ran, **options):
    @guard(**options)
    async def call(value, turns=1):
        for _ in range(turns):
            await anyio.lowlevel.checkpoint()
        ran.append(value)
        if isinstance(value, Exception):
            raise value
        return value

    return call


async def test_a_batch_is_reserved_once_and_each_call_settles_by_itself(budget):
    tracker = budget(1)
    call = tool([], budget=tracker, estimate=0.5, cost=echo)
    assert await gather(call(0.1, turns=3), call(0.2)) == [0.1, 0.2]
    assert (figures(tracker), await gather()) == ((0.3, 0), [])


async def test_a_refused_batch_starts_nothing_and_trips_once(budget):
    tracker, ran, events = budget(1), [], []
    tracker.add(0.8)
    call = tool(ran, budget=tracker, estimate=0.2, loop=True, on_trip=events.append)
    for _ in range(4):
        with pytest.raises(BudgetExceededError, match="a batch of 3 calls needs"):
            await gather(call(1), call(2), call(3), return_exceptions=True)
    assert (ran, figures(tracker), len(events)) == ([], (0.8, 0), 4)


async def test_a_limit_of_four_calls_refuses_a_batch_of_seven():
    ran = []
    with pytest.raises(BudgetExceededError):
        await gather(*map(tool(ran, budget={"max_calls": 4}), range(7)))
    assert ran == []


async def test_a_batch_over_several_budgets_holds_on_all_or_none(budget):
    roomy, tight, ran = BudgetTracker(10), budget(1), []
    with pytest.raises(BudgetExceededError):
        await gather(tool(ran, budget=roomy, estimate=2)(1), tool(ran, budget=tight, estimate=2)(2))
    assert (ran, figures(roomy), figures(tight)) == ([], (0, 0), (0, 0))


async def test_a_batch_over_new_children_obeys_each_childs_cap(budget):
    org = budget(each_child=Limit(1, window=60))
    call = tool([], budget=org.child, estimate=1)
    assert await gather(call("a"), call("b")) == ["a", "b"]
    for name in "ab":
        assert figures(org.child(name)) == (1, 0)


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"context": {"max_tokens": 2}}, earmark.ContextLimitError),
        ({"idempotency_key": lambda value: "same"}, earmark.DuplicateCallError),
        ({"estimate": lambda value: value == "a" or 1}, TypeError),
    ],
)
async def test_any_refusal_of_one_call_refuses_the_batch(budget, options, error):
    tracker, ran = budget(10), []
    call = tool(ran, **{"budget": tracker, "estimate": 1, **options})
    with pytest.raises(error):
        await gather(call("a"), call("far too long"))
    assert (ran, figures(tracker)) == ([], (0, 0))


async def test_the_others_finish_before_the_first_error_is_raised():
    ran, late, early = [], KeyError(), ValueError()
    call = tool(ran)
    with pytest.raises(ValueError):
        await gather(call(late, turns=5), call(early), call("ok", turns=9))
    assert ran == [early, late, "ok"]
    assert await gather(call(late), call("ok"), return_exceptions=True) == [late, "ok"]


async def test_a_call_that_queues_keeps_its_hold():
    tracker = BudgetTracker(3)

    @guard(budget=tracker, estimate=1, max_concurrency=1)
    async def call():
        await anyio.lowlevel.checkpoint()
        return tracker.reserved_usd

    assert sorted(await gather(call(), call(), call())) == [1, 2, 3]


async def test_identical_calls_in_a_batch_are_one_round():
    call = tool([], loop=True)
    for _ in range(2):
        assert await gather(*(call("same") for _ in range(6))) == ["same"] * 6
    with pytest.raises(earmark.LoopDetectedError):
        await gather(call("same"))


async def test_a_shadow_guard_does_not_refuse_its_batch():
    tracker, events = BudgetTracker(1), []
    call = tool([], budget=tracker, estimate=1, enforce=False, on_trip=events.append)
    assert await gather(call(1), call(2)) == [1, 2]
    assert (len(events), tracker.spent_usd) == (1, 2)


async def test_what_cannot_be_reserved_is_a_type_error_that_says_so():
    ran = []
    call = tool(ran, budget=10, estimate=1)

    @functools.wraps(call)
    async def decorated(value):
        return await call(value)

    for other, why in [
        (decorated(1), "outermost decorator"),
        (42, "outermost decorator"),
        (tool(ran, budget=1, cost=echo)(1), "no estimate"),
    ]:
        with pytest.raises(TypeError, match=why):
            await gather(call(1), other, call(2))
    assert ran == []
