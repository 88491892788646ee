"""boto3's Bedrock client, in a metered run and under `guard_client`."""

import json
import threading
from contextlib import nullcontext

import boto3
import pytest
from botocore.config import Config
from botocore.exceptions import ClientError

from earmark import BudgetExceededError, BudgetTracker, Run
from earmark.integrations import guard_client
from examples.loopback_provider import Reply
from tests.support.sdks import HELLO

MODEL = "global.anthropic.claude-sonnet-4-6"
ASK = {"modelId": MODEL, "messages": [{"role": "user", "content": [{"text": "hello"}]}]}
HOLD = 0.06


def bedrock(attempts=1):
    return boto3.client("bedrock-runtime", config=Config(retries={"total_max_attempts": attempts}))


@pytest.fixture(params=["run", "guard_client", "both"])
def metered(request, provider):
    def make(budget, attempts=1):
        client = bedrock(attempts)
        if request.param != "run":
            client = guard_client(client, budget=budget)
        return client, nullcontext() if request.param == "guard_client" else Run(budget, meter=True)

    return make


def test_the_ledger_equals_the_bill(metered, provider, budget):
    client, run = metered(budget)
    body = json.dumps({"anthropic_version": "bedrock", "max_tokens": 500, "messages": HELLO})
    with run:
        assert client.converse(**ASK)["output"]["message"]["content"] == [{"text": Reply.text}]
        assert "metadata" in list(client.converse_stream(**ASK)["stream"])[-1]
        assert json.load(client.invoke_model(modelId=MODEL, body=body)["body"])["usage"]
        assert list(client.invoke_model_with_response_stream(modelId=MODEL, body=body)["body"])
    assert (len(provider.requests), budget.reserved_usd) == (4, 0)
    assert budget.spent_usd == provider.bill


def test_a_refusal_is_typed_and_is_not_retried(metered, provider):
    budget = BudgetTracker(0.001)
    client, run = metered(budget, attempts=5)
    with run, pytest.raises(BudgetExceededError):
        client.converse(**ASK)
    assert (provider.requests, len(budget.history())) == ([], 1)


def test_a_rejected_attempt_is_free_and_a_lost_one_is_charged(metered, provider, budget):
    provider.script(Reply(status=400), Reply(fault="drop"))
    client, run = metered(budget, attempts=2)
    with run:
        pytest.raises(ClientError, client.converse, **ASK)
        assert budget.spent_usd == 0
        client.converse(**ASK)
    assert HOLD < budget.spent_usd - provider.bill / 2 < 1.5 * HOLD


def test_a_stream_is_unbuffered_and_settled_when_closed(metered, provider, budget):
    provider.script(Reply("word " * 100, gate=threading.Event()))
    client, run = metered(budget)
    with run:
        stream = client.converse_stream(**ASK)["stream"]
    assert "messageStart" in next(iter(stream))
    held = budget.reserved_usd
    stream.close()
    assert budget.spent_usd == held > HOLD


def test_the_original_client_stays_unguarded(provider, budget):
    original = bedrock()
    assert type(guard_client(original, budget=budget)) is type(original)
    original.converse(**ASK)
    assert budget.spent_usd == 0 < provider.bill


def test_another_services_client_is_refused(provider):
    with pytest.raises(TypeError, match="bedrock-runtime"):
        guard_client(boto3.client("sts", endpoint_url=provider.url), budget=1)
