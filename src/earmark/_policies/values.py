"""Walks any Python value in linear time, however deep, shared or self-referring it is."""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from types import BuiltinFunctionType, FunctionType, MappingProxyType, ModuleType
from typing import Any, Final, NamedTuple, TypeVar

T = TypeVar("T")

_ATOMS: Final = frozenset({str, bytes, int, float, bool, type(None)})
_OPAQUE: Final = (type, FunctionType, BuiltinFunctionType, ModuleType)
_DICT_VIEWS: Final[tuple[type, ...]] = (type({}.keys()), type({}.values()), type({}.items()))
_SHORT: Final = 256
# An object can describe itself with new objects without end, so their number is bounded.
_MAX_OBJECTS: Final = 200_000


class Opaque(NamedTuple):
    """Stands for a value that has nothing to compare but its identity."""

    value: object


class BackEdge(NamedTuple):
    """Stands for a container that is inside itself: the `visit`th one that the walk entered."""

    visit: int


class Shape(NamedTuple):
    kind: str
    parts: Sequence[Any]
    group: int = 0  # if the order of the parts means nothing: how many belong together


class Endless(ValueError):
    """The value has more parts than can be walked."""


def fold(value: object, leaf: Callable[[Any], T], join: Callable[[Shape, list[T]], T]) -> T:
    """Reduce `value` from its leaves up. A part that is reached twice is walked once."""
    done: dict[int, T] = {}
    entered: dict[int, int] = {}
    alive: list[object] = []  # so that no id is used twice
    stack: list[tuple[int, Shape, Iterator[Any], list[T]]] = []
    parts: Iterator[Any] = iter((value,))
    results: list[T] = []
    objects = 0
    while True:
        for part in parts:
            kind = type(part)
            if kind is str or kind is bytes:
                short = len(part) < _SHORT
            else:
                short = part.bit_length() < _SHORT if kind is int else kind in _ATOMS
            if short or kind is Opaque:
                results.append(leaf(part))
            elif (key := id(part)) in done:
                results.append(done[key])
            elif key in entered:
                results.append(leaf(BackEdge(entered[key])))
            else:
                alive.append(part)
                if kind in _ATOMS:
                    results.append(done.setdefault(key, leaf(part)))
                    continue
                entered[key] = len(entered)
                if (shape := container(part)) is None:
                    shape, objects = _object(part), objects + 1
                    if objects > _MAX_OBJECTS:
                        raise Endless(f"an argument has more than {_MAX_OBJECTS:,} objects")
                stack.append((key, shape, parts, results))
                parts, results = iter(shape.parts), []
                break
        else:
            if not stack:
                return results[0]
            key, shape, parts, outer = stack.pop()
            outer.append(done.setdefault(key, join(shape, results)))
            results = outer


def container(value: Any) -> Shape | None:
    """The parts of a built-in container."""
    kind = type(value)
    if kind is list or kind is tuple:
        return Shape(kind.__name__, tuple(value))
    if kind is dict or kind is MappingProxyType:
        items = list(value.items())
        if named := {type(key) for key, _ in items} <= {str}:
            items.sort()  # keys are unique, so values are never compared
        return Shape("dict", list(chain.from_iterable(items)), 0 if named else 2)
    if kind is set or kind is frozenset:
        return Shape("set", tuple(value), 1)
    if kind is bytearray or kind is memoryview:
        return Shape("buffer", (bytes(value),))
    return Shape("view", tuple(value)) if kind in _DICT_VIEWS else None


def _object(value: Any) -> Shape:
    """What pickle would save of `value`, which is how Python says what an object's value is."""
    try:
        if not isinstance(value, _OPAQUE):
            saved: Any = (*value.__reduce_ex__(4), None, None, None)
            _, arguments, state, items, pairs = saved[:5]
            content = (state, items and list(items), pairs and dict(pairs))
            kind: Any = type(value)
            blank = all(part is None or part is kind for part in (*arguments, *content))
            if type(arguments) is tuple and not (blank and kind.__eq__ is object.__eq__):
                return Shape("object", (Opaque(kind), arguments, *content))
    except Exception:  # it cannot be pickled, but its attributes may still change
        attributes = getattr(value, "__dict__", None)
        return Shape("opaque", (Opaque(value), attributes if type(attributes) is dict else None))
    return Shape("opaque", (Opaque(value),))


def size_in_bytes(value: object) -> int:
    """The UTF-8 bytes of all the text, bytes and numbers in `value`."""
    return fold(value, _leaf_size, lambda _, sizes: sum(sizes))


def _leaf_size(leaf: object) -> int:
    if isinstance(leaf, str):
        return len(leaf) if leaf.isascii() else len(leaf.encode(errors="surrogatepass"))
    if isinstance(leaf, bytes):
        return len(leaf)
    if isinstance(leaf, int) and leaf.bit_length() > 64:
        return leaf.bit_length() * 3 // 10  # writing out a huge number takes quadratic time
    return len(repr(leaf)) if isinstance(leaf, int | float) else 0
