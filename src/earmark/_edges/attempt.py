"""One request, from the moment that a library is asked to send it until its reply has ended.

Each library's file converts to a `Request`. Sync and async clients share all that is here.
"""

import weakref
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Final

from .._calls.run import active_run
from .._metering.exchange import Exchange
from .._metering.meter import Meter
from .._metering.routing import exchange_for
from .._rules.errors import EarmarkError
from .._runtime.contexts import restore
from .._runtime.drivers import BLOCKING, Driver
from . import signing
from .attribution import met_request
from .compression import packed, unpacked
from .steps import result_of

SUCCESS: Final = range(200, 300)
PAYMENT_REQUIRED: Final = 402

in_flight: ContextVar["Attempt | None"] = ContextVar("earmark_attempt", default=None)


class Request(ABC):
    """A request in one HTTP library's hands."""

    library: str
    driver: Driver = BLOCKING
    method: str
    url: str
    headers: dict[str, str]  # with their names in lower case
    payload: object  # the body, in whatever form the library was given it

    @abstractmethod
    async def read(self) -> bytes | Iterable[bytes] | None:
        """The body, which can still be sent afterwards. `None` if it cannot be read."""

    @abstractmethod
    def edit(self, body: bytes, headers: Mapping[str, str]) -> None:
        """Send this body and these headers in place of the caller's, whose objects stay as is."""

    @abstractmethod
    async def send(self) -> Any:
        """Call the library, and give its response."""

    @abstractmethod
    def never_sent(self, error: BaseException) -> bool:
        """Whether this error from `send` shows that the provider has not billed."""

    @abstractmethod
    async def loaded(self, response: Any) -> tuple[Any, bytes]:
        """Read an error's body. Gives a response from which it can be read again, and the body."""

    @abstractmethod
    async def discard(self, response: Any) -> None: ...

    @abstractmethod
    async def tapped(self, response: Any, exchange: Exchange) -> Any:
        """A successful response, made to show its body to `exchange`."""

    def status(self, response: Any) -> object:
        return response.status

    def reply_headers(self, response: Any) -> Mapping[str, str]:
        """They can be looked up in lower case."""
        headers: Mapping[str, str] = response.headers
        return headers

    def refuse(self, refusal: Exception) -> Any:
        raise refusal

    @property
    def is_json(self) -> bool:
        return "json" in self.headers.get("content-type", "json")


class Attempt:
    """A request that has been admitted and has no response yet.

    What lies below its edge may send it several times. A layer that sees the wire says so here.
    """

    def __init__(self, exchange: Exchange, request: Request) -> None:
        self._exchange, self._run = exchange, active_run.get()
        self._ending = _ending(request.method, request.url)
        self._payloads = {request.library: request.payload}
        self._passing: list[object] = []
        self.over = False
        self.billed: bool | None = None  # whether the latest send may be; `None` if none was seen
        self.status: int | None = None

    @staticmethod
    def around(method: str, url: str) -> "Attempt | None":
        """The attempt that is sending this request from further out, if there may be one."""
        attempt = in_flight.get()
        if attempt is None or attempt.over or attempt._run is not active_run.get():
            return None
        return attempt if attempt._ending == _ending(method, url) else None

    def covers(self, request: Request) -> bool:
        """A second body in one library is another request, such as one that a hook makes."""
        return self._payloads.setdefault(request.library, request.payload) == request.payload

    @contextmanager
    def passing(self, send: object) -> Iterator[bool]:
        """Whether `send` is new. A method that has been patched twice sees each one twice."""
        outer, self._passing = self._passing, [send]
        try:
            yield outer != [send]
        finally:
            self._passing = outer

    async def sending(self, driver: Driver) -> None:
        if self.billed:
            await self._exchange.lost(driver)
        self.billed, self.status = True, None

    def heard(self, status: int) -> None:
        self.billed, self.status = status in SUCCESS, status


def _ending(method: str, url: str) -> tuple[str, str]:
    """What stays the same when a transport sends a request to another address."""
    return method.upper(), url.partition("?")[0].rstrip("/").rpartition("/")[2].replace("%3A", ":")


