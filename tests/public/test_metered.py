"""`Run(meter=)`, `guard(meter=)` and `instrument`."""

import asyncio
import subprocess
import sys
import threading
from contextlib import suppress

import openai
import pytest

import earmark
from earmark import (
    BudgetExceededError,
    BudgetTracker,
    EarmarkError,
    LoopDetectedError,
    Run,
    UnknownPriceError,
    guard,
)
from earmark.integrations import guard_client
from examples.loopback_provider import Reply, runaway
from tests.support.libraries import post
from tests.support.sdks import HELLO, Sdk


def swallowing(url, **fields):
    """An agent that carries on whatever happens."""
    for turn in range(10):
        with suppress(Exception):
            post(url, user=str(turn), **fields)


def test_each_budget_that_a_request_passes_pays_once_and_a_shared_hook_hears_once(provider):
    org, warnings = BudgetTracker(10), []
    team, own, tell = org.child("team"), BudgetTracker(1), {"on_warn": warnings.append}
    client = guard_client(Sdk("chat", True).client(provider.url), budget=own, **tell)
    with earmark.instrument(org, **tell), Run(team, meter=tell), Run(1, meter=True) as metered:
        with Run(1) as plain:
            client.chat.completions.create(model="gpt-4o", messages=HELLO)
        payers = (org, team, own, metered.budget, plain.budget)
        assert [each.spent_usd for each in payers] == [provider.bill] * 5
        provider.script(Reply(usage=False))
        client.chat.completions.create(model="gpt-4o", messages=HELLO)
    assert [(row.label, row.calls) for row in metered.summary()] == [("gpt-4o", 2)]
    assert len(warnings) == 1


def test_two_runs_in_tasks_share_a_client_but_not_a_bill(provider):
    async def task(client, requests):
        async with Run(1, meter=True) as run:
            await asyncio.gather(*(Sdk("chat", False).ask(client) for _ in range(requests)))
        return run.budget.spent_usd

    async def main():
        client = Sdk("chat", False).client(provider.url)
        return await asyncio.gather(task(client, 1), task(client, 3))

    assert asyncio.run(main()) == pytest.approx([provider.bill / 4, provider.bill * 3 / 4])


def test_a_swallowed_unknown_price_halts_the_run_and_leaves_the_block(provider):
    with pytest.raises(UnknownPriceError), Run(1, halt=True, meter=True):
        swallowing(provider.url, model="gpt-4o-mnii")
        swallowing(provider.url)
    assert provider.requests == []


def test_a_loop_in_the_traffic_is_stopped(provider):
    provider.answer = runaway(loop=True)
    tools = [{"type": "function", "function": {"name": "search"}}]
    said = [*HELLO]
    with pytest.raises(LoopDetectedError), Run(1, halt=True, meter=True):
        for _ in range(10):
            message = post(provider.url, messages=said, tools=tools).json()["choices"][0]["message"]
            call = message["tool_calls"][0]["id"]
            said += [message, {"role": "tool", "tool_call_id": call, "content": "nothing"}]
    assert len(provider.requests) == 3


def plain(url):
    swallowing(url)


async def coroutine(url):
    await asyncio.to_thread(swallowing, url)


def generator(url):
    yield
    swallowing(url)


async def async_generator(url):
    yield
    swallowing(url)


async def drain(items):
    return [item async for item in items]


async def giving(items):
    return items


async def drain_result(call):
    return await drain(await call)


@pytest.mark.parametrize(
    ("agent", "finish"),
    [
        (plain, lambda result: result),
        (coroutine, asyncio.run),
        (lambda url: coroutine(url), asyncio.run),
        (generator, list),
        (lambda url: generator(url), list),
        (async_generator, lambda items: asyncio.run(drain(items))),
        (lambda url: async_generator(url), lambda items: asyncio.run(drain(items))),
        (lambda url: giving(generator(url)), lambda call: list(asyncio.run(call))),
        (lambda url: giving(async_generator(url)), lambda call: asyncio.run(drain_result(call))),
    ],
)
def test_a_metered_guard_stops_an_agent_that_has_started(provider, agent, finish):
    provider.answer = lambda request: Reply(output_tokens=10**6)
    budget, trips = BudgetTracker(0.1), []
    guarded = guard(agent, budget=budget, meter=True, on_trip=trips.append)
    with pytest.raises(BudgetExceededError):
        finish(guarded(provider.url))
    assert 0.08 < provider.bill == budget.spent_usd <= 0.1
    assert (trips[0]["reason"], earmark.current_run()) == ("budget", None)


def test_a_guard_meters_the_tasks_that_a_plain_function_leaves_running(provider):
    async def agent():
        client = Sdk("chat", False).client(provider.url)
        for _ in range(10):
            await client.chat.completions.create(model="gpt-4o", messages=HELLO, max_tokens=3000)

    def run_streamed():
        return [asyncio.create_task(agent()), earmark.current_run()]

    async def main():
        task, run = guard(run_streamed, budget=budget, meter=True)()
        with pytest.raises(BudgetExceededError):
            await task
        return run

    provider.answer = lambda request: Reply(output_tokens=10**6)
    budget = BudgetTracker(0.1)
    run = asyncio.run(main())
    assert 0.08 < provider.bill == budget.spent_usd <= 0.1
    run.bind(post)(provider.url)  # it ended with its task
    assert provider.bill > budget.spent_usd


