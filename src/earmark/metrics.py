"""A budget's figures, for Prometheus to scrape. Needs the extra `prometheus`."""

from collections.abc import Iterator
from itertools import permutations
from typing import TYPE_CHECKING, Final

from ._overview import first_day, fullest_first, lines, subtree, visible
from ._policies.tracker import BudgetTracker
from ._rules.amounts import to_count
from ._rules.errors import StoreUnavailableError
from ._rules.limits import read_span
from ._rules.names import within
from ._rules.scopes import Reading
from ._rules.tally import UNITS, shown, unpack
from ._runtime.extras import require
from ._runtime.log import log_failure

if TYPE_CHECKING:
    from prometheus_client import Metric

__all__ = ["PrometheusCollector"]

_SCOPE: Final = ("scope",)
_FIGURES: Final = {
    "cap": "The cap, with grants.",
    "spent": "Spend that counts against the cap now.",
    "reserved": "What open holds have set aside.",
}
_FAMILIES: Final = {
    **{
        f"{name}_{unit}": (("scope", "window"), text)
        for name, text in _FIGURES.items()
        for unit in UNITS
    },
    **{name: (("scope", "unit", "window"), text) for name, text in _FIGURES.items()},
    "open_holds": (_SCOPE, "Reservations that are not yet settled, in the scope and below it."),
    "refusals": (_SCOPE, "Times that this scope's cap or freeze refused a call or a batch."),
    "frozen": (_SCOPE, "1 if the scope, or one above it, is frozen."),
    "scopes_omitted": (_SCOPE, "Scopes below this one that max_scopes left out."),
    "store_up": (_SCOPE, "1 if this scrape could read the store."),
}

_Sample = tuple[str, tuple[str, ...], float]  # the family, the labels and the value


class PrometheusCollector:
    """Reads each tracker's scope, and the fullest below it, whenever it is scraped.

    Register it with `prometheus_client.REGISTRY.register`. It reports at most `max_scopes` scopes
    for each tracker. When a store is down, it reports only `earmark_store_up 0` for that tracker.
    """

    def __init__(self, tracker: BudgetTracker, *more: BudgetTracker, max_scopes: int = 100) -> None:
        self._core = require("prometheus_client.core", "prometheus")
        self._trackers = (tracker, *more)
        self._most = to_count(max_scopes, "max_scopes", least=1)
        for given in self._trackers:
            if not isinstance(given, BudgetTracker):
                raise TypeError(f"tracker must be a BudgetTracker, not {type(given).__name__}")
        for inner, outer in permutations(self._trackers, 2):
            if within(inner._path, outer._path):
                raise ValueError(
                    f"{visible(inner._path)} would be reported twice; "
                    "give each tracker its own name, and leave out children"
                )

    def describe(self) -> list["Metric"]:
        """The families with no samples, so that registering does no I/O."""
        return list(self._families().values())

    def collect(self) -> list["Metric"]:
        families = self._families()
        for tracker in self._trackers:
            samples: list[_Sample] = []
            try:
                samples = list(self._samples(tracker))
            except StoreUnavailableError:
                pass  # the store has logged it
            except Exception as error:  # the rest of the scrape is not ours to break
                log_failure("collecting metrics", error)
            samples.append(("store_up", (visible(tracker._path),), bool(samples)))
            for name, labels, value in samples:
                families[name].add_metric(labels, float(value))  # type: ignore[attr-defined]
        return list(families.values())

    def _families(self) -> dict[str, "Metric"]:
        counter, gauge = self._core.CounterMetricFamily, self._core.GaugeMetricFamily
        return {
            name: (counter if name == "refusals" else gauge)(f"earmark_{name}", text, labels=labels)
            for name, (labels, text) in _FAMILIES.items()
        }

    def _samples(self, tracker: BudgetTracker) -> Iterator[_Sample]:
        above, (readings, unread, _) = subtree(tracker._store, tracker._paying, self._most)
        kept = fullest_first(readings)[: self._most]
        frozen = [reading.path for reading in above + kept if reading.frozen]
        yield "scopes_omitted", (visible(tracker._path),), len(readings) + unread - len(kept)
        for reading in kept:
            scope = (visible(reading.path),)
            yield from _limit_samples(reading)
            yield "open_holds", scope, unpack(reading.held)[2]  # each hold is for one call
            yield "refusals", scope, reading.refusals
            yield "frozen", scope, any(within(reading.path, path) for path in frozen)


def _limit_samples(reading: Reading) -> Iterator[_Sample]:
    # Two caps on one unit and window would be one series, so the tighter one stands for both.
    loosest_first = sorted(lines(reading), key=lambda line: -(line.cap or 0))
    for line in {(line.unit, line.span): line for line in loosest_first}.values():
        scope, unit, window = visible(reading.path), UNITS[line.unit], _window(line.span)
        for name, count in zip(_FIGURES, (line.cap, line.spent, line.held), strict=True):
            if count is not None:
                yield f"{name}_{unit}", (scope, window), shown(line.unit, count)
                yield name, (scope, unit, window), shown(line.unit, count)


def _window(span: str) -> str:
    window, period, tz = read_span(span)
    if period is not None:
        return period + first_day(span) + ("" if tz == "UTC" else f" {tz}")
    return "total" if window is None else f"{window!r}".removesuffix(".0") + "s"