async def meter(request: Request, meters: Sequence[Meter], *, guarded: bool = False) -> Any:
    """Hold for `request`, send it, and give a response whose end settles the hold."""
    if guarded:
        request.library = "guard_client"  # which is a layer above its library's patch
    elif (outer := Attempt.around(request.method, request.url)) and outer.covers(request):
        return await request.send()
    body, driver = await request.read(), request.driver
    try:
        exchange = await _admitted(request, meters, unpacked(body, request.headers))
    except Exception as refusal:
        if isinstance(refusal, EarmarkError):
            # LiteLLM takes an error with no status for a 500, and its router then backs off.
            vars(refusal)["status_code"] = PAYMENT_REQUIRED
        return request.refuse(refusal)
    if exchange is None:
        return await request.send()
    response = await _answered(request, exchange, body)
    if exchange.settled:
        return response
    try:
        exchange.answered(request.reply_headers(response))
        return await request.tapped(response, exchange)
    except BaseException:
        await exchange.settle(driver)
        await request.discard(response)
        raise


async def _admitted(
    request: Request, meters: Sequence[Meter], body: bytes | Iterable[bytes] | None
) -> Exchange | None:
    kind, editable = request.headers.get("content-type", ""), signing.is_editable(request.headers)
    try:
        exchange = exchange_for(
            meters, active_run.get(), request.method, request.url, body, kind, editable=editable
        )
    finally:
        if meters[-1].met:
            met_request()
    if exchange is not None:
        await exchange.admit(request.driver)
    return exchange


async def _answered(request: Request, exchange: Exchange, original: object) -> Any:
    """Send. Unless the response is a success, `exchange` is settled."""
    driver, edited = request.driver, False
    while True:
        try:
            edited |= exchange.body is not None
            body = packed(exchange.body, request.headers) if exchange.body else original
            if edited and isinstance(body, bytes):
                changed = signing.headers_for(body, request.method, request.url, request.headers)
                request.edit(body, changed)
        except BaseException:
            await exchange.unbilled(driver)
            raise
        attempt = Attempt(exchange, request)
        try:
            token = in_flight.set(attempt)
            try:
                response = await request.send()
            finally:
                restore(token)
        except GeneratorExit:  # collected while it waited, so it cannot wait again
            exchange.abandon()
            raise
        except BaseException as error:
            # The caller may have asked its library to raise for an error status.
            rejected = attempt.status is not None and not attempt.billed
            if rejected and isinstance(error, Exception) and exchange.resend(attempt.status or 0):
                continue
            billed = not request.never_sent(error) if attempt.billed is None else attempt.billed
            await (exchange.settle if billed else exchange.unbilled)(driver)
            raise
        finally:
            attempt.over = True
        status = request.status(response)  # a mock's may be anything
        if status in SUCCESS:
            return response
        again = False
        try:
            if isinstance(status, int) and exchange.may_resend(status):
                response, said = await request.loaded(response)
                again = exchange.resend(status, said)
        finally:
            if not again:
                await exchange.unbilled(driver)
        if not again:
            return response


class Tap:
    """A reply's decoded bytes on their way to the caller. However they end, the hold is settled."""

    def __init__(self, exchange: Exchange, chunks: Iterator[bytes] | AsyncIterator[bytes]) -> None:
        self.exchange, self.chunks = exchange, chunks
        self.drained = False
        weakref.finalize(self, exchange.abandon)  # the SDKs never close a stream that is dropped

    async def read(self, driver: Driver) -> bytes:
        """The next bytes, or none at the end."""
        exchange, chunks, data = self.exchange, self.chunks, b""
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


def kinds_of(error: object) -> set[str]:
    """The names of its classes, by which errors are told apart without importing a library."""
    return {kind.__name__ for kind in type(error).__mro__}


def _pairs(headers: Any) -> Iterable[tuple[Any, Any]]:
    return list(headers.items() if hasattr(headers, "items") else headers or ())


def lowered(headers: object) -> dict[str, str]:
    def text(value: object) -> str:
        return value.decode("latin-1") if isinstance(value, bytes) else str(value)

    return {text(name).lower(): text(value) for name, value in _pairs(headers)}


def overlaid(headers: object, changed: Mapping[str, str]) -> list[tuple[Any, Any]]:
    kept = [pair for pair in _pairs(headers) if changed.keys().isdisjoint(lowered([pair]))]
    return [*kept, *changed.items()]


def peek(body: Any, is_json: bool) -> bytes | None:
    """A body that is in memory, or JSON in a file that can be wound back."""
    if is_json and hasattr(body, "seekable") and body.seekable():
        start = body.tell()
        body, file = body.read(), body
        file.seek(start)
    if isinstance(body, str):
        return body.encode(errors="surrogatepass")
    return bytes(body) if isinstance(body, bytes | bytearray | memoryview) else None
