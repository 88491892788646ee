"""Fingerprints: equal for equal values, and never for different ones."""

import sys
import weakref
from collections.abc import Hashable
from itertools import count
from typing import Any, Final

from .values import BackEdge, Opaque, Shape, container, fold

_SHORT: Final = 200
_FEW_PARTS: Final = 64
_serials: dict[int, tuple[object, int]] = {}
_next_serial = count(1)


class Digest(bytes):
    """A hash of a value. It keeps alive whatever it knows only by `id()`."""

    pins: list[object]


def fingerprint(values: tuple[Any, ...]) -> Hashable:
    """For this process only. A few plain parts are listed, which costs far less than a digest."""
    for value in values:
        kind = type(value)
        if not ((kind is str and len(value) < _SHORT) or kind is int or value is None):
            try:
                return _listed(values) or digest(values)
            except (ValueError, RuntimeError):  # a container that cannot be read
                return digest(values)
    return values


def _listed(values: tuple[Any, ...]) -> tuple[object, ...] | None:
    """The parts, breadth first, with a container's kind and length in its place."""
    parts = list(values)
    for place, part in enumerate(parts):
        kind = type(part)
        if kind is str:
            if len(part) >= _SHORT:
                from hashlib import sha256

                parts[place] = sha256(part.encode(errors="surrogatepass")).digest()
        elif kind is float or kind is bool:
            parts[place] = (repr(part),)
        elif kind is not int and part is not None:
            shape = container(part)
            if shape is None or shape.group or len(parts) + len(shape.parts) > _FEW_PARTS:
                return None
            parts[place] = shape.kind, len(shape.parts)
            parts += shape.parts
    return tuple(parts)


def digest(value: object) -> Digest:
    from hashlib import blake2b

    pins: list[object] = []

    def leaf(value: Any) -> bytes:
        kind = type(value)
        if kind is str:
            data = value.encode(errors="surrogatepass")
        elif kind is bytes:
            data = value
        elif kind is int:
            data = b"%x" % value
        elif kind is Opaque:
            data = _identity(value.value, pins).encode(errors="surrogatepass")
        else:
            data = repr(value.visit if kind is BackEdge else value).encode()
        size = len(data)
        return b"%b%d:%b" % (_TAGS[kind], size, data if size < _SHORT else blake2b(data).digest())

    def join(shape: Shape, parts: list[bytes]) -> bytes:
        if size := shape.group:
            parts = sorted(b"".join(parts[at : at + size]) for at in range(0, len(parts), size))
        return b"(" + blake2b(b"".join(parts), digest_size=16, person=shape.kind.encode()).digest()

    try:
        made = Digest(fold((value,), leaf, join)[1:])
    except Exception:  # a value that cannot be read is like no other
        made = Digest(blake2b(b"%d" % next(_next_serial), digest_size=16).digest())
    made.pins = pins
    return made


_TAGS: Final = {
    kind: b"%c" % tag
    for kind, tag in zip(
        (str, bytes, int, float, bool, type(None), Opaque, BackEdge), b"sbiftnoe", strict=True
    )
}


def _identity(value: object, pins: list[object]) -> str:
    """A name that no other object has, even after this one is collected."""
    module, name = getattr(value, "__module__", None), getattr(value, "__qualname__", None)
    if getattr(sys.modules.get(str(module)), str(name), None) is value:
        return f"{module}.{name}"  # the same in a later process
    if hasattr(type(value), "__next__"):  # a generator or a file moves on, and does not say where
        return f"#{next(_next_serial)}"
    key = id(value)
    if key not in _serials:
        try:
            watcher = weakref.ref(value, lambda _, forget=_serials.pop: forget(key, None))  # type: ignore[misc]
        except TypeError:
            pins.append(value)
            return f"@{key}"
        _serials.setdefault(key, (watcher, next(_next_serial)))
    return f"#{_serials[key][1]}"
