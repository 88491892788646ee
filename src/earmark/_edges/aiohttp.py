"""aiohttp, which google-genai's async client, LiteLLM and aiobotocore send through."""

import sys
from collections.abc import AsyncIterable, Iterator, Mapping
from contextlib import suppress
from typing import Any, Final

from .._metering.exchange import Exchange
from .._runtime.drivers import ASYNC
from .aiohttp_readers import Buffered, Packed, Tapped
from .attempt import Attempt, in_flight, meter
from .attribution import may_be_metered, meters_for
from .patching import Method, Patch, need_version
from .request import Request, kinds_of, lowered, overlaid, peek
from .taps import settle_whole

_OLDEST: Final = "3.9"
_UNSENT: Final = {"ClientConnectorError", "ConnectionTimeoutError", "InvalidURL"}
_LOST: Final = {"ServerDisconnectedError", "SocketTimeoutError", "ClientPayloadError"}
_LOST_IF_CONNECTED: Final = {"ClientOSError", "ClientConnectionResetError"}


def patches(aiohttp: Any) -> Iterator[Patch]:
    need_version(aiohttp, _OLDEST)
    # Every public way of sending calls this, and none of them calls another.
    yield Patch(aiohttp.ClientSession, "_request", _requesting)
    yield Patch(aiohttp.ClientRequest, "send", _sending)
    yield Patch(aiohttp.ClientResponse, "start", _starting)


def _requesting(request: Method) -> Method:
    async def wrapper(session: Any, method: str, str_or_url: Any, **options: Any) -> Any:
        if may_be_metered() and not session.closed:
            url = _absolute(session, str_or_url)
            if meters := meters_for(method.upper(), url):
                given = _Request(request, session, method, str_or_url, url, options)
                return await meter(given, meters)
        return await request(session, method, str_or_url, **options)

    return wrapper


def _absolute(session: Any, url: Any) -> str:
    if "://" not in (text := str(url)):
        with suppress(ValueError):  # aiohttp has its own error for that
            return str(session._build_url(url))
    return text


def _sending(send: Method) -> Method:
    """Sees each time that a request is sent, even by a middleware or for an outer library."""

    async def wrapper(request: Any, *args: Any, **kwargs: Any) -> Any:
        if in_flight.get() and (attempt := Attempt.around(request.method, str(request.url))):
            with attempt.passing(request) as is_new:
                if is_new:
                    await attempt.sending(ASYNC)
                return await send(request, *args, **kwargs)
        return await send(request, *args, **kwargs)

    return wrapper


def _starting(start: Method) -> Method:
    async def wrapper(response: Any, *args: Any, **kwargs: Any) -> Any:
        started = await start(response, *args, **kwargs)
        if in_flight.get() and (attempt := Attempt.around(response.method, str(response.url))):
            attempt.heard(response.status)
        return started

    return wrapper


def lost_reply(error: BaseException | None) -> bool:
    """Whether this is aiohttp's way of saying that it lost a server which it had reached."""
    kinds = kinds_of(error)
    return bool(kinds & _LOST or (kinds & _LOST_IF_CONNECTED and not kinds & _UNSENT))


class _Request(Request):
    library = "aiohttp"
    driver = ASYNC

    def __init__(
        self, send: Method, session: Any, method: str, target: Any, url: str, options: Any
    ) -> None:
        self._send, self._session, self._target, self._options = send, session, target, options
        self.method, self.url = method.upper(), url
        self.headers = lowered(session.headers) | lowered(options.get("headers"))
        self.payload = options.get("data") if options.get("json") is None else options["json"]

    async def read(self) -> bytes | None:
        options, data = self._options, self._options.get("data")
        if options.get("json") is not None and data is None:
            self.headers.setdefault("content-type", "application/json")
            with suppress(TypeError, ValueError):  # aiohttp will say what is wrong with it
                return peek(self._session.json_serialize(options["json"]), True)
        if isinstance(data, sys.modules["aiohttp"].BytesPayload):
            self.headers.setdefault("content-type", data.content_type)
            return await _written(data)
        if isinstance(data, AsyncIterable) and self.is_json and "content-type" in self.headers:
            data = options["data"] = b"".join([chunk async for chunk in data])
        return peek(data, self.is_json)

    def edit(self, body: bytes, headers: Mapping[str, str]) -> None:
        kind = {"content-type": self.headers.get("content-type", "application/json")}
        merged = overlaid(self._options.get("headers"), {**kind, **headers})
        self._options = {**self._options, "json": None, "data": body, "headers": merged}
        self.payload = body

    async def send(self) -> Any:
        return await self._send(self._session, self.method, self._target, **self._options)

    def never_sent(self, error: BaseException) -> bool:
        return not lost_reply(error)  # `_sending` would have seen it, but for a mock

    async def loaded(self, response: Any) -> tuple[Any, bytes]:
        body = await response.read()
        if _is_live(response):
            response.content = Buffered(response.content, body)
        return response, body

    async def discard(self, response: Any) -> None:
        response.close()

    async def tapped(self, response: Any, exchange: Exchange) -> Any:
        if not _is_live(response) or response.content.at_eof():  # a callback may have read it
            await settle_whole(ASYNC, exchange, await response.read())
            return response
        decodes = self._options.get("auto_decompress")
        decodes = self._session.auto_decompress if decodes is None else decodes
        packed = not decodes and response.headers.get("content-encoding") in ("gzip", "deflate")
        response.content = Tapped(response.content, Packed(exchange) if packed else exchange)
        return response


def _is_live(response: Any) -> bool:
    """A recorded response has a stand-in for its reader, and a body that it keeps elsewhere."""
    return type(response.content) is sys.modules["aiohttp"].StreamReader


async def _written(payload: Any) -> bytes:
    chunks: list[bytes] = []

    class Writer:
        async def write(self, chunk: bytes) -> None:
            chunks.append(chunk)

    await payload.write(Writer())
    return b"".join(chunks)
