"""Format 1: the text that both shared stores keep. Mirrored by `formats.lua`.

docs/storage-format.md describes it. Numbers are written by hand, which is quicker than `json`.
"""

import json
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, Final

from ..._rules.entries import Entry
from ..._rules.holds import Ask, Hold, Link, View
from ..._rules.limits import Caps, Limits
from ..._rules.meters import Calendar, Meter, Rolling, new_meter
from ..._rules.scopes import Scope
from ..._rules.tally import pack, unpack
from .backend import FORMAT, Head, Unusable, damaged, other_format

# What reading a record of the wrong shape can raise.
_MISSHAPEN: Final = (ValueError, TypeError, LookupError, AttributeError)

dumps: Final = json.JSONEncoder(separators=(",", ":")).encode
_decode: Final = json.JSONDecoder().raw_decode


def loads(text: str) -> Any:
    return _decode(text)[0]


def head_text(head: Sequence[float]) -> str:
    return f'["earmark",{FORMAT},{",".join(map(repr, head))}]'


def read_head(text: str) -> Head:
    try:
        mark, version, *fields = loads(text)
        if mark != "earmark":
            raise Unusable("holds data that is not earmark's; use another store or name")
        if version != FORMAT:
            raise other_format(version)
        sum(fields)  # they must all be numbers
        return Head(*fields)
    except _MISSHAPEN:
        raise damaged("its head record cannot be read") from None


@lru_cache(1024)
def limits_text(limits: Limits | None) -> str:
    """One JSON string, so that a script can compare and store limits without reading them."""
    if limits is None:
        return "null"
    return dumps(";".join(" ".join(map(str, caps)) for caps in limits))


@lru_cache(1024)
def read_limits(text: str | None) -> Limits | None:
    if text is None:
        return None
    rows = [caps.split(" ") for caps in text.split(";") if caps]
    return tuple(Caps(int(usd), int(tokens), int(calls), span) for usd, tokens, calls, span in rows)


def links_text(links: Sequence[Link]) -> str:
    parts = [
        f"[{dumps(link.path)},{limits_text(link.limits)},{limits_text(link.each_child)}]"
        for link in links
    ]
    return f"[{','.join(parts)}]"


def view_text(view: View) -> str:
    if not view.text:
        view.text = f"[{','.join(map(links_text, view.chains))}]"
    return view.text


def _read_view(text: str) -> View:
    chains = [
        tuple(Link(path, read_limits(own), read_limits(each)) for path, own, each in chain)
        for chain in loads(text)
    ]
    view = View(*chains)
    view.text = text
    return view


def tally_text(tally: int) -> str:
    usd, tokens, calls = unpack(tally)
    return f"{usd},{tokens},{calls}"


def read_tally(figures: Sequence[float]) -> int:
    usd, tokens, calls = figures
    return pack(int(usd), int(tokens), int(calls))


def scope_text(scope: Scope) -> str:
    """The scope must have been advanced. Its rolling meters' older buckets are stored apart."""
    meters = ",".join([_meter_text(span, meter) for span, meter in scope.meters.items()])
    return (
        f"[{limits_text(scope.limits)},{limits_text(scope.each_child)},"
        f"{scope.frozen:d},{scope.lasting:d},{'null' if scope.review is None else scope.review},"
        f"{scope.refusals},{scope.since},{scope.last},{tally_text(scope.held)},[{meters}]]"
    )


def _meter_text(span: str, meter: Meter) -> str:
    rest = ""
    if isinstance(meter, Calendar):
        rest = f",{meter.start},{meter.end}"
    elif isinstance(meter, Rolling):
        first = meter.first_leaves() if meter.buckets else 0
        rest = f",{first},{meter.top_leaves},{tally_text(meter.top)}"
    grants = dumps(meter.grants) if meter.grants else "[]"
    marks = dumps(meter.marks) if meter.marks else "[]"
    return f'["{span}",{meter.born},{tally_text(meter.spent)},{grants},{marks}{rest}]'


