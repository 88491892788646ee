"""An httpx client that meters what it sends through another.

Only this layer sees an SDK's own retries. Sending through the user's client, and not a new
transport, keeps its proxies, certificates, hooks and connection pool.
"""

import sys
import weakref
from functools import cache
from typing import Any, Self

from .._runtime.drivers import ASYNC, BLOCKING, Driver, finish
from .._runtime.workers import expect_finalizers
from ._attempt import Attempt
from ._meter import Meter
from ._steps import awaited, result_of


def metered(client: Any, meter: Meter, carrier: type[Exception] | None = None) -> Any:
    """`client`, metered. A refusal is raised as the cause of a `carrier`, if there is one."""
    if isinstance(client, _Client):
        client, meter = client._inner, meter.over(client._meter)
    for base in type(client).__mro__:
        package = base.__module__.partition(".")[0]
        if package in ("httpx", "httpx2") and base.__name__ in ("Client", "AsyncClient"):
            expect_finalizers()
            ours = _SyncClient if base.__name__ == "Client" else _AsyncClient
            return _mixed(ours, base)(client, meter, carrier, sys.modules[package])
    raise TypeError(f"client must send through httpx to be metered, not {type(client).__name__}")


@cache
def _mixed(ours: type, theirs: type) -> Any:
    """The SDKs check types, and each may be using httpx or httpx2."""
    return type(f"Metered{theirs.__name__}", (ours, theirs), {})


class _Client:
    """Has no state of the client's own: every setting is read from and written to `_inner`."""

    _inner: Any
    _meter: Meter
    _carrier: type[Exception] | None
    _httpx: Any

    def __init__(self, inner: Any, meter: Meter, carrier: object, httpx: object) -> None:
        vars(self).update(_inner=inner, _meter=meter, _carrier=carrier, _httpx=httpx)

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "_inner"), name)

    def __setattr__(self, name: str, value: object) -> None:
        setattr(self._inner, name, value)

    def build_request(self, *args: Any, **kwargs: Any) -> Any:
        return self._inner.build_request(*args, **kwargs)

    async def _send(self, driver: Driver, request: Any, stream: bool, options: Any) -> Any:
        try:
            if attempt := None if self._inner.is_closed else Attempt.of(self._meter, request):
                await attempt.charge.admit(driver)
        except Exception as refusal:
            if self._carrier is None:
                raise
            raise self._carrier(str(refusal)) from refusal
        if attempt is None:
            return await awaited(self._inner.send(request, stream=stream, **options))
        try:
            response = await awaited(self._inner.send(attempt.request, stream=True, **options))
        except BaseException as error:
            await attempt.failed(driver, error)
            raise
        try:
            if response.is_success:
                response = self._tapped(response, attempt)
            else:
                await attempt.charge.unbilled(driver)
            if not stream:
                await awaited(response.aread() if driver is ASYNC else response.read())
        except BaseException:
            await awaited(response.aclose() if driver is ASYNC else response.close())
            raise
        return response

    def _tapped(self, response: Any, attempt: Attempt) -> Any:
        if isinstance(self, _AsyncClient):
            tap = _mixed(_AsyncTap, self._httpx.AsyncByteStream)
        else:
            tap = _mixed(_SyncTap, self._httpx.SyncByteStream)
        return self._httpx.Response(
            response.status_code,
            headers=attempt.expect(response),
            stream=tap(response, attempt),
            request=response.request,
            extensions=response.extensions,
            history=response.history,
            default_encoding=response.default_encoding,
        )


class _SyncClient(_Client):
    def send(self, request: Any, *, stream: bool = False, **options: Any) -> Any:
        return result_of(self._send(BLOCKING, request, stream, options))

    def close(self) -> None:
        self._inner.close()


class _AsyncClient(_Client):
    async def send(self, request: Any, *, stream: bool = False, **options: Any) -> Any:
        return await self._send(ASYNC, request, stream, options)

    async def aclose(self) -> None:
        await self._inner.aclose()


class _Tap:
    """A reply's bytes on their way to the SDK. However they end, the attempt is settled."""

    def __init__(self, source: Any, attempt: Attempt) -> None:
        self._source, self._attempt = source, attempt
        self._chunks: Any = None
        self._drained = False
        weakref.finalize(self, attempt.abandon)  # the SDKs never close a stream that is dropped

    @property
    def elapsed(self) -> Any:
        return getattr(self._source.stream, "elapsed", None)

    def _read(self, chunk: bytes | None) -> bytes:
        reader = self._attempt.reader
        if chunk is not None:
            return reader.feed(chunk)
        self._drained = reader.ended = True
        return reader.flush()


class _SyncTap(_Tap):
    def __iter__(self) -> Self:
        self._chunks = self._chunks or self._source.iter_bytes()
        return self

    def __next__(self) -> bytes:
        if self._drained:
            raise StopIteration
        try:
            data = self._read(next(self._chunks, None))
        except BaseException:
            self._attempt.abandon()
            raise
        if self._attempt.reader.ended:  # now, because the caller may read no further
            finish(self._attempt.settle(BLOCKING))
        return data

    def close(self) -> None:
        try:
            self._attempt.abandon()
        finally:
            self._source.close()


class _AsyncTap(_Tap):
    def __aiter__(self) -> Self:
        self._chunks = self._chunks or self._source.aiter_bytes()
        return self

    async def __anext__(self) -> bytes:
        if self._drained:
            raise StopAsyncIteration
        try:
            data = self._read(await anext(self._chunks, None))
        except GeneratorExit:  # collected in mid-read, so it cannot wait
            self._attempt.abandon()
            raise
        except BaseException:
            await self._attempt.settle(ASYNC)
            raise
        if self._attempt.reader.ended:
            await self._attempt.settle(ASYNC)
        return data

    async def aclose(self) -> None:
        try:
            await self._attempt.settle(ASYNC)
        finally:
            await self._source.aclose()
            if self._chunks is not None and not self._chunks.ag_running:
                await self._chunks.aclose()
