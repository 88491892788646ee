"""A request that an option changes is signed again. The check is AWS's published recipe."""

import hmac
import re
from contextlib import nullcontext
from hashlib import sha256
from urllib.parse import quote

import anthropic
import anyio
import boto3
import openai
import pytest

from earmark import BudgetTracker, Run
from earmark._runtime.drivers import awaited
from earmark.integrations import guard_client
from tests.support.libraries import CHAT, JSON, Caller, chat
from tests.support.sdks import HELLO

MODEL = "global.anthropic.claude-sonnet-4-6"
KEYS = {"aws_access_key": "id", "aws_secret_key": "dummy", "aws_region": "us-east-1"}


def is_valid(path, headers, body):
    parts = r"AWS4-HMAC-SHA256 Credential=[^/]+/(\S+), SignedHeaders=(\S+), Signature=(\w+)"
    scope, names, signature = re.fullmatch(parts, headers["authorization"]).groups()
    lines = "".join(f"{name}:{' '.join(headers[name].split())}\n" for name in names.split(";"))
    request = "\n".join(["POST", quote(path), "", lines, names, sha256(body).hexdigest()])
    text = ["AWS4-HMAC-SHA256", headers["x-amz-date"], scope, sha256(request.encode()).hexdigest()]
    key = b"AWS4dummy"
    for part in [*scope.split("/"), "\n".join(text)]:
        key = hmac.digest(key, part.encode(), "sha256")
    return key.hex() == signature


def messages(model):
    return lambda client: client.messages.create(model=model, messages=HELLO, max_tokens=8000)


def converse(client):
    said = [{"role": "user", "content": [{"text": "hello"}]}]
    return client.converse(modelId=MODEL, messages=said, inferenceConfig={"maxTokens": 8000})


def openai_on_bedrock(kind):
    def make(url):
        providers = pytest.importorskip("openai.providers")
        keys = {"access_key_id": "id", "secret_access_key": "dummy", "region": "us-east-1"}
        return kind(provider=providers.bedrock(base_url=url + "/v1", **keys))

    return make, lambda client: client.responses.create(
        model="gpt-4o", input="hello", max_output_tokens=8000
    )


def anthropic_on(name, model, **options):
    def make(url):
        if not hasattr(anthropic, name):
            pytest.skip(f"this anthropic has no {name}")
        return getattr(anthropic, name)(base_url=url, **KEYS, **options)

    return make, messages(model)


CLIENTS = {
    "boto3": (lambda url: boto3.client("bedrock-runtime"), converse),
    "bedrock": anthropic_on("AnthropicBedrock", MODEL),
    "bedrock-async": anthropic_on("AsyncAnthropicBedrock", MODEL),
    "aws": anthropic_on("AnthropicAWS", "claude-sonnet-4-6", workspace_id="w"),
    "openai": openai_on_bedrock(openai.OpenAI),
    "openai-async": openai_on_bedrock(openai.AsyncOpenAI),
}


@pytest.mark.parametrize("guarded", [False, True], ids=["run", "guard_client"])
@pytest.mark.parametrize("name", CLIENTS)
def test_a_fitted_request_is_valid_and_has_its_limit(provider, name, guarded):
    (make, ask), budget = CLIENTS[name], BudgetTracker(0.05)
    client = make(provider.url)
    client = guard_client(client, budget=budget, fit=True) if guarded else client
    with nullcontext() if guarded else Run(budget, meter=True):
        anyio.run(lambda: awaited(ask(client)))
    [(path, _)], [(headers, body)] = provider.requests, provider.raw
    assert is_valid(path, headers, body) and not is_valid(path, headers, body + b" ")
    assert 1024 <= int(re.search(rb'"max\w+": ?(\d+)', body)[1]) < 5000
    assert budget.spent_usd == provider.bill


def test_a_request_whose_signer_is_unknown_is_sent_as_it_came(provider):
    async def send():
        signature = "AWS4-HMAC-SHA256 Credential=other/1/r/s/aws4_request, SignedHeaders=host, S=1"
        async with Caller("httpx") as caller:
            await caller.post(
                provider.url + CHAT, chat(stream=True), {**JSON, "authorization": signature}
            )

    with Run(1, meter=True):
        anyio.run(send)
    assert provider.raw[0][1] == chat(stream=True)