def read_scope(path: str, text: str, buckets: Callable[[str, str], bytes]) -> Scope:
    """`buckets` gives the older buckets for a path and a span."""
    try:
        own, each, frozen, lasting, review, refusals, since, last, *held, meters = loads(text)
        scope = Scope(path, since, 0)
        scope.limits, scope.each_child = read_limits(own), read_limits(each)
        scope.frozen, scope.lasting, scope.review = frozen == 1, lasting == 1, review
        scope.refusals, scope.last, scope.held = refusals, last, read_tally(held)
        for span, born, usd, tokens, calls, grants, marks, *rest in meters:
            meter = scope.meters[span] = new_meter(span, born)
            meter.spent = read_tally((usd, tokens, calls))
            if grants or marks:
                meter.grants, meter.marks = tuple(map(tuple, grants)), tuple(map(tuple, marks))
            if isinstance(meter, Calendar):
                meter.start, meter.end = map(float, rest)  # Lua writes whole times as integers
            elif isinstance(meter, Rolling):
                meter.top_leaves, meter.top = float(rest[1]), read_tally(rest[2:])
                if rest[0]:
                    meter.buckets = bytearray(buckets(path, span))
        return scope
    except _MISSHAPEN:
        raise damaged("a scope's record cannot be read") from None


@lru_cache(1024)
def payer_text(paths: tuple[str, ...], label: str | None) -> str:
    return f"[[{','.join(map(dumps, paths))}],{_optional(label)}]"


def read_payer(text: str) -> tuple[list[str], str | None]:
    try:
        paths, label = loads(text)
    except _MISSHAPEN:
        raise damaged("a daily total cannot be read") from None
    return paths, label


def _optional(text: str | None) -> str:
    return "null" if text is None else dumps(text)


def ask_text(ask: Ask) -> str:
    """Three lines: the terms, the payer and the view."""
    terms = f"[{tally_text(ask.amount)},{ask.lease},{_optional(ask.key)}]"
    return f"{terms}\n{payer_text(ask.view.paths, ask.label)}\n{view_text(ask.view)}"


def hold_text(hold: Hold) -> str:
    """A line for how the hold stands, and then its ask."""
    standing = f'["{hold.state}",{hold.at},{hold.expiry},{tally_text(hold.charged)}]'
    return f"{standing}\n{ask_text(hold.ask)}"


def read_hold(id: int, text: str, ask: Ask | None = None) -> Hold:
    """If the caller has the hold's `ask`, only the first line is needed."""
    try:
        if ask is None:
            _, terms, payer, view = text.split("\n")
            *amount, lease, key = loads(terms)
            ask = Ask(_read_view(view), read_tally(amount), lease, loads(payer)[1], key)
        hold = Hold(id, ask)
        hold.state, at, hold.expiry, *charged = loads(text)
        hold.at, hold.charged = float(at), read_tally(charged)
        return hold
    except _MISSHAPEN:
        raise damaged("a hold's record cannot be read") from None


def entry_text(entry: Entry) -> str:
    time, kind, paths, label, key, id, usd, tokens, calls, estimated, refund, shortfall = entry
    rest = "null,null" if refund is shortfall is None else f"{dumps(refund)},{dumps(shortfall)}"
    return (
        f'[{time},"{kind}",{payer_text(tuple(paths), label)},{_optional(key)},{_optional(id)},'
        f"{usd},{tokens},{calls},{estimated:d},{rest}]"
    )


def read_entry(text: str) -> Entry:
    try:
        time, kind, (paths, label), key, id, usd, tokens, calls, estimated, *rest = loads(text)
        figures = (int(usd), tokens, calls, estimated == 1)
        return Entry(float(time), kind, tuple(paths), label, key, id, *figures, *rest)
    except _MISSHAPEN:
        raise damaged("a history entry cannot be read") from None
