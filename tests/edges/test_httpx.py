import io
import os
import threading
from contextlib import suppress

import aiohttp
import anthropic
import anyio
import httpx
import openai
import pytest
import requests

from earmark import BudgetExceededError, Run, UnknownPriceError
from earmark.integrations import guard_client
from examples.loopback_provider import Reply
from tests.support.libraries import CHAT, JSON, TLS, chat, post
from tests.support.sdks import HELLO, SDKS

HOLD = 0.04


def send(provider, **options):
    with httpx.Client(verify=TLS, **options) as client:
        return client.post(provider.url + CHAT, content=chat(), headers=JSON)


class Retrying(httpx.HTTPTransport):
    def handle_request(self, request):
        for _ in range(3):
            with suppress(httpx.TransportError):
                if (response := super().handle_request(request)).status_code == 200:
                    return response
                response.close()
        raise httpx.ConnectError("gave up")


class OverAiohttp(httpx.AsyncBaseTransport):
    """Like the adapters in use, it reports every failure as a failure to connect."""

    async def handle_async_request(self, request):
        try:
            async with (
                aiohttp.ClientSession() as session,
                session.post(str(request.url), data=request.content, headers=JSON) as response,
            ):
                return httpx.Response(response.status, json=await response.json())
        except aiohttp.ClientError as error:
            raise httpx.ConnectTimeout("no luck") from error


@pytest.mark.anyio
@pytest.mark.parametrize("anyio_backend", ["asyncio"])
@pytest.mark.parametrize("sdk", SDKS, ids=str)
class TestSdks:
    async def test_a_client_made_earlier_is_metered(self, sdk, provider, budget):
        client = sdk.client(provider.url)
        with Run(budget, meter=True):
            await sdk.ask(client)
            await sdk.events(client)
        assert budget.spent_usd == provider.bill > 0

    async def test_a_refusal_keeps_its_type_and_is_not_retried(self, sdk, provider):
        client = sdk.client(provider.url, retries=5)
        with Run(0.0001, meter=True) as run:
            for ask in (sdk.ask, sdk.events):
                with pytest.raises(BudgetExceededError):
                    await ask(client)
            with pytest.raises(UnknownPriceError):
                await sdk.ask(client, model="gpt-4o-mnii")
        assert (len(run.trips), provider.requests) == (2, [])


def test_a_refusal_passes_anthropics_middleware_and_raw_responses(provider):
    client = anthropic.Anthropic(middleware=[lambda request, send: send(request)])
    with Run(0, meter=True) as run, pytest.raises(BudgetExceededError):
        client.messages.with_raw_response.create(
            model="claude-haiku-4-5", messages=HELLO, max_tokens=5
        )
    assert len(run.trips) == 1


def test_each_send_of_a_retrying_transport_that_may_be_billed_is_charged(provider, budget):
    provider.script(Reply(fault="drop"), Reply(status=503))
    with Run(budget, meter=True) as run:
        send(provider, transport=Retrying(verify=TLS))
    [row] = run.summary()
    assert HOLD < row.estimated_usd < 1.5 * HOLD
    assert budget.spent_usd - row.estimated_usd == pytest.approx(provider.bill / 2)


def test_a_transport_that_gives_up_is_charged_for_what_it_sent(provider, budget):
    provider.script(Reply(status=503), Reply(fault="drop"), Reply(fault="drop"))
    with Run(budget, meter=True), pytest.raises(httpx.ConnectError):
        send(provider, transport=Retrying(verify=TLS))
    assert 2 * HOLD < budget.spent_usd < 2.5 * HOLD


@pytest.mark.parametrize(("status", "paid"), [(200, True), (500, False)])
def test_a_response_hook_that_raises_does_not_change_what_is_paid(provider, budget, status, paid):
    provider.script(Reply(status=status))
    with Run(budget, meter=True), pytest.raises(ZeroDivisionError):
        send(provider, event_hooks={"response": [lambda response: 1 / 0]})
    assert (budget.spent_usd > HOLD, budget.spent_usd > 0, budget.reserved_usd) == (paid, paid, 0)


