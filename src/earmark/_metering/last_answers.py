"""The room that `wrap_up` keeps for the last answers of a run's unfinished conversations."""

from typing import Final
from weakref import WeakKeyDictionary

from .._rules.tally import Tally

_MOST: Final = 8  # a conversation that was dropped looks unfinished, so older ones are forgotten

_by_run: WeakKeyDictionary[object, dict[object, Tally]] = WeakKeyDictionary()


def expect(run: object, conversation: object, room: Tally) -> None:
    """`conversation` will need `room` for its last request; none if it is over."""
    rooms = _by_run.setdefault(run, {})
    rooms.pop(conversation, None)
    if room:
        rooms[conversation] = room
        for oldest in list(rooms)[:-_MOST]:
            rooms.pop(oldest, None)


def kept_beside(run: object, conversation: object) -> Tally:
    rooms = _by_run.get(run, {}).copy()
    return sum(room for other, room in rooms.items() if other is not conversation)