def test_a_guard_warns_of_a_context_manager_that_it_cannot_meter(provider, budget, caplog):
    asking = {"model": "claude-sonnet-4-6", "messages": HELLO, "max_tokens": 100}
    messages = Sdk("anthropic", True).client(provider.url).messages
    guard(messages.create, budget=budget, meter=True)(**asking, stream=True).close()
    assert "context manager" not in caplog.text
    guard(messages.stream, budget=budget, meter=True)(**asking)
    assert "context manager" in caplog.text


@pytest.mark.parametrize(
    ("setup", "times"),
    [("", 1), ("logging.basicConfig()", 1), ("logging.getLogger('earmark').setLevel('ERROR')", 0)],
)
def test_a_run_that_met_nothing_says_so_though_logging_is_not_set_up(setup, times):
    program = f"import logging, earmark\n{setup}\nwith earmark.Run(meter=True): pass"
    ran = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (ran.returncode, ran.stderr.count("met no model request")) == (0, times)


def test_a_guards_calls_share_its_budget_and_a_failed_one_pays_for_its_requests(provider):
    @guard(budget={"max_usd": 0.05}, meter={"fit": False})
    def agent():
        post(provider.url)
        raise KeyError

    provider.answer = lambda request: Reply(output_tokens=3000)
    pytest.raises(KeyError, agent)
    with pytest.raises(BudgetExceededError) as caught:
        agent()
    assert caught.value.spent == provider.bill
    agent.reset()
    pytest.raises(KeyError, agent)


def test_a_generators_clearing_up_is_metered_when_it_is_closed_early(provider, budget):
    @guard(budget=budget, meter=True)
    def items():
        try:
            yield
        finally:
            post(provider.url)

    @guard(budget=budget, meter=True)
    async def async_items():
        try:
            yield
        finally:
            post(provider.url)

    async def main():
        await anext(started := async_items())
        await started.aclose()

    next(started := items())
    started.close()
    asyncio.run(main())
    assert len(provider.requests) == 2 and budget.spent_usd == provider.bill


@pytest.mark.parametrize("kind", [generator, async_generator])
def test_a_returned_generator_that_is_dropped_unstarted_leaves_no_hold(budget, kind):
    items = guard(lambda: kind(""), budget=budget, estimate=0.25, meter=True)()
    assert budget.reserved_usd == 0.25
    del items
    assert (budget.spent_usd, budget.reserved_usd) == (0.25, 0)


def test_a_guards_own_cost_is_paid_as_well(provider, budget):
    agent = guard(post, budget=lambda url: budget.child("a"), estimate=0.25, meter=True)
    agent(provider.url)
    assert budget.child("a").spent_usd == pytest.approx(0.25 + provider.bill)


def test_a_metered_guard_with_no_budget_needs_a_run(provider):
    agent = guard(post, meter=True)
    with pytest.raises(EarmarkError, match="no budget"):
        agent(provider.url)
    with Run(1) as run:
        agent(provider.url)
    assert run.budget.spent_usd == provider.bill > 0


def test_instrument_meters_threads_that_already_run_until_it_is_closed(provider, budget):
    go = threading.Event()
    thread = threading.Thread(target=lambda: go.wait() and post(provider.url))
    thread.start()
    handle = earmark.instrument(budget=budget)
    go.set()
    thread.join()
    handle.close()
    handle.close()
    post(provider.url)
    assert budget.spent_usd == provider.bill / 2


def test_instrument_with_no_budget_makes_every_run_a_metered_one(provider):
    with earmark.instrument(), Run(1) as run:
        openai.OpenAI().responses.create(model="gpt-4o", input="hello")
    assert run.budget.spent_usd == provider.bill > 0


@pytest.mark.parametrize(
    "make", [lambda meter: Run(1, meter=meter), lambda meter: guard(len, budget=1, meter=meter)]
)
@pytest.mark.parametrize(
    ("meter", "named"), [("yes", "meter"), ({"fitt": True}, "fitt"), ({"fit": 1}, "fit")]
)
def test_a_mistaken_option_is_named_at_once(make, meter, named):
    with pytest.raises((TypeError, ValueError), match=named):
        make(meter)


def test_an_async_hook_on_a_plain_metered_function_is_a_mistake():
    with pytest.raises(TypeError, match="on_trip"):
        guard(len, budget=1, meter=True, on_trip=asyncio.sleep)


def test_metering_is_loaded_only_when_asked_for_and_names_its_extra():
    script = """import sys, earmark
sys.modules["genai_prices"] = None
with earmark.Run(1):
    earmark.guard(len, estimate=1)("a")
assert not [name for name in sys.modules if "._metering" in name or "._edges" in name]
earmark.Run(1, meter=True)"""
    said = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    assert "earmark[prices]" in said.splitlines()[-1]
