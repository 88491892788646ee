"""`instrument`: a meter on the whole process."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Self, Unpack

from .._policies.tracker import BudgetTracker
from .._rules.amounts import Amount
from .meters import ambient_meter

if TYPE_CHECKING:
    from .._metering.meter import Meter
    from .._metering.options import Options


class Instrument:
    """Meters until it is closed, or its block is left."""

    def __init__(self, meter: "Meter") -> None:
        from .._edges import attribution, libraries

        libraries.install()
        self._meter, self._open = meter, attribution.instruments
        self._open.append(meter)

    def close(self) -> None:
        """Stop metering. A request that is under way is still settled."""
        with suppress(ValueError):
            self._open.remove(self._meter)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self.close()


def instrument(
    budget: Amount
    | Mapping[str, Any]
    | BudgetTracker
    | Callable[[Any], BudgetTracker]
    | None = None,
    **options: "Unpack[Options]",
) -> Instrument:
    """Hold for and settle every model request of this process, from any thread, SDK or framework.

    budget      as for `guard_client`. Each request pays it, and the runs that it is in
    fit         lower a request's output limit to what the room pays for; on by default
    loop        refuse a conversation that repeats a cycle of tool calls; on by default
    wrap_up     ask for a last answer in place of a refusal; `True`, or the words to ask with
    warn_model  tell the model when it looks stuck, and when 80% of its cap is gone

    The other options are `guard_client`'s. A refused request raises `GuardTripped` or
    `UnknownPriceError`, and is not sent. This needs the `prices` extra.
    """
    return Instrument(ambient_meter(options, "instrument", budget=budget))
