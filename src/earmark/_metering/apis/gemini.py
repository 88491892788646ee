"""Gemini's generateContent, at Google and on Vertex."""

from collections.abc import Iterable
from typing import Final

from ..pricing.catalog import Tier
from ..pricing.json import Json, camel, count, items, part, without, word
from ..pricing.table import Table
from .endpoint import Endpoint
from .reply import Reply, Step, ToolCall, with_unlisted_output
from .request import Needs, Request, answered, last_turn, lowered, shrunk

_CLIENT_TOOLS: Final = {"functionDeclarations", "computerUse"}
_LEAST_THINKING: Final = 512  # the highest of the models' minimums
_COMPUTER_USE_TOKENS: Final = 6000  # its functions are not in the request


def spelled(value: object) -> Json:
    """An object with its keys in camel case. The API and its SDK take snake case too."""
    return {camel(key): inner for key, inner in part(value).items() if inner is not None}


def spelled_usage(event: Json) -> Json:
    usage = spelled(event.get("usageMetadata"))
    for key, value in usage.items():
        if isinstance(value, list):
            usage[key] = [spelled(detail) for detail in value]
    return usage


def _key(holder: Json, *names: str) -> str:
    """The key under which `holder` has one of these, or else the first."""
    return next((key for key in holder if camel(key) in names), names[0])


class GeminiReply(Reply):
    def read(self, event: Json) -> None:
        event = spelled(event)
        self.id = word(event.get("responseId")) or self.id
        self.model = word(event.get("modelVersion")) or self.model
        self.made = event.get("createTime") or self.made
        self.stopped |= bool(spelled(event.get("promptFeedback")).get("blockReason"))
        for candidate in map(spelled, items(event, "candidates")):
            if reason := candidate.get("finishReason"):
                self.stopped = True
                self.cut_short |= reason == "MAX_TOKENS"
            if grounding := spelled(candidate.get("groundingMetadata")):
                self._read_grounding(grounding)
            if self.listen and not candidate.get("index"):
                self._hear(part(candidate, "content"))
        usage = spelled_usage(event)
        traffic = word(usage.get("trafficType")).lower().removeprefix("on_demand_")
        self.service = _service(usage.get("serviceTier")) or traffic or self.service
        if any(key.endswith("TokenCount") for key in usage):
            self.count(usage)

    def _read_grounding(self, grounding: Json) -> None:
        asked = [*grounding.get("webSearchQueries", ()), *grounding.get("imageSearchQueries", ())]
        if asked:
            # Before Gemini 3, a grounded prompt is billed once however much it searches.
            model = self.model or (self.asked.model if self.asked else "")
            once = model.removeprefix("models/").startswith(("gemini-1", "gemini-2"))
            self.searches["web_searches"] = 1 if once else len(asked)
        chunks = items(grounding, "groundingChunks")
        if grounding.get("googleMapsWidgetContextToken") or any(c.get("maps") for c in chunks):
            self.cannot_price("the hosted tool googleMaps")
        elif grounding.get("retrievalQueries"):
            self.cannot_price("the hosted tool retrieval")

    def _hear(self, content: Json) -> None:
        for piece in map(spelled, items(content, "parts")):
            if call := part(piece, "functionCall"):
                self.hear_call(object(), call.get("id"), call.get("name"), call.get("args"))
            elif not piece.get("thought"):
                self.hear_text(piece.get("text"))

    def steps(self, table: Table) -> Iterable[Step]:
        counts = {**self.searches, **table.counts(self.usage, "gemini", ("google", "default"))}
        return [Step(with_unlisted_output(counts, self.usage.get("totalTokenCount")))]


