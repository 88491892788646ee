"""Finds a model's rates: in the user's overrides, or else in genai-prices."""

import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime
from decimal import Decimal
from typing import Any, Final, TypeAlias

from .._rules.errors import UnknownPriceError
from .._rules.price import Price
from .._runtime.extras import require

Prices: TypeAlias = Mapping[str, Price | str]

_DATED: Final = r"[-@](\d{4}-\d\d-\d\d|\d{8})$"
_LONGEST_NAME: Final = 300
# genai-prices keeps an extractor for each provider and API. These are the APIs' own providers.
_EXTRACTORS: Final = {
    "chat": ("openai", "chat"),
    "responses": ("openai", "responses"),
    "embeddings": ("openai", "embeddings"),
    "anthropic": ("anthropic", "default"),
    "gemini": ("google", "default"),
}


def _snapshot() -> Any:
    return require("genai_prices.data_snapshot", "prices").get_snapshot()


def provider_at(url: str) -> str | None:
    """The id of the provider that serves this URL. None for a gateway or a local server."""
    return next((p.id for p in _snapshot().providers if re.match(p.api_pattern, url)), None)


class Rates:
    """One model's rates, for one service tier."""

    def __init__(self, price: Any) -> None:
        self._price = price

    def has(self, unit: str) -> bool:
        return vars(self._price).get(f"{unit}_mtok") is not None

    def usd(self, usage: Mapping[str, Any]) -> Decimal:
        counts = require("genai_prices", "prices").Usage(**usage)
        return Decimal(self._price.calc_price(counts)["total_price"])


class Table:
    def __init__(self, provider: str | None, prices: Prices | None) -> None:
        if not isinstance(provider, str | None):
            raise TypeError(f"provider must be a genai-prices id, not {type(provider).__name__}")
        if not isinstance(prices, Mapping | None) or not all(
            isinstance(name, str) and isinstance(price, Price | str)
            for name, price in (prices or {}).items()
        ):
            raise TypeError("prices must map each model's name to a Price or to another model's")
        self.prices = {name.lower(): price for name, price in (prices or {}).items()}
        self.provider = provider
        self._snapshot = _snapshot()

    def override(self, model: str) -> Price | str | None:
        """The user's entry for this model. One for `gpt-4o` also covers `gpt-4o-2024-08-06`."""
        bare = model.lower().removeprefix("models/")
        names = (model.lower(), bare, re.sub(_DATED, "", bare))
        return next((self.prices[name] for name in names if name in self.prices), None)

    def rates(
        self, model: object, tier: Mapping[str, object] | None = None, at: datetime | None = None
    ) -> Rates:
        if not isinstance(model, str) or not 0 < len(model) <= _LONGEST_NAME:
            raise UnknownPriceError("no model is named, so there is no price to look up")
        own = self.override(model)
        if isinstance(own, str):  # the model that it costs the same as may have an entry too
            own = self.override(own) or own
        if isinstance(own, Price):
            given = {f"{k}_mtok": Decimal(repr(v)) for k, v in vars(own).items() if v is not None}
            return Rates(require("genai_prices.types", "prices").ModelPrice(**given))
        context = {key: value for key, value in (tier or {}).items() if isinstance(value, str)}
        with suppress(LookupError):
            price = self._find(own or model).get_prices(at or datetime.now(UTC), context)
            # A model priced by the hour or the page would look free to a count of tokens.
            if Rates(price).has("input") or not vars(price):
                return Rates(price)
        where = f" at provider {self.provider!r}" if self.provider else ""
        raise UnknownPriceError(
            f"no price is known for model {own or model!r}{where}; check the spelling, or pass "
            f"prices={{{model!r}: Price(input=..., output=...)}} in dollars per million tokens"
        )

    def _find(self, model: str) -> Any:
        model = model.removeprefix("models/")
        provider = self.provider or ("openrouter" if "/" in model else None)
        places = [(model, provider)]
        if provider is None:  # an embedding model's name does not say whose it is
            places += [(model, "openai"), (model, "google")]
        elif provider == "openrouter":
            # It takes a routing hint after a colon, and its vendors' own names for their models.
            bare = re.sub(":(nitro|floor|online|exacto)$", "", model)
            vendor, _, name = bare.partition("/")
            places += [(bare, provider), (name, vendor)]
        for name, where in places:
            with suppress(LookupError):
                return self._snapshot.find_provider_model(name, None, where, None)[1]
        raise LookupError(model)

    def usage(self, body: Mapping[str, Any], api: str) -> dict[str, Any]:
        """The counts in a reply, by genai-prices' names: cached tokens are part of the input."""
        # A provider may count in its own way behind another's API, as xAI does with reasoning.
        with suppress(LookupError, ValueError):
            return self._extract(body, self.provider or "", api)
        return self._extract(body, *_EXTRACTORS[api])

    def _extract(self, body: Mapping[str, Any], provider: str, api: str) -> dict[str, Any]:
        found = self._snapshot.find_provider(None, provider, None)
        return dict(vars(found.extract_usage(body, api_flavor=api)[1]))
