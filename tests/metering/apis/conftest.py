import inspect
import ssl
from collections.abc import AsyncIterator, Iterator

import anthropic
import anyio
import httpx2
import openai
import pytest
from google import genai

from earmark import BudgetTracker
from earmark.integrations import guard_client
from tests.support.cashier import Cashier

TLS = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # never used, but slow to make by default


class Shop:
    """Real SDK clients, guarded, in front of a cashier."""

    def __init__(self, cashier, sync):
        self.cashier, self.sync = cashier, sync
        self.budget, self.warnings = BudgetTracker(10), []

    def guard(self, client, **options):
        return guard_client(client, budget=self.budget, on_warn=self.warnings.append, **options)

    def _client(self, sdk, name, **arguments):
        http = (httpx2.Client if self.sync else httpx2.AsyncClient)(verify=TLS)
        kind = getattr(sdk, name if self.sync else f"Async{name}")
        return kind(http_client=http, max_retries=0, **arguments)

    def openai(self, **options):
        url = self.cashier.url + "/v1"
        return self.guard(self._client(openai, "OpenAI", api_key="k", base_url=url), **options)

    def azure(self, **options):
        place = {"azure_endpoint": self.cashier.url, "api_version": "2024-10-21"}
        return self.guard(self._client(openai, "AzureOpenAI", api_key="k", **place), **options)

    def anthropic(self, **options):
        url = self.cashier.url
        return self.guard(
            self._client(anthropic, "Anthropic", api_key="k", base_url=url), **options
        )

    def bedrock(self, **options):
        keys = {"aws_access_key": "a", "aws_secret_key": "s", "aws_region": "us-east-1"}
        client = self._client(anthropic, "AnthropicBedrock", base_url=self.cashier.url, **keys)
        return self.guard(client, **options)

    def gemini(self, vertexai=False, **options):
        http = {"base_url": self.cashier.url, "client_args": {"verify": TLS}}
        http["async_client_args"] = {"verify": TLS, "ssl": TLS}
        client = genai.Client(vertexai=vertexai, api_key="k", http_options=http)
        self._gemini = self.guard(client, **options)  # it closes when it is collected
        return self._gemini.models if self.sync else self._gemini.aio.models

    def call(self, method, **arguments):
        """The result, or the events of a stream."""

        async def awaited():
            result = method(**arguments)
            result = await result if inspect.isawaitable(result) else result
            streamed = isinstance(result, AsyncIterator | anthropic.AsyncStream)
            return [event async for event in result] if streamed else result

        if not self.sync:
            return anyio.run(awaited)
        result = method(**arguments)
        return list(result) if isinstance(result, Iterator) else result

    def agrees(self, left_out=None):
        """The ledger equals the bill, and the only warning names what was left out of it."""
        assert self.budget.spent_usd == self.cashier.bill > 0
        assert self.budget.reserved_usd == 0
        assert [w["reason"] for w in self.warnings] == ["cost"] * bool(left_out)
        assert all(left_out in warning["message"] for warning in self.warnings)


@pytest.fixture(params=["sync", "async"])
def shop(request):
    with Cashier() as cashier:
        yield Shop(cashier, request.param == "sync")


@pytest.fixture(params=[False, True], ids=["plain", "streamed"])
def stream(request):
    return request.param
