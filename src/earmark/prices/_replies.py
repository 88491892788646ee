"""Reads the usage in a reply, whole or streamed, and prices it."""

from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from decimal import Decimal
from typing import Any, Final

from .._rules.amounts import Cost
from .._rules.errors import UnknownPriceError
from .._rules.price import Price
from ._json import Json, camel, items, part, plain
from ._table import Rates, Table

_RESPONSE_ENDS: Final = ("response.completed", "response.incomplete")
_EARLIEST: Final = datetime(2023, 1, 1, tzinfo=UTC)


class Reply:
    """The usage that a reply has reported so far. None of its text is kept.

    Every API's counts are running totals, so a later one replaces an earlier one.
    """

    def __init__(self) -> None:
        self.finished = False  # the model has stopped, and the usage has come since
        self.failed = False
        self.output_tokens = 0  # known once `cost` has been called
        self._stopped = False
        self._api = ""
        self._model: object = None
        self._tier: object = None
        self._made: datetime | None = None
        self._usage: Json = {}
        self._searches: dict[str, int] = {}

    @classmethod
    def of(cls, response: object) -> "Reply":
        reply, whole = cls(), plain(response, "response")
        for event in whole if isinstance(whole, list | tuple) else [whole]:
            if event == "[DONE]":
                continue
            event = plain(event, "response")
            if not isinstance(event, dict):
                raise TypeError(
                    "response must be an SDK's reply, its JSON or a list of stream events, "
                    f"not {type(event).__name__}"
                )
            reply.add(event)
        return reply

    def add(self, event: Json) -> None:
        """Take in a whole body, or the next event of a stream."""
        kind = event.get("type")
        if event.get("error") or kind in ("error", "response.failed"):
            self.failed = True
        if "response_metadata" in event:
            self._add_langchain(event)
        elif event.keys() & {"usageMetadata", "usage_metadata", "candidates"}:
            self._add_gemini({camel(key): value for key, value in event.items()})
        elif kind in ("message", "message_start", "message_delta"):
            self._stopped |= bool((part(event, "delta") or event).get("stop_reason"))
            self._note("anthropic", part(event, "message") or event)
        else:
            self._stopped |= kind in _RESPONSE_ENDS
            self._add_openai(part(event, "response") or part(event, "chunk") or event)

    def _note(self, api: str, body: Json) -> None:
        self._model = body.get("model") or self._model
        self._tier = body.get("service_tier") or self._tier
        self._made = _moment(body.get("created") or body.get("created_at")) or self._made
        if usage := _tidy(part(body, "usage"), str):
            self._api = api
            self._usage.update(usage)
            self.finished = self._stopped

    def _add_openai(self, body: Json) -> None:
        self._stopped |= any(choice.get("finish_reason") for choice in items(body, "choices"))
        usage = part(body, "usage")
        if "prompt_tokens" in usage:
            embedding = "choices" not in body and "completion_tokens" not in usage
            self._note("embeddings" if embedding else "chat", body)
        else:
            self._note("anthropic" if "cache_read_input_tokens" in usage else "responses", body)
        if output := items(body, "output"):
            # Opening a page or looking within one is not billed as a search.
            kinds = [
                item.get("type")
                for item in output
                if part(item, "action").get("type", "search") == "search"
            ]
            self._searches = {
                "web_searches": kinds.count("web_search_call"),
                "storage_searches": kinds.count("file_search_call"),
            }

    def _add_gemini(self, body: Json) -> None:
        self._stopped |= bool(_tidy(part(body, "promptFeedback"), camel).get("blockReason"))
        for candidate in items(body, "candidates"):
            candidate = {camel(key): value for key, value in candidate.items()}
            self._stopped |= bool(candidate.get("finishReason"))
            if asked := _tidy(part(candidate, "groundingMetadata"), camel).get("webSearchQueries"):
                # Before Gemini 3, a grounded prompt is billed once however much it searches.
                once = str(body.get("modelVersion")).startswith(("gemini-1", "gemini-2"))
                self._searches = {"web_searches": 1 if once else len(asked)}
        usage = _tidy(part(body, "usageMetadata"), camel)
        traffic = str(usage.get("trafficType", "")).lower().removeprefix("on_demand_")
        counted = any(key.endswith("TokenCount") for key in usage)
        whole = {"model": body.get("modelVersion"), "usage": usage if counted else None}
        tier = usage.get("serviceTier") or traffic
        self._note("gemini", {**whole, "service_tier": tier, "created": body.get("createTime")})

    def _add_langchain(self, message: Json) -> None:
        about, usage = part(message, "response_metadata"), part(message, "usage_metadata")
        self._model = about.get("model_name") or about.get("model") or self._model
        self._tier = about.get("service_tier") or self._tier
        if usage.get("total_cost") == 0:  # how LangChain marks a reply from its own cache
            self._api, self._usage = "langchain", {"cost": 0}
        elif usage:
            # Unlike the providers' own events, LangChain's chunks count only what is new.
            self._api = "langchain"
            for key, count in _langchain_counts(usage).items():
                self._usage[key] = self._usage.get(key, 0) + count

    def live_cost(self, table: Table, requested: str | None) -> Cost:
        """The cost of a reply that has just come, from a server that may not be the provider's.

        `requested` is the model that was asked for, which may not be the one that answered.
        """
        self._made = None  # today's rates, whatever the server's clock says
        cost = self.cost(table, requested)
        if not cost.tokens and not self._reported()[1]:
            raise UnknownPriceError("the reply counts no tokens at all, so its cost is unknown")
        return cost

    def cost(self, table: Table, requested: str | None = None) -> Cost:
        if not self._usage:
            raise UnknownPriceError(
                "the reply reports no usage, so its cost is unknown; a chat stream needs "
                'stream_options={"include_usage": True}'
            )
        try:
            steps = list(self._steps(table))
            self.output_tokens = sum(usage.get("output_tokens", 0) for _, usage in steps)
            tokens = self.output_tokens + sum(usage.get("input_tokens", 0) for _, usage in steps)
            usd, complete = self._reported()
            if not complete:
                usd += sum(self._rates(table, model, requested).usd(u) for model, u in steps)
            return Cost(usd, tokens)
        except (ValueError, TypeError, ArithmeticError):
            raise UnknownPriceError("the reply's usage is malformed or contradictory") from None

    def _steps(self, table: Table) -> Iterator[tuple[object, Json]]:
        """The model and the counts of each separately priced step of the reply."""
        if self._api == "langchain":
            yield self._model, self._usage
            return
        steps = [self._usage]
        if iterations := items(self._usage, "iterations"):
            # Anthropic's totals cover the "message" steps, but not compaction or an advisor.
            if any(step.get("type") == "message" for step in iterations):
                tools = part(self._usage, "server_tool_use")
                steps = [{"input_tokens": 0, "output_tokens": 0, "server_tool_use": tools}]
            steps += iterations
        searches = {kind: count for kind, count in self._searches.items() if count}
        for step in steps:
            counts = table.usage({"usage": step, "usageMetadata": step}, self._api)
            yield step.get("model") or self._model, {**searches, **counts}

    def _reported(self) -> tuple[Decimal, bool]:
        """What OpenRouter says that it charged, and whether that is the whole cost."""
        charged = self._usage.get("cost")
        if not isinstance(charged, int | float) or isinstance(charged, bool):
            return Decimal(0), False
        # With the user's own key that is only a fee, and the model's provider sends its own bill.
        own_key = self._usage.get("is_byok")
        upstream = part(self._usage, "cost_details").get("upstream_inference_cost")
        if own_key and upstream:
            return Decimal(str(charged)) + Decimal(str(upstream)), True
        return Decimal(str(charged)), not own_key

    def _rates(self, table: Table, model: object, requested: str | None) -> Rates:
        service = self._usage.get("service_tier") or self._tier
        tier = {"service_tier": service, "processing": service, "speed": self._usage.get("speed")}
        if requested is None:
            return table.rates(model, tier, self._made)
        # A deployment or a local server answers under some other name, but at the user's price.
        declared = isinstance(table.override(requested), Price) and model == self._model
        if not declared or table.override(str(model)):
            with suppress(UnknownPriceError):
                return table.rates(model, tier)
        return table.rates(requested, tier)


