"""Amazon Bedrock: Converse, and InvokeModel, whose body is in the form of the model's maker."""

import base64
import re
from collections.abc import Iterable, Mapping
from typing import Final

from ..pricing.bounds import Allowance, Bound, Known
from ..pricing.catalog import Tier
from ..pricing.json import Json, count, items, parsed, part, without, word
from ..pricing.rates import Rates
from ..pricing.table import Table
from .anthropic import Messages, MessagesReply, least_limit_for, with_less_thinking
from .endpoint import Endpoint
from .reply import Bill, Reply, Step, ToolCall, named
from .request import Body, Needs, Place, Request, answered, last_turn, lowered, with_block

_EXTRA_FIELDS: Final = "additionalModelRequestFields"
_THINKING: Final = ("thinking", "reasoning_config")
_MODEL_NAME: Final = re.compile(r"arn:|[a-z][a-z0-9-]+\.[a-z]")
_GUARDRAIL: Final = "the guardrail"
# Where each maker's InvokeModel body has its output limit, by a word in the model's name.
_LIMITS: Final = (
    ("amazon.nova", "inferenceConfig", ("maxTokens", "max_new_tokens")),
    ("amazon.titan", "textGenerationConfig", ("maxTokenCount",)),
    ("meta.", "", ("max_gen_len",)),
    ("anthropic.", "", ("max_tokens_to_sample",)),
    ("", "", ("max_tokens", "max_completion_tokens", "maxTokens")),
)
# And the names that its replies have for the counts, at their top or in their usage.
_COUNTS: Final = {
    "inputTokens": (
        *("inputTokens", "inputTokenCount", "inputTextTokenCount"),
        *("prompt_token_count", "prompt_tokens"),
    ),
    "outputTokens": (
        *("outputTokens", "outputTokenCount", "generation_token_count", "completion_tokens"),
    ),
    "cacheReadInputTokens": ("cacheReadInputTokens", "cacheReadInputTokenCount"),
    "cacheWriteInputTokens": ("cacheWriteInputTokens", "cacheWriteInputTokenCount"),
}
_COUNT_HEADERS: Final = {
    "inputTokens": "x-amzn-bedrock-input-token-count",
    "outputTokens": "x-amzn-bedrock-output-token-count",
}


def _at_aws(table: Table) -> Table:
    """The path says whose prices apply, even when the host does not."""
    return table if table.provider else table.at("aws")


class _OnBedrock(Reply):
    routed_to = ""  # the model that a prompt router chose

    def cost(self, table: Table) -> Bill:
        return super().cost(_at_aws(table))

    def rates(self, table: Table, model: str) -> Rates:
        # Only the name in the path says which region's price applies.
        if self.asked and model in ("", self.model):
            for name in (self.asked.model, self.routed_to):
                if table.find(name):
                    return super().rates(table, name)
        return super().rates(table, model)


class ConverseReply(_OnBedrock):
    def read(self, event: Json) -> None:
        if "contentBlockDelta" in event:
            piece = part(event, "contentBlockDelta")
            if self.listen:
                self.hear_text(part(piece, "delta").get("text"))
                arguments = part(piece, "delta", "toolUse").get("input")
                self.hear_call(piece.get("contentBlockIndex"), None, None, arguments)
        elif start := part(event, "contentBlockStart"):
            self._read_block(start.get("contentBlockIndex"), part(start, "start"))
        else:
            for index, block in enumerate(items(part(event, "output", "message"), "content")):
                self._read_block(index, block)
            self._read_end(part(event, "messageStop") or part(event, "metadata") or event)
            self.ended |= "metadata" in event

    def _read_block(self, index: object, block: Json) -> None:
        use = part(block, "toolUse")
        if use.get("type") == "server_tool_use":
            self.cannot_price(f"the hosted tool {named(use.get('name'))}")
        elif self.listen:
            self.hear_text(block.get("text"))
            self.hear_call(index, use.get("toolUseId"), use.get("name"), use.get("input"))

    def _read_end(self, end: Json) -> None:
        if reason := end.get("stopReason"):
            self.stopped, self.cut_short = True, reason == "max_tokens"
        self.service, self.speed, _ = _tier(end, Tier(self.service, self.speed))
        routed = word(part(end, "trace", "promptRouter").get("invokedModelId"))
        self.routed_to = routed.rpartition("/")[2] or self.routed_to
        self.count(end.get("usage"))

    def steps(self, table: Table) -> Iterable[Step]:
        return [Step(table.counts(self.usage, "converse", ("aws", "default")))]


class InvokedClaudeReply(_OnBedrock, MessagesReply):
    def read(self, event: Json) -> None:
        super().read(_unwrapped(event))


class InvokedReply(ConverseReply):
    """Any other maker's reply. Nova's is Converse's, and the last chunk of any has the counts."""

    def read_headers(self, headers: Mapping[str, str]) -> None:
        self.count({ours: count(headers.get(name)) for ours, name in _COUNT_HEADERS.items()})

    def read(self, event: Json) -> None:
        event = _unwrapped(event)
        metrics = part(event, "amazon-bedrock-invocationMetrics")
        self.stopped |= bool(metrics)
        if not metrics and not self.finished:
            super().read(without(event, "usage"))
        found = {**event, **part(event, "usage"), **metrics}
        if results := items(event, "results"):  # Titan's
            found["outputTokens"] = sum(result.get("tokenCount", 0) for result in results)
        self.count({
            ours: found[name]
            for ours, theirs in _COUNTS.items()
            for name in theirs
            if found.get(name) is not None
        })  # fmt: skip
        self.ended = bool(metrics)

    def steps(self, table: Table) -> Iterable[Step]:
        self.usage.setdefault("outputTokens", 0)  # an embedding has none
        return super().steps(table)


