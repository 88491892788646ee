"""Models whose requests may go unseen: subclasses, fallbacks, and those with no HTTP."""

import asyncio

import pytest
from langchain.agents import create_agent
from langchain.agents.middleware import wrap_model_call
from langchain_core.language_models import BaseChatModel
from langchain_core.messages import AIMessage
from langchain_core.outputs import ChatGeneration, ChatResult
from langchain_openai import ChatOpenAI

from earmark import BudgetExceededError, BudgetTracker, LoopDetectedError
from earmark.integrations.langchain import GuardMiddleware
from examples.loopback_provider import Reply
from tests.support.sdks import HELLO

TASK = {"messages": HELLO}
CALL = 0.0035  # 1,000 tokens in and 100 out of gpt-4o


class Unseen(BaseChatModel):
    """Stands for a model that sends by gRPC. `act` is given it and its messages."""

    act: object = lambda model, messages: None
    model: str = "gpt-4o"
    max_tokens: int | None = 100
    _llm_type = "unseen"

    def bind_tools(self, tools, **options) -> BaseChatModel:  # without it, fallbacks are dropped
        return self

    def _generate(self, messages, stop=None, run_manager=None, **options):
        query = self.act(self, messages)
        calls = [{"id": str(len(messages)), "name": "search", "args": {"query": query}}]
        usage = {"input_tokens": 1000, "output_tokens": 100, "total_tokens": 1100}
        said = AIMessage("Done.", tool_calls=calls if query else [], usage_metadata=usage)
        return ChatResult(generations=[ChatGeneration(message=said)])


class Fussy(ChatOpenAI):
    def _create_chat_result(self, *args, **options):
        raise ValueError("a reply that it dislikes")


def search(query: str) -> str:
    """Searches."""
    return "nothing found"


def raising(error):
    def act(model, messages):
        raise error

    return act


def run(model, *middleware):
    return create_agent(model, [search], middleware=middleware).invoke(TASK)


@pytest.mark.parametrize("awaited", [False, True])
def test_an_unseen_model_is_held_for_and_charged_once(budget, awaited):
    held = []
    model = Unseen(act=lambda *_: held.append(budget.reserved_usd))
    agent = create_agent(model, middleware=[GuardMiddleware(budget)])
    asyncio.run(agent.ainvoke(TASK)) if awaited else agent.invoke(TASK)
    assert held[0] >= CALL
    assert (budget.spent_usd, budget.reserved_usd) == (CALL, 0)


def test_a_cancelled_unseen_model_is_charged_its_hold(budget):
    async def cancel():
        started = asyncio.Event()

        class Slow(Unseen):
            async def _agenerate(self, *args, **options):
                started.set()
                await asyncio.Event().wait()

        agent = create_agent(Slow(), middleware=[GuardMiddleware(budget)])
        call = asyncio.create_task(agent.ainvoke(TASK))
        await started.wait()
        held = budget.reserved_usd
        call.cancel()
        await asyncio.wait([call])
        return held

    assert asyncio.run(cancel()) == budget.spent_usd > 0


def test_a_reply_is_paid_for_though_an_error_follows(provider, budget):
    @wrap_model_call
    def dislikes(request, handler):
        handler(request)
        raise ValueError("a reply that it dislikes")

    with pytest.raises(ValueError, match="dislikes"):
        run(Fussy(model="gpt-4o"), GuardMiddleware(budget))
    assert budget.spent_usd == provider.bill > 0
    with pytest.raises(ValueError, match="dislikes"):
        run(Unseen(), GuardMiddleware(budget), dislikes)
    assert budget.spent_usd == pytest.approx(provider.bill + CALL)


def test_the_hold_is_for_the_dearest_fallback(budget):
    held = []
    first = Unseen(act=lambda *_: held.append(budget.reserved_usd))
    dear, unknown = Unseen(model="claude-sonnet-4-6", max_tokens=8000), Unseen(model="mine")
    run(first.with_fallbacks([dear, unknown]), GuardMiddleware(budget))
    assert (held[0] >= 0.12, budget.spent_usd) == (True, CALL)


def test_a_fallback_is_charged_at_its_own_rates(budget):
    first = Unseen(act=raising(ValueError("down")))
    run(first.with_fallbacks([Unseen(model="gpt-4o-mini")]), GuardMiddleware(budget))
    assert budget.spent_usd == 0.00021


def test_a_fallback_that_times_out_is_charged_though_its_error_is_hidden(budget):
    first, second = Unseen(act=raising(ValueError("down"))), Unseen(act=raising(TimeoutError()))
    with pytest.raises(ValueError, match="down"):
        run(first.with_fallbacks([second]), GuardMiddleware(budget))
    assert budget.spent_usd > CALL


def test_a_fallback_that_does_not_fit_is_refused_with_the_typed_error(provider):
    first, dear = (ChatOpenAI(model="gpt-4o", max_tokens=limit) for limit in (100, 8000))
    provider.script(Reply(status=400))
    with pytest.raises(BudgetExceededError):
        run(first.with_fallbacks([dear]), GuardMiddleware(0.05))
    assert len(provider.requests) == 1


def test_an_unseen_fallback_of_a_model_that_was_met_is_charged(provider, budget):
    agent = create_agent(
        Fussy(model="gpt-4o").with_fallbacks([Unseen()]), middleware=[GuardMiddleware(budget)]
    )
    for calls in (1, 2):
        agent.invoke(TASK)
        assert budget.spent_usd == pytest.approx(provider.bill + calls * CALL)


def test_fit_lowers_an_unseen_models_limit_only_if_it_has_one():
    limits = []
    model = Unseen(act=lambda model, _: limits.append(model.max_tokens), max_tokens=16_000)
    run(model, GuardMiddleware(0.05, fit=True))
    assert 4000 < limits[0] < 5000

    class Unlimited(BaseChatModel):
        model: str = "gpt-4o"
        _llm_type, _generate = "unlimited", raising(AssertionError("it was refused"))

    with pytest.raises(BudgetExceededError):
        create_agent(Unlimited(), middleware=[GuardMiddleware(0.03, fit=True)]).invoke(TASK)


@pytest.mark.parametrize("loop", [True, False])
def test_wrap_up_asks_an_unseen_model_for_its_answer(loop):
    def act(model, messages):
        if messages[-1].text != "Answer now.":
            return "cats" if loop else f"cats {len(messages)}"
        return None

    budget = BudgetTracker(0.06)
    messages = run(Unseen(act=act), GuardMiddleware(budget, wrap_up="Answer now."))["messages"]
    assert messages[-1].tool_calls == []
    assert len(messages) == 6 if loop else len(messages) > 10
    assert budget.spent_usd <= 0.06


def test_an_unseen_model_that_ignores_the_last_request_is_stopped():
    with pytest.raises(LoopDetectedError):
        run(Unseen(act=lambda *_: "cats"), GuardMiddleware(wrap_up=True))
