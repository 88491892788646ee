"""httpx and httpx2, which openai, anthropic, google-genai and most frameworks send through.

Requests are met at the client's `send`: below an SDK's retries, and above the user's hooks,
authentication, proxies and transports.
"""

import sys
from collections.abc import AsyncIterator, Iterable, Iterator, Mapping
from functools import cache, partial
from types import AsyncGeneratorType
from typing import Any, Final, NoReturn, Self, cast

from .._metering.exchange import Exchange
from .._runtime.drivers import ASYNC, BLOCKING, Driver, awaited, finish, result_of
from . import aiohttp
from .attempt import PAYMENT_REQUIRED, in_flight, meter
from .attribution import may_be_metered, meters_for
from .patching import Method, Patch, need_version
from .request import Request, kinds_of
from .taps import Tap, settle_whole

_OLDEST: Final = "0.25.1"
# The errors that mean the provider never saw the request, or rejected it.
_UNBILLED: Final = {
    *("ConnectError", "ConnectTimeout", "PoolTimeout", "ProxyError"),
    *("UnsupportedProtocol", "LocalProtocolError", "HTTPStatusError"),
}


def patches(httpx: Any) -> Iterator[Patch]:
    need_version(httpx, _OLDEST)
    yield Patch(httpx.Client, "send", _sending)
    yield Patch(httpx.AsyncClient, "send", _sending_async)


def _sending(send: Method) -> Method:
    def wrapper(client: Any, request: Any, *args: Any, **options: Any) -> Any:
        if may_be_metered() and (meters := meters_for(request.method, url := str(request.url))):
            onward = partial(_onward, send, client, args, options)
            if not client.is_closed:
                return result_of(meter(HttpxRequest(BLOCKING, request, url, onward), meters))
        return send(client, request, *args, **options)

    return wrapper


def _sending_async(send: Method) -> Method:
    async def wrapper(client: Any, request: Any, *args: Any, **options: Any) -> Any:
        if may_be_metered() and (meters := meters_for(request.method, url := str(request.url))):
            onward = partial(_onward, send, client, args, options)
            if not client.is_closed:
                return await meter(HttpxRequest(ASYNC, request, url, onward), meters)
        return await send(client, request, *args, **options)

    return wrapper


def _onward(send: Method, client: Any, args: Any, options: Any, request: Any) -> Any:
    return send(client, request, *args, **options)


def package_of(value: object, *kinds: str) -> tuple[Any, type] | None:
    """httpx or httpx2, and its class that `value` is of, if that is one of `kinds`."""
    for base in type(value).__mro__:
        package = base.__module__.partition(".")[0]
        if package in ("httpx", "httpx2") and base.__name__ in kinds:
            return sys.modules[package], base
    return None


@cache
def mixed(ours: type, theirs: type) -> Any:
    """Our behaviour in a class of theirs, because httpx and the SDKs check types."""
    return type(f"Metered{theirs.__name__}", (ours, theirs), {})


class HttpxRequest(Request):
    library = "httpx"

    def __init__(self, driver: Driver, request: Any, url: str, send: Method) -> None:
        self.driver, self._request, self._send = driver, request, send
        self.method, self.url = request.method, url
        self.headers = _by_name(request.headers)

    @property
    def payload(self) -> object:  # type: ignore[override]
        try:
            return self._request.content
        except RuntimeError:  # it is streamed
            return self._request.stream

    async def read(self) -> bytes | Iterable[bytes] | None:
        request, payload = self._request, self.payload
        if isinstance(payload, bytes):
            return payload
        if self.is_json and "content-type" in self.headers:  # httpx then sends what it has read
            return bytes(await request.aread() if self.driver is ASYNC else request.read())
        files = [field.file for field in getattr(payload, "fields", ()) if hasattr(field, "file")]
        # httpx winds back the files of a form each time that it goes through them.
        again = all(isinstance(file, bytes | str) or _can_seek(file) for file in files)
        return iter(request.stream) if hasattr(payload, "fields") and again else None

    def edit(self, body: bytes, headers: Mapping[str, str]) -> None:
        old = self._request
        merged = old.headers.copy()
        merged.update(headers)
        self._request = type(old)(
            old.method, old.url, headers=merged, content=body, extensions=old.extensions
        )
        if "transfer-encoding" in merged:
            self._request.headers.pop("content-length", None)

    async def send(self) -> Any:
        request, given, awaits = self._request, self._request.extensions, self.driver is ASYNC
        if not isinstance(getattr(given.get("trace"), "__self__", None), _Trace):
            trace = _Trace(given.get("trace"))
            request.extensions = {**given, "trace": trace.step if awaits else trace.call}
        try:
            return await awaited(self._send(request)) if awaits else self._send(request)
        finally:
            request.extensions = given

    def never_sent(self, error: BaseException) -> bool:
        # Transports over aiohttp report a server that hung up as a failure to connect.
        if aiohttp.lost_reply(error.__cause__):
            return False
        return bool(kinds_of(error) & _UNBILLED)

    def status(self, response: Any) -> object:
        return response.status_code if package_of(response, "Response") else None

    async def loaded(self, response: Any) -> tuple[Any, bytes]:
        return response, await awaited(
            response.aread() if self.driver is ASYNC else response.read()
        )

    async def discard(self, response: Any) -> None:
        await awaited(response.aclose() if self.driver is ASYNC else response.close())

    async def tapped(self, response: Any, exchange: Exchange) -> Any:
        if response.is_closed:
            passed = await settle_whole(self.driver, exchange, response.content)
            return response if passed == response.content else _with_body(response, passed)
        httpx, _ = cast(tuple[Any, type], package_of(response, "Response"))
        source = type(response)(
            response.status_code,
            headers=response.headers,
            stream=response.stream,
            request=self._request,
        )
        if self.driver is ASYNC:
            tap = Tap(exchange, source.aiter_bytes())
            response.stream = mixed(_AsyncStream, httpx.AsyncByteStream)(source, tap)
        else:
            tap = Tap(exchange, source.iter_bytes())
            response.stream = mixed(_SyncStream, httpx.SyncByteStream)(source, tap)
        # The caller gets the bytes after they have been decoded.
        response.headers = response.headers.copy()
        if response.headers.pop("content-encoding", None) or exchange.filters:
            response.headers.pop("content-length", None)
        return response

    def refuse(self, refusal: Exception) -> Any:
        found = package_of(self._request, "Request")
        if found is None or "x-stainless-lang" not in self.headers:
            raise refusal
        response = mixed(_Refused, found[0].Response)(
            PAYMENT_REQUIRED,
            headers={"x-should-retry": "false"},
            content=b"{}",
            request=self._request,
        )
        response.refusal = refusal
        return response


