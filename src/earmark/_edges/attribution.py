"""Which meters a request passes, judged by where it is sent from."""

import threading
from collections.abc import Sequence
from typing import Final, Protocol, cast
from weakref import WeakSet

from .._calls.run import Run, active_run
from .._metering.meter import Meter
from .._metering.routing import concerns
from .._runtime.log import warn_aloud

_OUTLIVED: Final = (
    "a model request came from a thread or task that has outlived its metered run, so it pays only "
    "runs that are still open and instrument(); wait for such work inside the run's block"
)
_NOTHING_MET: Final = (
    "a metered run ended, and this process has met no model request. If one was made, it came from "
    "a subprocess, a thread that was started before the run, a websocket, gRPC or a client that is "
    "not written in Python, or its path is not a known API's; a cached reply costs nothing"
)

instruments: list[Meter] = []  # those that are open, oldest first
_outlived: WeakSet[Run] = WeakSet()
_first_end = threading.Lock()  # never released: taken by the first request or the first warning


class _Metered(Protocol):
    """A run that has a `_meter`."""

    def _meter_here(self) -> Meter | None: ...


def may_be_metered() -> bool:
    """False if nothing here can be metered. Every request of the process asks this."""
    return active_run.get() is not None or bool(instruments)


def is_metered(run: Run) -> bool:
    return bool(instruments) or any(each._meter is not None for each in run._runs)


def meters_for(method: str, url: str, own: Sequence[Meter] = ()) -> list[Meter]:
    """Outermost first, and ending with a guarded client's `own`. Empty for other traffic."""
    meters, run = instruments.copy(), active_run.get()
    for each in reversed(run._runs) if run else ():
        if each._meter is None or (meter := cast(_Metered, each)._meter_here()) is None:
            continue
        if not each._closed:
            meters.append(meter)
        elif each not in _outlived and concerns([meter], method, url):
            _outlived.add(each)
            warn_aloud(_OUTLIVED)
    meters += own
    return meters if meters and concerns(meters, method, url) else []


def met_request() -> None:
    _first_end.acquire(blocking=False)


def warn_if_nothing_was_met() -> None:
    if _first_end.acquire(blocking=False):
        warn_aloud(_NOTHING_MET)
