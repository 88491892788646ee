"""What every API's request has in common: its bound, its edits, and its conversation."""

from collections.abc import Iterable, Sequence
from typing import ClassVar, Final, NamedTuple, Self, TypeAlias

from ..._rules.errors import UnknownPriceError
from ..pricing.bounds import (
    FRAMING_TOKENS,
    NEW_FRAMING_TOKENS,
    Allowance,
    Bound,
    Input,
    Known,
    fixed_pass,
    passes,
)
from ..pricing.catalog import USUAL, Tier
from ..pricing.content import Content
from ..pricing.json import Json, count, dump, items, listed, parsed, part, without, word
from ..pricing.table import Table
from .reply import Asked, Reply, ToolCall, priced_name

# An iterable is an upload, which is read once and not kept. None is a body that cannot be read.
Body: TypeAlias = bytes | Iterable[bytes] | None

LEAST_LIMIT: Final = 1024


class Place(NamedTuple):
    """What a request's URL says."""

    model: str = ""  # it overrules the body
    deployment: str = ""  # Azure's name for a model, which the user chose
    region: str = ""  # "endpoint" for a host that keeps requests in one region


NOWHERE: Final = Place()


class Fallback(NamedTuple):
    model: str
    limit: int | None  # if it has its own
    tier: Tier


class Helper(NamedTuple):
    """Another model that a hosted tool calls."""

    model: str
    output_tokens: int | None  # None if nothing limits them
    reads_all: bool  # it is given the conversation, and not just a prompt


class Needs:
    """What a request asks for that its size does not show."""

    choices = 1  # how many answers, each with the whole limit
    extra_input = 0
    extra_output = 0  # for each answer, on top of the limit
    hosted = False  # it has tools that the provider runs
    searches = 0  # the most that it allows them, if it says
    stored = False  # it names content that the provider keeps, other than the conversation
    tier = USUAL
    alternatives: tuple[str, ...] = ()  # one of these may answer in the model's place
    fallbacks: tuple[Fallback, ...] = ()  # each of these may be tried, and billed, after it
    helpers: tuple[Helper, ...] = ()


