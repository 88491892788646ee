"""What every API's reply has in common: it is read as it passes, and then priced."""

import hashlib
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from decimal import Decimal
from typing import Final, NamedTuple, TypeAlias

from ..._rules.amounts import MAX_COUNT
from ..._rules.errors import UnknownPriceError
from ..._rules.tally import Tally, pack
from ..pricing.catalog import Tier
from ..pricing.json import Json, parsed, part, word
from ..pricing.rates import Counts, Rates, fine, nanos
from ..pricing.table import Table
from .framing import DONE, Body, framing_of

_EARLIEST: Final = datetime(2023, 1, 1, tzinfo=UTC)
_MOST_CALLS: Final = 1000
_MOST_ARGUMENTS: Final = 2**20  # characters, over all the calls of one reply
_MALFORMED: Final = (ValueError, TypeError, ArithmeticError, LookupError, AttributeError)

_Call: TypeAlias = tuple[str | None, str, list[object]]  # an id, a name, pieces of arguments


class ToolCall(NamedTuple):
    id: str | None
    name: str
    arguments: object  # parsed, if they are JSON
    result: object = None


class Bill(NamedTuple):
    amount: Tally
    input: int  # the size of the context in tokens, cached ones included; 0 if unsure
    output: int
    left_out: tuple[str, ...]  # what could not be priced


class Step(NamedTuple):
    """Work that is priced by itself. `model` is empty for the reply's own."""

    counts: Counts
    model: str = ""
    tool: bool = False  # a hosted tool's work, which is no part of the model's context


class Asked(NamedTuple):
    """What a reply needs to know of its request."""

    model: str
    deployment: str = ""  # Azure's name for the model, which the user chose
    fallbacks: tuple[str, ...] = ()
    region: str = ""


