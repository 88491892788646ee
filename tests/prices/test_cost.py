import json
import subprocess
import sys

import pytest
from google.genai.types import GenerateContentResponse
from langchain_core.messages import AIMessage
from openai.types.chat import ChatCompletion

from earmark import Cost, Price, UnknownPriceError
from earmark._metering.apis import Asked
from earmark._metering.apis.shapes import reply_of
from earmark._metering.pricing.table import Table
from earmark.prices import cost

OURS = {"m": Price(input=10, output=20, cache_read=1, cache_write=12)}


def chat(model="m", prompt=1000, completion=100, **more):
    usage = {"prompt_tokens": prompt, "completion_tokens": completion, **more}
    return {"model": model, "choices": [], "usage": usage}


def message(model="m", **usage):
    usage = {"input_tokens": 1000, "output_tokens": 100, **usage}
    return {"type": "message", "model": model, "usage": usage}


def response(model="m", output=(), **usage):
    usage = {"input_tokens": 1000, "output_tokens": 100, **usage}
    return {"object": "response", "model": model, "output": list(output), "usage": usage}


def gemini(model="m", **usage):
    usage = {"promptTokenCount": 1000, "candidatesTokenCount": 100, **usage}
    return {"modelVersion": model, "usageMetadata": usage}


def langchain(**details):
    usage = {"input_tokens": 1000, "output_tokens": 100, "total_tokens": 1100}
    usage["input_token_details"] = details
    return AIMessage("", usage_metadata=usage, response_metadata={"model_name": "m"})


GEMINI_OBJECT = GenerateContentResponse.model_validate(gemini(cachedContentTokenCount=900))


@pytest.mark.parametrize(
    "reply",
    [
        chat(prompt_tokens_details={"cached_tokens": 900}),
        json.dumps(chat(prompt_tokens_details={"cached_tokens": 900, "audio_tokens": None})),
        ChatCompletion.construct(**chat(prompt_tokens_details={"cached_tokens": 900})),
        response(input_tokens_details={"cached_tokens": 900}),
        message(input_tokens=100, cache_read_input_tokens=900),
        gemini(cachedContentTokenCount=900),
        GEMINI_OBJECT,
        GEMINI_OBJECT.model_dump(),
        langchain(cache_read=900),
    ],
)
def test_cached_tokens_are_billed_once_at_the_cache_rate(reply):
    assert cost(reply, prices=OURS) == Cost("0.0039", 1100)


@pytest.mark.parametrize(
    "reply",
    [
        message(input_tokens=100, cache_creation_input_tokens=900),
        langchain(cache_creation=900),
        langchain(cache_creation=0, ephemeral_5m_input_tokens=900),
    ],
)
def test_cache_writes_are_billed_at_their_rate(reply):
    assert cost(reply, prices=OURS) == Cost("0.0138", 1100)


def test_cached_tokens_cost_the_input_rate_when_an_override_has_none_for_them():
    reply = message(input_tokens=100, cache_read_input_tokens=900)
    assert cost(reply, prices={"m": Price(10, 20)}).usd == 0.012


def test_a_count_repeated_in_every_chunk_is_charged_once():
    chunks = [gemini(promptTokenCount=200, candidatesTokenCount=n) for n in range(1, 41)]
    assert cost(chunks, prices=OURS) == Cost("0.0028", 240)
    assert cost([chat(prompt=200, completion=n) for n in range(1, 41)], prices=OURS).tokens == 240


def test_anthropic_stream_joins_the_input_at_its_start_to_the_last_output_count():
    events = [
        {"type": "message_start", "message": message(output_tokens=1)},
        {"type": "message_delta", "usage": {"output_tokens": 60}},
        {"type": "message_delta", "usage": {"output_tokens": 100, "input_tokens": None}},
    ]
    assert cost(events, prices=OURS) == Cost("0.012", 1100)


def test_reasoning_is_billed_once_as_output():
    included = chat(completion_tokens_details={"reasoning_tokens": 60})
    apart = gemini(candidatesTokenCount=40, thoughtsTokenCount=60)
    assert cost(included, prices=OURS) == cost(apart, prices=OURS) == Cost("0.012", 1100)


def test_long_context_reprices_the_whole_request():
    assert cost(chat("gpt-5.4", 272_000, 0)).usd == 0.68
    assert cost(chat("gpt-5.4", 300_000, 0)).usd == 1.5


def test_service_tier_changes_the_rate():
    assert cost(chat("gpt-4o")).usd == 0.0035
    assert cost({**chat("gpt-4o"), "service_tier": "priority"}).usd == 0.00595
    assert cost(message("claude-haiku-4-5", service_tier="batch")).usd == 0.00075


def test_steps_left_out_of_anthropics_totals_are_billed_at_their_own_model():
    steps = [
        {"type": "compaction", "input_tokens": 50_000, "output_tokens": 0},
        {"type": "advisor_message", "model": "big", "input_tokens": 1000, "output_tokens": 0},
        {"type": "message", "input_tokens": 1000, "output_tokens": 100},
    ]
    prices = {**OURS, "big": Price(100, 100)}
    assert cost(message(iterations=steps), prices=prices) == Cost("0.612", 52_100)
    assert cost(message(iterations=steps[:2]), prices=prices) == Cost("0.612", 52_100)


