"""urllib3, which requests and botocore send through."""

import io
import sys
from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any, Final

from .._metering.exchange import Exchange
from .._runtime.drivers import BLOCKING, result_of
from .attempt import Attempt, meter
from .attribution import may_be_metered, meters_for
from .patching import Method, Patch, need_version
from .request import Request, kinds_of, lowered, overlaid, peek
from .taps import Tap, settle_whole

_OLDEST: Final = "1.26"
_CHUNK_BYTES: Final = 2**16
_PARAMETERS: Final = (
    *("body", "headers", "retries", "redirect", "assert_same_host", "timeout", "pool_timeout"),
    *("release_conn", "chunked", "body_pos", "preload_content", "decode_content"),
)
_UNSENT: Final = {
    *("ConnectTimeoutError", "NewConnectionError", "ProxyError", "SSLCertVerificationError"),
    *("EmptyPoolError", "ClosedPoolError", "HostChangedError", "LocationValueError"),
    "ResponseError",  # too many error statuses
}


def patches(urllib3: Any) -> Iterator[Patch]:
    need_version(urllib3, _OLDEST)
    yield Patch(urllib3.HTTPConnectionPool, "urlopen", _opening)


def _opening(urlopen: Method) -> Method:
    def wrapper(pool: Any, method: str, url: str, *args: Any, **options: Any) -> Any:
        if may_be_metered() and (meters := meters_for(method.upper(), _absolute(pool, url))):
            named = dict(zip(_PARAMETERS, args, strict=False), **options)
            return result_of(meter(_Request(urlopen, pool, method, url, named), meters))
        return urlopen(pool, method, url, *args, **options)

    return wrapper


def _absolute(pool: Any, url: str) -> str:
    if not url.startswith("/"):
        return url
    host = f"[{pool.host}]" if ":" in pool.host else pool.host
    usual = pool.port in (None, 443 if pool.scheme == "https" else 80)
    return f"{pool.scheme}://{host}{url}" if usual else f"{pool.scheme}://{host}:{pool.port}{url}"


def never_sent(error: BaseException) -> bool:
    cause = getattr(error, "reason", None) or error  # that of the last of its retries
    return any(kinds_of(each) & _UNSENT for each in (cause, *getattr(cause, "args", ())))


class _Request(Request):
    library = "urllib3"

    def __init__(self, send: Method, pool: Any, method: str, target: str, options: Any) -> None:
        self._send, self._pool, self._target, self._options = send, pool, target, options
        self.method, self.url = method.upper(), _absolute(pool, target)
        self._headers = pool.headers if options.get("headers") is None else options["headers"]
        self.headers, self.payload = lowered(self._headers), options.get("body")

    async def read(self) -> bytes | None:
        if isinstance(body := self.payload, Iterator) and not hasattr(body, "read"):
            if not (self.is_json and "content-type" in self.headers):
                return None
            self.payload = b"".join(peek(chunk, False) or b"" for chunk in body)
            self._options["body"] = self.payload
        return peek(self.payload, self.is_json)

    def edit(self, body: bytes, headers: Mapping[str, str]) -> None:
        self.payload = body
        self._options |= {"body": body, "headers": dict(overlaid(self._headers, headers))}

    async def send(self) -> Any:
        attempt = Attempt.around(self.method, self.url)
        if attempt is None:
            return self._send(self._pool, self.method, self._target, **self._options)
        # urllib3 retries by calling itself, with an account of how the last try ended.
        with attempt.passing(retries := self._options.get("retries")) as is_new:
            if is_new:
                for last in getattr(retries, "history", ())[-1:]:
                    attempt.billed = last.error is not None and not never_sent(last.error)
                await attempt.sending(BLOCKING)
            try:
                response = self._send(self._pool, self.method, self._target, **self._options)
            except Exception as error:
                attempt.billed = attempt.billed and not never_sent(error)
                raise
        attempt.heard(response.status)
        return response

    def never_sent(self, error: BaseException) -> bool:
        return never_sent(error)

    async def loaded(self, response: Any) -> tuple[Any, bytes]:
        if self._options.get("preload_content", True):
            return response, response.data or b""
        body = response.read(decode_content=True) or b""
        return _like(response, io.BytesIO(body), same_length=True), body

    async def discard(self, response: Any) -> None:
        response.close()

    async def tapped(self, response: Any, exchange: Exchange) -> Any:
        if not self._options.get("preload_content", True):
            return streamed(response, exchange)
        passed = await settle_whole(BLOCKING, exchange, response.data or b"")
        if passed == response.data:
            return response
        return _like(response, io.BytesIO(passed), same_length=False, preload=True)


def streamed(response: Any, exchange: Exchange) -> Any:
    """A response like this unread one, whose decoded body `exchange` sees as it is read."""
    body = _Body(response, Tap(exchange, _chunks(response)))
    return _like(response, io.BufferedReader(body), same_length=not exchange.filters)


def _chunks(response: Any) -> Iterator[bytes]:
    # Unless the reply comes in chunks, `stream` waits until it has as much as was asked for.
    if getattr(response, "chunked", True):
        yield from response.stream(_CHUNK_BYTES, decode_content=True)
    elif not hasattr(sys.modules["urllib3"].HTTPResponse, "read1"):  # before urllib3 2.2
        whole = "content-length" in response.headers
        yield from response.stream(_CHUNK_BYTES if whole else 1, decode_content=True)
    else:
        while data := response.read1(_CHUNK_BYTES, decode_content=True):
            yield data


def _like(source: Any, body: io.BufferedIOBase, same_length: bool, preload: bool = False) -> Any:
    headers = source.headers.copy()
    if headers.pop("content-encoding", None) or not same_length:
        headers.pop("content-length", None)
    response = _response_class(sys.modules["urllib3"].HTTPResponse)(
        body,
        headers=headers,
        status=source.status,
        version=source.version,
        reason=source.reason,
        preload_content=preload,
        retries=source.retries,
        request_url=source.geturl(),
        enforce_content_length=False,  # the source does
    )
    # requests reads cookies from here.
    response._original_response = getattr(source, "_original_response", None)
    response.source, response.body = source, body
    return response


@cache
def _response_class(base: type) -> Any:
    return type("MeteredResponse", (_Response, base), {})


class _Response:
    source: Any
    body: io.BufferedIOBase

    def stream(self, amt: int | None = _CHUNK_BYTES, decode_content: object = None) -> Any:
        while not self.body.closed and (data := self.body.read1(amt or _CHUNK_BYTES)):
            yield data

    read_chunked = stream

    def release_conn(self) -> None:
        self.source.release_conn()

    def shutdown(self) -> None:
        self.source.shutdown()


class _Body(io.RawIOBase):
    def __init__(self, source: Any, tap: Tap) -> None:
        self._source, self._tap, self._rest = source, tap, memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        rest = self._rest or memoryview(result_of(self._tap.read(BLOCKING)))
        # The end is taken as soon as it has come, for a caller who knows how much to read.
        if not self._tap.drained and getattr(self._source, "length_remaining", None) == 0:
            rest = memoryview(b"".join([rest, *self._tap]))
        size = min(len(buffer), len(rest))
        buffer[:size], self._rest = rest[:size], rest[size:]
        return size

    def close(self) -> None:
        try:
            self._tap.exchange.abandon()
        finally:
            self._source.close()
            super().close()
