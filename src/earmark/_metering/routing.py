"""What a request is, by its path and the shape of its body, and so which exchange it gets."""

import re
from collections.abc import Sequence
from typing import Final

from .._calls.run import Run
from .._rules.amounts import to_tally
from .._rules.errors import UnknownPriceError
from .apis import Body, Endpoint, find
from .apis.unpriced import COMMON_PATH
from .exchange import Exchange, Outgoing, Unheld
from .late.batches import BatchList, BatchLookup, Results, Submission, Upload
from .late.jobs import may_know
from .late.lookups import Lookup, ResponseLookup
from .meter import Meter, settings_of
from .model_exchange import ModelExchange
from .recent import Recent

# The free requests that bear on a late bill. A group's name is its kind, and its text the id.
_LATE: Final = {
    "GET": re.compile(
        r"/(?:responses/(?P<response>[^/]+)|(?<!/messages/)batches/(?P<batch>[^/]+)"
        r"|files/(?P<file>[^/]+)/content|messages/batches/(?P<results>[^/]+)/results"
        r"|(?<!/messages/)(?P<list>batches))/?$"
    ),
    "POST": re.compile(
        r"/(?:responses/(?P<response>[^/]+)/cancel|(?<!/messages/)batches/(?P<batch>[^/]+)/cancel"
        r"|(?P<upload>files)|(?P<submission>batches))/?$"
    ),
}
_LOOKUPS: Final[dict[str | None, type[Lookup]]] = {
    "response": ResponseLookup,
    "batch": BatchLookup,
    "file": Results,
    "results": Results,
}
_model_hosts: Recent[bool] = Recent(256)  # those that this process has sent a model request


def concerns(meters: Sequence[Meter], method: str, url: str) -> bool:
    """Judged by the path alone. If not, the request is to be passed on unread."""
    endpoint = find(method, url)
    kind = endpoint and endpoint.kind
    if kind != "free" and (kind == "priced" or _strict(meters)):
        return True
    if kind in ("uncounted", "refused") and not _is_foreign(Outgoing(meters, None, url)):
        return True
    path = url.partition("?")[0]
    return bool(_late(method, path)) or settings_of(meters).flat_price(method, path) is not None


def exchange_for(
    meters: Sequence[Meter],
    run: Run | None,
    method: str,
    url: str,
    body: Body,
    content_type: str,
    *,
    editable: bool = True,
) -> Exchange | None:
    """The exchange for one attempt that passes `meters`, outermost first, inside `run`.

    `None` if it is none of their business. A body that is not `editable` is sent as it came.
    Raises `UnknownPriceError`, which halts a halting run.
    """
    outgoing = Outgoing(meters, run, url)
    try:
        return _route(outgoing, method, body, content_type, editable)
    except UnknownPriceError as error:
        if all(meter.lenient for meter in meters):
            return Unheld(outgoing, f"a request was sent and not counted: {error}")
        if outgoing.runs:
            outgoing.runs[0]._fail(error)
        raise


def _route(
    outgoing: Outgoing, method: str, body: Body, content_type: str, editable: bool
) -> Exchange | None:
    endpoint, late = find(method, outgoing.url), _late(method, outgoing.path)
    kind = late and late.lastgroup
    if late and kind in _LOOKUPS:
        id = late[str(kind)]
        return _LOOKUPS[kind](outgoing, id) if may_know(outgoing, id) else None
    if kind == "list":
        return BatchList(outgoing) if may_know(outgoing, None) else None
    if (price := outgoing.settings.flat_price(method, outgoing.path)) is not None:
        return Exchange(outgoing.claim(to_tally(price, "unpriced"), outgoing.path, {}))
    if endpoint is not None and endpoint.kind == "free":
        is_form = kind == "upload" and content_type.startswith("multipart/")
        return Upload(outgoing, body) if is_form and body is not None else None
    if kind == "submission":
        if submission := Submission.of(outgoing, body):
            return submission
    elif endpoint is not None:
        request = endpoint.parse(body, content_type)
        if request is None and _strict(outgoing.meters):
            request = endpoint.assume(body)
        if request is not None:
            _model_hosts.put(outgoing.server, True)
            return ModelExchange(outgoing, request, editable)
    return _unpriced(outgoing, method, endpoint, unread=body is None)


def _unpriced(
    outgoing: Outgoing, method: str, endpoint: Endpoint | None, unread: bool
) -> Exchange | None:
    kind, path = endpoint and endpoint.kind, outgoing.path
    why = f" ({endpoint.reason})" if endpoint and endpoint.reason else ""
    problem = f"{method} {path!r} may cost money and cannot be priced{why}"
    cure = f"pass unpriced={{{path!r}: dollars for each request}}"
    # On any other host, a path that a provider bills for may belong to something else.
    if kind != "uncounted" and (
        _strict(outgoing.meters) or (kind == "refused" and outgoing.provider)
    ):
        raise UnknownPriceError(f"{problem}, so it was not sent; to allow it, {cure}")
    if kind is not None and (unread or kind != "priced") and not _is_foreign(outgoing):
        return Unheld(outgoing, f"{problem}, so it is not counted; to count it, {cure}")
    return None


def _is_foreign(outgoing: Outgoing) -> bool:
    """Whether any service might have this path, and nothing says that the host serves models."""
    familiar = outgoing.provider or _model_hosts.get(outgoing.server)
    return not familiar and COMMON_PATH.search(outgoing.path) is not None


def _strict(meters: Sequence[Meter]) -> bool:
    """Whether the request is known to come from a model's client."""
    return not all(meter.ambient for meter in meters)


def _late(method: str, path: str) -> re.Match[str] | None:
    pattern = _LATE.get(method)
    return pattern.search(path) if pattern else None
