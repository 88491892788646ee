"""What metering costs a request that is not a model's, in each HTTP library.

    python benchmarks/traffic.py [--rounds N]

Each request is a small POST on an open loopback connection, to a server in another process that
does almost nothing. "bare" has earmark's patches taken off. The three take turns, and a ratio is
the median over the rounds of the client's processor time, which leaves out the server's share.
"""

import argparse
import asyncio
import inspect
import multiprocessing
import socket
import statistics
import time
from contextlib import ExitStack, contextmanager
from unittest import mock

import aiohttp
import httpx
import httpx2
import urllib3
from botocore.awsrequest import AWSRequest
from botocore.httpsession import URLLib3Session
from harness import machine

import earmark

BODY, HEADERS, CALLS = b'{"item": 7}', {"content-type": "application/json"}, 20
PATCHED = [
    *((kind, "send") for module in (httpx, httpx2) for kind in (module.Client, module.AsyncClient)),
    (aiohttp.ClientSession, "_request"),
    (aiohttp.ClientRequest, "send"),
    (aiohttp.ClientResponse, "start"),
    (urllib3.HTTPConnectionPool, "urlopen"),
    (URLLib3Session, "send"),
]


def serve(listener):
    async def answer(reader, writer):
        while data := await reader.read(2**16):
            if data.endswith(b"}"):
                writer.write(b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n{}")

    async def main():
        await (await asyncio.start_server(answer, sock=listener)).serve_forever()

    asyncio.run(main())


@contextmanager
def setting(which):
    """Bare, outside a run or inside one. All set the methods, which upsets Python's caches."""
    with ExitStack() as stack:
        for owner, name in PATCHED:
            method = vars(owner)[name]
            stack.enter_context(
                mock.patch.object(owner, name, method if which else method.__wrapped__)
            )
        if which == 2:
            stack.enter_context(earmark.Run(1, meter=True))
        yield


def senders(url, session):
    async def with_aiohttp():
        async with session.post(url, data=BODY, headers=HEADERS) as response:
            await response.read()

    def with_httpx(client):
        return lambda: client.post(url, content=BODY, headers=HEADERS)

    pool = urllib3.PoolManager()
    aws = URLLib3Session(socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)])
    return {
        "httpx": with_httpx(httpx.Client()),
        "httpx, async": with_httpx(httpx.AsyncClient()),
        "httpx2": with_httpx(httpx2.Client()),
        "httpx2, async": with_httpx(httpx2.AsyncClient()),
        "aiohttp": with_aiohttp,
        "urllib3": lambda: pool.request("POST", url, body=BODY, headers=HEADERS),
        "botocore": lambda: aws.send(AWSRequest("POST", url, HEADERS, BODY).prepare()),
    }


async def timed(send, which):
    with setting(which):
        for number in range(-3, CALLS):  # the first few let the interpreter adapt to the change
            if number == 0:
                start = time.process_time()
            if inspect.isawaitable(sending := send()):
                await sending
        return (time.process_time() - start) / CALLS


async def main(url, rounds):
    earmark.instrument().close()  # the patches stay
    print(f"{machine()}\n\n{'':<16}{'bare':>10}{'outside a run':>16}{'inside':>10}")
    async with aiohttp.ClientSession() as session:
        for name, send in senders(url, session).items():
            times = [[], [], []]
            for turn in range(3 * rounds):
                which = (turn + turn // 3) % 3  # each goes first as often as the others
                times[which].append(await timed(send, which))
            outside, inside = (
                statistics.median(mine / bare for mine, bare in zip(each, times[0], strict=True))
                for each in times[1:]
            )
            bare = statistics.median(times[0]) * 1e6
            print(f"{name:<16}{bare:>7.0f} µs{outside - 1:>+16.1%}{inside - 1:>+10.1%}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=300)
    rounds = parser.parse_args().rounds
    with socket.create_server(("127.0.0.1", 0)) as listener:
        multiprocessing.Process(target=serve, args=[listener], daemon=True).start()
        asyncio.run(main(f"http://127.0.0.1:{listener.getsockname()[1]}/api/v2/orders", rounds))
