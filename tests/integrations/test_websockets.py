"""Every websocket that the installed SDKs can open is refused, and nothing is dialled."""

import asyncio
import inspect
import socket
import warnings
from contextlib import AsyncExitStack

import openai
import pytest
from google import genai

from earmark import UnknownPriceError
from earmark.integrations import guard_client

pytestmark = pytest.mark.anyio


@pytest.fixture
def anyio_backend():
    return "asyncio"


@pytest.fixture
def dialled(monkeypatch):
    def dial(*address, **options):
        addresses.append(address)
        raise OSError("a test dials nothing")

    addresses = []
    monkeypatch.setattr(socket, "getaddrinfo", dial)
    monkeypatch.setattr(socket.socket, "connect", dial)
    monkeypatch.setattr(asyncio.BaseEventLoop, "create_connection", dial)
    return addresses


def connects(resource, package, seen):
    """Each `connect` method of the resources below this one."""
    for name in dir(resource):
        if name == "connect":
            yield resource.connect
        elif not name.startswith(("_", "with_")):
            with warnings.catch_warnings(action="ignore"):
                child = getattr(resource, name, None)
            module = type(child).__module__
            if module.startswith(package) and "types" not in module and type(child) not in seen:
                seen.add(type(child))
                yield from connects(child, package, seen)


async def refused(client, package):
    count = 0
    for connect in connects(client, package, set()):
        parameters = inspect.signature(connect).parameters.items()
        needed = {name: "x" for name, p in parameters if p.default is p.empty or name == "model"}
        with (
            warnings.catch_warnings(action="ignore"),
            pytest.raises((UnknownPriceError, NotImplementedError)) as caught,
        ):
            async with AsyncExitStack() as stack:
                manager = connect(**needed)
                if hasattr(manager, "__aenter__"):
                    await stack.enter_async_context(manager)
                else:
                    stack.enter_context(manager)
        count += caught.type is UnknownPriceError
    return count


@pytest.mark.parametrize("kind", ["OpenAI", "AsyncOpenAI", "AzureOpenAI", "AsyncAzureOpenAI"])
async def test_openais_websockets_are_refused(provider, dialled, kind):
    azure = {"azure_endpoint": provider.url, "api_version": "v1", "api_key": "dummy"}
    client = guard_client(getattr(openai, kind)(**azure if "Azure" in kind else {}), budget=1)
    assert await refused(client.with_options(timeout=9), "openai.resources") >= 1
    assert dialled == []


async def test_geminis_websockets_are_refused(provider, dialled):
    assert await refused(guard_client(genai.Client(), budget=1).aio, "google.genai") >= 1
    assert dialled == []
