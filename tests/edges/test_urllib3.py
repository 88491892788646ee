import io
import json
import socket
import threading

import pytest
import requests
import urllib3

from earmark import Run
from examples.loopback_provider import Reply
from tests.support.libraries import CHAT, JSON, chat

HOLD = 0.04
RETRIES = urllib3.Retry(3, allowed_methods=None, status_forcelist=[503])


def test_each_retry_that_may_be_billed_is_charged(provider, budget):
    provider.script(Reply(status=503), Reply(fault="drop"))
    with Run(budget, meter=True), urllib3.PoolManager(retries=RETRIES) as pool:
        pool.request("POST", provider.url + CHAT, body=chat(), headers=JSON)
    assert len(provider.requests) == 3
    assert HOLD < budget.spent_usd - provider.bill / 2 < 1.5 * HOLD


@pytest.mark.parametrize("heard", [True, False])
def test_retries_that_are_all_rejected_or_unheard_cost_nothing(provider, budget, heard):
    provider.answer = lambda request: Reply(status=503)
    with socket.socket() as unheard, Run(budget, meter=True), urllib3.PoolManager() as pool:
        unheard.bind(("127.0.0.1", 0))
        url = provider.url if heard else f"http://127.0.0.1:{unheard.getsockname()[1]}"
        with pytest.raises(urllib3.exceptions.MaxRetryError):
            pool.request("POST", url + CHAT, body=chat(), headers=JSON, retries=RETRIES)
    assert (budget.spent_usd, budget.reserved_usd) == (0, 0)


@pytest.mark.parametrize("form", [io.BytesIO, bytes.decode, lambda body: iter([body])])
def test_each_form_of_body_is_read(provider, budget, form):
    with Run(budget, meter=True):
        requests.post(provider.url + CHAT, form(chat()), headers=JSON)
    assert (provider.raw[0][1], budget.spent_usd) == (chat(), provider.bill)


def test_positional_arguments_and_the_file_interface_work(provider, budget):
    with Run(budget, meter=True), urllib3.connection_from_url(provider.url) as pool:
        response = pool.urlopen("POST", CHAT, chat(), JSON, preload_content=False)
        assert json.loads(response.read(10) + response.read())["usage"]
    assert budget.spent_usd == provider.bill


def test_a_stream_without_chunks_is_unbuffered_and_its_cookies_are_kept(budget):
    def serve():
        connection, _ = server.accept()
        with connection:
            received = b""
            while not received.endswith(b"}"):
                received += connection.recv(2**16)
            head = b"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nSet-Cookie: a=1\r\n\r\n"
            connection.sendall(head + b'data: {"choices": [{"delta": {}}]}\n\n')
            done.wait()

    done = threading.Event()
    with socket.create_server(("127.0.0.1", 0)) as server, requests.Session() as session:
        threading.Thread(target=serve, daemon=True).start()
        url = f"http://127.0.0.1:{server.getsockname()[1]}{CHAT}"
        with Run(budget, meter=True):
            response = session.post(url, chat(stream=True), headers=JSON, stream=True, timeout=60)
        with response:
            assert next(response.iter_lines(1)).startswith(b"data:")
        done.set()
    assert (session.cookies["a"], budget.reserved_usd) == ("1", 0)


@pytest.mark.parametrize("how", ["read", "read1"])
def test_a_reply_that_is_read_to_its_length_and_no_further_is_whole(provider, budget, how):
    if not hasattr(urllib3.HTTPResponse, how):
        pytest.skip(f"this urllib3 has no {how}")
    provider.answer = lambda request: Reply(chunked=False)
    with Run(budget, meter=True), urllib3.PoolManager() as pool:
        reply = pool.request("POST", provider.url + CHAT, chat(), preload_content=False)
        left = int(reply.headers["content-length"])
        while left:
            left -= len(getattr(reply, how)(left))
        reply.close()
    assert budget.spent_usd == provider.bill > 0
