"""What stands in for the `StreamReader` of an aiohttp response."""

import asyncio
import sys
import zlib
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import suppress
from typing import Any

from .._metering.exchange import Exchange
from .._runtime.drivers import ASYNC
from .taps import Tap


class Buffered:
    """Gives `data`, which has already been read from `source`."""

    def __init__(self, source: Any, data: bytes = b"") -> None:
        self._source, self._buffer = source, bytearray(data)

    def __getattr__(self, name: str) -> object:
        return getattr(object.__getattribute__(self, "_source"), name)

    async def _fill(self, enough: Callable[[], object]) -> None:
        """Add to the buffer until it has enough, or there is no more."""

    def _take(self, size: int = -1) -> bytes:
        data = bytes(self._buffer if size < 0 else self._buffer[:size])
        del self._buffer[: len(data)]
        return data

    def at_eof(self) -> bool:
        return not self._buffer and self._source.at_eof()

    def read_nowait(self, n: int = -1) -> bytes:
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


class Tapped(Buffered):
    """Reads from `source` only when it is read itself, and shows the bytes to `exchange`."""

    def __init__(self, source: Any, exchange: Exchange) -> None:
        super().__init__(source)
        self._tap = Tap(exchange, source.iter_any())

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

    async def _fill(self, enough: Callable[[], object]) -> None:
        if (error := self._source.exception()) is not None:
            await self._tap.exchange.settle(ASYNC)
            raise error
        # The end is taken as soon as it has come, for a caller who knows how much to read.
        while not self._tap.drained and (not enough() or self._source.at_eof()):
            self._buffer += await self._tap.read(ASYNC)

    def read_nowait(self, n: int = -1) -> bytes:
        self._buffer += self._tap.exchange.feed(self._source.read_nowait())
        return self._take(n)


class Packed(Exchange):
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


class _Pieces(AsyncIterator[Any]):
    def __init__(self, read: Callable[[], Awaitable[object]]) -> None:
        self._read = read

    async def __anext__(self) -> object:
        if (piece := await self._read()) in (b"", (b"", False)):
            raise StopAsyncIteration
        return piece