def _moment(stamp: Any) -> datetime | None:
    """A reply's timestamp, unless it is a placeholder or in some other unit."""
    with suppress(ValueError, TypeError, OverflowError, OSError):
        seconds = datetime.fromisoformat(stamp).timestamp() if isinstance(stamp, str) else stamp
        if _EARLIEST <= (moment := datetime.fromtimestamp(seconds, UTC)) <= datetime.now(UTC):
            return moment
    return None


def _langchain_counts(usage: Json) -> Json:
    counts = {key: usage.get(key, 0) for key in ("input_tokens", "output_tokens")}
    details = part(usage, "input_token_details")
    for ours, theirs in (
        ("cache_read_tokens", ("cache_read",)),
        ("cache_write_tokens", ("cache_creation", "m_input_tokens", "h_input_tokens")),
        ("cache_write_1h_tokens", ("ephemeral_1h_input_tokens",)),
    ):
        # A key may start with the service tier, as in "priority_cache_read".
        counts[ours] = sum(n or 0 for key, n in details.items() if key.endswith(theirs))
    if details.get("cache_creation"):  # given as a total, perhaps beside its parts
        counts["cache_write_tokens"] = details["cache_creation"]
    return counts


def _tidy(value: Any, spell: Any, depth: int = 5) -> Any:
    """Without nulls, which must not replace a count that came earlier."""
    if depth and isinstance(value, dict):
        return {spell(k): _tidy(v, spell, depth - 1) for k, v in value.items() if v is not None}
    if depth and isinstance(value, list):
        return [_tidy(item, spell, depth - 1) for item in value]
    return value
