import json
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from earmark import Price, UnknownPriceError
from earmark.prices import Allowance, cost, estimate

# A dollar for each output token and nothing for input, so that a hold reads as a count.
OUTPUT_ONLY = {"m": Price(input=0, output=1_000_000)}


def ask(content="hi", model="m", **more):
    return {"model": model, "messages": [{"role": "user", "content": content}], **more}


def input_tokens(request, **options):
    hold = estimate(request, prices=OUTPUT_ONLY, **options)
    return hold.tokens - hold.usd


@pytest.mark.parametrize(
    ("options", "held"),
    [
        ({}, 4096),
        ({"max_tokens": None}, 4096),
        ({"max_tokens": 0}, 0),
        ({"max_tokens": 7}, 7),
        ({"max_completion_tokens": 7, "n": 3}, 21),
        ({"max_output_tokens": 7}, 7),
        ({"generationConfig": {"maxOutputTokens": 7, "candidateCount": 2}}, 14),
        ({"config": {"max_output_tokens": 7}}, 7),
    ],
)
def test_output_is_held_at_the_limit_for_each_choice(options, held):
    assert estimate(ask(**options), prices=OUTPUT_ONLY).usd == held


@given(
    text=st.text(max_size=3000),
    limit=st.integers(1, 100_000),
    model=st.sampled_from(["claude-haiku-4-5", "claude-sonnet-4-5"]),
    ttl=st.sampled_from(["5m", "1h"]),
)
def test_hold_covers_a_token_for_every_byte_all_written_to_the_cache(text, limit, model, ttl):
    block = {"type": "text", "text": text * 100, "cache_control": {"type": "ephemeral", "ttl": ttl}}
    tokens = len(text.encode()) * 100 + 2000
    usage = {"input_tokens": 0, "cache_creation_input_tokens": tokens, "output_tokens": limit}
    usage["cache_creation"] = {f"ephemeral_{ttl}_input_tokens": tokens}
    worst = cost({"type": "message", "model": model, "usage": usage})
    hold = estimate(ask([block], model, max_tokens=limit))
    assert worst.usd <= hold.usd < worst.usd * 2
    assert worst.tokens <= hold.tokens


def test_hold_is_at_the_dearest_tier_and_model_that_may_answer():
    def usd(**options):
        return estimate(ask(max_tokens=100_000, **options)).usd

    assert usd(model="gpt-5.4", service_tier="priority") > 3
    assert usd(model="gpt-5.4", service_tier="flex") > 1.5
    assert usd(model="openai/gpt-4o-mini", models=["openai/gpt-4o"]) > 1


@pytest.mark.parametrize(
    "media",
    [
        {"type": "image_url", "image_url": {"url": "data:image/png;base64," + "A" * 10**6}},
        {"type": "input_file", "file_id": "file-1"},
        {"type": "image", "source": {"type": "base64", "data": "A" * 10**6}},
        {"inlineData": {"mimeType": "image/png", "data": "A" * 10**6}},
    ],
)
def test_each_piece_of_media_gets_the_allowance_whatever_its_bytes(media):
    assert 42_000 < input_tokens(ask([media, media])) < 43_000
    assert input_tokens(ask([media]), allowance=Allowance(media_tokens=0)) < 3000


def test_a_text_document_is_counted_in_full():
    document = {"type": "document", "source": {"type": "text", "data": "x" * 10**5}}
    assert input_tokens(ask([document])) > 10**5


@pytest.mark.parametrize(
    ("options", "allowed"),
    [
        ({"tools": [{"type": "web_search"}]}, 70_000),
        ({"tools": [{"googleSearch": {}}]}, 70_000),
        ({"web_search_options": {}}, 70_000),
        ({"previous_response_id": "resp_1"}, 30_000),
        ({"cachedContent": "cachedContents/1"}, 30_000),
        ({"input": [{"type": "item_reference", "id": "msg_1"}]}, 30_000),
        ({"previous_response_id": None}, 0),
        ({"tools": [{"functionDeclarations": []}]}, 0),
        ({"tools": [{"name": "draw", "input_schema": {"type": "image"}}]}, 0),
    ],
)
def test_provider_tools_and_held_context_get_their_allowances(options, allowed):
    allowance = Allowance(tool_tokens=70_000, context_tokens=30_000)
    assert 2048 < input_tokens(ask(**options), allowance=allowance) - allowed < 2300


def test_embeddings_hold_no_output():
    assert estimate({"model": "text-embedding-3-small", "input": "hi"}).tokens < 2200


def test_bad_requests_are_named():
    with pytest.raises(UnknownPriceError, match="gpt-4o-mnii"):
        estimate(ask(model="gpt-4o-mnii"))
    with pytest.raises(UnknownPriceError, match='"model" key'):
        estimate({"contents": []})
    with pytest.raises(ValueError, match="max_tokens"):
        estimate(ask(model="gpt-4o", max_tokens=-5))
    with pytest.raises(TypeError, match="request"):
        estimate([1])
    with pytest.raises(ValueError, match="media_tokens"):
        Allowance(media_tokens=-1)
    looped = ask(model="gpt-4o")
    looped["messages"].append(looped)
    with pytest.raises(ValueError, match="refers to itself"):
        estimate(looped)


@pytest.mark.parametrize(("recorded", "status"), [(0.0035, 0), (0.0036, 1)])
def test_benchmark_lists_a_miss_and_fails(tmp_path, recorded, status):
    usage = {"prompt_tokens": 1000, "completion_tokens": 100}
    exchange = {"provider": "openai", "model": "gpt-4o", "kind": "text", "provider_cost": recorded}
    exchange |= {"request": ask(model="gpt-4o"), "response": [{"model": "gpt-4o", "usage": usage}]}
    (path := tmp_path / "exchanges.jsonl").write_text(json.dumps(exchange))
    script = Path(__file__).parents[2] / "benchmarks" / "prices.py"
    done = subprocess.run([sys.executable, script, path], capture_output=True, text=True)
    assert (done.returncode, "line 1," in done.stdout) == (status, bool(status))
    assert "hold covers: 1 of 1" in done.stdout
