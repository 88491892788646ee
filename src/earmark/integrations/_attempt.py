"""One HTTP attempt, from its request to the end of its reply. Sync and async clients share it."""

import json
from typing import Any, Final

from .._rules.errors import UnknownPriceError
from .._runtime.drivers import BLOCKING, Driver, finish
from .._runtime.workers import run_finalizer
from ..prices._json import Json, part, plain
from ..prices._requests import output_limit
from ..prices._table import provider_at
from ._endpoints import Endpoint, find_endpoint, is_free
from ._meter import Charge, Meter
from ._reading import BodyReader, EventReader

# The errors of httpx that mean the provider never saw the request, or rejected it.
_UNBILLED: Final = {
    *("ConnectError", "ConnectTimeout", "PoolTimeout", "ProxyError"),
    *("UnsupportedProtocol", "LocalProtocolError", "HTTPStatusError"),
}


class Attempt:
    """`request` is what to send. Raises `UnknownPriceError` if it cannot be priced."""

    def __init__(self, meter: Meter, request: Any) -> None:
        self.request = request
        self.reader = BodyReader()
        self._hide_usage = False
        self._streams = request.url.params.get("alt") == "sse"
        path = request.url.path.rstrip("/")
        allowed = [end for end in meter.unpriced if path.endswith(end.rstrip("/"))]
        if allowed:
            self.charge = Charge(meter, {}, meter.unpriced[max(allowed, key=len)], None)
        elif (endpoint := find_endpoint(path)) and (body := _json_body(request)) is not None:
            self.charge = self._price(meter, endpoint, body)
        else:
            raise UnknownPriceError(
                f"{request.method} {path!r} may cost money and cannot be priced, so it was not "
                f"sent; to allow it, pass unpriced={{{path!r}: dollars for each request}}"
            )

    @classmethod
    def of(cls, meter: Meter, request: Any) -> "Attempt | None":
        """None for a request that costs nothing."""
        with meter.pricing():
            return None if is_free(request.method, request.url.path) else cls(meter, request)

    def _price(self, meter: Meter, endpoint: Endpoint, given: Json) -> Charge:
        table, body = meter.table(provider_at(str(self.request.url))), given
        if meter.limit is not None and output_limit(body) is None:
            body = endpoint.with_limit(body, meter.limit, table.provider)
        self._streams |= bool(body.get("stream"))
        options = part(body, "stream_options")
        if endpoint.hides_usage and body.get("stream") and not options.get("include_usage"):
            self._hide_usage = True
            body = {**body, "stream_options": {**options, "include_usage": True}}
        if body is not given:
            self.request = _with_body(self.request, body)
        model = endpoint.model or body.get("model")
        if endpoint.deployment and (not model or table.override(endpoint.deployment)):
            model = endpoint.deployment
        return meter.charge({**body, "model": model}, table)

    async def failed(self, driver: Driver, error: BaseException) -> None:
        """Sending raised."""
        if _UNBILLED.intersection(kind.__name__ for kind in type(error).__mro__):
            await self.charge.unbilled(driver)
        else:
            await self.settle(driver)

    def expect(self, response: Any) -> Any:
        """Get ready to read a successful reply, and give the headers that the caller will see."""
        headers = response.headers.copy()
        # The SDKs read a stream that they asked for as events, however the server labels it.
        if self._streams or "text/event-stream" in headers.get("content-type", ""):
            self.reader = EventReader(self._hide_usage)
        # The caller gets the bytes after they have been decoded.
        if headers.pop("content-encoding", None) or self._hide_usage:
            headers.pop("content-length", None)
        return headers

    async def settle(self, driver: Driver) -> None:
        await self.charge.settle(driver, self.reader.reply)

    def abandon(self) -> None:
        """Settle from code that the garbage collector may be running."""
        if not self.charge.call.claim.settled:
            run_finalizer(lambda: finish(self.settle(BLOCKING)))


def _json_body(request: Any) -> Json | None:
    try:
        body = plain(request.content, "request")
    except (ValueError, RuntimeError):  # the second is a body that is streamed
        return None
    return body if isinstance(body, dict) else None


def _with_body(request: Any, body: Json) -> Any:
    headers = request.headers.copy()
    headers.pop("content-length", None)
    text = json.dumps(body, ensure_ascii=False, separators=(",", ":"))
    return type(request)(
        request.method,
        request.url,
        headers=headers,
        content=text.encode(errors="backslashreplace"),
        extensions=request.extensions,
    )
