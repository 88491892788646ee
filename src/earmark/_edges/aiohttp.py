"""aiohttp, which google-genai's async client, LiteLLM and aiobotocore send through."""

import asyncio
import sys
import zlib
from collections.abc import AsyncIterable, AsyncIterator, Awaitable, Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any, Final

from .._metering.exchange import Exchange
from .._runtime.drivers import ASYNC
from .attempt import Attempt, Request, Tap, in_flight, lowered, meter, overlaid, peek, settle_whole
from .attribution import meters_for, watching
from .patching import Method, Patch, need_version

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
        if watching() and not session.closed:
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
            await attempt.sending(ASYNC)
        return await send(request, *args, **kwargs)

    return wrapper


def _starting(start: Method) -> Method:
    async def wrapper(response: Any, *args: Any, **kwargs: Any) -> Any:
        started = await start(response, *args, **kwargs)
        if in_flight.get() and (attempt := Attempt.around(response.method, str(response.url))):
            attempt.heard(response.status)
        return started

    return wrapper


def _kinds(error: object) -> set[str]:
    return {kind.__name__ for kind in type(error).__mro__ if kind.__module__.startswith("aiohttp")}


def lost_reply(error: BaseException | None) -> bool:
    """Whether this is aiohttp's way of saying that it lost a server which it had reached."""
    kinds = _kinds(error)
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

    async def discard(self, response: Any) -> None:
        response.close()

    async def tapped(self, response: Any, exchange: Exchange) -> Any:
        # A callback may have read the body, and a recorded response keeps it in a property.
        if isinstance(getattr(type(response), "content", None), property) or (
            response.content.at_eof()
        ):
            await settle_whole(ASYNC, exchange, await response.read())
            return response
        decodes = self._options.get("auto_decompress")
        decodes = self._session.auto_decompress if decodes is None else decodes
        packed = not decodes and response.headers.get("content-encoding") in ("gzip", "deflate")
        response.content = _Content(response.content, _Packed(exchange) if packed else exchange)
        return response


async def _written(payload: Any) -> bytes:
    chunks: list[bytes] = []

    class Writer:
        async def write(self, chunk: bytes) -> None:
            chunks.append(chunk)

    await payload.write(Writer())
    return b"".join(chunks)


class _Packed(Exchange):
    """For a caller who wants the reply still compressed. We read a copy."""

    def __init__(self, exchange: Exchange) -> None:
        super().__init__(exchange.claim)
        self._inflater = zlib.decompressobj(zlib.MAX_WBITS | 32)  # with either kind of header
        self._exchange, self.settle = exchange, exchange.settle  # type: ignore[method-assign]

    def feed(self, chunk: bytes) -> bytes:
        with suppress(zlib.error):
            self._exchange.feed(self._inflater.decompress(chunk))
        self.ended = self._exchange.ended
        return chunk

    def flush(self) -> bytes:
        self._exchange.flush()
        return b""


class _Content:
    """Stands in for a response's `StreamReader`, and reads from that only when it is read."""

    def __init__(self, source: Any, exchange: Exchange) -> None:
        self._source, self._buffer = source, bytearray()
        self._tap = Tap(exchange, source.iter_any())

    def __getattr__(self, name: str) -> object:
        return getattr(object.__getattribute__(self, "_source"), name)

    def set_exception(self, *details: BaseException) -> None:
        """The response is being closed. What has arrived unread may still hold the usage."""
        exchange, source = self._tap.exchange, self._source
        if not exchange.settled:
            with suppress(Exception):
                exchange.feed(source.read_nowait())
                if source.at_eof():
                    exchange.flush()
            exchange.abandon()
        source.set_exception(*details)

    def at_eof(self) -> bool:
        return not self._buffer and (self._tap.drained or self._source.at_eof())

    async def _fill(self, enough: Callable[[], object]) -> None:
        if (error := self._source.exception()) is not None:
            await self._tap.exchange.settle(ASYNC)
            raise error
        # The end is taken as soon as it has come, for a caller who knows how much to read.
        while not self._tap.drained and (not enough() or self._source.at_eof()):
            self._buffer += await self._tap.read(ASYNC)

    def _take(self, size: int = -1) -> bytes:
        data = bytes(self._buffer if size < 0 else self._buffer[:size])
        del self._buffer[: len(data)]
        return data

    def read_nowait(self, n: int = -1) -> bytes:
        self._buffer += self._tap.exchange.feed(self._source.read_nowait())
        return self._take(n)

    async def read(self, n: int = -1) -> bytes:
        await self._fill(lambda: n == 0 or (n > 0 and self._buffer))
        return self._take(n)

    async def readany(self) -> bytes:
        return await self.read(sys.maxsize)

    async def readchunk(self) -> tuple[bytes, bool]:
        data = await self.readany()
        return data, bool(data)

    async def readexactly(self, n: int) -> bytes:
        await self._fill(lambda: len(self._buffer) >= n)
        if len(data := self._take(n)) < n:
            raise asyncio.IncompleteReadError(data, n)
        return data

    async def readuntil(self, separator: bytes = b"\n", **limits: object) -> bytes:
        await self._fill(lambda: separator in self._buffer)
        end = self._buffer.find(separator)
        return self._take(end if end < 0 else end + len(separator))

    async def readline(self, **limits: object) -> bytes:
        return await self.readuntil()

    def __aiter__(self) -> AsyncIterator[bytes]:
        return _Pieces(self.readline)

    def iter_any(self) -> AsyncIterator[bytes]:
        return _Pieces(self.readany)

    def iter_chunked(self, n: int) -> AsyncIterator[bytes]:
        return _Pieces(lambda: self.read(n))

    def iter_chunks(self) -> AsyncIterator[tuple[bytes, bool]]:
        return _Pieces(self.readchunk)


class _Pieces(AsyncIterator[Any]):
    def __init__(self, read: Callable[[], Awaitable[object]]) -> None:
        self._read = read

    async def __anext__(self) -> object:
        if (piece := await self._read()) in (b"", (b"", False)):
            raise StopAsyncIteration
        return piece
