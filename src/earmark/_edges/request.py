"""What each HTTP library's file converts a request to, and helpers for doing so."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any

from .._metering.exchange import Exchange
from .._runtime.drivers import BLOCKING, Driver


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
