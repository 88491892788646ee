"""Carries a metered run into the threads and pools that it hands work to.

Only earmark's own context variables are carried, so no other library's behaviour changes.
"""

from collections.abc import Iterator
from contextlib import suppress
from contextvars import ContextVar
from functools import partial
from types import MethodType
from typing import Any, Final, TypeAlias

from .._calls.claims import enclosing_claim
from .._calls.run import active_run
from .._runtime.contexts import restore, setting
from .attempt import in_flight
from .attribution import is_metered
from .patching import Method, Patch, Patcher

_Place: TypeAlias = list[tuple[ContextVar[Any], object]]

_CARRIED: Final = (active_run, enclosing_claim, in_flight)
_POOL_METHODS: Final = (
    *("apply_async", "map", "map_async", "starmap", "starmap_async", "imap", "imap_unordered"),
)


def _here() -> _Place | None:
    """What to carry, if anything."""
    run = active_run.get()
    if (run is None or not is_metered(run)) and in_flight.get() is None:
        return None
    return [(variable, variable.get()) for variable in _CARRIED]


def _call_at(place: _Place, fn: Method, /, *args: object, **kwargs: object) -> object:
    tokens = [variable.set(value) for variable, value in place]
    try:
        return fn(*args, **kwargs)
    finally:
        for token in tokens:
            restore(token)


def _starting(start: Method) -> Method:
    def wrapper(thread: Any, *args: object, **kwargs: object) -> object:
        if (place := _here()) is not None and thread.ident is None:
            work = thread.run

            def run(thread: Any) -> object:
                with suppress(AttributeError):
                    del thread.run  # or the thread and its run would wait for a collection
                return _call_at(place, work)

            thread.run = MethodType(run, thread)  # Sentry's wrapper expects a method
        return start(thread, *args, **kwargs)

    return wrapper


def _outside_runs(method: Method) -> Method:
    """For a method that starts a pool's threads, which will go on to do other runs' work."""

    def wrapper(*args: object, **kwargs: object) -> object:
        with setting(active_run, None), setting(in_flight, None):
            return method(*args, **kwargs)

    return wrapper


def _submitting(submit: Method, keywords: tuple[str, ...] = ()) -> Method:
    """The work is the first argument, and any of `keywords`."""
    outside = _outside_runs(submit)

    def wrapper(pool: object, /, *args: Any, **kwargs: Any) -> object:
        place = _here()
        # A pool of interpreters is a kind of thread pool, but it pickles its work.
        if place is None or type(pool).__name__ == "InterpreterPoolExecutor":
            return submit(pool, *args, **kwargs)
        if args:
            args = (partial(_call_at, place, args[0]), *args[1:])
        for name in filter(kwargs.get, keywords):
            kwargs[name] = partial(_call_at, place, kwargs[name])
        return outside(pool, *args, **kwargs)

    return wrapper


def _calling_back(add_done_callback: Method) -> Method:
    """A callback runs on the pool's thread, after the work has left the run."""

    def wrapper(future: object, fn: Method) -> object:
        place = _here()
        return add_done_callback(future, fn if place is None else partial(_call_at, place, fn))

    return wrapper


def _threads(threading: Any) -> Iterator[Patch]:
    yield Patch(threading.Thread, "start", _starting)


def _executors(thread: Any) -> Iterator[Patch]:
    yield Patch(thread.ThreadPoolExecutor, "submit", _submitting)


def _futures(futures: Any) -> Iterator[Patch]:
    yield Patch(futures.Future, "add_done_callback", _calling_back)


def _pools(pool: Any) -> Iterator[Patch]:
    yield Patch(pool.ThreadPool, "__init__", _outside_runs)
    submitting = partial(_submitting, keywords=("func", "callback", "error_callback"))
    yield from (Patch(pool.ThreadPool, name, submitting) for name in _POOL_METHODS)


PATCHERS: Final[dict[str, Patcher]] = {
    "threading": _threads,
    "concurrent.futures": _futures,
    "concurrent.futures.thread": _executors,
    "multiprocessing.pool": _pools,
}
