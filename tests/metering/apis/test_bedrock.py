"""Bedrock, through Anthropic's client and boto3's."""

import json

import boto3
import pytest

from tests.metering.apis.conftest import Shop
from tests.support.cashier import Cashier, line
from tests.support.wire import SONNET, aws_frames, invoke_frames

HI = [{"role": "user", "content": [{"text": "hi"}]}]
USAGE = {"inputTokens": 1000, "outputTokens": 100, "totalTokens": 1100}
METRICS = {"amazon-bedrock-invocationMetrics": {"inputTokenCount": 1000, "outputTokenCount": 100}}
NOVA, LLAMA = "amazon.nova-pro-v1:0", "meta.llama3-8b-instruct-v1:0"
REGIONS = [(SONNET, "sonnet"), ("us.anthropic.claude-sonnet-4-6", "sonnet in one region")]


@pytest.fixture(scope="module")
def session():
    return boto3.Session("key", "secret", region_name="us-east-1")


@pytest.fixture
def aws(session):
    with Cashier() as cashier:
        shop = Shop(cashier, sync=True)
        shop.client = shop.guard(session.client("bedrock-runtime", endpoint_url=cashier.url))
        yield shop


def converse(aws, stream, model, *lines, **end):
    stop, counts = {"stopReason": "end_turn"}, {"usage": USAGE, **end}
    reply = aws_frames({"messageStop": stop}, {"metadata": counts}) if stream else stop | counts
    aws.cashier.will_send(reply, *lines)
    if stream:
        return list(aws.client.converse_stream(modelId=model, messages=HI)["stream"])[-1][
            "metadata"
        ]
    return aws.client.converse(modelId=model, messages=HI)


@pytest.mark.parametrize(("model", "rate"), REGIONS)
def test_claude_is_charged_at_the_model_in_the_path(shop, stream, model, rate):
    usage = {"input_tokens": 1000, "output_tokens": 100}
    reply = {"type": "message", "model": "claude-sonnet-4-6", "content": [], "usage": usage}
    if stream:
        end = {"type": "message_delta", "delta": {"stop_reason": "end_turn"}, "usage": usage}
        last = {"type": "message_stop", **METRICS}
        reply = invoke_frames({"type": "message_start", "message": reply}, end, last)
    shop.cashier.will_send(reply, line(rate, 1000, 100))
    shop.call(shop.bedrock().messages.create, model=model, messages=HI, max_tokens=9, stream=stream)
    shop.agrees()


@pytest.mark.parametrize(("model", "rate"), [*REGIONS, (NOVA, "nova-pro")])
def test_converse_is_charged(aws, stream, model, rate):
    assert converse(aws, stream, model, line(rate, 1000, 100))["usage"] == USAGE
    aws.agrees()


def test_a_tier_with_no_listed_rate_gives_a_warning(aws, stream):
    converse(aws, stream, NOVA, line("nova-pro", 1000, 100), serviceTier={"type": "priority"})
    aws.agrees(left_out="priority")


@pytest.mark.parametrize(
    ("model", "reply", "bill"),
    [
        (NOVA, {"stopReason": "end_turn", "usage": USAGE}, line("nova-pro", 1000, 100)),
        (
            LLAMA,
            {"prompt_token_count": 1000, "generation_token_count": 100},
            line("llama3-8b", 1000, 100),
        ),
        ("amazon.titan-embed-text-v2:0", {"inputTextTokenCount": 1000}, line("titan-embed", 1000)),
    ],
)
def test_other_makers_models_are_charged_when_invoked(aws, model, reply, bill):
    aws.cashier.will_send(reply, bill)
    assert json.load(aws.client.invoke_model(modelId=model, body="{}")["body"]) == reply
    aws.agrees()


def test_any_makers_stream_is_charged_by_its_last_chunk(aws):
    chunks = {"generation": "a", "prompt_token_count": 1000, "generation_token_count": 1}, METRICS
    aws.cashier.will_send(invoke_frames(*chunks), line("llama3-8b", 1000, 100))
    events = aws.client.invoke_model_with_response_stream(modelId=LLAMA, body="{}")["body"]
    assert len(list(events)) == 2
    aws.agrees()


def test_a_model_that_counts_only_in_headers_is_charged_by_them(aws):
    counts = {"X-Amzn-Bedrock-Input-Token-Count": 1000, "X-Amzn-Bedrock-Output-Token-Count": 100}
    aws.cashier.headers = counts
    aws.cashier.will_send({"generation": "a"}, line("llama3-8b", 1000, 100))
    aws.client.invoke_model(modelId=LLAMA, body="{}")["body"].read()
    aws.agrees()
