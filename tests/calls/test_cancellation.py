"""However a task is cancelled, it holds nothing, and pays exactly if its function started."""

import asyncio
import gc
from contextlib import aclosing
from itertools import count

import anyio
import pytest
from blockbuster import blockbuster_ctx

import earmark
from earmark import guard
from tests.support.checks import figures
from tests.support.servers import eventually


def scenarios(tracker, started):
    async def work():
        started.append(1)
        await anyio.lowlevel.checkpoint()
        await anyio.lowlevel.checkpoint()

    async def stream():
        await work()
        yield

    priced = {"budget": tracker, "estimate": 1, "max_concurrency": 1}
    step, items = guard(work, **priced), guard(stream, **priced)

    async def generator():
        async with aclosing(items()) as running:
            async for _ in running:
                await anyio.lowlevel.checkpoint()

    async def block():
        async with await tracker.areserve(1):
            await work()

    async def in_a_run():
        async with earmark.Run(100):
            await step()

    return {
        "coroutine": step,
        "awaitable": guard(lambda: work(), **priced),
        "generator": generator,
        "batch": lambda: earmark.gather(step(), step(), step()),
        "block": block,
        "run": in_a_run,
    }


class Interrupted:
    """Awaits `coroutine`, and calls `cancel` just as it suspends for the `at`th time."""

    def __init__(self, coroutine, at, cancel):
        self.coroutine, self.at, self.cancel = coroutine, at, cancel

    def __await__(self):
        step, sent = self.coroutine.send, None
        for turn in count():
            try:
                request = step(sent)
            except StopIteration:
                return turn > self.at
            if turn == self.at:
                self.cancel()
            try:
                step, sent = self.coroutine.send, (yield request)
            except BaseException as error:
                step, sent = self.coroutine.throw, error


NAMES = ["coroutine", "awaitable", "generator", "batch", "block", "run"]


@pytest.mark.anyio
@pytest.mark.parametrize("name", NAMES)
async def test_a_cancel_scope_at_every_await(budget, name):
    tracker, started = budget(1000), []
    scenario = scenarios(tracker, started)[name]
    for at in count():
        reached = True
        with anyio.CancelScope() as scope:
            reached = await Interrupted(scenario(), at, scope.cancel)
        assert eventually(lambda: figures(tracker) == (len(started), 0))
        if not reached:
            break
    assert at >= 1


@pytest.mark.parametrize("name", NAMES)
def test_task_cancel_at_every_turn_of_the_loop(budget, name):
    tracker, started = budget(1000), []
    scenario = scenarios(tracker, started)[name]

    async def cancelled(turns, at):
        async def caller():
            await Interrupted(scenario(), at, lambda: cancel_after(turns))

        def cancel_after(left):
            asyncio.get_running_loop().call_soon(
                *((cancel_after, left - 1) if left else [task.cancel])
            )

        task = asyncio.create_task(caller())
        await asyncio.wait([task])
        assert task.cancelled() or task.exception() is None

    for at in range(5):
        for turns in range(4):
            asyncio.run(cancelled(turns, at))
            assert figures(tracker) == (len(started), 0)


@pytest.mark.anyio
async def test_tasks_cancelled_while_waiting_for_room_hold_and_spend_nothing(budget):
    tracker = budget(1)
    hold = tracker.reserve(1)
    step = guard(anyio.sleep_forever, budget=tracker, estimate=1, wait=3600)
    with anyio.move_on_after(0.05):
        async with anyio.create_task_group() as group:
            for _ in range(5):
                group.start_soon(step)
    hold.release()
    assert figures(tracker) == (0, 0)


def test_async_callers_never_block_the_event_loop(budget):
    tracker, started = budget(1000), []
    runs = [run for name, run in scenarios(tracker, started).items() if name != "awaitable"]

    async def main():
        for run in runs:
            await run()

    asyncio.run(main())  # the first use imports anyio's backend
    gc.collect()  # or another test's store may be closed in there
    with blockbuster_ctx("earmark"):
        asyncio.run(main())
    assert figures(tracker) == (len(started), 0)
