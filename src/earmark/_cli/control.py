"""The commands that change a scope. Each says how things then stand, and needs no rich."""

from argparse import Namespace
from contextlib import suppress

from .._overview import Line, lines, visible
from .._rules.errors import StoreUnavailableError
from .._rules.limits import NO_CAP
from .._rules.scopes import Reading
from .._rules.tally import unpack
from .._rules.wording import dollars, figure, span_words
from .finding import Target, target


def grant(args: Namespace) -> None:
    found = target(args.store, args.scope, new=args.new)
    found.store.control(found.paying, "grant", args.nanos)
    print(f"Granted {dollars(args.nanos)} to {visible(found.path)}.")
    _say_room(found)


def revoke(args: Namespace) -> None:
    found = target(args.store, args.scope)
    granted = max(line.granted for line in lines(found.store.read(found.paying)[-1]))
    # A grant may also stand under a limit that only another process declares.
    found.store.control(found.paying, "revoke")
    name = visible(found.path)
    if granted:
        print(f"Took back {dollars(granted)} from {name}.")
    else:
        print(f"{name} has no grants under its stored limits.")
    _say_room(found)


def cap(args: Namespace) -> None:
    found = target(args.store, args.scope, new=None if args.clear else args.new)
    name = visible(found.path)
    if not args.clear:
        found.store.control(found.paying, "override", args.nanos)
        print(f"Capped {name} at {dollars(args.nanos)} for every process, until --clear.")
    elif found.store.read(found.paying)[-1].override is None:
        print(f"{name} has no cap to clear: it follows what is declared.")
    else:
        found.store.control(found.paying, "override", NO_CAP)
        print(f"Cleared the cap that was set on {name}.")
    _say_room(found)


def freeze(args: Namespace) -> None:
    found = target(args.store, args.scope, new=args.new)
    found.store.control(found.paying, "freeze")
    print(f"Froze {visible(found.path)}. New calls in it and below it are refused.")
    for reading in _readings(found)[-1:]:
        held, _, count = unpack(reading.held)
        if count:
            print(f"Calls that are running hold {dollars(held)}, and can still settle.")


def unfreeze(args: Namespace) -> None:
    found = target(args.store, args.scope)
    if found.store.read(found.paying)[-1].frozen:
        found.store.control(found.paying, "unfreeze")
        print(f"Unfroze {visible(found.path)}.")
    else:
        print(f"{visible(found.path)} has no freeze of its own.")
    _say_frozen(_readings(found))


def _say_room(found: Target) -> None:
    """The room under the scope's dollar caps, and whatever else may go on refusing calls."""
    readings = _readings(found)
    caps = [(r.path, line) for r in readings for line in lines(r) if line.cap is not None]
    own = [line for path, line in caps if path == found.path and not line.unit]
    for line in own:
        print(_room(found.path, line))
    least = min((line.left or 0 for line in own), default=1)
    for path, line in caps:
        if (path != found.path or line.unit) and (line.left or 0) < (1 if line.unit else least):
            print(f"But {_room(path, line)}")
    _say_frozen(readings)


def _room(path: str, line: Line) -> str:
    left, most = (figure(line.unit, count or 0) for count in (line.left, line.cap))
    over = f", and is {figure(line.unit, line.over)} over" if line.over else ""
    return f"{visible(path)} has {left} left of {most} {span_words(line.span)}{over}."


def _readings(found: Target) -> list[Reading]:
    """Nothing, if the store has just gone: an error now would invite a second grant."""
    with suppress(StoreUnavailableError):
        return found.store.read(found.paying)
    return []


def _say_frozen(readings: list[Reading]) -> None:
    for reading in readings:
        if reading.frozen:
            print(f"But {visible(reading.path)} is frozen, so calls are still refused.")
