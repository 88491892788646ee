"""botocore, which boto3 sends through. It would retry a refusal that came from urllib3."""

from collections.abc import Iterator, Mapping
from copy import copy
from functools import partial
from typing import Any, Final

from .._metering.exchange import Exchange
from .._runtime.drivers import BLOCKING, result_of
from . import urllib3
from .attempt import meter
from .attribution import may_be_metered, meters_for
from .patching import Method, Patch
from .request import Request, lowered, overlaid, peek
from .taps import settle_whole

_UNSENT: Final = {"EndpointConnectionError", "ConnectTimeoutError", "ProxyConnectionError"}


def patches(httpsession: Any) -> Iterator[Patch]:
    yield Patch(httpsession.URLLib3Session, "send", _sending)


def _sending(send: Method) -> Method:
    def wrapper(session: Any, request: Any) -> Any:
        if may_be_metered() and (meters := meters_for(request.method, request.url)):
            return result_of(meter(BotocoreRequest(request, partial(send, session)), meters))
        return send(session, request)

    return wrapper


class BotocoreRequest(Request):
    library = "botocore"

    def __init__(self, request: Any, send: Method) -> None:
        self._request, self._send = request, send
        self.method, self.url = request.method, request.url
        self.headers, self.payload = lowered(request.headers), request.body

    async def read(self) -> bytes | None:
        return peek(self.payload, self.is_json)

    def edit(self, body: bytes, headers: Mapping[str, str]) -> None:
        old, self._request = self._request, copy(self._request)
        self._request.headers = type(old.headers)(overlaid(old.headers, headers))
        self._request.body = self.payload = body

    async def send(self) -> Any:
        return self._send(self._request)

    def never_sent(self, error: BaseException) -> bool:
        cause = error.__context__
        return type(error).__name__ in _UNSENT or (cause is not None and urllib3.never_sent(cause))

    def status(self, response: Any) -> object:
        return response.status_code

    async def loaded(self, response: Any) -> tuple[Any, bytes]:
        return response, response.content

    async def discard(self, response: Any) -> None:
        response.raw.close()

    async def tapped(self, response: Any, exchange: Exchange) -> Any:
        if not self._request.stream_output:
            await settle_whole(BLOCKING, exchange, response.content)
            return response
        response.raw = urllib3.streamed(response.raw, exchange)
        response.headers = type(response.headers)(response.raw.headers)
        return response