def test_search_fees_are_billed():
    actions = [{"type": "web_search_call", "action": {"type": t}} for t in ("search", "open_page")]
    assert cost(response("gpt-4o", actions)).usd == 0.0135
    searched = message("claude-haiku-4-5", server_tool_use={"web_search_requests": 2})
    assert cost(searched).usd == 0.0215


def test_a_langchain_message_is_billed_for_its_searches():
    searched = langchain()
    searched.content = [{"type": "web_search_call", "action": {"type": "search"}}]
    searched.response_metadata["model_name"] = "gpt-4o"
    assert cost(searched).usd == 0.0135
    searched.content, searched.response_metadata["model_name"] = "", "gpt-4o-search-preview"
    assert cost(searched).usd == 0.0285


def test_a_part_with_no_price_is_logged_once(caplog):
    for _ in range(2):
        assert cost(response("gpt-4o", [{"type": "fortune_call"}])).usd == 0.0035
    assert ["fortune" in record.getMessage() for record in caplog.records] == [True]


def test_openrouters_own_figure_wins_even_for_an_unknown_model():
    assert cost(chat("new/model", cost=0.5), provider="openrouter") == Cost(0.5, 1100)


def test_openrouters_figure_is_only_a_fee_with_the_users_own_key():
    fee = {"cost": 0.001, "is_byok": True}
    upstream = {"upstream_inference_cost": 0.02}
    assert cost(chat("openai/gpt-4o", **fee, cost_details=upstream)).usd == 0.021
    assert cost(chat("openai/gpt-4o", **fee)).usd == 0.0045


def test_overrides_cover_dated_names_free_models_and_aliases():
    assert cost(chat("gpt-4o-2024-08-06"), prices={"GPT-4o": Price(1, 1)}).usd == 0.0011
    assert cost(chat("gpt-4o-mini"), prices={"gpt-4o": Price(1, 1)}).usd == 0.00021
    assert cost(chat("llama"), prices={"llama": Price(0, 0)}) == Cost(0, 1100)
    assert cost(chat("prod"), prices={"prod": "gpt-4o"}).usd == 0.0035


@pytest.mark.parametrize(
    "reply",
    [
        chat("gpt-4o-mnii"),
        chat("whisper-1"),
        chat(None),
        chat("gpt-4o", prompt=-1),
        chat("gpt-4o", prompt="many"),
        chat("gpt-4o", prompt_tokens_details={"cached_tokens": 5000}),
        {"model": "gpt-4o", "usage": None},
        {"model": "gpt-4o", "usage": {"total_tokens": 9}},
        {"modelVersion": "gemini-2.5-flash", "usageMetadata": {"trafficType": "ON_DEMAND"}},
        [],
    ],
)
def test_what_cannot_be_priced_is_an_error_and_never_zero(reply):
    with pytest.raises(UnknownPriceError):
        cost(reply)


def test_bad_arguments_are_named():
    with pytest.raises(TypeError, match="response"):
        cost(7)
    with pytest.raises(ValueError, match="response"):
        cost("a secret prompt")
    with pytest.raises(TypeError, match="prices"):
        cost(chat(), prices={"m": 3})
    with pytest.raises(UnknownPriceError, match="opnai"):
        cost(chat("gpt-4o"), provider="opnai")
    with pytest.raises(ValueError, match="output"):
        Price(input=1, output=-1)


@pytest.mark.parametrize(
    ("library", "use", "extra"),
    [
        ("genai_prices", "import earmark.prices; earmark.prices.cost({})", "prices"),
        ("agents", "from earmark.integrations.openai_agents import guard_runner", "agents"),
        ("langchain", "from earmark.integrations.langchain import GuardMiddleware", "langchain"),
    ],
)
def test_a_missing_library_gets_an_error_that_names_the_extra(library, use, extra):
    code = f"import sys; sys.modules[{library!r}] = None; import earmark.integrations; {use}"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert f'pip install ".[{extra}]"' in done.stderr


def test_an_alias_follows_the_users_price_for_the_model_that_it_names():
    assert cost(chat("prod"), prices={**OURS, "prod": "m"}).usd == 0.012


MAY_2025 = 1_746_100_000  # o3 cost $10 and $40 until that June


@pytest.mark.parametrize(
    "reply",
    [
        {**chat("o3"), "created": MAY_2025},
        [{"type": "response.completed", "response": {**response("o3"), "created_at": MAY_2025}}],
        {**gemini("o3"), "createTime": "2025-05-01T12:00:00.123456Z"},
    ],
)
def test_a_saved_reply_is_priced_at_the_rates_of_its_day(reply):
    assert cost(reply).usd == 0.014
    live = reply_of(reply, Asked("o3")).cost(Table(None, None)).amount
    assert live == cost(chat("o3"))._tally != cost(reply)._tally


@pytest.mark.parametrize("stamp", [0, 1, True, MAY_2025 * 1000, 1e30, float("nan"), "soon", [1]])
def test_a_timestamp_that_cannot_be_right_is_ignored(stamp):
    assert cost({**chat("o3"), "created": stamp}) == cost(chat("o3"))
