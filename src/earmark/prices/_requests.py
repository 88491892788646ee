"""Works out the most that a request can cost."""

import json
from itertools import product
from typing import Any, Final

from .._metering.pricing.bounds import Allowance as Allowance
from .._rules.amounts import Cost, to_count
from .._rules.errors import UnknownPriceError
from ._json import Json, camel, items, part, plain
from ._table import Rates, Table

# A token is at least a byte. This covers what providers add, such as a preamble about tools.
_FRAMING_TOKENS: Final = 2048
_LIMITS: Final = ("max_completion_tokens", "max_output_tokens", "max_tokens", "maxOutputTokens")
_MEDIA: Final = (
    *("image", "image_url", "input_image", "computer_screenshot", "audio", "input_audio"),
    *("file", "input_file", "document", "video", "video_url", "input_video"),
)
_MEDIA_PARTS: Final = ("inlineData", "inline_data", "fileData", "file_data")
_PAYLOADS: Final = ("data", "base64", "file_data")
_OWN_TOOLS: Final = (None, "function", "custom", "namespace")
_GEMINI_OWN_TOOLS: Final = ("functionDeclarations", "name", "description", "inputSchema")
_TOOL_OPTIONS: Final = ("web_search_options", "mcp_servers", "plugins")
_HELD_CONTEXT: Final = ("previous_response_id", "conversation", "cachedContent", "cached_content")


def read_request(request: object) -> Json:
    body = plain(request, "request")
    if not isinstance(body, dict):
        raise TypeError(f"request must be a request's JSON body, not {type(body).__name__}")
    return body


def output_limit(body: Json) -> int | None:
    return _setting(body, _LIMITS)


def hold_for(body: Json, table: Table, allowance: Allowance) -> Cost:
    """The price of the request's most tokens, each at the dearest rate that could apply to it."""
    if not body.get("model") and not body.get("models"):
        raise UnknownPriceError('the request names no model; give its body a "model" key')
    content = _Content(body)
    searches = allowance.searches if _has_provider_tools(body) else None
    tokens_in = content.size + _FRAMING_TOKENS + content.media * allowance.media_tokens
    tokens_in += allowance.tool_tokens * (searches is not None)
    tokens_in += allowance.context_tokens * content.refers
    limit = output_limit(body)
    # A rejected prediction is billed as output, on top of the limit.
    predicted = len(_dump(body["prediction"])) if body.get("prediction") else 0
    tokens_out = (allowance.output_tokens if limit is None else limit) + predicted
    tokens_out *= _setting(body, ("n", "best_of", "candidateCount")) or 1

    # A cheaper tier may be unavailable, and a router may fall back to another model.
    service = _settings(body).get("service_tier") or _settings(body).get("serviceTier")
    tiers = [{}, {"service_tier": service, "speed": body.get("speed")}]
    models = [body.get("model"), *(body.get("models") or ())]
    models += [fallback.get("model") for fallback in items(body, "fallbacks")]
    holds = []
    for model, tier in product(filter(None, models), tiers if any(tiers[1].values()) else [{}]):
        rates = table.rates(model, tier)
        embedding = "embed" in model and "messages" not in body
        counts = {"input_tokens": tokens_in, "output_tokens": 0 if embedding else tokens_out}
        usd = max(
            rates.usd({**counts, **kind_in, **kind_out, "web_searches": searches or 0})
            for kind_in in _input_kinds(rates, content, model, tokens_in)
            for kind_out in _output_kinds(rates, counts["output_tokens"])
        )
        holds.append(Cost(usd, sum(counts.values())))
    return max(holds, key=lambda hold: hold.usd)


def _input_kinds(rates: Rates, content: "_Content", model: str, tokens: int) -> list[Json]:
    kinds: list[Json] = [{}]
    # Claude writes to its cache only when asked to; the others that charge for it need no asking.
    if rates.has("cache_write") and (content.caches or "claude" not in model.lower()):
        kinds.append({"cache_write_tokens": tokens})
        if "1h" in content.caches:
            kinds.append({"cache_write_tokens": tokens, "cache_write_1h_tokens": tokens})
    media = ("input_audio", "input_image", "input_video") if content.media else ()
    return kinds + [{f"{unit}_tokens": tokens} for unit in media if rates.has(unit)]


