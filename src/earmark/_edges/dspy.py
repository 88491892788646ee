"""DSPy's own HTTP client. It is private to DSPy, so its shape is checked before it is relied on."""

from collections.abc import AsyncIterator, Generator, Iterator, Mapping
from dataclasses import fields, is_dataclass, replace
from functools import partial
from inspect import iscoroutinefunction, signature
from pathlib import Path
from typing import Any, Final

from .._metering.exchange import Exchange
from .._runtime.drivers import ASYNC, BLOCKING, Driver, awaited, result_of
from .._runtime.extras import is_older
from .attempt import meter
from .attribution import may_be_metered, meters_for
from .patching import Method, Patch, Unusable
from .request import Request, kinds_of, lowered, overlaid, peek
from .taps import Tap

TRANSPORTS: Final = "dspy._vendor.lm15.transports"
_KNOWN_FROM: Final = "3.5"
_REQUEST: Final = {"method", "url", "headers", "body"}
_RESPONSE: Final = {"status", "reason", "headers", "http_version", "chunks", "release"}
_CHANGED: Final = (
    "DSPy's own HTTP client has changed, so its requests are not capped; upgrade earmark, or use "
    'dspy.LM(..., engine="litellm")'
)


def check_layout(dspy: Any) -> list[Patch]:
    """DSPy imports its client late, and if that has moved, nothing else would notice."""
    places = (Path(root).joinpath(*TRANSPORTS.split(".")[1:]) for root in dspy.__path__)
    known = not is_older(getattr(dspy, "__version__", _KNOWN_FROM), _KNOWN_FROM)
    if known and not any(place.exists() for place in places):
        raise Unusable(_CHANGED)
    return []


def patches(transports: Any) -> Iterator[Patch]:
    if not _is_known(transports):
        raise Unusable(_CHANGED)
    yield Patch(transports.StdlibTransport, "stream", partial(_streaming, BLOCKING))
    yield Patch(transports.StdlibAsyncTransport, "stream", partial(_streaming, ASYNC))


def _is_known(transports: Any) -> bool:
    try:
        request = transports.TransportRequest
        responses = (transports.TransportResponse, transports.AsyncTransportResponse)
        streams = (transports.StdlibTransport.stream, transports.StdlibAsyncTransport.stream)
    except AttributeError:
        return False
    return (
        is_dataclass(request)
        and {field.name for field in fields(request)} >= _REQUEST
        and all(set(signature(kind).parameters) == _RESPONSE for kind in responses)
        and all(list(signature(stream).parameters) == ["self", "request"] for stream in streams)
        and not any(map(iscoroutinefunction, streams))
    )


def _streaming(driver: Driver, stream: Method) -> Method:
    def wrapper(transport: Any, request: Any) -> Any:
        if may_be_metered() and (meters := meters_for(request.method, request.url)):
            start = partial(meter, _Request(driver, request, partial(stream, transport)), meters)
            return _Pending(start) if driver is ASYNC else result_of(start())
        return stream(transport, request)

    return wrapper


class _Pending:
    """A response that can be awaited or entered."""

    def __init__(self, start: Method) -> None:
        self._start = start

    def __await__(self) -> Generator[Any, Any, Any]:
        return self.__aenter__().__await__()

    async def __aenter__(self) -> Any:
        self._response = await self._start()
        return self._response

    async def __aexit__(self, *details: object) -> None:
        await self._response.aclose()


class _Request(Request):
    library = "dspy"

    def __init__(self, driver: Driver, request: Any, send: Method) -> None:
        self.driver, self._request, self._send = driver, request, send
        self.method, self.url = request.method, request.url
        self.headers, self.payload = lowered(request.headers), request.body

    async def read(self) -> bytes | None:
        return peek(self.payload, self.is_json)

    def edit(self, body: bytes, headers: Mapping[str, str]) -> None:
        old, self.payload = self._request, body
        self._request = replace(old, body=body, headers=overlaid(old.headers, headers))

    async def send(self) -> Any:
        return await awaited(self._send(self._request))

    def never_sent(self, error: BaseException) -> bool:
        # The base class itself is raised for a closed transport or a full pool.
        return "ConnectError" in kinds_of(error) or type(error).__name__ == "TransportError"

    def reply_headers(self, response: Any) -> dict[str, str]:
        return lowered(response.headers)

    async def loaded(self, response: Any) -> tuple[Any, bytes]:
        body = await awaited(response.read())

        async def chunks() -> AsyncIterator[bytes]:
            yield body

        again = chunks() if self.driver is ASYNC else iter([body])
        return self._like(response, again, lambda: self.discard(response)), body

    async def discard(self, response: Any) -> None:
        await awaited(response.aclose() if self.driver is ASYNC else response.close())

    async def tapped(self, response: Any, exchange: Exchange) -> Any:
        tap = Tap(exchange, aiter(response) if self.driver is ASYNC else iter(response))

        async def chunks() -> AsyncIterator[bytes]:
            while data := await tap.read(ASYNC):
                yield data

        async def release() -> None:
            if self.driver is ASYNC:
                await exchange.settle(ASYNC)
            else:
                exchange.abandon()
            await self.discard(response)

        return self._like(response, chunks() if self.driver is ASYNC else iter(tap), release)

    def _like(self, response: Any, chunks: object, release: Method) -> Any:
        return type(response)(
            status=response.status,
            reason=response.reason,
            headers=response.headers,
            http_version=response.http_version,
            chunks=chunks,
            release=lambda consumed: release() if self.driver is ASYNC else result_of(release()),
        )
