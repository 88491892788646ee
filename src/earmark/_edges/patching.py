"""Wrapping another library's methods, whenever it is imported and whoever else wraps them."""

import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import wraps
from importlib import import_module
from importlib.machinery import ModuleSpec
from inspect import getattr_static
from types import FunctionType, ModuleType
from typing import Any, Final, TypeAlias
from weakref import WeakSet

from .._runtime.extras import is_older
from .._runtime.forks import watch_forks
from .._runtime.log import logger

Method: TypeAlias = Callable[..., Any]
Patcher: TypeAlias = Callable[[Any], Iterable["Patch"]]  # is given the module

_wrappers: WeakSet[Method] = WeakSet()


class Unusable(Exception):
    """A library cannot be patched. The message says why, and what to do."""


class Patch:
    """Puts `wrapper(method)` in place of a method.

    It is never undone, because that would also remove whatever has wrapped it since. So a wrapper
    must pass calls through when nothing is metered, and do no harm when it is met twice.
    """

    def __init__(self, owner: type, name: str, wrapper: Callable[[Method], Method]) -> None:
        getattr_static(owner, name)
        self._owner, self._name, self._wrapper = owner, name, wrapper
        self._left: object = self  # what was in place when this last looked

    def apply(self) -> None:
        """Wrap what is there, unless it is ours. A mock that ends may take us with it."""
        if vars(self._owner).get(self._name) is self._left:
            return
        holder: Any = self._owner
        name, method = self._name, getattr_static(holder, self._name)
        # OpenTelemetry can take its wrapt proxies off again only while they are outermost.
        while any(kind.__name__.endswith("ObjectProxy") for kind in type(method).__mro__):
            holder, name, method = method, "__wrapped__", method.__wrapped__
        if type(method) is not FunctionType or method not in _wrappers:
            wrapper = wraps(method)(self._wrapper(_as_function(method)))
            _wrappers.add(wrapper)
            setattr(holder, name, wrapper)
        self._left = vars(self._owner).get(self._name)


def _as_function(method: Any) -> Method:
    if type(method) is FunctionType:
        return method

    def call(instance: object, /, *args: object, **kwargs: object) -> object:
        binds = hasattr(type(method), "__get__")  # a mock does not, and expects no `self`
        return (method.__get__(instance, type(instance)) if binds else method)(*args, **kwargs)

    return call


def need_version(module: ModuleType, version: str) -> None:
    if is_older(getattr(module, "__version__", version), version):
        name = module.__name__
        raise Unusable(f"{name} {module.__version__} is too old; install {name}>={version}")


class _Modules:
    """Patches modules that are loaded. As a finder on `sys.meta_path`, it meets the others."""

    def __init__(self) -> None:
        self._patchers: dict[str, Patcher] = {}
        self._patches: dict[str, tuple[ModuleType, list[Patch]]] = {}
        self.forked()
        watch_forks(self)

    def forked(self) -> None:
        self._lock = threading.RLock()
        self._finding: set[tuple[int, str]] = set()

    def patch(self, patchers: Mapping[str, Patcher]) -> None:
        """Cheap to repeat, which restores any patch that has been lost."""
        self._patchers.update(patchers)
        with self._lock:
            if self not in sys.meta_path:
                sys.meta_path.insert(0, self)
        for name in patchers:
            if (module := sys.modules.get(name)) is None:
                continue
            known, patches = self._patches.get(name, (None, []))
            if known is not module:
                self.loaded(name, import_module(name))  # waits, if another thread is importing it
            with self._lock:
                for patch in patches:
                    patch.apply()

    def loaded(self, name: str, module: ModuleType) -> None:
        problem, patches = None, []
        try:
            patches = list(self._patchers[name](module))
        except Unusable as error:
            problem = str(error)
        except (AttributeError, ImportError) as error:
            problem = f"it has changed ({error}); upgrade earmark, or use `earmark run`"
        with self._lock:
            for patch in patches:
                patch.apply()
            self._patches[name] = module, patches
        if problem is not None:
            message = f"earmark CANNOT METER what is sent through {name}: {problem}"
            logger.error("%s", message)
            warnings.warn(message, RuntimeWarning, stacklevel=2)

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None, /
    ) -> ModuleSpec | None:
        # Other finders of this kind ask every finder in turn, this one included.
        if name not in self._patchers or (key := (threading.get_ident(), name)) in self._finding:
            return None
        self._finding.add(key)
        try:
            finders = [each for each in sys.meta_path if hasattr(each, "find_spec")]
            spec = next(filter(None, (f.find_spec(name, path, target) for f in finders)), None)
        finally:
            self._finding.discard(key)
        if spec is not None and hasattr(spec.loader, "exec_module"):
            spec.loader = _Loader(name, spec.loader)  # type: ignore[assignment]
        return spec


class _Loader:
    """Stands in for a module's loader until the module is run."""

    def __init__(self, name: str, loader: Any) -> None:
        self._name, self._loader = name, loader

    def __getattr__(self, name: str) -> object:
        return getattr(object.__getattribute__(self, "_loader"), name)

    def exec_module(self, module: Any) -> None:
        if module.__spec__.loader is self:
            module.__spec__.loader = module.__loader__ = self._loader
        self._loader.exec_module(module)
        modules.loaded(self._name, sys.modules.get(self._name, module))


modules: Final = _Modules()
