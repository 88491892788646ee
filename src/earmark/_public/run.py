"""`Run`, with `meter`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, cast

from .._calls import run as calls
from .._policies.tracker import BudgetTracker
from .._rules.amounts import Amount
from .meters import ambient_meter, meter_options

if TYPE_CHECKING:
    from .._metering.meter import Meter


class Run(calls.Run):
    """One task's own cap and loop history. Guarded calls inside the block, child tasks included,
    also pay `budget`.

    With `halt`, the first budget, loop or context error is raised again by every later guarded
    call, and by leaving the block.

    With `meter`, which is `True` or a dict of `instrument`'s options, every model request made
    inside the block is held for and settled, in threads that the block hands work to as well.
    """

    _meter: "Meter | None"

    def __init__(
        self,
        budget: Amount | Mapping[str, Any] | BudgetTracker | None = 5,
        halt: bool = False,
        *,
        meter: bool | Mapping[str, Any] = False,
    ) -> None:
        super().__init__(budget, halt)
        if (options := meter_options(meter)) is not None:
            self._meter = ambient_meter(options, "meter")

    def _meter_here(self) -> "Meter | None":
        """The meter for a request that the running code is sending."""
        return self._meter

    def _open(self) -> None:
        if self._meter is not None:
            from .._edges.libraries import install

            install()
        super()._open()

    def _close(self, error: BaseException | None = None) -> None:
        if self._meter is not None:
            from .._edges.attribution import warn_if_nothing_was_met

            warn_if_nothing_was_met()
        super()._close(error)


def current_run() -> Run | None:
    """The innermost run that the calling code is in."""
    return cast(Run | None, calls.active_run.get())
