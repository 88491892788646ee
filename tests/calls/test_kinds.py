"""Plain functions, coroutines, generators, async generators, and whatever else can be called."""

import asyncio
import gc
import inspect
from contextlib import nullcontext
from functools import partial

import anyio
import pytest

from earmark import BudgetExceededError, BudgetTracker, guard
from tests.support.checks import echo, figures
from tests.support.servers import eventually


def plain(a: int, *, b: str = "") -> int:
    """Docs."""


async def coroutine(a: int, *, b: str = "") -> int:
    """Docs."""


def generator(a: int, *, b: str = ""):
    """Docs."""
    yield


async def async_generator(a: int, *, b: str = ""):
    """Docs."""
    yield


@pytest.mark.parametrize("fn", [plain, coroutine, generator, async_generator])
def test_the_result_is_a_real_function_of_the_same_kind_and_signature(fn):
    for original in (fn, partial(fn, b="x")):
        guarded = guard(original)
        assert inspect.isfunction(guarded)
        assert inspect.signature(guarded) == inspect.signature(original)
        assert (guarded.__name__, guarded.__doc__) == (fn.__name__, "Docs.")
        for test in (inspect.iscoroutinefunction, inspect.isgeneratorfunction):
            assert test(guarded) == test(fn)
        assert inspect.isasyncgenfunction(guarded) == inspect.isasyncgenfunction(fn)


def test_static_and_class_methods_work_on_either_side_of_the_guard():
    tracker = BudgetTracker()
    priced = guard(budget=tracker, estimate=1, cost=lambda first, result: first)

    class Tools:
        static = priced(staticmethod(echo))
        outside = priced(classmethod(lambda cls, n: cls))
        inside = classmethod(priced(lambda cls, n: cls))

    assert (Tools().static(1), Tools.outside(2), Tools().inside(4)) == (1, Tools, Tools)
    assert tracker.spent_usd == 7


@pytest.mark.anyio
async def test_the_hold_of_a_partial_of_an_async_callable_lasts_until_it_finishes():
    tracker = BudgetTracker()

    class Model:
        async def __call__(self, prompt):
            await anyio.lowlevel.checkpoint()
            return tracker.reserved_usd

    step = guard(partial(Model(), "hi"), budget=tracker, estimate=1)
    assert (await step(), figures(tracker), step.__name__) == (1, (1, 0), "Model")


@pytest.mark.anyio
async def test_an_async_hook_is_awaited():
    heard = []

    async def on_trip(event):
        await anyio.lowlevel.checkpoint()
        heard.append(event["reason"])

    with pytest.raises(BudgetExceededError):
        await guard(coroutine, budget=0, estimate=1, on_trip=on_trip)(1)
    assert heard == ["budget"]


class TestAPlainFunctionThatReturnsAnAwaitable:
    async def work(self, usd):
        await anyio.lowlevel.checkpoint()
        return usd

    @pytest.mark.anyio
    async def test_it_is_admitted_when_called_and_settled_when_awaited(self, budget):
        tracker = budget(1)
        step = guard(lambda usd: self.work(usd), budget=tracker, estimate=1, cost=echo)
        pending = step(0.25)
        pytest.raises(BudgetExceededError, step, 0.25)
        assert (await pending, figures(tracker)) == (0.25, (0.25, 0))

    @pytest.mark.anyio
    async def test_a_request_may_be_entered_instead_of_awaited(self):
        class Request(nullcontext):
            __await__ = None

        tracker = BudgetTracker(1)
        async with guard(Request, budget=tracker, estimate=1, cost=echo)(0.25) as reply:
            assert (reply, figures(tracker)) == (0.25, (0.25, 0))

    def test_its_hold_is_released_if_it_is_never_awaited(self):
        tracker = BudgetTracker(2)
        step = guard(lambda: self.work(1), budget=tracker, estimate=1)
        step().close()
        step()
        assert figures(tracker) == (0, 0)

    def test_a_task_is_settled_even_if_nobody_awaits_it(self):
        tracker = BudgetTracker(2)
        step = guard(
            lambda: asyncio.create_task(self.work(1)), budget=tracker, estimate=2, cost=echo
        )

        async def main():
            await asyncio.wait([step()])

        asyncio.run(main())
        assert figures(tracker) == (1, 0)

    @pytest.mark.parametrize("queue", [{"max_concurrency": 1, "estimate": 1}, {"cost": echo}])
    def test_queueing_for_it_does_not_block_the_event_loop(self, queue):
        step = guard(lambda usd: self.work(usd), budget=5, **queue)

        async def main():
            return await asyncio.gather(*(step(1) for _ in range(3)))

        assert asyncio.run(main()) == [1, 1, 1]


