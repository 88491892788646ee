"""One request, from the moment that a library is asked to send it until it has a response.

Every HTTP library shares all that is here, with sync and async clients alike.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Final

from .._calls.run import active_run
from .._metering.exchange import Exchange
from .._metering.meter import Meter
from .._metering.routing import exchange_for
from .._rules.errors import EarmarkError
from .._runtime.contexts import restore
from .._runtime.drivers import Driver
from . import signing
from .attribution import met_request
from .compression import packed, unpacked
from .request import Request

SUCCESS: Final = range(200, 300)
PAYMENT_REQUIRED: Final = 402

in_flight: ContextVar["Attempt | None"] = ContextVar("earmark_attempt", default=None)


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