def test_a_model_request_that_a_hook_makes_is_one_of_its_own(provider, budget):
    with Run(budget, meter=True):
        send(provider, event_hooks={"request": [lambda request: post(provider.url, user="hook")]})
    assert (len(provider.requests), budget.spent_usd) == (2, provider.bill)


def test_the_callers_trace_and_request_are_kept(provider):
    events = []
    extensions = {"trace": lambda event, info: events.append(event)}
    request = httpx.Request("POST", provider.url + CHAT, content=chat(), extensions=extensions)
    with Run(1, meter=True), httpx.Client(verify=TLS) as client:
        response = client.send(request, stream=True)
        response.read()
    assert (response.request, request.extensions["trace"]) == (request, extensions["trace"])
    assert "http11.send_request_body.complete" in events
    assert response.elapsed.total_seconds() > 0


def test_a_transport_that_sends_through_requests_on_another_thread_is_held_once(provider, budget):
    def handle(request):
        def forward():
            replies.append(requests.post(str(request.url), request.content, headers=JSON))

        replies, thread = [], threading.Thread(target=forward)
        thread.start()
        thread.join()
        return httpx.Response(200, json=replies[0].json())

    with Run(budget, meter=True):
        send(provider, transport=httpx.MockTransport(handle))
    assert budget.spent_usd == provider.bill > 0


@pytest.mark.parametrize("fault", [None, "drop"])
def test_a_transport_over_aiohttp_is_held_once_and_paid_is_paid(provider, budget, fault):
    async def ask():
        async with httpx.AsyncClient(transport=OverAiohttp()) as client:
            await client.post(provider.url + CHAT, content=chat(), headers=JSON)

    provider.script(Reply(fault=fault))
    with Run(budget, meter=True), suppress(httpx.ConnectTimeout):
        anyio.run(ask)
    assert HOLD < budget.spent_usd < 1.5 * HOLD if fault else budget.spent_usd == provider.bill


def test_a_guarded_client_over_aiohttp_pays_when_the_server_hangs_up(provider, budget):
    plain = openai.AsyncOpenAI(
        http_client=httpx.AsyncClient(transport=OverAiohttp()), max_retries=0
    )
    create = guard_client(plain, budget=budget).chat.completions.create
    provider.script(Reply(fault="drop"))
    with pytest.raises(openai.APITimeoutError):
        anyio.run(lambda: create(model="gpt-4o", messages=HELLO))
    assert budget.spent_usd > HOLD


def test_json_that_comes_from_a_generator_is_metered(provider, budget):
    with Run(budget, meter=True), httpx.Client(verify=TLS) as client:
        client.post(provider.url + CHAT, content=iter([chat()[:9], chat()[9:]]), headers=JSON)
    assert (provider.raw[0][1], budget.spent_usd) == (chat(), provider.bill)


@pytest.mark.parametrize("seekable", [True, False])
def test_an_upload_arrives_whole(provider, seekable):
    class Sound(io.RawIOBase):
        read = io.BytesIO(sound := os.urandom(200_000)).read

    file = io.BytesIO(Sound.sound) if seekable else Sound()
    with Run(10, meter=True), httpx.Client(verify=TLS) as client:
        url = provider.url + "/v1/audio/transcriptions"
        client.post(url, data={"model": "whisper-1"}, files={"file": ("a.mp3", file)})
    assert Sound.sound in provider.raw[0][1]


@pytest.mark.anyio
async def test_a_cancelled_request_is_charged_its_hold(provider, budget):
    provider.script(Reply(gate=threading.Event()))
    async with Run(budget, meter=True), httpx.AsyncClient(verify=TLS) as client:
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(lambda: client.post(provider.url + CHAT, content=chat(), headers=JSON))
            await anyio.to_thread.run_sync(provider.wait_for, 1)
            tasks.cancel_scope.cancel()
        assert (budget.spent_usd > HOLD, budget.reserved_usd) == (True, 0)
