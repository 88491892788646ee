"""The `loop=` option, checked: the rule, whose history it judges, and what counts as progress."""

from collections.abc import Hashable, Mapping
from typing import Final, TypeAlias

from .._rules.amounts import to_seconds
from .._rules.names import MAX_NAME
from .._rules.outcomes import is_transient
from .._runtime.callables import checked_function, checked_keys
from .._runtime.log import log_failure
from .detector import LoopDetector, digest_step
from .fingerprints import fingerprint
from .loops import PROGRESS, History, Step, checked_rule

Loop: TypeAlias = bool | Mapping[str, object] | LoopDetector | None

_KEYS: Final = ("max_history", "repeats", "max_cycle_len", "history", "progress", "forget_after")
_TOOL_ORIGIN: Final = "earmark.integrations._session"  # saved histories have digests of this text


def checked_loop(loop: object, *, progress: bool = True) -> "LoopSettings | None":
    """`None` if loops are not watched. `progress` is the default for that setting."""
    if not isinstance(loop, bool | Mapping | LoopDetector | None):
        raise TypeError(f"loop must be True, a dict or a LoopDetector, not {type(loop).__name__}")
    return None if loop is None or loop is False else LoopSettings(loop, progress)


class LoopSettings:
    def __init__(self, loop: Loop, default_progress: bool) -> None:
        given = checked_keys(loop, _KEYS, "loop") if isinstance(loop, Mapping) else {}
        progress = given.pop("progress", None)
        if not isinstance(progress, bool):
            checked_function(progress, 'loop["progress"]')
        self.progress = default_progress if progress is None else progress
        if "history" in given and given.get("forget_after") is not None:
            raise ValueError(
                'loop["history"] is never forgotten, so it cannot go with forget_after'
            )
        idle = given.pop("forget_after", 60)
        self.forget_after = None if idle is None else to_seconds(idle, 'loop["forget_after"]')
        if "history" in given:
            loop = LoopDetector(**given)
        self.shared = loop._history if isinstance(loop, LoopDetector) else None
        rule = loop._rule if isinstance(loop, LoopDetector) else checked_rule(**given)
        self.rule = rule._replace(by_outcome=self.progress is not False)

    def history(self) -> History:
        """For one conversation: the detector's, if one was given, or else a new one."""
        return self.shared or History()

    def step(self, tool: str, arguments: object) -> Step:
        name = tool[:MAX_NAME] or "tool"
        return digest_step(name, (_TOOL_ORIGIN, (arguments,)), name)

    def outcome(self, result: object) -> Hashable:
        if self.progress is not True:
            if self.progress is False:
                return None
            try:
                result = self.progress(result)
            except Exception as error:
                log_failure('loop["progress"]', error)
                return PROGRESS
            if result is True:
                return PROGRESS
        return fingerprint((result,))

    def failure(self, error: BaseException) -> Hashable:
        if self.progress is False:
            return None
        return PROGRESS if is_transient(error) else fingerprint((type(error), error.args))
