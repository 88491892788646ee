"""`guard_client`, and how each SDK's client is given a metered HTTP client."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from functools import cache
from inspect import iscoroutinefunction
from typing import Any, NoReturn, TypeVar, Unpack, cast

from .._policies.tracker import BudgetTracker
from .._rules.amounts import Amount
from .._rules.errors import UnknownPriceError
from .._runtime.extras import require
from ..prices._json import Json
from ._http import metered
from ._meter import WEBSOCKET, Meter, Options

C = TypeVar("C")


def guard_client(
    client: C,
    *,
    budget: Amount
    | Mapping[str, Any]
    | BudgetTracker
    | Callable[[Json], BudgetTracker]
    | None = None,
    **options: Unpack[Options],
) -> C:
    """A copy of an openai, anthropic or google-genai client that reserves for each HTTP attempt.

    budget             as for `guard`; a function gets the request's body. With none, the
                       enclosing `Run` pays
    prices, provider   as for `earmark.prices.cost`; by default the URL tells the provider
    max_output_tokens  added to requests that set no limit, which makes the cap hard
    allowance          what to hold for media, the provider's tools and context that it keeps
    unpriced           `{end of a path: amount}` allows a paid endpoint that has no known price
    wait, enforce, on_trip, on_warn and name are as for `guard`.

    A refused request raises `GuardTripped` or `UnknownPriceError`, and is not sent.
    """
    sdk = sdk_of(client)
    if sdk is None:
        raise TypeError(
            "client must be a client of openai, anthropic or google-genai, "
            f"not {type(client).__name__}"
        )
    awaits = sdk == "gemini" or iscoroutinefunction(cast(Any, client).close)
    meter = Meter.of(options, owner="guard_client", name=sdk, budget=budget, awaits=awaits)
    return with_meter(client, meter)


def sdk_of(client: object) -> str | None:
    for base in type(client).__mro__:
        if base.__module__ == "google.genai.client" and base.__name__.endswith("Client"):
            return "gemini"
        package = base.__module__.partition(".")[0]
        if package in ("openai", "anthropic") and base.__name__ == "BaseClient":
            return package
    return None


def with_meter(client: C, meter: Meter) -> C:
    adapt = {"openai": _openai, "anthropic": _anthropic, "gemini": _gemini}[str(sdk_of(client))]
    return cast(C, adapt(client, meter))


def _copy(client: Any, http_client: Any, **settings: Any) -> Any:
    """A copy that uses `http_client`. Its own copies stay guarded, whatever they replace."""
    guarded = type(client).copy(client, http_client=http_client, **settings)

    def with_options(**options: Any) -> Any:
        return with_meter(type(guarded).copy(guarded, **options), http_client._meter)

    guarded.copy = guarded.with_options = with_options
    return guarded


def _refuse_websocket(*args: object, **kwargs: object) -> NoReturn:
    raise UnknownPriceError(
        "a websocket cannot be metered, so it was not opened; "
        f"to allow it unmetered, pass unpriced={{{WEBSOCKET!r}: 0}}"
    )


def _openai(client: Any, meter: Meter) -> Any:
    guarded = _copy(client, metered(client._client, meter))
    if WEBSOCKET not in meter.unpriced:
        guarded.websocket_base_url = _unusable_url()("ws://127.0.0.1")
    return guarded


@cache
def _unusable_url() -> Any:
    """Each websocket's address is built from this setting."""
    url = require("httpx2", "openai").URL
    return type("RefusedURL", (url,), {"raw_path": property(_refuse_websocket)})


def _anthropic(client: Any, meter: Meter) -> Any:
    carrier, unwrap = _anthropic_parts()
    others = [each for each in client.middleware if each is not unwrap]
    return _copy(client, metered(client._client, meter, carrier), middleware=[*others, unwrap])


@cache
def _anthropic_parts() -> tuple[type[Exception], object]:
    """The SDK takes any foreign error from its HTTP client for a lost connection, and retries.

    So a refusal crosses that stretch inside one of its own errors, and a middleware takes it out.
    """
    anthropic = require("anthropic", "anthropic")
    carrier: type[Exception] = type("RefusedByEarmark", (anthropic.AnthropicError,), {})

    @contextmanager
    def unwrapping() -> Iterator[None]:
        try:
            yield
            return
        except carrier as error:
            refusal = error.__cause__
        raise cast(Exception, refusal)

    def handle(self: object, request: object, call_next: Any) -> Any:
        with unwrapping():
            return call_next(request)

    async def handle_async(self: object, request: object, call_next: Any) -> Any:
        with unwrapping():
            return await call_next(request)

    methods = {"handle": handle, "handle_async": handle_async}
    return carrier, type("UnwrapRefusal", (anthropic.Middleware,), methods)()


def _gemini(client: Any, meter: Meter) -> Any:
    """This SDK cannot copy a client, so its parts are rebuilt around a copy of their core."""
    core = client._api_client
    if core._use_google_auth_sync() or core._async_httpx_client is None:
        raise TypeError("client sends through google-auth for mutual TLS, which cannot be metered")
    sync, asynchronous = (
        metered(core._httpx_client, meter),
        metered(core._async_httpx_client, meter),
    )
    ours = copy(core)
    # Clients that are named in the options are used in place of aiohttp, and are never closed.
    named = {"httpx_client": sync, "httpx_async_client": asynchronous}
    ours._http_options = core._http_options.model_copy(update=named)
    ours._httpx_client, ours._async_httpx_client = sync, asynchronous
    ours._aiohttp_sessions, ours._authorized_session = {}, None
    ours._earmark_original = client  # it closes the connections when it is collected
    if WEBSOCKET not in meter.unpriced:
        ours._websocket_base_url = _refuse_websocket
    guarded = copy(client)
    for name, value in vars(client).items():
        if value is core:
            vars(guarded)[name] = ours
        elif "._gaos" in type(value).__module__:  # these are made when first used
            vars(guarded)[name] = None
        elif getattr(value, "_api_client", None) is core:
            vars(guarded)[name] = type(value)(ours)
    return guarded
