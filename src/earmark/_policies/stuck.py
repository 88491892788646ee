"""The soft signal: signs, over the last few calls, that a run is getting nowhere.

Each call scores points for each sign that it shows. No one sign means much, since healthy runs
also meet errors and run a command twice, so only a high total gives a warning.
"""

import re
from collections import Counter, deque
from typing import Final, NamedTuple

from .._rules.outcomes import is_transient
from .values import Endless, Shape, fold

_CALLS: Final = 10
_THRESHOLD: Final = 18
_SIGNS: Final = {
    "repeated an earlier call and got the same result": 4,
    "failed": 3,
    "failed in the same way as an earlier one": 2,
    "came back empty": 3,
}
_REPEATED, _FAILED, _FAILED_ALIKE, _EMPTY = _SIGNS

# A call that shares this much of its wording with another is that call, reworded.
_ALIKE: Final = 0.7
_KEPT: Final = 1000  # characters, from each end of a long text

# Only a result's first line is searched: further down, these words are as likely to be content.
_FAILURE: Final = (
    r"(?i)(?:error|exception|n't exist)\b|\b(?:traceback|failed|failure|invalid|denied|unknown"
    r"|cannot|can't|could not|couldn't|unable to|timed out|unexpected|unrecognized|missing"
    r"|not found|not exist|no such|no (?:more )?results?)"
)
# Ids and times: four or more characters with a digit among them. A short count may be progress.
_TOKEN: Final = r"\w+(?:[-:.]\w+)*"


class _Call(NamedTuple):
    name: str
    words: frozenset[str]
    result: int
    signs: list[str]


class Stuck(NamedTuple):
    message: str  # fit to show the model
    repeats: int  # how many of the last calls got the commonest result


class Signs:
    def __init__(self) -> None:
        self._steps: deque[_Call] = deque(maxlen=_CALLS)

    def see(self, name: str, arguments: object, outcome: object, raised: bool) -> Stuck | None:
        """Take in a finished call, and say whether the run now looks stuck."""
        if raised and isinstance(outcome, BaseException):
            if is_transient(outcome):
                return None
            outcome = (type(outcome).__name__, outcome.args)
        text = _text(outcome)
        result = hash(re.sub(_TOKEN, _masked, text))
        step = _Call(name, frozenset(_text(arguments).split()), result, [])
        same = [other for other in tuple(self._steps)[1 - _CALLS :] if other.result == result]
        if repeated := any(_alike(step, other) for other in same):
            step.signs.append(_REPEATED)
        if raised or re.search(_FAILURE, text.lstrip()[:200].partition("\n")[0]):
            step.signs.extend([_FAILED, _FAILED_ALIKE] if same and not repeated else [_FAILED])
        elif not repeated and outcome is not None and not re.search(r"\w", text):
            step.signs.append(_EMPTY)
        self._steps.append(step)
        steps = tuple(self._steps)
        counts = Counter(sign for step in steps for sign in step.signs)
        if sum(_SIGNS[sign] * count for sign, count in counts.items()) < _THRESHOLD:
            return None
        self._steps.clear()  # the next warning needs evidence of its own
        seen = ", ".join(f"{counts[sign]} {sign}" for sign in _SIGNS if counts[sign])
        message = (
            f"You seem to be stuck. Of your last {len(steps)} calls, {seen}. "
            "Try a different approach, or finish with what you have."
        )
        return Stuck(message, max(Counter(step.result for step in steps).values()))


def _alike(one: _Call, other: _Call) -> bool:
    shared = len(one.words & other.words)
    return one.name == other.name and shared >= _ALIKE * len(one.words | other.words)


def _masked(token: re.Match[str]) -> str:
    return "#" if len(token[0]) > 3 and any(map(str.isdigit, token[0])) else token[0]


def _text(value: object) -> str:
    try:
        return fold(value, _leaf_text, _joined)
    except Endless:
        return str(id(value))


def _leaf_text(leaf: object) -> str:
    if isinstance(leaf, str):
        return _shortened(leaf)
    if isinstance(leaf, bytes):
        return (leaf[:_KEPT] + leaf[_KEPT:][-_KEPT:]).decode(errors="replace")
    if isinstance(leaf, int) and leaf.bit_length() > 64:
        return str(hash(leaf))
    return str(leaf) if isinstance(leaf, int | float) else ""


def _joined(shape: Shape, parts: list[str]) -> str:
    if shape.kind == "dict":  # `"error": None` is no error, and `"rows": []` is an empty result
        pairs = zip(parts[::2], parts[1::2], strict=True)
        parts = [f"{key}={value}" for key, value in pairs if value not in ("", "False")]
    elif shape.kind == "opaque":
        return "object"
    return _shortened(" ".join(filter(None, parts)))


def _shortened(text: str) -> str:
    return text if len(text) <= 2 * _KEPT else text[:_KEPT] + text[-_KEPT:]
