"""A model's rates, as a user states them."""

from dataclasses import dataclass

from .amounts import Dollars, to_nanos
from .tally import NANOS


@dataclass(frozen=True, init=False)
class Price:
    """Dollars per million tokens. Cached tokens cost `input` unless they have a rate of their own.

    `Price(input=0, output=0)` declares a free model, whose tokens are still counted.
    """

    input: float
    output: float
    cache_read: float | None
    cache_write: float | None

    def __init__(
        self,
        input: Dollars,
        output: Dollars,
        *,
        cache_read: Dollars | None = None,
        cache_write: Dollars | None = None,
    ) -> None:
        for name, rate in (("input", input), ("output", output)):
            self.__dict__[name] = to_nanos(rate, name) / NANOS
        for name, cached in (("cache_read", cache_read), ("cache_write", cache_write)):
            self.__dict__[name] = None if cached is None else to_nanos(cached, name) / NANOS
