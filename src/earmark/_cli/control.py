"""`earmark grant`, `freeze` and `unfreeze`. Each says how things then stand, and needs no rich."""

from argparse import Namespace
from contextlib import suppress

from .._overview import Line, lines, visible
from .._rules.errors import StoreUnavailableError
from .._rules.scopes import Reading
from .._rules.tally import unpack
from .._rules.wording import dollars, figure, span_words
from .finding import Target, target


def grant(args: Namespace) -> None:
    found = target(args.store, args.scope, new=args.new)
    found.store.control(found.view, "grant", args.nanos)
    print(f"Granted {dollars(args.nanos)} to {visible(found.path)}.")
    readings = _readings(found)
    caps = [(r.path, line) for r in readings for line in lines(r) if line.cap is not None]
    raised = [line for path, line in caps if path == found.path and not line.unit]
    for line in raised:
        print(_room(found.path, line))
    # What the grant did not raise may go on refusing calls.
    least = min((line.left or 0 for line in raised), default=0)
    for path, line in caps:
        if (path != found.path or line.unit) and (line.left or 0) < (1 if line.unit else least):
            print(f"But {_room(path, line)}")
    _say_frozen(readings)


def freeze(args: Namespace) -> None:
    found = target(args.store, args.scope, new=args.new)
    found.store.control(found.view, "freeze")
    print(f"Froze {visible(found.path)}. New calls in it and below it are refused.")
    for reading in _readings(found)[-1:]:
        held, _, count = unpack(reading.held)
        if count:
            print(f"Calls that are running hold {dollars(held)}, and can still settle.")


def unfreeze(args: Namespace) -> None:
    found = target(args.store, args.scope)
    if found.store.read(found.view)[-1].frozen:
        found.store.control(found.view, "unfreeze")
        print(f"Unfroze {visible(found.path)}.")
    else:
        print(f"{visible(found.path)} has no freeze of its own.")
    _say_frozen(_readings(found))


def _room(path: str, line: Line) -> str:
    left, cap = (figure(line.unit, count or 0) for count in (line.left, line.cap))
    return f"{visible(path)} has {left} left of {cap} {span_words(line.span)}."


def _readings(found: Target) -> list[Reading]:
    """Nothing, if the store has just gone: an error now would invite a second grant."""
    with suppress(StoreUnavailableError):
        return found.store.read(found.view)
    return []


def _say_frozen(readings: list[Reading]) -> None:
    for reading in readings:
        if reading.frozen:
            print(f"But {visible(reading.path)} is frozen, so calls are still refused.")
