"""Format 2: the text that both shared stores keep. Mirrored by `formats.lua`.

docs/storage-format.md describes it. Numbers are written by hand, which is quicker than `json`.
A record of format 1 lacks some fields at its end, and is read with their defaults.
"""

import json
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, Final

from ..._rules.entries import DAY, Entry
from ..._rules.holds import Declaration, Hold, HoldSpec, PayingScopes
from ..._rules.jumps import Jumps
from ..._rules.limits import Caps, Limits
from ..._rules.meters import Aside, Calendar, Meter, Rolling, new_meter
from ..._rules.scopes import Scope, Stamps
from ..._rules.tally import pack, unpack
from .backend import FORMAT, Head, Unusable, damaged, other_format

# What reading a record of the wrong shape can raise.
MISSHAPEN: Final = (ValueError, TypeError, LookupError, AttributeError)

dumps: Final = json.JSONEncoder(separators=(",", ":")).encode
_decode: Final = json.JSONDecoder().raw_decode


def loads(text: str) -> Any:
    return _decode(text)[0]


def head_text(head: Head) -> str:
    return f'["earmark",{FORMAT},{",".join(map(repr, head[:-1]))},"{_jumps_text(head.jumps)}"]'


# What seldom changes is JSON inside a string, which a script can pass on without reading it.


@lru_cache(256)
def _jumps_text(jumps: Jumps) -> str:
    return dumps(jumps)


@lru_cache(256)
def _read_jumps(text: str) -> Jumps:
    return Jumps(*map(float, loads(text)))


@lru_cache(1024)
def _stamps_text(stamps: Stamps) -> str:
    return dumps((*stamps[:-1], *unpack(stamps.kept))) if any(stamps) else ""


@lru_cache(1024)
def _read_stamps(text: str) -> Stamps:
    row = loads(text) if text else [0] * 9
    return Stamps(*row[:6])._replace(kept=read_tally(row[6:]))


