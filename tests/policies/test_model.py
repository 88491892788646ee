"""The tracker against a model that keeps every charge in a list."""

from dataclasses import dataclass

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import Bundle, RuleBasedStateMachine, invariant, multiple, rule

from earmark import BudgetExceededError, BudgetTracker, Limit, ReservationError
from tests.support.clocks import FakeClock

# Whole seconds in a window of 1,000 fall on bucket edges, so the model can be exact.
WINDOW, LEASE = 1000, 300
LIMITS = {
    "": [Limit(60, period="hour"), Limit(400)],
    "a": [Limit(30, window=WINDOW)],
    "ax": [Limit(20, max_calls=6, period="hour")],
    "b": [Limit(15, window=WINDOW)],
    "c": [Limit(15, window=WINDOW)],
}
scopes, amounts = st.sampled_from(list(LIMITS)), st.integers(0, 12)


@dataclass
class Charge:
    scope: str
    usd: int
    date: float
    state: str
    calls: int = 1


class TrackerAndModel(RuleBasedStateMachine):
    holds = Bundle("holds")

    def __init__(self):
        super().__init__()
        self.clock = FakeClock()
        self.now, self.charges = self.clock.now, []
        root = BudgetTracker(
            limits=LIMITS[""], each_child=LIMITS["b"], lease=LEASE, clock=self.clock
        )
        a = root.child("a", limits=LIMITS["a"])
        self.trackers = {"": root, "a": a, "ax": a.child("x", limits=LIMITS["ax"])}
        self.trackers |= {name: root.child(name) for name in "bc"}

    def counted(self, scope, limit):
        def counts(charge):
            if limit.window:
                return charge.date + limit.window > self.now
            return not limit.period or charge.date // 3600 == self.now // 3600

        inside = [charge for charge in self.charges if charge.scope.startswith(scope)]
        spent = [c for c in inside if c.state in ("committed", "expired") and counts(c)]
        return spent, [charge for charge in inside if charge.state == "held"]

    def fits(self, scope, usd, calls):
        for above in (name for name in LIMITS if scope.startswith(name)):
            for limit in LIMITS[above]:
                spent, held = self.counted(above, limit)
                if sum(c.usd for c in spent + held) + (usd or 1e-9) > limit.max_usd:
                    return False
                if sum(c.calls for c in spent + held) + calls > (limit.max_calls or 10**9):
                    return False
        return True

    @rule(target=holds, scope=scopes, batch=st.lists(amounts, min_size=1, max_size=3))
    def reserve(self, scope, batch):
        tracker = self.trackers[scope]
        try:
            made = tracker.reserve_all(batch) if batch[1:] else [tracker.reserve(batch[0])]
        except BudgetExceededError:
            made = []
        assert bool(made) == self.fits(scope, sum(batch), len(batch))
        charges = [Charge(scope, usd, self.now + LEASE, "held") for usd in batch[: len(made)]]
        self.charges += charges
        return multiple(*zip(made, charges, strict=True))

    @rule(hold=holds, usd=amounts)
    def commit(self, hold, usd):
        reservation, charge = hold
        if charge.state in ("held", "expired"):
            charge.state, charge.usd, charge.date = "committed", usd, self.now
        self.settle(reservation, charge, lambda: reservation.commit(usd), "committed", usd)

    @rule(hold=holds)
    def release(self, hold):
        reservation, charge = hold
        if charge.state in ("held", "expired"):
            charge.state = "released"
        self.settle(reservation, charge, reservation.release, "released", charge.usd)

    def settle(self, reservation, charge, step, state, usd):
        if (charge.state, charge.usd) == (state, usd):
            step()
        else:
            pytest.raises(ReservationError, step)
        assert reservation.state == charge.state

    @rule(scope=scopes, usd=amounts)
    def add(self, scope, usd):
        self.trackers[scope].add(usd)
        self.charges.append(Charge(scope, usd, self.now, "committed", calls=0))

    @rule(seconds=st.sampled_from([-500, 1, 100, 299, 300, 700, 1000, 3600]))
    def move_clock(self, seconds):
        self.clock.advance(seconds)
        self.now = max(self.now, self.clock.now)
        for charge in self.charges:
            if charge.state == "held" and charge.date <= self.now:
                charge.state = "expired"

    @invariant()
    def figures_agree(self):
        for scope, tracker in self.trackers.items():
            spent, held = self.counted(scope, LIMITS[scope][0])
            assert tracker.spent_usd == sum(charge.usd for charge in spent)
            assert tracker.reserved_usd == sum(charge.usd for charge in held)


TestTrackerAndModel = TrackerAndModel.TestCase
TestTrackerAndModel.settings = settings(max_examples=120, stateful_step_count=50)