class _ToBedrock(Request):
    def bound(self, table: Table, allowance: Allowance, known: Known | None = None) -> Bound:
        return super().bound(_at_aws(table), allowance, known)


class Converse(_ToBedrock):
    reply = ConverseReply
    shape = ("messages", "promptVariables", "system")
    messages_key = "messages"
    generates = True

    def reader(self, content_type: str, *, hide_usage: bool, listen: bool) -> Reply:
        reply = super().reader(content_type, hide_usage=hide_usage, listen=listen)
        if self.body.get("guardrailConfig"):
            reply.cannot_price(_GUARDRAIL)
        return reply

    def limits(self) -> Json:
        return {"maxTokens": part(self.body, "inferenceConfig").get("maxTokens")}

    def describe(self, needs: Needs) -> None:
        needs.tier = _tier(self.body, needs.tier)
        needs.stored |= "promptVariables" in self.body

    def tools(self) -> list[Json]:
        return items(part(self.body, "toolConfig"), "tools")

    def client_runs(self, tool: Json) -> bool:
        return "toolSpec" in tool or "cachePoint" in tool

    @property
    def least_limit(self) -> int:
        budgets = [part(self.body, _EXTRA_FIELDS, key).get("budget_tokens") for key in _THINKING]
        return max(map(least_limit_for, budgets))

    def with_limit(self, tokens: int, provider: str | None) -> Request:
        limit = lowered(self.limits(), tokens, "maxTokens")
        changes = {"inferenceConfig": {**part(self.body, "inferenceConfig"), **limit}}
        extra = part(self.body, _EXTRA_FIELDS)
        for key in _THINKING:
            if less := with_less_thinking(extra, key, self.output_limit, tokens):
                changes[_EXTRA_FIELDS] = {**extra, **less}
        return self.edited(changes)

    def with_message(self, text: str) -> Request:
        return self.edited({"messages": with_block(self.messages, {"text": text})})

    @property
    def setup(self) -> Json:
        setup = super().setup
        setup["inferenceConfig"] = without(part(setup, "inferenceConfig"), "maxTokens")
        setup["toolConfig"] = without(part(setup, "toolConfig"), "toolChoice")
        extra = setup[_EXTRA_FIELDS] = dict(part(setup, _EXTRA_FIELDS))
        for key in _THINKING:
            extra[key] = without(part(extra, key), "budget_tokens")
        return setup

    def last_round(self) -> list[ToolCall]:
        turn, after = last_turn(self.messages, "assistant")
        uses = [part(block, "toolUse") for block in items(turn, "content")]
        given = [part(block, "toolResult") for m in after for block in items(m, "content")]
        calls = [
            ToolCall(word(use.get("toolUseId")) or None, word(use.get("name")), use.get("input"))
            for use in uses
            if use and use.get("type") != "server_tool_use"
        ]
        return answered(calls, [(r.get("toolUseId"), without(r, "toolUseId")) for r in given if r])


class InvokedClaude(_ToBedrock, Messages):
    reply = InvokedClaudeReply


class Invoked(_ToBedrock):
    reply = InvokedReply
    _holder: str
    _keys: tuple[str, ...]

    def __init__(self, body: Json, place: Place, text: bytes | None = None) -> None:
        self._holder, self._keys = next(row[1:] for row in _LIMITS if row[0] in place.model)
        self.generates = "embed" not in place.model
        super().__init__(body, place, text)

    @classmethod
    def parse(cls, body: Body, content_type: str, place: Place) -> Request | None:
        value = parsed(body)
        if not isinstance(value, dict) or not isinstance(body, bytes):
            return None
        claude = "anthropic_version" in value and "messages" in value
        # Other servers have such paths too, but Bedrock's models are named maker.model or by ARN.
        if not claude and not _MODEL_NAME.match(place.model):
            return None
        return (InvokedClaude if claude else cls)(value, place, body)

    def _settings(self) -> Json:
        return part(self.body, self._holder) if self._holder else self.body

    def limits(self) -> Json:
        return {key: value for key, value in self._settings().items() if key in self._keys}

    def describe(self, needs: Needs) -> None:
        needs.choices = int(self.generates)

    def client_runs(self, tool: Json) -> bool:
        return True

    def with_limit(self, tokens: int, provider: str | None) -> Request:
        if not self.generates:
            return self
        limit = lowered(self.limits(), tokens, self._keys[0])
        return self.edited({self._holder: {**self._settings(), **limit}} if self._holder else limit)


def _tier(body: Json, before: Tier) -> Tier:
    service = word(part(body, "serviceTier").get("type")) or before.service
    speed = word(part(body, "performanceConfig").get("latency")) or before.speed
    return Tier(service, speed, before.region)


def _unwrapped(event: Json) -> Json:
    """A chunk of an InvokeModel stream holds one of the maker's own events, in base 64."""
    inner = part(event, "chunk").get("bytes")
    return event if inner is None else part(parsed(base64.b64decode(inner)))


def _error(status: int, code: str, message: str) -> Json:
    return {"message": message}


ENDPOINTS: Final = (
    Endpoint(r"/model/(?P<model>.+)/converse(-stream)?", "priced", request=Converse, error=_error),
    Endpoint(
        r"/model/(?P<model>.+)/invoke(-with-response-stream)?",
        "priced",
        request=Invoked,
        error=_error,
    ),
)
