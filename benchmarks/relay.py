"""What `earmark run` adds to a request, and whether it holds 200 streams at once.

    python benchmarks/relay.py

The provider runs in this process. The client is this file again, as the child of `earmark run`.
"""

import http.client
import json
import os
import statistics
import subprocess
import sys
import threading
import time
from pathlib import Path
from urllib.parse import urlsplit

from harness import machine, scratch

sys.path.insert(0, str(Path(__file__).parents[1]))
from examples.loopback_provider import Provider, Reply

STREAMS, REQUESTS, TARGET_MS = 200, 500, 3
KINDS = {"short": (100, False), "short, streamed": (100, True), "100 kB": (100_000, False)}


def send(base, size, stream, number=0):
    """Each request has a new connection, because the provider closes them."""
    messages = [{"role": "user", "content": f"{number} {'x' * size}"}]
    body = {"model": "gpt-4o", "messages": messages, "max_tokens": 100, "stream": stream}
    connection = http.client.HTTPConnection(base.netloc)
    headers = {"Content-Type": "application/json"}
    connection.request("POST", f"{base.path}/chat/completions", json.dumps(body).encode(), headers)
    reply = connection.getresponse()
    assert reply.status == 200, reply.read()
    return reply


def time_requests(relayed, direct):
    """The two ways take turns, so a busy machine slows them alike."""
    for kind, (size, stream) in KINDS.items():
        times = {direct: [], relayed: []}
        for number in range(REQUESTS):
            for base, found in times.items():
                start = time.perf_counter()
                send(base, size, stream, number).read()
                found.append((time.perf_counter() - start) * 1000)
        bare, ours = map(statistics.median, times.values())
        missed = "" if ours - bare < TARGET_MS else f", which misses the target of {TARGET_MS}"
        print(
            f"  {kind:<18}direct {bare:.2f} ms, relayed {ours:.2f}: adds {ours - bare:.2f}{missed}"
        )


def hold_streams(relayed):
    """The provider stops each stream half way, until it is told that all are open."""
    replies = [send(relayed, 100, True) for _ in range(STREAMS)]
    assert all(reply.readline().startswith(b"data: ") for reply in replies)
    print("all open", flush=True)
    assert all(reply.read().endswith(b"[DONE]\n\n") for reply in replies)


def metered(provider, folder, *task):
    options = ["--budget", "1000", "--summary", folder / "summary.json"]
    command = [sys.executable, "-m", "earmark", "run", *options, sys.executable, __file__, *task]
    env = {**os.environ, **provider.env, "OPENAI_API_BASE": ""}
    return subprocess.Popen(command, env=env, stdout=subprocess.PIPE, text=True)


def main():
    print(f"{machine()}\n\nMedian of {REQUESTS} requests")
    with Provider() as provider, scratch() as folder:
        with metered(provider, folder, "time", f"{provider.url}/v1") as run:
            print(run.stdout.read())
        assert run.returncode == 0
    gate = threading.Event()
    with Provider(lambda request: Reply(gate=gate)) as provider, scratch() as folder:
        with metered(provider, folder, "streams") as run:
            assert run.stdout.readline() == "all open\n"
            at_once = len(provider.requests)
            gate.set()
        usd = json.loads((folder / "summary.json").read_text())["usd"]
        print(f"{at_once} streams open at once; billed ${provider.bill}, ledger ${usd}")
        assert (run.returncode, usd) == (0, provider.bill)


if __name__ == "__main__":
    if sys.argv[1:2] == ["time"]:
        time_requests(urlsplit(os.environ["OPENAI_BASE_URL"]), urlsplit(sys.argv[2]))
    elif sys.argv[1:] == ["streams"]:
        hold_streams(urlsplit(os.environ["OPENAI_BASE_URL"]))
    else:
        main()
