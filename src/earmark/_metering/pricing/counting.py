"""Turns a reply's usage into counts, by the mappings that genai-prices publishes for each API."""

from typing import TYPE_CHECKING

from .json import Json
from .rates import Counts

if TYPE_CHECKING:
    from genai_prices.types import ArrayMatch, UsageExtractor


class Extractor:
    """The mappings, sorted by their first key so that those of absent keys cost nothing."""

    def __init__(self, published: "UsageExtractor") -> None:
        self._by_key: dict[object, list[tuple[list[str | ArrayMatch], str, bool]]] = {}
        self._required = 0
        for mapping in published.mappings:
            first, *rest = [mapping.path] if isinstance(mapping.path, str) else mapping.path
            self._by_key.setdefault(first, []).append((rest, mapping.dest, mapping.required))
            self._required += mapping.required

    def counts(self, usage: Json) -> Counts | None:
        """None if the usage is not of this shape."""
        counts: Counts = {}
        missing = self._required
        for key, top in usage.items():
            for path, unit, required in self._by_key.get(key, ()):
                value = top
                for step in path:
                    if isinstance(step, str):
                        value = value.get(step) if isinstance(value, dict) else None
                    else:
                        value = step.extract(value) if isinstance(value, list) else None
                if isinstance(value, (int, float)):
                    if isinstance(value, bool) or not value >= 0:
                        raise ValueError(f"{unit} is not a count")
                    counts[unit] = counts.get(unit, 0) + value
                    missing -= required
        return counts if counts and not missing else None
