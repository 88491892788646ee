"""Each step as one script, and reading in pages. `steps.lua` and `pages.lua` are the other end."""

import time
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from typing import Any, Final, NamedTuple

from ..._rules import verdicts
from ..._rules.entries import Control
from ..._rules.holds import Ask, Hold, Link, id_text
from ..._rules.periods import PERIODS, bounds
from ..._rules.scopes import Crossing, Reading, Scope, Shortfall
from ..._rules.tally import UNIT_BITS, Tally
from ..shared import formats
from ..shared.backend import Backend, Head, Missing, Outage, Step, damaged
from ..shared.formats import dumps, loads
from .scripts import PAGES, STEP, Runner, Words, keys_of

_SPANS_REMEMBERED: Final = 32
_SECONDS_PER_HOLD: Final = 0.0005  # what a batch adds to the timeout


class _Reply(NamedTuple):
    outcome: str
    details: list[Any]
    record: str


class ServerBackend(Backend):
    def __init__(self, server: Runner, root: str, create: bool) -> None:
        self._server, self._keys = server, keys_of(root)
        self._create = dumps(create)
        self._first_contact = True  # then the keys' types and the eviction policy are checked
        self._spans: frozenset[str] = frozenset()  # calendar spans that only the server knew of
        self._skew = 0.0  # how far the ledger's time was ahead of ours when it last said

    def _step(
        self, step: Step, name: str, given: str = "", asks: Sequence[Ask] = (), holds: int = 0
    ) -> _Reply:
        view, clock = step.view, None if step.clock is None else float(step.clock())
        declarations = formats.links_text(step.declarations) if step.declarations else "[]"
        warners = dumps([(at, link.warn_at) for at, link in view.warners]) if view.warners else "[]"
        request = (
            f'["{name}","{id_text(step.token)}",{"null" if clock is None else clock},'
            f"{self._create},{'true' if self._first_contact else 'false'},{declarations},"
            f"{dumps(step.retention) if step.retention else '[]'},{warners},[{given}]]"
        ).encode()
        shown = formats.view_text(view).encode() if view.warners or name == "read" else b""
        texts, chains = [], [step.declarations, *view.chains]
        for ask in asks:
            texts.append(formats.ask_text(ask).encode())
            if ask.view is not view:
                chains += ask.view.chains
        spans = self._spans | _calendar_spans(chains)
        own_time = time.time() if clock is None else clock
        while True:
            periods = _periods_text(spans, (own_time + self._skew) // 900 * 900) if spans else b"{}"
            values = (request, shown, periods, *texts)
            reply = self._send(step, values, holds * _SECONDS_PER_HOLD if holds > 1 else 0)
            if reply.outcome == "periods":
                now, lacking = reply.details
                spans, self._skew = spans.union(lacking), now - own_time
                kept = self._spans if len(self._spans) < _SPANS_REMEMBERED else frozenset()
                self._spans = kept.union(lacking)
            elif reply.outcome != "again":
                return reply

    def _send(self, step: Step, values: Words, extra: float) -> _Reply:
        try:
            raw = self._server.run(STEP, self._keys, values, extra)
        except Outage:
            self._first_contact = True  # another server may answer next
            raise
        line, _, record = raw.decode(errors="replace").partition("\n")
        outcome, warnings, policy, *details = loads(line)
        if outcome == "foreign":
            raise _foreign(record)
        if outcome == "misfit":
            raise damaged(f"{details[0]} does not belong with the budget's other keys")
        if outcome == "missing":
            raise Missing
        if outcome != "periods":
            self._first_contact = False
        if policy is not None:
            self._server.check_eviction(policy)
        if warnings:
            step.crossings = [
                (i, Crossing._make((*row[:-1], float(row[-1])))) for i, row in warnings
            ]
        return _Reply(outcome, details, record)

    def tick(self, step: Step) -> Head:
        return formats.read_head(self._step(step, "tick").record)

    def reserve(self, step: Step, holds: Sequence[Hold], quiet: bool, batch: bool) -> Hold | None:
        places: dict[Ask, int] = {}
        rows = [
            f'["{id_text(hold.id)}",{places.setdefault(hold.ask, len(places))},'
            f"{_wish_text(hold.ask.need, hold.ask.units, hold.ask.joins)}]"
            for hold in holds
        ]
        given = f"{'true' if quiet else 'false'},{'true' if batch else 'false'},[{','.join(rows)}]"
        outcome, details, record = self._step(step, "reserve", given, list(places), len(holds))
        if outcome == "twin":
            return formats.read_hold(int(details[0], 16), record)
        if outcome == "duplicate":
            raise verdicts.duplicate(holds[details[0]].ask, running=details[1])
        if outcome == "other amount":
            raise verdicts.other_amount(holds[details[0]].ask, formats.read_tally(details[1:]))
        if outcome == "refused":
            short, clock, first, count = details
            raise verdicts.over_budget(Shortfall._make(short), clock, holds[first].ask.label, count)
        for hold in holds:
            hold.at = float(details[0])
        return None

    def settle(
        self, step: Step, id: int, hold: Hold | None, amount: Tally | None, how: int
    ) -> Hold | None:
        figures = "null" if amount is None else f"[{formats.tally_text(amount)}]"
        given = f'"{id_text(id)}",{"null" if hold is None else hold.at},{figures},{how}'
        reply = self._step(step, "settle", given, () if hold is None else (hold.ask,))
        if reply.outcome == "unknown":
            return None
        return formats.read_hold(id, reply.record, hold.ask if hold else None)

    def find(self, step: Step, id: int) -> Hold | None:
        reply = self._step(step, "find", f'"{id_text(id)}"')
        return None if reply.outcome == "unknown" else formats.read_hold(id, reply.record)

    def control(self, step: Step, kind: Control, usd: int) -> None:
        if self._step(step, "control", f'"{kind}",{usd}', (Ask(step.view, 0),)).outcome != "done":
            raise verdicts.nothing_to_raise(step.view.paths[-1])

    def read(self, step: Step) -> list[Reading]:
        now, *gates = self._step(step, "read").details
        return [
            # The script has advanced the meters, so their buckets are not needed.
            formats.read_scope(path, text, lambda *_: b"").read(
                now, formats.read_limits(limits) or ()
            )
            for path, limits, text in gates
        ]

    def _pages(self, what: str, *given: str) -> Iterator[list[bytes]]:
        resume, values = b"", [text.encode() for text in given]
        while True:
            reply = self._server.run(PAGES, self._keys, (what.encode(), resume, *values))
            if isinstance(reply, bytes):
                raise _foreign(reply.decode(errors="replace").partition("\n")[2])
            resume, *items = reply
            yield items
            if not resume:
                return

    def _pairs(self, what: str, *given: str) -> Iterator[tuple[str, str]]:
        for items in self._pages(what, *given):
            texts = [item.decode(errors="replace") for item in items]
            yield from zip(texts[::2], texts[1::2], strict=True)

    def _scopes(self, what: str, path: str) -> Iterator[Scope]:
        for items in self._pages(what, path):
            names = zip(map(bytes.decode, items[::3]), map(bytes.decode, items[1::3]), strict=True)
            yield from _read_scopes(dict(zip(names, items[2::3], strict=True)))

    def scope(self, path: str) -> Scope | None:
        return next(self._scopes("scope", path), None)

    def scopes(self, below: str) -> Iterator[Scope]:
        return self._scopes("scopes", f"{below}/")

    def open_holds(self) -> list[Hold]:
        records = dict(self._pairs("holds"))  # a scan may give an item twice
        return [formats.read_hold(int(id, 16), record) for id, record in records.items()]

    def history(self) -> Iterator[tuple[int, int, str]]:
        for id, text in self._pairs("history"):
            day, _, number = id.partition("-")
            yield int(number), int(day), text

    def totals(self, first: int, last: int) -> Iterator[tuple[int, str, Sequence[int]]]:
        for field, text in self._pairs("totals", f"{first:07d}", f"{last + 1:07d}"):
            try:
                yield int(field[:7]), field[7:], loads(text)
            except ValueError:
                raise damaged("a daily total cannot be read") from None


def _read_scopes(items: dict[tuple[str, str], bytes]) -> Iterator[Scope]:
    for (path, span), text in items.items():
        if not span:
            yield formats.read_scope(path, text.decode(errors="replace"), lambda *at: items[at])


def _foreign(head: str) -> Outage:
    formats.read_head(head)  # which says what is wrong with it
    return damaged("its head record cannot be read")


@lru_cache(256)
def _wish_text(need: Tally, units: int, joins: bool) -> str:
    checked = [units & bit != 0 for bit in UNIT_BITS]
    return f"[{formats.tally_text(need)}],{dumps(checked)},{dumps(joins)}"


def _calendar_spans(chains: Iterable[Sequence[Link]]) -> set[str]:
    return {
        caps.span
        for chain in chains
        for link in chain
        for caps in (link.limits or ()) + (link.each_child or ())
        if caps.span.startswith(PERIODS)
    }


@lru_cache(256)
def _periods_text(spans: frozenset[str], near: float) -> bytes:
    """Each span's period at `near` and those on either side, as the ledger's clock may differ."""
    found = {}
    for span in spans:
        period, _, tz = span.partition(":")
        start, end = bounds(period, tz, near)
        found[span] = [(start, end), bounds(period, tz, end), bounds(period, tz, start - 1)]
    return dumps(found).encode()