def _output_kinds(rates: Rates, tokens: int) -> list[Json]:
    units = ("output_reasoning", "output_audio", "output_image", "output_video")
    return [{}, *({f"{unit}_tokens": tokens} for unit in units if rates.has(unit))]


def _settings(body: Json) -> Json:
    """The request's options, with those that Gemini nests brought to the top."""
    nested = body.get("generationConfig") or body.get("generation_config") or body.get("config")
    config = part(plain(nested, "config"))
    return {**{camel(str(key)): value for key, value in config.items()}, **body}


def _setting(body: Json, keys: tuple[str, ...]) -> int | None:
    """The largest of these counts. Some local servers take -1 for no limit."""
    found = {key: value for key, value in _settings(body).items() if key in keys}
    given = [to_count(n, key, most=10**9) for key, n in found.items() if n not in (None, -1)]
    return max(given, default=None)


def _has_provider_tools(body: Json) -> bool:
    for tool in items(_settings(body), "tools"):
        if tool.get("type") not in _OWN_TOOLS:
            return True
        kinds = [camel(key) for key, value in tool.items() if value is not None]
        if "type" not in tool and "name" not in tool and set(kinds) - {*_GEMINI_OWN_TOOLS}:
            return True
    searching = "search-" in str(body.get("model")) or str(body.get("model")).endswith(":online")
    return searching or any(body.get(key) not in (None, []) for key in _TOOL_OPTIONS)


def _dump(value: object) -> bytes:
    def other(value: Any) -> Any:
        if isinstance(value, bytes):
            return ""  # media, which has its allowance
        if (converted := plain(value, "request")) is value:
            raise TypeError(f"request must be JSON, but holds a {type(value).__name__}")
        return converted

    try:
        text = json.dumps(value, ensure_ascii=False, separators=(",", ":"), default=other)
    except (ValueError, RecursionError):
        raise ValueError("request refers to itself or is nested too deeply") from None
    return text.encode(errors="surrogatepass")


class _Content:
    """What a request's messages hold."""

    def __init__(self, body: Json) -> None:
        text = _dump(body)
        self.size = len(text)  # in bytes, without inline media
        self.media = 0
        self.caches: set[str] = set()  # the lifetimes of the cache entries asked for
        self.refers = bool(part(body, "prompt")) or any(map(_settings(body).get, _HELD_CONTEXT))
        # A tool's schema may use any word, so only its `cache_control` is looked at.
        whole = json.loads(text.decode(errors="surrogatepass"))
        tools = [{"cache_control": tool.get("cache_control")} for tool in items(whole, "tools")]
        waiting: list[tuple[Any, bool]] = [({**whole, "tools": tools}, False)]
        while waiting:
            node, in_media = waiting.pop()
            if isinstance(node, list):
                waiting += [(item, in_media) for item in node]
            elif isinstance(node, dict):
                in_media = self._visit(node, in_media)
                waiting += [(value, in_media) for value in node.values()]

    def _visit(self, node: Json, in_media: bool) -> bool:
        kind = node.get("type")
        if cache := part(node, "cache_control"):
            self.caches.add(str(cache.get("ttl")))
        by_id = kind == "reasoning" and node.get("id") and not node.get("encrypted_content")
        self.refers |= kind == "item_reference" or bool(by_id)
        if not in_media and (kind in _MEDIA or any(part(node, key) for key in _MEDIA_PARTS)):
            self.media += 1
            in_media = True
        textual = kind == "text" or str(node.get("mimeType")).startswith("text/")
        if in_media and not textual:
            for key, value in node.items():
                if isinstance(value, str) and (key in _PAYLOADS or value.startswith("data:")):
                    self.size -= len(value)
        return in_media
