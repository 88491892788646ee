"""Nano-dollars, tokens and calls, side by side in one integer.

Every sum in the ledger is over all three units, so a tally gives each unit 80 bits of one
Python integer, and one `+` adds all three. No field can overflow into the next: the largest
amount takes 53 bits.
"""

from typing import Final, Literal, TypeAlias

Tally: TypeAlias = int
Unit: TypeAlias = Literal["usd", "tokens", "calls"]

UNITS: Final[tuple[Unit, ...]] = ("usd", "tokens", "calls")
NANOS: Final = 10**9

_BITS: Final = 80
_FIELD: Final = (1 << _BITS) - 1


def pack(usd: int, tokens: int = 0, calls: int = 0) -> Tally:
    return usd + (tokens << _BITS) + (calls << 2 * _BITS)


def unpack(tally: Tally) -> tuple[int, int, int]:
    return tally & _FIELD, tally >> _BITS & _FIELD, tally >> 2 * _BITS


CALL: Final = pack(0, 0, 1)
ONE_OF_EACH: Final = pack(1, 1, 1)

# Room is a tally with the top bit of each field set. Subtracting more than a field has borrows
# that bit, so `(room - amount) & units == units` asks whether the amount fits in those units.
_TOP: Final = 1 << _BITS - 1
UNLIMITED: Final = _TOP >> 1
ALL_UNITS: Final = pack(_TOP, _TOP, _TOP)
UNIT_BITS: Final = (pack(_TOP), pack(0, _TOP), pack(0, 0, _TOP))
CALLS_ONLY: Final = UNIT_BITS[2]


def at_least_one(tally: Tally) -> Tally:
    """The room that an amount needs: a zero still needs something left."""
    usd, tokens, calls = unpack(tally)
    return pack(usd or 1, tokens or 1, calls or 1)


def most(one: Tally, other: Tally) -> Tally:
    """The larger in each unit."""
    if (ALL_UNITS + one - other) & ALL_UNITS == ALL_UNITS:
        return one
    return pack(*map(max, unpack(one), unpack(other)))


def excess(tally: Tally, other: Tally) -> Tally:
    """By how much `tally` is above `other`, in each unit in which it is."""
    return most(tally, other) - other


def least(tally: Tally, other: Tally) -> Tally:
    return tally - excess(tally, other)


def shown(unit: int, count: int) -> float:
    """A count as users read it: dollars for money, the whole number otherwise."""
    return count if unit else count / NANOS
