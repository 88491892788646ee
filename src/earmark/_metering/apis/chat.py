"""OpenAI's chat completions and its older completions, which most other servers speak too."""

import re
from collections.abc import Iterable
from typing import ClassVar, Final

from ..pricing.catalog import Tier
from ..pricing.json import Json, count, dump, items, listed, parsed, part, without, word
from ..pricing.table import Table
from .anthropic import least_limit_for, with_less_thinking
from .endpoint import Endpoint
from .reply import Reply, Step, ToolCall, named, with_unlisted_output
from .request import Needs, Request, answered, last_turn, lowered

# OpenAI's newer models reject the old key for the limit, and other servers may ignore the new one.
_OPENAI_MODEL: Final = re.compile(r"gpt-(?!oss)|o\d|chatgpt")
_MISTRAL: Final = re.compile(r"(?i)[sx]tral")  # its models take no user's message after a tool's
SEARCH_MODEL: Final = re.compile(r"-search-(preview|api)")  # each reply is one paid search
_SEARCH_OPTIONS: Final = ("web_search_options", "search_parameters", "plugins", "mcp_servers")
_SHAPES: Final = (("openai", "chat"), ("openai", "responses"))
# Gateways give a model's thinking budget in its maker's form or in their own.
_THINKING: Final = (("thinking", "budget_tokens"), ("reasoning", "max_tokens"))


class ChatReply(Reply):
    tip = '; a chat stream needs stream_options={"include_usage": True}'

    def read(self, event: Json) -> None:
        event = event.get("chunk") or event  # the SDK's stream helper wraps each chunk
        self.id = word(event.get("id")) or self.id
        self.model = word(event.get("model")) or self.model
        self.service = word(event.get("service_tier")) or self.service
        self.made = event.get("created") or self.made
        for choice in items(event, "choices"):
            if reason := choice.get("finish_reason"):
                self.stopped = True
                self.cut_short |= reason == "length"
                self.failed |= reason == "error"
            message = choice.get("delta") or choice.get("message")
            if not isinstance(message, dict):
                message = {"content": choice.get("text")}
            if "executed_tools" in message:  # Groq's
                for tool in items(message, "executed_tools"):
                    self.cannot_price(f"the hosted tool {named(tool.get('type'))}")
            if self.listen and not choice.get("index"):
                self._hear(message)
            if "usage" in choice:  # where Moonshot puts it
                self.count(choice["usage"])
        self.count(event.get("usage") or part(event, "x_groq").get("usage"))

    def _hear(self, message: Json) -> None:
        self.hear_text(message.get("content"))
        for position, call in enumerate(_calls(message)):
            self.hear_call(call.get("index", position), call.get("id"), *_called(call))

    def only_usage(self, event: Json) -> bool:
        return bool(event.get("usage")) and not event.get("choices") and not event.get("error")

    def steps(self, table: Table) -> Iterable[Step]:
        usage = self.usage
        if "citation_tokens" in usage or "num_search_queries" in usage:
            counts = table.counts(usage, "chat", ("perplexity", "default"))
        else:
            counts = table.counts(usage, "chat", *_SHAPES)
        if not counts.get("cache_read_tokens") and usage.get("prompt_cache_hit_tokens"):
            counts["cache_read_tokens"] = usage["prompt_cache_hit_tokens"]  # DeepSeek's
        if not counts.get("cache_write_tokens") and usage.get("cache_creation_input_tokens"):
            # A gateway to Claude. Its count of the input may or may not include the writes.
            written = counts["cache_write_tokens"] = usage["cache_creation_input_tokens"]
            cached = written + counts.get("cache_read_tokens", 0)
            counts["input_tokens"] += written if cached > counts["input_tokens"] else 0
        if searches := part(usage, "server_tool_use").get("web_search_requests"):
            counts["web_searches"] = searches
        elif SEARCH_MODEL.search(self.model or (self.asked.model if self.asked else "")):
            counts["web_searches"] = 1
        if usage.get("num_sources_used"):  # xAI's live search
            self.cannot_price("the sources of a live search")
        return [Step(with_unlisted_output(counts, usage.get("total_tokens")))]


