"""The `meter` option."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .._metering.meter import Meter


def meter_options(meter: object) -> Mapping[str, Any] | None:
    """`None` if metering is off."""
    if meter is None or meter is False:
        return None
    if meter is True:
        return {}
    if not isinstance(meter, Mapping):
        raise TypeError(f"meter must be True, False or a dict, not {type(meter).__name__}")
    return meter


def ambient_meter(options: Mapping[str, Any], owner: str, **more: Any) -> "Meter":
    from .._metering.meter import Meter

    return Meter(options, owner=owner, ambient=True, **more)
