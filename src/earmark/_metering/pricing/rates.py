"""One model's rates at one tier, ready to multiply."""

from collections.abc import Mapping
from decimal import Context, Decimal
from itertools import product
from typing import TYPE_CHECKING, Final, TypeAlias

from ..._runtime.extras import require

if TYPE_CHECKING:
    from genai_prices.types import TieredPrices

# By genai-prices' names, in which cached tokens are part of the input.
Counts: TypeAlias = dict[str, int | float]
Listed: TypeAlias = Mapping[str, "Decimal | TieredPrices"]

# A rate may be a fraction of a nano-dollar a token, so sums are in billionths of one.
FINE: Final = 10**9
EXACT: Final = Context(prec=60)

# The counts of nearly every reply. Each is a part of the count beside it and overlaps no other,
# so they add up simply. genai-prices itself sums any others, such as cached audio.
_PART_OF: Final = {
    "input_tokens": None,
    "cache_read_tokens": "input_tokens",
    "cache_write_tokens": "input_tokens",
    "cache_write_5m_tokens": "cache_write_tokens",
    "cache_write_1h_tokens": "cache_write_tokens",
    "output_tokens": None,
    "output_reasoning_tokens": "output_tokens",
    "web_searches": None,
    "storage_searches": None,
}
MEDIA: Final = ("audio", "image", "video")
_FEES: Final = ("web_searches", "storage_searches", "social_searches")
_TEXT: Final = ("input_text_tokens", "output_text_tokens")
_UNITS: Final = (("_mtok", "_tokens", 10**12), ("_kcount", "", 10**15))


class Band:
    """The rates, in fine units for one of each count, for inputs of more than `start` tokens."""

    def __init__(self, listed: Listed, start: int) -> None:
        self.start = start
        self.each: dict[str, int] = {}
        for key, price in listed.items():
            if not isinstance(price, Decimal):
                price = [price.base, *(t.price for t in price.tiers if t.start <= start)][-1]
            for ending, unit, scale in _UNITS:
                if key.endswith(ending):
                    self.each[key.removesuffix(ending) + unit] = round(EXACT.multiply(price, scale))
        self.dearest_output = self._dearest("output_")
        self.dearest_media = self._dearest("input_")

    def _dearest(self, side: str) -> int:
        return max((rate for unit, rate in self.each.items() if unit.startswith(side)), default=0)


class Rates:
    def __init__(self, listed: Listed, left_out: tuple[str, ...] = ()) -> None:
        self.listed = listed
        self.left_out = left_out  # a surcharge that applies, and that nobody has a rate for
        # A model priced by the hour or the page would look free to a count of tokens.
        self.by_token = "input_mtok" in listed or not listed
        self.missing_fees = [fee for fee in _FEES if f"{fee}_kcount" not in listed]
        tiered = [price for price in listed.values() if not isinstance(price, Decimal)]
        starts = {-1, *(tier.start for price in tiered for tier in price.tiers)}
        self._bands = [Band(listed, start) for start in sorted(starts, reverse=True)]
        self._ignored = () if any("text" in key for key in listed) else _TEXT

    def band(self, input_tokens: float) -> Band:
        """A long input reprices the whole request."""
        for band in self._bands:
            if input_tokens > band.start:
                break
        return band

    def total(self, counts: Counts) -> int:
        """The price in fine units. Raises `ValueError` if the counts contradict each other."""
        each = self.band(counts.get("input_tokens", 0)).each
        own: dict[str, int] = {}  # each priced count, less its parts that have their own rate
        for unit, number in counts.items():
            if type(number) is not int or number < 0:
                return self._exactly(counts)
            if not number or unit in self._ignored:
                continue
            if unit not in _PART_OF:
                return self._exactly(counts)
            whole = _PART_OF[unit]
            if whole and not counts.get(whole):
                return self._exactly(counts)
            if unit in each:
                own[unit] = own.get(unit, 0) + number
                if whole:
                    own[whole] = own.get(whole, 0) - number
        total = each.get("requests", 0)
        for unit, number in own.items():
            if number < 0 or unit not in each:
                return self._exactly(counts)
            total += each[unit] * number
        return total

    def _exactly(self, counts: Counts) -> int:
        counts = dict(counts)
        # Few replies say how much of their media was cached, so it is the least that it can be.
        for medium, use in product(MEDIA, ("read", "write")):
            if f"cache_{medium}_{use}_mtok" in self.listed:
                both = counts.get(f"input_{medium}_tokens", 0) + counts.get(
                    f"cache_{use}_tokens", 0
                )
                least = max(0, both - counts.get("input_tokens", 0))
                counts.setdefault(f"cache_{medium}_{use}_tokens", least)
        types = require("genai_prices.types", "prices")
        usd = types.ModelPrice(**self.listed).calc_price(types.Usage(**counts))["total_price"]
        return fine(usd)


def fine(usd: Decimal) -> int:
    return round(EXACT.multiply(usd, FINE * FINE))


def nanos(amount: int) -> int:
    """Fine units to the nearest nano-dollar, the even one in a tie. Only nothing becomes zero."""
    return round(amount, -9) // FINE or int(amount > 0)
