"""A guard's loop settings: what a signature is, which history it joins, what counts as progress."""

import time
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from functools import partial
from inspect import isfunction, ismethod
from typing import Any, Final

from .._policies.detector import LoopDetector, digest_round, saved_round
from .._policies.fingerprints import fingerprint
from .._policies.loops import PROGRESS, History, LoopRule, Round
from .._policies.tracker import BudgetTracker
from .._policies.values import Opaque
from .._rules.outcomes import is_transient
from .._runtime.callables import checked_function
from .._runtime.log import log_failure
from .arguments import Args, Arguments, Kwargs
from .checking import checked_keys

_KEYS: Final = ("max_history", "repeats", "max_cycle_len", "history", "progress")


class Watch:
    def __init__(
        self,
        loop: object,
        signature: Callable[..., Any] | None,
        name: str,
        fn: Callable[..., Any],
        arguments: Arguments,
    ) -> None:
        self._name, self._origin, self._arguments = name, _origin(fn), arguments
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
        self.shared = loop._history if isinstance(loop, LoopDetector) else None
        self.rule = loop._rule if isinstance(loop, LoopDetector) else LoopRule(**settings)
        # Outside a run: a history for each budget scope, the longest unused first.
        self._histories: OrderedDict[Hashable, History] = OrderedDict()
        self._last: tuple[object, History] = (self, History())

    def round(self, args: Args, kwargs: Kwargs) -> Round:
        if self._signature is not None:
            given = self._signature(*args, **kwargs)
            if self.shared is not None:
                return saved_round(given, self._name)
            return Round((self._tag, fingerprint((given,))), self._name)
        values = self._arguments.canonical(args, kwargs)
        if self.shared is not None:
            return digest_round(self._name, (self._origin, values), self._name)
        return Round((self._tag, fingerprint(values)), self._name)

    def history(self, tracker: BudgetTracker | None) -> History:
        """The guard's own history for a budget scope."""
        last = self._last
        if last[0] is tracker:
            return last[1]
        scope = tracker and (tracker._store.identity, tracker._path)
        clock = (tracker._store.clock if tracker else None) or time.monotonic
        history = self._histories.setdefault(scope, History(clock))
        self._last = tracker, history
        with suppress(KeyError, RuntimeError, StopIteration):  # another thread is doing the same
            self._histories.move_to_end(scope)
            while True:
                oldest, unused = next(iter(self._histories.items()))
                if unused is history or not (unused.idle() or unused.running):
                    break
                if unused.running:
                    self._histories.move_to_end(oldest)
                else:
                    del self._histories[oldest]
        return history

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
        for history in list(self._histories.values()):
            history.clear()
        if self.shared is not None:
            self.shared.clear()
        elif of_run is not None:
            of_run.clear(self._tag)


def _origin(fn: Any) -> object:
    """What tells `fn` from others of its name, in a history that a later process may read."""
    if isinstance(fn, partial):
        return _origin(fn.func), fn.args, fn.keywords
    return fn.__module__ if isfunction(fn) else Opaque(fn.__self__ if ismethod(fn) else fn)
