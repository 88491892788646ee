"""Holds that were granted in an outage."""

from collections.abc import Sequence
from typing import NamedTuple

from ..._rules import verdicts
from ..._rules.holds import SUCCEEDED, Ask, Hold
from ..._rules.tally import Tally, unpack
from ..._runtime.forks import watch_forks
from .channel import Write
from .incidents import Incident


class Loan(NamedTuple):
    hold: Hold
    incident: Incident
    write: Write  # tells the store of the hold, if it is still open when the store is back


class Loans:
    """The open holds that a ledger has not heard of. Use it under its channel's lock."""

    def __init__(self) -> None:
        self.forked()
        watch_forks(self)

    def forked(self) -> None:
        self.open: dict[int, Loan] = {}
        # Keys held (by which hold) or used up (None). Only this process's can be checked.
        self._keys: dict[tuple[str, str | None], Hold | None] = {}
        self._outage: object = None

    def twin(self, asks: Sequence[Ask], outage: object) -> Hold | None:
        """The hold that has a lone ask's key. Any other clash of keys is an error."""
        if outage is not self._outage:
            self._keys, self._outage = {}, outage
        seen = set()
        for ask in asks:
            if ask.key is None:
                continue
            name = _name(ask)
            if name in seen:
                raise verdicts.duplicate(ask, running=True)
            seen.add(name)
            if name in self._keys:
                twin = self._keys[name]
                if twin is None or not ask.joins or len(asks) > 1:
                    raise verdicts.duplicate(ask, running=twin is not None)
                if twin.ask.amount != ask.amount:
                    raise verdicts.other_amount(ask, twin.ask.amount)
                return twin
        return None

    def lend(self, loan: Loan) -> None:
        ask = loan.hold.ask
        self.open[loan.hold.id] = loan
        loan.incident.usd += unpack(ask.amount)[0]
        if ask.key is not None:
            self._keys[_name(ask)] = loan.hold

    def close(self, id: int, amount: Tally, how: int) -> Loan | None:
        loan = self.open.pop(id, None)
        if loan is not None:
            ask = loan.hold.ask
            loan.incident.usd += unpack(amount)[0] - unpack(ask.amount)[0]
            if ask.key is not None and how & SUCCEEDED:
                self._keys[_name(ask)] = None
            else:
                self._keys.pop(_name(ask), None)
        return loan


def _name(ask: Ask) -> tuple[str, str | None]:
    return ask.view.paths[0], ask.key