class TestGenerators:
    def streamer(self, tracker, chunks=100, error=None):
        @guard(budget=tracker, estimate=0.5, cost=lambda last: last / 1000)
        def stream():
            yield from range(1, chunks + 1)
            if error:
                raise error

        return stream

    def test_the_last_item_is_the_result(self, budget):
        tracker = budget(1)
        assert len(list(self.streamer(tracker)())) == 100
        assert figures(tracker) == (0.1, 0)

    def test_closing_early_charges_the_estimate(self, budget):
        tracker = budget(1)
        stream = self.streamer(tracker)()
        assert [next(stream) for _ in range(3)] == [1, 2, 3]
        stream.close()
        assert (figures(tracker), tracker.history()[-1].estimated) == ((0.5, 0), True)

    def test_one_that_is_collected_in_a_cycle_is_settled(self):
        tracker = BudgetTracker(1)
        cycle = [self.streamer(tracker)()]
        cycle.append(cycle)
        next(cycle[0])
        del cycle
        gc.collect()
        eventually(lambda: figures(tracker) == (0.5, 0))

    def test_a_collection_inside_the_store_does_not_wait_for_it(self, monkeypatch):
        monkeypatch.setattr("earmark._runtime.workers.wait", lambda *_, **__: pytest.fail("waited"))
        cycle = []
        tracker = BudgetTracker(1, clock=lambda: gc.collect() * 0)
        cycle += [self.streamer(tracker)(), cycle]
        next(cycle[0])
        gc.disable()
        try:
            del cycle
            assert eventually(lambda: figures(tracker) == (0.5, 0))
        finally:
            gc.enable()

    def test_one_that_raises_is_settled_once_and_one_never_started_holds_nothing(self):
        tracker = BudgetTracker(1)
        stream = self.streamer(tracker, chunks=2, error=KeyError())
        pytest.raises(KeyError, list, stream())
        stream().close()
        assert [entry.kind for entry in tracker.history()] == ["reserve", "commit"]
        assert figures(tracker) == (0, 0)

    def test_an_empty_one_has_an_unknown_cost(self):
        tracker = BudgetTracker(1)
        assert list(self.streamer(tracker, chunks=0)()) == []
        assert figures(tracker) == (0.5, 0)

    def test_send_throw_and_return_pass_through(self):
        @guard(budget=1, estimate=1)
        def talk():
            try:
                yield (yield "first")
            except KeyError:
                yield "caught"
            return "end"

        stream = talk()
        assert [next(stream), stream.send("x"), stream.throw(KeyError())] == [
            "first",
            "x",
            "caught",
        ]
        assert pytest.raises(StopIteration, next, stream).value.value == "end"

    @pytest.mark.anyio
    async def test_async_generators_follow_the_same_table(self, budget):
        tracker, cleaned = budget(10), []

        @guard(budget=tracker, estimate=2, cost=echo)
        async def talk():
            try:
                yield (yield 0)
            except KeyError:
                yield 0.5
            finally:
                await anyio.lowlevel.checkpoint()
                cleaned.append(True)

        whole, cut = talk(), talk()
        assert [await anext(whole), await whole.asend(7), await whole.athrow(KeyError())] == [
            0,
            7,
            0.5,
        ]
        assert await anext(whole, "end") == "end"
        await anext(cut)
        await cut.aclose()
        await talk().aclose()
        assert (figures(tracker), len(cleaned)) == ((2.5, 0), 2)


def test_a_coroutine_that_is_closed_in_mid_call_is_charged_its_estimate():
    tracker = BudgetTracker(1)
    running = guard(asyncio.sleep, budget=tracker, estimate=1)(0)
    running.send(None)
    running.close()
    assert figures(tracker) == (1, 0)