class Reply:
    """Reads one successful reply. It never raises on any bytes, and keeps none of the text.

    A subclass takes each event in `read`, and gives its counts in `steps`. A reply with no
    `asked` is a saved one, which is priced at the rates of its day.
    """

    # Defaults stand on the class, so that a reply is quick to make.
    id: str | None = None
    conversation: str | None = None
    items: tuple[int, ...] = ()  # the hashes of the ids by which a request can name its parts
    pending: str | None = None  # the id of a background response that is not finished
    ended = False  # nothing that changes the cost can follow
    cut_short = False  # it stopped at its output limit
    model = service = speed = region = ""
    made: object = None  # its timestamp
    stopped = False  # the model has stopped
    finished = False  # and the usage has come since
    failed = False
    tip = ""  # on how to get a usage
    _framing: Body | None = None

    def __init__(
        self, asked: Asked | None = None, *, hide_usage: bool = False, listen: bool = False
    ) -> None:
        self.asked, self.hide_usage, self.listen = asked, hide_usage, listen
        self.usage: Json = {}
        self.start_over()

    def start_over(self) -> None:
        """Forget what the reply has said and done, but not its usage."""
        self._arguments_left = _MOST_ARGUMENTS
        self.searches: dict[str, int] = {}  # those that the usage does not count
        self.unpriced: set[str] = set()
        self._calls: list[_Call] = []
        self._open_calls: dict[object, _Call] = {}
        self._text = hashlib.blake2b(digest_size=16) if self.listen else None

    def read_headers(self, headers: Mapping[str, str]) -> None:
        """`headers` finds a name in lower case."""

    def feed(self, chunk: bytes) -> bytes:
        """Take the next decoded bytes, and give those to pass on."""
        framing = self._framing = self._framing or framing_of(chunk, self.hide_usage)
        return framing.feed(chunk, self.add) if framing else chunk

    def flush(self) -> bytes:
        """The body has ended."""
        rest = self._framing.flush(self.add) if self._framing else b""
        self.ended = True
        return rest

    def add(self, event: Json) -> bool:
        """Take in a whole body or the next event of a stream. False if it is to be hidden."""
        if event is DONE:
            self.ended = self.finished = True
            return True
        if event.get("error") or event.get("type") == "error":
            self.failed = True
        try:
            self.read(event)
        except _MALFORMED:  # some value is of a type that no provider sends
            self.failed = True
        return not (self.hide_usage and self.only_usage(event))

    @property
    def whole(self) -> bool:
        return self.finished and not self.failed and self.pending is None

    @property
    def calls(self) -> list[ToolCall]:
        """The calls that it asks the client to run, if it was listened to."""
        return [ToolCall(id, name, _joined(pieces)) for id, name, pieces in self._calls]

    @property
    def text_digest(self) -> bytes:
        return self._text.digest() if self._text else b""

    def cost(self, table: Table) -> Bill:
        """Raises `UnknownPriceError` if there is no usable usage."""
        if not self.has_usage(table):
            raise UnknownPriceError(f"the reply reports no usage, so its cost is unknown{self.tip}")
        try:
            return self._bill(table)
        except _MALFORMED:
            raise UnknownPriceError("the reply's usage is malformed or contradictory") from None

    def _bill(self, table: Table) -> Bill:
        usd, complete = self.reported()
        left_out: set[str] = set()
        tokens = context = output = passes = 0
        timed = False  # it is counted in seconds or characters, and not in tokens
        for step in self.steps(table):
            counts = step.counts
            given, made = int(counts.get("input_tokens", 0)), int(counts.get("output_tokens", 0))
            tokens += given + made
            timed |= "audio_seconds" in counts or "input_characters" in counts
            if not step.tool:
                context, output, passes = given, output + made, passes + 1
            if complete:
                continue
            rates = table.find(step.model) if step.tool else self.rates(table, step.model)
            if rates is None:
                left_out.add(f"the work of {named(step.model)}")
                continue
            usd += rates.total(counts)
            left_out.update(rates.left_out)
            for fee in rates.missing_fees:
                if counts.get(fee):
                    left_out.add(fee.replace("_", " "))
        if not complete:
            left_out |= self.unpriced
        if self.asked and not (tokens or usd or complete or timed):
            raise UnknownPriceError("the reply counts no tokens at all, so its cost is unknown")
        if not (0 <= (usd := nanos(usd)) <= MAX_COUNT and 0 <= tokens <= MAX_COUNT):
            raise ValueError("no reply costs this")
        return Bill(
            pack(usd, tokens), context if passes == 1 else 0, output, tuple(sorted(left_out))
        )

    # What a subclass gives.

    def read(self, event: Json) -> None:
        raise NotImplementedError

    def steps(self, table: Table) -> Iterable[Step]:
        raise NotImplementedError

    def only_usage(self, event: Json) -> bool:
        return False

    def has_usage(self, table: Table) -> bool:
        return bool(self.usage)

    def reported(self) -> tuple[int, bool]:
        """What the provider says that it charged, in fine units, and whether that is all.

        Gateways add these figures to whichever API they speak.
        """
        usage = self.usage
        if (charged := usage.get("cost")) is None:
            ticks = _dollars(usage.get("cost_in_usd_ticks"))  # xAI's, ten billion to the dollar
            return (0, False) if ticks is None else (ticks // 10**10, True)
        usd = _dollars(charged.get("total_cost") if isinstance(charged, dict) else charged)
        if usd is None or not usage.get("is_byok"):
            return usd or 0, usd is not None
        # With the user's own key that is only a fee, and the model's provider sends its own bill.
        upstream = _dollars(part(usage, "cost_details").get("upstream_inference_cost"))
        return usd + (upstream or 0), bool(upstream)

    def rates(self, table: Table, model: str) -> Rates:
        """The rates of the model that answered, unless the user priced the one that was asked."""
        model, asked = model or self.model, self.asked
        if asked is None:
            return table.rates(model, Tier(self.service, self.speed, self.region), self._moment())
        region = asked.region if asked.region == "endpoint" else self.region or asked.region
        tier = Tier(self.service, self.speed, region)
        requested = priced_name(table, asked.model, asked.deployment)
        # A deployment or a local server answers under some other name, but at the user's price.
        declared = table.override(requested) and not table.override(model)
        # Azure may name only the family of the model.
        azure = asked.deployment or table.provider == "azure"
        family = azure and requested.startswith(model + "-")
        own = model == self.model and not (asked.fallbacks and model.startswith(asked.fallbacks))
        for name in (requested, model) if own and (declared or family) else (model, requested):
            rates = table.find(name, tier, like=model)
            if rates is not None and rates.by_token:
                return rates
        raise table.unknown(requested)

    # What a subclass uses.

    def count(self, usage: object) -> None:
        """Counts are running totals, so a later one replaces an earlier one. A null does not."""
        if usage and isinstance(usage, dict):
            for key, value in usage.items():
                if value is not None and (key in self.usage or len(self.usage) < 100):
                    self.usage[key] = value
            self.finished = self.stopped

    def cannot_price(self, what: str) -> None:
        if len(self.unpriced) < 20:
            self.unpriced.add(what)

    def hear_text(self, text: object) -> None:
        if self._text and isinstance(text, str):
            # In UTF-16 a character that a stream splits in two has the same bytes.
            self._text.update(text.encode("utf-16-le", "surrogatepass"))

    def hear_call(self, key: object, id: object, name: object, arguments: object) -> None:
        """A call, or the next piece of the arguments of the call that has this `key`."""
        call = self._open_calls.get(key)
        # Some servers give all their calls one key, so a new id is a new call.
        if name and (call is None or (id and word(id)[:300] != call[0])):
            if len(self._calls) >= _MOST_CALLS:
                return
            call = self._open_calls[key] = (word(id)[:300] or None, word(name)[:300], [])
            self._calls.append(call)
        if call and arguments and self._arguments_left > 0:
            self._arguments_left -= len(str(arguments))
            call[2].append(arguments)

    def _moment(self) -> datetime | None:
        """The timestamp, unless it is a placeholder or in some other unit."""
        stamp = self.made
        with suppress(ValueError, OverflowError, OSError):
            if isinstance(stamp, str):
                stamp = datetime.fromisoformat(stamp).timestamp()
            if isinstance(stamp, int | float):
                moment = datetime.fromtimestamp(stamp, UTC)
                return moment if _EARLIEST <= moment <= datetime.now(UTC) else None
        return None


def priced_name(table: Table, model: str, deployment: str) -> str:
    return deployment if deployment and table.override(deployment) else model


def with_unlisted_output(counts: Counts, total: object) -> Counts:
    """Tokens that show only in the total are thinking, which is billed as output."""
    if type(total) is int:
        rest = total - counts.get("input_tokens", 0) - counts.get("output_tokens", 0)
        if rest > 0:
            counts["output_tokens"] = counts.get("output_tokens", 0) + rest
    return counts


def named(name: object) -> str:
    """A name from a reply, made fit for a warning."""
    return re.sub(r"[^\w.:/-]", "?", str(name)[:60], flags=re.ASCII)


def _joined(pieces: list[object]) -> object:
    if not all(isinstance(piece, str) for piece in pieces):
        return pieces[-1]
    return parsed("".join(map(str, pieces))) if pieces else {}


def _dollars(figure: object) -> int | None:
    if type(figure) is not float and type(figure) is not int:
        return None
    if figure < 0:
        raise ValueError("a cost cannot be negative")
    return fine(Decimal(str(figure)))