class Request:
    """One parsed request, which never changes. The defaults suit an API with no conversation."""

    reply: ClassVar[type[Reply]]
    shape: ClassVar[tuple[str, ...]] = ()  # its body has at least one of these keys
    messages_key: ClassVar[str] = ""
    limit_keys: ClassVar[tuple[str, ...]] = ()  # the first is the one to set
    not_setup: ClassVar[tuple[str, ...]] = ()  # more keys that the input does not depend on
    generates: bool = False  # it takes an output limit

    def __init__(self, body: Json, place: Place = NOWHERE, text: bytes | None = None) -> None:
        self.body, self.place, self._text = body, place, text
        self.model = place.model or word(body.get("model")) or place.deployment
        said = body.get(self.messages_key)
        self.messages: Sequence[object] = [said] if isinstance(said, (str, dict)) else listed(said)
        self.output_limit: int | None = None
        for given in self.limits().values():
            if (limit := count(given)) is not None:
                self.output_limit = max(limit, self.output_limit or 0)
        self._content: Content | None = None

    @classmethod
    def parse(cls, body: Body, content_type: str, place: Place) -> "Request | None":
        """None if the body is not the shape of this API's request."""
        value = parsed(body)
        if not isinstance(value, dict) or (cls.shape and value.keys().isdisjoint(cls.shape)):
            return None
        request = cls(value, place, body if isinstance(body, bytes) else None)
        return request if request.recognised() else None

    def recognised(self) -> bool:
        return bool(self.model or self._alternatives())

    def reader(self, content_type: str, *, hide_usage: bool, listen: bool) -> Reply:
        return self.reply(self.asked(), hide_usage=hide_usage, listen=listen)

    def asked(self) -> Asked:
        return Asked(self.model, self.place.deployment, self._alternatives(), self.place.region)

    def _alternatives(self) -> tuple[str, ...]:
        """The other models that a router, behind any API, may answer with."""
        if "models" not in self.body:
            return ()
        return tuple(
            name for name in listed(self.body["models"]) if word(name) not in ("", self.model)
        )

    def encode(self) -> bytes:
        if self._text is None:
            self._text = dump(self.body)
        return self._text

    # The bound.

    def bound(self, table: Table, allowance: Allowance, known: Known | None = None) -> Bound:
        """Raises `UnknownPriceError` if a model that may answer has no price."""
        self.describe(needs := Needs())
        model = priced_name(table, self.model, self.place.deployment)
        others = self._alternatives() + needs.alternatives
        if not model and not others:
            raise UnknownPriceError('the request names no model; give its body a "model" key')
        if self.place.region:
            needs.tier = needs.tier._replace(region=self.place.region)
        given = recounted = self._input(needs, allowance, known)
        if known is not None and (others or needs.fallbacks or needs.helpers):
            # Another model counts tokens in another way.
            recounted = max(given, self._input(needs, allowance, None))
            given = recounted if others else given
        limit = allowance.output_tokens if self.output_limit is None else self.output_limit
        choices, extra = needs.choices, needs.extra_output
        first = []
        for name in filter(None, (model, *others)):
            first += passes(
                table, name, needs.tier, given, limit, choices=choices, extra_output=extra
            )
        stages = [first]
        for name, own, tier in needs.fallbacks:
            most = limit if own is None else own
            stages.append(passes(table, name, tier, recounted, most, own_limit=own is not None))
        for name, output, reads_all in needs.helpers:
            if rates := table.find(name):  # with no price, its reply gives a warning
                read = recounted if reads_all else Input(FRAMING_TOKENS, given.media)
                made = allowance.output_tokens if output is None else output
                stages.append([fixed_pass(rates, name, read._replace(searches=0), made)])
        return Bound(stages)

    def content(self) -> Content:
        if self._content is None:
            self._content = Content(self.body, self.encode())
        return self._content

    def _input(self, needs: Needs, allowance: Allowance, known: Known | None) -> Input:
        new = whole = self.content()
        if known is None:
            kept = needs.stored or self.continues or self.references(self.messages)
            tokens = FRAMING_TOKENS + needs.extra_input + (allowance.context_tokens if kept else 0)
        elif self.continues and not known.messages:
            tokens = NEW_FRAMING_TOKENS + needs.extra_input + known.input + known.output
            tokens += allowance.context_tokens if needs.stored else 0
        else:
            new = Content(added := self.messages[known.messages :])
            named = self.references(added)
            tokens = NEW_FRAMING_TOKENS + known.input + self.loaded_by(added)
            if named or self.continues:
                tokens += known.output
                if known.items and any(hash(id) not in known.items for id in named):
                    tokens += allowance.context_tokens
        tokens += new.size + new.media * allowance.media_tokens
        searches = 0
        if needs.hosted or not all(map(self.client_runs, self.tools())):
            tokens += allowance.tool_tokens
            searches = max(allowance.searches, needs.searches)
        return Input(tokens, whole.media > 0, whole.cache_writes, searches)

    def limits(self) -> Json:
        """The output limits that it gives, by key, as they were given."""
        return {key: self.body[key] for key in self.limit_keys if key in self.body}

    def describe(self, needs: Needs) -> None:
        """Add what this request needs."""

    def tools(self) -> list[Json]:
        return items(self.body, "tools")

    def client_runs(self, tool: Json) -> bool:
        return False

    def tools_are_off(self) -> bool:
        """If so, a server may leave their definitions out of the input that it reports."""
        choice = self.body.get("tool_choice") or self.body.get("function_call")
        return choice is not None and part(choice).get("type", choice) == "none"

    def unreported_input(self) -> int:
        """The most that the same messages may count for, above this request's reported input."""
        if not self.tools_are_off():
            return 0
        return len(dump([*self.tools(), *items(self.body, "functions")]))

    def references(self, messages: Sequence[object]) -> list[str]:
        """The ids of those that stand for content that the provider keeps."""
        return []

    def loaded_by(self, messages: Sequence[object]) -> int:
        """The bytes of the tools that the input leaves out until one of these messages asks."""
        return 0

    # Edits. Each gives a request that is valid for its provider.

    def edited(self, changes: Json) -> Self:
        return type(self)({**self.body, **changes}, self.place)

    @property
    def least_limit(self) -> int:
        return LEAST_LIMIT

    def with_limit(self, tokens: int, provider: str | None) -> "Request":
        """With an output limit of at most `tokens`."""
        if not self.generates:
            return self
        return self.edited(lowered(self.limits(), tokens, self.limit_keys[0]))

    def asking_for_usage(self) -> "Request | None":
        """None if the reply will report its usage anyway."""
        return None

    def with_message(self, text: str) -> "Request":
        """With a user's message at the end."""
        return self

    def without_tools(self) -> "Request":
        """With its tools switched off, unless it forces one or the API has no way."""
        return self

    # The conversation.

    @property
    def setup(self) -> Json:
        """All that the input depends on, besides the messages."""
        setup = without(self.body, self.messages_key, *self.limit_keys, *self.not_setup)
        setup["model"] = self.model
        if self.place.deployment:
            setup["deployment"] = self.place.deployment
        return setup

    @property
    def continues(self) -> str | None:
        """The id of the response, message or conversation whose context the provider keeps."""
        return None

    def last_round(self) -> list[ToolCall]:
        """The tool calls of the model's last turn, with their results."""
        return []