def _by_name(headers: Any) -> dict[str, str]:
    pairs, encoding = headers.raw, headers.encoding
    found = {name.decode(encoding).lower(): value.decode(encoding) for name, value in pairs}
    return found if len(found) == len(pairs) else dict(headers)  # httpx joins repeated names


def _can_seek(file: Any) -> bool:
    return hasattr(file, "seekable") and bool(file.seekable())


def _with_body(response: Any, body: bytes) -> Any:
    headers = response.headers.copy()
    for name in ("content-encoding", "content-length"):
        headers.pop(name, None)
    return type(response)(
        response.status_code,
        headers=headers,
        content=body,
        request=response.request,
        extensions=response.extensions,
        history=response.history,
    )


class _Refused:
    """How a refusal gets through openai, anthropic and other SDKs that Stainless generates.

    They take an error from `send` for a lost connection: they wait, retry, and at last wrap it.
    So they are given a response that is not to be retried, and which raises when they look at it.
    """

    refusal: Exception

    def raise_for_status(self) -> NoReturn:
        raise self.refusal

    text = property(raise_for_status)


class _Trace:
    """Hears from httpcore of each time that a request is sent, even inside a user's transport."""

    def __init__(self, theirs: Method | None) -> None:
        self._theirs = theirs
        self._tunnelling = False

    def call(self, event: str, info: Mapping[str, Any]) -> None:
        finish(self.step(event, info, BLOCKING))

    async def step(self, event: str, info: Mapping[str, Any], driver: Driver = ASYNC) -> None:
        if self._theirs is not None:
            await awaited(self._theirs(event, info))
        attempt, event = in_flight.get(), event.partition(".")[2]
        if event == "send_request_headers.started":
            self._tunnelling = info["request"].method == b"CONNECT"
        if attempt is None or attempt.over or self._tunnelling:
            return
        if event == "send_request_headers.started":
            await attempt.sending(driver)
        elif event == "receive_response_headers.complete":
            attempt.heard(next(part for part in info["return_value"] if isinstance(part, int)))
        elif event == "send_request_headers.failed" and isinstance(info["exception"], Exception):
            attempt.billed = False


class _Stream:
    def __init__(self, source: Any, tap: Tap) -> None:
        self._source, self._tap = source, tap

    @property
    def elapsed(self) -> object:
        return getattr(self._source.stream, "elapsed", None)


class _SyncStream(_Stream):
    def __iter__(self) -> Iterator[bytes]:
        return iter(self._tap)

    def close(self) -> None:
        try:
            self._tap.exchange.abandon()
        finally:
            self._source.close()


class _AsyncStream(_Stream):
    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> bytes:
        if data := await self._tap.read(ASYNC):
            return data
        raise StopAsyncIteration

    async def aclose(self) -> None:
        chunks: Iterator[bytes] | AsyncIterator[bytes] = self._tap.chunks
        try:
            await self._tap.exchange.settle(ASYNC)
        finally:
            await self._source.aclose()
            if isinstance(chunks, AsyncGeneratorType) and not chunks.ag_running:
                await chunks.aclose()
