"""`LoopDetector`: a loop history that users hold, share and save."""

from collections.abc import Iterable
from copy import deepcopy
from typing import Any, Final

from .fingerprints import digest
from .loops import History, Step, checked_rule

_MAX_PARTS: Final = 100_000
_MAX_DEPTH: Final = 64


class LoopDetector:
    """Refuses the signature that would complete `repeats` turns of a cycle. Thread-safe.

    `history` seeds it with what an earlier detector's `history` gave.
    """

    def __init__(
        self,
        max_history: int = 32,
        repeats: int = 3,
        max_cycle_len: int = 8,
        history: Iterable[Any] = (),
    ) -> None:
        self._rule = checked_rule(max_history, repeats, max_cycle_len)
        if isinstance(history, str | bytes | dict) or not isinstance(history, Iterable):
            raise TypeError(f"history must be a list of signatures, not {type(history).__name__}")
        self._history = History()
        for signature in list(history)[-self._rule.window :]:
            self._history.add([saved_step(signature, None)], self._rule)

    def check(self, signature: Any) -> None:
        """Record `signature`, or raise `LoopDetectedError` and record nothing."""
        self._history.check(saved_step(signature, None), self._rule)

    @property
    def history(self) -> list[Any]:
        """The signatures in the window, oldest first. One that JSON cannot hold is a digest."""
        return [deepcopy(step.given) for step in self._history.steps[-self._rule.window :]]

    def reset(self) -> None:
        self._history.clear()


def saved_step(signature: Any, name: str | None) -> Step:
    """A step whose key is the same after `signature` has been through JSON."""
    if type(signature) is str:
        return Step(signature, name, signature)
    if _fits_json(signature):
        import json

        return Step((json.dumps(signature, sort_keys=True),), name, deepcopy(signature))
    return digest_step("signature", signature, name)


class _Pinned(str):
    """Text that keeps alive what its digest knows only by `id()`."""

    pins: list[object]


def digest_step(prefix: str, value: object, name: str | None) -> Step:
    made = digest(value)
    text = f"{prefix}:{made.hex()}"
    key = _Pinned(text)
    key.pins = made.pins
    return Step(key, name, text)


def _fits_json(signature: object) -> bool:
    waiting: list[tuple[Any, int]] = [(signature, 0)]
    for value, depth in waiting:
        kind = type(value)
        if kind in (list, tuple) or (kind is dict and all(type(key) is str for key in value)):
            waiting += [(part, depth + 1) for part in (value.values() if kind is dict else value)]
            if depth > _MAX_DEPTH or len(waiting) > _MAX_PARTS:
                return False
        elif kind is float or kind is int:
            if not abs(value) < 1e300:  # also true of NaN
                return False
        elif not (value is None or kind in (str, bool)):
            return False
    return True