def lowered(limits: Json, tokens: int, key: str) -> Json:
    """Each of the limits that is given, at most `tokens`; or else that limit under `key`."""
    given = {name: count(value) for name, value in limits.items() if value is not None}
    return {
        name: tokens if limit is None else min(limit, tokens)
        for name, limit in (given or {key: None}).items()
    }


def shrunk(budget: int, old_limit: int | None, limit: int, least: int) -> int:
    """A thinking budget that leaves an answer its share of a lower limit."""
    share = limit * budget // old_limit if old_limit and budget < old_limit else 0
    return min(budget, max(least, share, limit // 2))


def last_turn(messages: Sequence[object], role: str) -> tuple[Json, list[Json]]:
    """The last message in this role, if there is one, and the messages after it."""
    after: list[Json] = []
    for message in reversed(messages):
        if isinstance(message, dict):
            if message.get("role") == role:
                return message, after[::-1]
            after.append(message)
    return {}, after[::-1]


def with_block(messages: Sequence[object], block: Json) -> list[object]:
    """With `block` in the user's last turn, for an API whose roles alternate.

    An answer that the caller has begun for the model stays last.
    """
    earlier = list(messages)
    begun = [earlier.pop()] if earlier and part(earlier[-1]).get("role") == "assistant" else []
    merges = earlier and part(earlier[-1]).get("role") == "user"
    turn = part(earlier.pop()) if merges else {"role": "user"}
    said = turn.get("content")
    blocks = [{**block, "text": said}] if word(said) else listed(said)
    return [*earlier, {**turn, "content": [*blocks, block]}, *begun]


def answered(calls: list[ToolCall], results: list[tuple[object, object]]) -> list[ToolCall]:
    """Each call with the first result that has its id. Some servers give all calls one id."""
    by_id: dict[str, list[object]] = {}
    for id, result in reversed(results):
        by_id.setdefault(word(id), []).append(result)
    return [call._replace(result=(by_id.get(call.id or "") or [None]).pop()) for call in calls]


def unasked(results: list[tuple[object, object]]) -> list[ToolCall]:
    """Results whose calls are in the context that the provider keeps."""
    return [ToolCall(word(id) or None, "", None, result) for id, result in results]