class Completion(Request):
    reply = ChatReply
    shape: ClassVar[tuple[str, ...]] = ("prompt", "messages")
    limit_keys: ClassVar[tuple[str, ...]] = ("max_tokens",)
    not_setup: ClassVar[tuple[str, ...]] = ("stream", "stream_options")
    generates = True

    def describe(self, needs: Needs) -> None:
        body = self.body
        choices = max(count(body.get("n")) or 1, count(body.get("best_of")) or 1)
        prompts = listed(body.get("prompt"))
        if prompts and not isinstance(prompts[0], int):  # a list of numbers is one prompt
            choices *= len(prompts)
        needs.choices = max(needs.choices, choices)
        if service := word(body.get("service_tier")):
            needs.tier = Tier(service, *needs.tier[1:])

    def asking_for_usage(self) -> Request | None:
        if not self.body.get("stream"):
            return None
        options = part(self.body, "stream_options")
        if options.get("include_usage"):
            return None
        return self.edited({"stream_options": {**options, "include_usage": True}})


class Chat(Completion):
    messages_key = "messages"
    limit_keys = ("max_completion_tokens", "max_tokens")
    not_setup = ("stream", "stream_options", "tool_choice", "function_call")

    def recognised(self) -> bool:
        return True  # the path says enough, and with no model it must not pass as free

    def describe(self, needs: Needs) -> None:
        super().describe(needs)
        body = self.body
        if body.get("prediction"):  # what is rejected of it is billed as output
            needs.extra_output = len(dump(body["prediction"]))
        if "search" in self.model or self.model.endswith(":online"):
            needs.hosted = True
        for key in _SEARCH_OPTIONS:
            if key in body and body[key] not in (None, []):
                needs.hosted = True
        if "fallbacks" in body and not needs.fallbacks:  # a gateway's
            needs.alternatives += tuple(word(o.get("model")) for o in items(body, "fallbacks"))
        if "extra_body" in body:  # where Gemini takes its own options
            needs.stored |= bool(part(body, "extra_body", "google").get("cached_content"))

    def client_runs(self, tool: Json) -> bool:
        kind = tool.get("type")
        return kind in ("function", "custom", "namespace") or (kind is None and "function" in tool)

    @property
    def least_limit(self) -> int:
        return max(least_limit_for(part(self.body, key).get(inner)) for key, inner in _THINKING)

    def with_limit(self, tokens: int, provider: str | None) -> Request:
        openai = provider in ("openai", "azure") or _OPENAI_MODEL.match(self.model)
        changes = lowered(self.limits(), tokens, self.limit_keys[0 if openai else 1])
        for key, inner in _THINKING:
            changes |= with_less_thinking(self.body, key, self.output_limit, tokens, inner)
        return self.edited(changes)

    def with_message(self, text: str) -> Request:
        messages = list(self.messages)
        last = part(messages[-1]) if messages else {}
        begun = [messages.pop()] if last.get("prefix") or last.get("partial") else []  # stays last
        if messages and part(messages[-1]).get("role") == "tool" and _MISTRAL.search(self.model):
            messages.append({"role": "assistant", "content": "I have the results."})
        return self.edited({"messages": [*messages, {"role": "user", "content": text}, *begun]})

    def without_tools(self) -> Request:
        for tools, key in (("tools", "tool_choice"), ("functions", "function_call")):
            choice = self.body.get(key)
            free = choice in (None, "auto") or part(choice, "allowed_tools").get("mode") == "auto"
            if self.body.get(tools) and free:
                return self.edited({key: "none"})
        return self

    @property
    def setup(self) -> Json:
        setup = super().setup
        for key, inner in _THINKING:
            if key in setup:
                setup[key] = without(part(setup, key), inner)
        return setup

    def last_round(self) -> list[ToolCall]:
        turn, after = last_turn(self.messages, "assistant")
        calls = []
        for call in _calls(turn):
            name, arguments = _called(call)
            calls.append(
                ToolCall(word(call.get("id")) or None, word(name), parsed(arguments or {}))
            )
        if not calls:
            return []
        results = [m for m in after if m.get("role") in ("tool", "function")]
        return answered(calls, [(m.get("tool_call_id"), m.get("content")) for m in results])


def _calls(message: Json) -> list[Json]:
    if older := message.get("function_call"):
        return [{"function": older}]
    return items(message, "tool_calls")


def _called(call: Json) -> tuple[object, object]:
    """The name and the arguments."""
    inner = part(call, "function") or part(call, "custom")
    return inner.get("name"), inner.get("arguments", inner.get("input"))


ENDPOINTS: Final = (
    Endpoint(r"/chat/completions", "priced", request=Chat),
    Endpoint(r"/completions", "priced", request=Completion),
)
