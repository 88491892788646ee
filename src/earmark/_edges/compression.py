"""Request bodies that the caller has compressed."""

import zlib
from collections.abc import Mapping
from typing import Final

from .._metering.apis import Body

_WINDOW_BITS: Final = {"gzip": zlib.MAX_WBITS | 16, "deflate": zlib.MAX_WBITS}


def _encoding(headers: Mapping[str, str]) -> str:
    return headers.get("content-encoding", "").strip().lower() or "identity"


def unpacked(body: Body, headers: Mapping[str, str]) -> Body:
    """The body as the provider will read it, or `None` if we cannot."""
    if (encoding := _encoding(headers)) == "identity":
        return body
    if encoding not in _WINDOW_BITS or not isinstance(body, bytes):
        return None
    try:
        return zlib.decompress(body, _WINDOW_BITS[encoding])
    except zlib.error:
        return None


def packed(body: bytes, headers: Mapping[str, str]) -> bytes:
    """A changed body, in the encoding that `headers` name."""
    bits = _WINDOW_BITS.get(_encoding(headers))
    return body if bits is None else zlib.compress(body, wbits=bits)
