"""Showing a reply's body to its exchange, on the way to the caller."""

import weakref
from collections.abc import AsyncIterator, Iterator

from .._metering.exchange import Exchange
from .._metering.own_holds import stream_read
from .._runtime.drivers import BLOCKING, Driver, result_of


class Tap:
    """A reply's decoded bytes on their way to the caller. However they end, the hold is settled."""

    def __init__(self, exchange: Exchange, chunks: Iterator[bytes] | AsyncIterator[bytes]) -> None:
        self.exchange, self.chunks = exchange, chunks
        self.drained = False
        weakref.finalize(self, exchange.abandon)  # the SDKs never close a stream that is dropped

    async def read(self, driver: Driver) -> bytes:
        """The next bytes, or none at the end."""
        exchange, chunks, data = self.exchange, self.chunks, b""
        stream_read(exchange.claim)
        while not data and not self.drained:
            try:
                if isinstance(chunks, Iterator):
                    chunk = next(chunks, None)
                else:
                    chunk = await anext(chunks, None)
            except GeneratorExit:  # collected in mid-read, so it cannot wait
                exchange.abandon()
                raise
            except BaseException:
                await exchange.settle(driver)
                raise
            self.drained = chunk is None
            data = exchange.flush() if chunk is None else exchange.feed(chunk)
            if self.drained or exchange.ended:  # now, because the caller may read no further
                await exchange.settle(driver)
        return data

    def __iter__(self) -> Iterator[bytes]:
        return iter(lambda: result_of(self.read(BLOCKING)), b"")


async def settle_whole(driver: Driver, exchange: Exchange, body: bytes) -> bytes:
    """Settle from a reply that the library has already read, and give the bytes to pass on."""
    passed = exchange.feed(body) + exchange.flush()
    await exchange.settle(driver)
    return passed
