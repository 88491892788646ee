"""Checked by mypy, never run. Each `type: ignore` must be needed, so each is a caught mistake."""

from collections.abc import AsyncIterator, Iterator
from typing import assert_type

import earmark
from earmark import BudgetTracker, Reservation, guard


@guard(budget=1, estimate=0.1)
def plain(text: str, *, times: int = 1) -> list[str]:
    return [text] * times


@guard(budget={"max_usd": 5}, cost=lambda result: result, loop=True)
async def coroutine(text: str) -> int:
    return len(text)


@guard
def generator(count: int) -> Iterator[int]:
    yield count


class Agent:
    @guard(estimate="$0.10")
    def step(self, text: str) -> float:
        return 0.1

    @guard(loop=True)
    async def stream(self, text: str) -> AsyncIterator[str]:
        yield text


async def uses(tracker: BudgetTracker) -> None:
    assert_type(plain("a", times=2), list[str])
    assert_type(await coroutine("a"), int)
    assert_type(generator(1), Iterator[int])
    assert_type(Agent().step("a"), float)
    assert_type(Agent.step(Agent(), text="a"), float)
    assert_type(Agent().stream("a"), AsyncIterator[str])
    assert_type(guard(len, loop=True)("a"), int)
    assert_type(await earmark.gather(coroutine("a"), coroutine("b")), list[int])
    assert_type(tracker.child("a", 1, period="day").reserve(1), Reservation)
    plain.reset()
    Agent().step.reset()
    plain(1)  # type: ignore[arg-type]
    Agent().step()  # type: ignore[call-arg]
    guard(plain, budjet=1)  # type: ignore[call-overload]
    _ = earmark.missing  # type: ignore[attr-defined]
