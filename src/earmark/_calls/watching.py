"""A guard's loop settings: what a signature is, which history it joins, what counts as progress."""

import time
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from typing import Any, Final

from .._policies.detector import LoopDetector, digest_round, saved_round
from .._policies.fingerprints import fingerprint
from .._policies.loops import PROGRESS, History, Round, to_rule
from .._policies.tracker import BudgetTracker
from .._rules.outcomes import is_transient
from .._runtime.callables import checked_function
from .._runtime.log import log_failure
from .arguments import Args, Arguments, Kwargs
from .checking import checked_keys

_IDLE_SECONDS: Final = 60
_KEYS: Final = ("max_history", "repeats", "max_cycle_len", "history", "progress")


class Watch:
    def __init__(
        self,
        loop: object,
        signature: Callable[..., Any] | None,
        name: str,
        module: str,
        arguments: Arguments,
    ) -> None:
        self._name, self._module, self._arguments = name, module, arguments
        self._signature = checked_function(signature, "signature")
        self._tag = object()
        if not isinstance(loop, bool | Mapping | LoopDetector | None):
            raise TypeError(
                f"loop must be True, a dict or a LoopDetector, not {type(loop).__name__}"
            )
        settings = checked_keys(loop, _KEYS, "loop") if isinstance(loop, Mapping) else {}
        progress = settings.pop("progress", None)
        if not isinstance(progress, bool):
            checked_function(progress, 'loop["progress"]')
        self._progress = signature is None if progress is None else progress
        self.by_outcome = self._progress is not False
        self.compares_results = self._progress is True
        if "history" in settings:
            loop = LoopDetector(**settings)
        self._detector = loop if isinstance(loop, LoopDetector) else None
        self.rule = self._detector._rule if self._detector else to_rule(**settings)
        # Outside a run: a history for each budget scope, the longest unused first.
        self._histories: OrderedDict[Hashable, History] = OrderedDict()

    def round(self, args: Args, kwargs: Kwargs) -> Round:
        if self._signature is not None:
            given = self._signature(*args, **kwargs)
            if self._detector is not None:
                return saved_round(given, self._name)
            return Round((self._tag, fingerprint((given,))), self._name)
        values = self._arguments.canonical(args, kwargs)
        if self._detector is not None:
            return digest_round(self._name, (self._module, values), self._name)
        return Round((self._tag, fingerprint(values)), self._name)

    def history(self, tracker: BudgetTracker | None, of_run: History | None) -> History:
        if self._detector is not None:
            return self._detector._history
        if of_run is not None:
            return of_run
        scope = tracker and (tracker._store.identity, tracker._path)
        history = self._histories.get(scope)
        if history is None:
            clock = (tracker._store.clock if tracker else None) or time.monotonic
            history = self._histories.setdefault(scope, History(clock))
        now = history.clock()
        if now - history.used > _IDLE_SECONDS and not history.running and history.rounds:
            history.clear()
        history.used = now
        if len(self._histories) > 1:
            self._forget_idle(scope)
        return history

    def _forget_idle(self, in_use: Hashable) -> None:
        with suppress(KeyError, RuntimeError, StopIteration):  # another thread is doing the same
            self._histories.move_to_end(in_use)
            while True:
                scope, history = next(iter(self._histories.items()))
                if history.clock() - history.used <= _IDLE_SECONDS:
                    return
                if history.running:
                    history.used = history.clock()
                    self._histories.move_to_end(scope)
                else:
                    del self._histories[scope]

    def outcome(self, result: object) -> object:
        if self._progress is False:
            return None
        if self._progress is not True:
            try:
                result = self._progress(result)
            except Exception as error:
                log_failure('loop["progress"]', error)
                return PROGRESS
            if result is True:
                return PROGRESS
        return fingerprint((result,))

    def failure(self, error: BaseException) -> object:
        if self._progress is False:
            return None
        return PROGRESS if is_transient(error) else fingerprint((type(error), error.args))

    def reset(self, of_run: History | None) -> None:
        self._histories.clear()
        if self._detector is not None:
            self._detector.reset()
        elif of_run is not None:
            of_run.clear(self._tag)