def read_head(text: str) -> Head:
    try:
        mark, version, *fields = loads(text)
        if mark != "earmark":
            raise Unusable("holds data that is not earmark's; use another store or name")
        if version == 1:
            now, _, _, born, _, written, *_ = fields
            fields += [0, 0, written, 0, int(now // DAY), 0, f"[{born},0,0,0]"]
        elif version != FORMAT:
            raise other_format(version)
        jumps = _read_jumps(fields.pop())
        sum(fields)  # they must all be numbers
        return Head._make((*fields, jumps))
    except MISSHAPEN:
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


def declarations_text(declarations: Sequence[Declaration]) -> str:
    parts = [
        f"[{dumps(each.path)},{limits_text(each.limits)},{limits_text(each.each_child)}]"
        for each in declarations
    ]
    return f"[{','.join(parts)}]"


def paying_text(paying: PayingScopes) -> str:
    if not paying.text:
        paying.text = f"[{','.join(map(declarations_text, paying.chains))}]"
    return paying.text


def _read_paying(text: str) -> PayingScopes:
    chains = [
        tuple(Declaration(path, read_limits(own), read_limits(each)) for path, own, each in chain)
        for chain in loads(text)
    ]
    paying = PayingScopes(*chains)
    paying.text = text
    return paying


def tally_text(tally: int) -> str:
    usd, tokens, calls = unpack(tally)
    return f"{usd},{tokens},{calls}"


def read_tally(figures: Sequence[float]) -> int:
    usd, tokens, calls = figures
    return pack(int(usd), int(tokens), int(calls))


def scope_text(scope: Scope) -> str:
    """The scope must have been advanced. Its rolling meters' older buckets are stored apart."""
    meters = ",".join([_meter_text(span, meter) for span, meter in scope.meters.items()])
    asides = ""
    for span, meter in scope.meters.items():
        for aside in meter.asides:
            asides += _aside_text(span, aside)
    return (
        f"[{limits_text(scope.limits)},{limits_text(scope.each_child)},"
        f"{scope.frozen:d},{scope.lasting:d},{'null' if scope.review is None else scope.review},"
        f"{scope.refusals},{scope.since},{scope.last},{tally_text(scope.held)},[{meters}],"
        f"{scope.seen},{'null' if scope.override is None else scope.override},"
        f'"{_stamps_text(scope.stamps)}"{asides}]'
    )


def _aside_text(span: str, aside: Aside) -> str:
    parts = [(leaves, *unpack(amount)) for leaves, amount in aside.parts]
    return "," + dumps((span, *aside[:3], *unpack(aside.total), parts, aside.grants))


def _read_aside(scope: Scope, row: list[Any]) -> None:
    span, at, left_for, lapses, *total, parts, grants = row
    counted = tuple((float(leaves), read_tally(amount)) for leaves, *amount in parts)
    aside = Aside(at, left_for, lapses, read_tally(total), counted, tuple(map(tuple, grants)))
    scope.meters[span].asides += (aside,)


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


def read_scope(path: str, text: str, buckets: Callable[[str, str], bytes] | None) -> Scope:
    """`buckets` gives the older buckets for a path and a span. Without it, they join the newest."""
    try:
        row = loads(text)
        own, each, frozen, lasting, review, refusals, since, last, *held, meters = row[:12]
        scope = Scope(path, since, 0)
        scope.seen = last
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
                scope.seen = max(scope.seen, meter.start)
            elif isinstance(meter, Rolling):
                meter.top_leaves, meter.top = float(rest[1]), read_tally(rest[2:])
                if buckets is None:
                    meter.top = meter.spent
                elif rest[0]:
                    meter.buckets = bytearray(buckets(path, span))
        if len(row) > 12:
            scope.seen, scope.override, scope.stamps = (
                float(row[12]),
                row[13],
                _read_stamps(row[14]),
            )
            for aside in row[15:]:
                _read_aside(scope, aside)
        return scope
    except MISSHAPEN:
        raise damaged("a scope's record cannot be read") from None


@lru_cache(1024)
def payer_text(paths: tuple[str, ...], label: str | None) -> str:
    return f"[[{','.join(map(dumps, paths))}],{_optional(label)}]"


def piece_text(payer: str, start: float, end: float) -> str:
    """Names a payer's total for part of a UTC day, given in seconds from its start."""
    return payer if end - start == DAY else f"{payer}[{start:.0f},{end:.0f}]"


def read_piece(text: str) -> tuple[tuple[str, ...], str | None, int, int]:
    try:
        (paths, label), length = _decode(text)
        start, end = loads(text[length:]) if length < len(text) else (0, DAY)
        return tuple(paths), label, int(start), int(end)
    except MISSHAPEN:
        raise damaged("a daily total cannot be read") from None


def _optional(text: str | None) -> str:
    return "null" if text is None else dumps(text)


def spec_text(spec: HoldSpec) -> str:
    """Three lines: the terms, the payer and the declarations."""
    terms = f"[{tally_text(spec.amount)},{spec.lease},{_optional(spec.key)}]"
    return f"{terms}\n{payer_text(spec.paying.paths, spec.label)}\n{paying_text(spec.paying)}"


def hold_text(hold: Hold) -> str:
    """A line for how the hold stands, and then its spec."""
    lease = f",{hold.extended}" if hold.extended else ""
    standing = f'["{hold.state}",{hold.at},{hold.expiry},{tally_text(hold.charged)}{lease}]'
    return f"{standing}\n{spec_text(hold.spec)}"


def read_hold(id: int, text: str, spec: HoldSpec | None = None) -> Hold:
    """If the caller has the hold's `spec`, only the first line is needed."""
    try:
        if spec is None:
            _, terms, payer, paying = text.split("\n")
            *amount, lease, key = loads(terms)
            spec = HoldSpec(_read_paying(paying), read_tally(amount), lease, loads(payer)[1], key)
        hold = Hold(id, spec)
        hold.state, at, hold.expiry, *rest = loads(text)
        hold.at, hold.charged, hold.extended = float(at), read_tally(rest[:3]), sum(rest[3:], 0.0)
        return hold
    except MISSHAPEN:
        raise damaged("a hold's record cannot be read") from None


def entry_text(entry: Entry, tag: int) -> str:
    time, kind, paths, label, key, id, usd, tokens, calls, estimated, refund, shortfall = entry
    rest = "null,null" if refund is shortfall is None else f"{dumps(refund)},{dumps(shortfall)}"
    return (
        f'[{time},"{kind}",{payer_text(tuple(paths), label)},{_optional(key)},{_optional(id)},'
        f"{usd},{tokens},{calls},{estimated:d},{rest},{tag}]"
    )


def has_tag(entry: str, tag: int) -> bool:
    return entry.endswith(f",{tag}]")


def read_entry(text: str) -> Entry:
    try:
        time, kind, (paths, label), key, id, usd, tokens, calls, estimated, *rest = loads(text)
        figures = (int(usd), tokens, calls, estimated == 1)
        return Entry(float(time), kind, tuple(paths), label, key, id, *figures, *rest[:2])
    except MISSHAPEN:
        raise damaged("a history entry cannot be read") from None
