"""Each SDK's way to ask a question, behind one async face, so that one test covers them all."""

import inspect
import ssl
from dataclasses import dataclass

import anthropic
import anyio
import openai
from google import genai

HELLO = [{"role": "user", "content": "hello"}]
_TLS = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # never used, but slow to make by default


@dataclass(frozen=True)
class Sdk:
    api: str
    sync: bool

    def __str__(self):
        return f"{self.api}-{'sync' if self.sync else 'async'}"

    def client(self, url, retries=0, timeout=60):
        if self.api == "gemini":
            retry = {"attempts": retries + 1, "initial_delay": 0.001, "jitter": 0.001}
            options = {"base_url": url, "retry_options": retry, "timeout": int(timeout * 1000)}
            options |= {"client_args": {"verify": _TLS}}
            options |= {"async_client_args": {"verify": _TLS, "ssl": _TLS}}
            return genai.Client(api_key="dummy", http_options=options)
        sdk = anthropic if self.api == "anthropic" else openai
        http = (sdk.DefaultHttpxClient if self.sync else sdk.DefaultAsyncHttpxClient)(verify=_TLS)
        options = {"api_key": "dummy", "max_retries": retries, "timeout": timeout}
        options["http_client"] = http
        if self.api == "anthropic":
            kind = anthropic.Anthropic if self.sync else anthropic.AsyncAnthropic
            return kind(base_url=url, **options)
        return (openai.OpenAI if self.sync else openai.AsyncOpenAI)(base_url=url + "/v1", **options)

    async def ask(self, client, stream=False, model=None):
        def send():
            if self.api == "gemini":
                models = client.models if self.sync else client.aio.models
                method = models.generate_content_stream if stream else models.generate_content
                return method(model=model or "gemini-2.5-flash", contents="hello")
            if self.api == "anthropic":
                name = model or "claude-haiku-4-5"
                return client.messages.create(
                    model=name, messages=HELLO, max_tokens=4096, stream=stream
                )
            if self.api == "chat":
                create = client.chat.completions.create
                return create(model=model or "gpt-4o", messages=HELLO, stream=stream)
            return client.responses.create(model=model or "gpt-4o", input="hello", stream=stream)

        if not self.sync:
            return await send()
        # In a list, because an idle worker of an older anyio keeps its last result alive.
        return (await anyio.to_thread.run_sync(lambda: [send()])).pop()

    async def next(self, stream):
        return next(stream, None) if self.sync else await anext(stream, None)

    async def events(self, client):
        stream, events = await self.ask(client, stream=True), []
        while (event := await self.next(stream)) is not None:
            events.append(event)
        return events

    async def close(self, stream):
        closing = (getattr(stream, "close", None) or stream.aclose)()
        if inspect.isawaitable(closing):
            await closing


SDKS = [Sdk(api, sync) for api in ("chat", "responses", "anthropic", "gemini") for sync in (1, 0)]
