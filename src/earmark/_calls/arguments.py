"""A call's arguments, in a form that does not depend on how they were passed."""

from collections.abc import Callable
from inspect import Parameter
from typing import Any, Final, TypeAlias

from .._policies.values import Opaque
from .._runtime.callables import parameters

Args: TypeAlias = tuple[Any, ...]
Kwargs: TypeAlias = dict[str, Any]

POSITIONAL: Final = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)


class Arguments:
    def __init__(self, fn: Callable[..., Any]) -> None:
        known = parameters(fn)
        self._positional = [p for p in known or () if p.kind in POSITIONAL]
        keyword_only = [p for p in known or () if p.kind is Parameter.KEYWORD_ONLY]
        self._defaults = {p.name: p.default for p in keyword_only}
        # How many leading arguments are the receiver, and not the call's input.
        self._skip = int(bool(self._positional) and self._positional[0].name in ("self", "cls"))
        self._plain = -1 if self._defaults or self._skip else len(self._positional)
        self.takes_any = known is None or len(known) > self._skip

    def _bind(self, args: Args, kwargs: Kwargs) -> tuple[list[Any], Kwargs]:
        named, values = {**self._defaults, **kwargs}, list(args)
        for p in self._positional[len(args) :]:
            by_name = p.kind is not Parameter.POSITIONAL_ONLY
            values.append(named.pop(p.name, p.default) if by_name else p.default)
        return values, named

    def canonical(self, args: Args, kwargs: Kwargs) -> Args:
        """The arguments with their defaults. `self` stands for its identity, not its state."""
        if not kwargs and len(args) == self._plain:
            return args
        values, named = self._bind(args, kwargs)
        if self._skip:
            values[0] = Opaque(values[0])
        if named or len(values) > len(self._positional):
            # The count tells where extra positional arguments end and named ones begin.
            values += [part for name in sorted(named) for part in (name, named[name])]
            values.append(len(named))
        return tuple(values)

    def first(self, args: Args, kwargs: Kwargs) -> Any:
        if len(args) > self._skip:
            return args[self._skip]
        values, named = self._bind(args, kwargs)
        return next(iter([*values[self._skip :], *named.values()]), None)

    def given(self, args: Args, kwargs: Kwargs) -> Args:
        """What the caller passed, without `self`."""
        return (*args[self._skip :], *kwargs.values())