class GenerateContent(Request):
    reply = GeminiReply
    messages_key = "contents"
    generates = True

    @property
    def _config_key(self) -> str:
        return _key(self.body, "generationConfig", "config")  # the second is the SDK's name

    @property
    def _config(self) -> Json:
        return part(self.body, self._config_key)

    def _settings(self) -> Json:
        return {**spelled(self._config), **spelled(self.body)}

    def limits(self) -> Json:
        return {key: n for key, n in self._config.items() if camel(key) == "maxOutputTokens"}

    def describe(self, needs: Needs) -> None:
        settings = self._settings()
        needs.choices = max(needs.choices, count(settings.get("candidateCount")) or 1)
        needs.stored |= bool(settings.get("cachedContent") or settings.get("continuationToken"))
        if service := _service(settings.get("serviceTier")):
            needs.tier = Tier(service, *needs.tier[1:])
        if any("computerUse" in spelled(tool) for tool in self.tools()):
            needs.extra_input += _COMPUTER_USE_TOKENS

    def tools(self) -> list[Json]:
        tools = self.body.get("tools") or self._config.get("tools")
        return [tools] if isinstance(tools, dict) else items({"tools": tools}, "tools")

    def client_runs(self, tool: Json) -> bool:
        return spelled(tool).keys() <= _CLIENT_TOOLS

    def tools_are_off(self) -> bool:
        calling = spelled(spelled(self._settings().get("toolConfig")).get("functionCallingConfig"))
        return word(calling.get("mode")).upper() == "NONE" or "allowedFunctionNames" in calling

    def with_limit(self, tokens: int, provider: str | None) -> Request:
        config = {**self._config, **lowered(self.limits(), tokens, "maxOutputTokens")}
        thinking = part(config, thinking_key := _key(config, "thinkingConfig"))
        budget = count(thinking.get(key := _key(thinking, "thinkingBudget")))
        if budget and (self.output_limit is None or tokens < self.output_limit):
            less = shrunk(budget, self.output_limit, tokens, _LEAST_THINKING)
            config[thinking_key] = {**thinking, key: less}
        return self.edited({self._config_key: config})

    def with_message(self, text: str) -> Request:
        # In a turn of its own, because one that answers function calls should hold nothing else.
        message = {"role": "user", "parts": [{"text": text}]}
        return self.edited({"contents": [*self.messages, message]})

    def without_tools(self) -> Request:
        config = part(self.body, config_key := _key(self.body, "toolConfig"))
        calling = part(config, key := _key(config, "functionCallingConfig"))
        declared = any(spelled(tool).get("functionDeclarations") for tool in self.tools())
        if not declared or word(calling.get("mode")).upper() == "ANY":
            return self
        return self.edited({config_key: {**config, key: {"mode": "NONE"}}})

    @property
    def setup(self) -> Json:
        setup = without(spelled(super().setup), "config")
        config = without(spelled(self._config), "maxOutputTokens")
        config["thinkingConfig"] = without(spelled(config.get("thinkingConfig")), "thinkingBudget")
        tools = without(spelled(setup.get("toolConfig")), "functionCallingConfig")
        return {**setup, "generationConfig": config, "toolConfig": tools}

    def last_round(self) -> list[ToolCall]:
        turn, after = last_turn(self.messages, "model")
        # A chat that was streamed keeps each chunk of a turn as a message of its own.
        pieces = items(turn, "parts")
        for earlier in reversed(self.messages[: -len(after) - 1]):
            if part(earlier).get("role") != "model":
                break
            pieces = items(part(earlier), "parts") + pieces
        asked = [call for piece in pieces if (call := part(spelled(piece), "functionCall"))]
        given = [
            part(spelled(piece), "functionResponse") for m in after for piece in items(m, "parts")
        ]
        # Ids are optional here, and without them results go by name, in order.
        by = "id" if all(each.get("id") for each in (*asked, *filter(None, given))) else "name"
        calls = [ToolCall(word(c.get(by)), word(c.get("name")), c.get("args") or {}) for c in asked]
        calls = answered(calls, [(r.get(by), r.get("response")) for r in given if r])
        return [c._replace(id=word(a.get("id")) or None) for c, a in zip(calls, asked, strict=True)]


def _service(tier: object) -> str:
    return word(tier).lower().removeprefix("service_tier_")


def google_error(status: int, code: str, message: str) -> Json:
    usual = "UNAVAILABLE" if status >= 500 else "INVALID_ARGUMENT"
    name = "RESOURCE_EXHAUSTED" if status == 402 else usual
    return {"error": {"code": status, "message": message, "status": name}}


ENDPOINTS: Final = (
    Endpoint(
        r"/(?P<model>[^/]+):(generateContent|streamGenerateContent)",
        "priced",
        request=GenerateContent,
        error=google_error,
    ),
)
