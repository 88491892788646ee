"""The few rates that genai-prices lacks."""

from decimal import Decimal
from typing import Final, NamedTuple


class Rate(NamedTuple):
    models: str  # a pattern for the model's genai-prices id, or for a fee its name
    applies_to: str  # a genai-prices price key, or a tier or region that multiplies token rates
    rate: Decimal
    source: str
    read_on: str


SUPPLEMENT: Final = (
    Rate(
        r"gpt-4o(-mini)?-search-preview",
        "web_searches_kcount",
        Decimal(25),
        "OpenAI's pricing page, at second hand: searches by the non-reasoning previews",
        "2026-12-22",
    ),
    Rate(
        r"gpt-5-search-api",
        "web_searches_kcount",
        Decimal(10),
        "OpenAI's pricing page, at second hand: all other searches",
        "2026-12-22",
    ),
    Rate(
        r"claude-(?![23v]|[a-z]+-4-[0-5]\b)",
        "region us",
        Decimal("1.1"),
        "Anthropic's pricing page: US-only inference, from Claude 4.6 on",
        "2026-12-22",
    ),
    Rate(
        r"claude-(?![23v]|[a-z]+-4(-[01])?$)",
        "region endpoint",
        Decimal("1.1"),
        "Anthropic's page on Vertex: regional endpoints, from Claude 4.5 on",
        "2026-12-22",
    ),
    Rate(
        r"gpt-(5\.[4-9]|[6-9])",
        "region endpoint",
        Decimal("1.1"),
        "OpenAI's pricing page, at second hand: regional hosts, from GPT-5.4 on",
        "2026-12-22",
    ),
    Rate(
        r"gemini-",
        "tier priority",
        Decimal(2),
        "Google's page on priority inference: 75% to 100% dearer, so the highest is used",
        "2026-12-22",
    ),
)

# A stored prompt may name its model only on the provider's side, and an image request need not
# name one. These stand in for them.
STORED_PROMPT_MODEL: Final = "gpt-5.4"
IMAGE_MODEL: Final = "gpt-image-1"
