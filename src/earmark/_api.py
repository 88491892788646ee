"""The public names."""

from ._calls.gather import gather
from ._calls.guard import guard
from ._calls.run import Run
from ._policies.detector import LoopDetector
from ._policies.reservation import Reservation
from ._policies.tracker import BudgetTracker
from ._rules.amounts import Cost
from ._rules.errors import (
    BudgetExceededError,
    ContextLimitError,
    CostError,
    DuplicateCallError,
    EarmarkError,
    GuardTripped,
    LoopDetectedError,
    ReservationError,
    StoreUnavailableError,
    UnknownPriceError,
)
from ._rules.events import Event
from ._rules.grace import Grace
from ._rules.limits import Limit
from ._rules.price import Price
from ._rules.records import HistoryEntry, LimitStatus, OpenHold

__all__ = [
    "BudgetExceededError",
    "BudgetTracker",
    "ContextLimitError",
    "Cost",
    "CostError",
    "DuplicateCallError",
    "EarmarkError",
    "Event",
    "Grace",
    "GuardTripped",
    "HistoryEntry",
    "Limit",
    "LimitStatus",
    "LoopDetectedError",
    "LoopDetector",
    "OpenHold",
    "Price",
    "Reservation",
    "ReservationError",
    "Run",
    "StoreUnavailableError",
    "UnknownPriceError",
    "gather",
    "guard",
]
