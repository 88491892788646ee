"""The same steps on every store must give the same answers: Python's rules against Lua's."""

import os
import uuid

from hypothesis import Phase, given, note, settings
from hypothesis import strategies as st

from earmark import BudgetTracker, Cost, EarmarkError, Limit
from earmark._rules.holds import ESTIMATED, RELEASED, SUCCEEDED, Ask, View
from earmark._rules.tally import ALL_UNITS, CALL, CALLS_ONLY
from tests.support.clocks import FakeClock
from tests.support.servers import KINDS

EXAMPLES = int(os.environ.get("EARMARK_EXAMPLES", "120"))

pick = st.sampled_from
spans = pick(
    [
        *({}, {"window": 10}, {"window": 60}, {"window": 7777.7}, {"period": "hour"}),
        *({"period": "day", "tz": "Asia/Tokyo"}, {"period": "week"}, {"period": "month"}),
    ]
)
limit = st.builds(
    lambda usd, tokens, calls, span: Limit(usd, max_tokens=tokens, max_calls=calls, **span),
    pick([1, 1, 2.5, 0.3, None, 0, 1_000_000]),
    pick([None, None, 100]),
    pick([None, None, None, 4]),
    spans,
)
declaration = st.fixed_dictionaries(
    {},
    optional={
        "limits": st.lists(limit, min_size=1, max_size=2),
        "each_child": st.lists(limit, min_size=1, max_size=2),
        "lease": pick([5, 30, 5000]),
        "warn_at": pick([(0.5,), (0.07, 1.0)]),
    },
)
amount = st.builds(Cost, pick([0.1, 0.25, 0.7, 0, 1e-9, 12345.678901234]), pick([0, 0, 40]))
which = st.integers(0, 7)
seconds = pick([0.004, 1, 4, 5, 9.99, 31, 3600, 40_000, 86_400, 20 * 86_400, -7])
reserve = st.tuples(st.just("reserve"), which, amount, pick([None, None, "k", 'é"\n/']))
step = st.one_of(
    reserve,
    st.tuples(st.just("spend"), which, amount, seconds),
    st.tuples(st.just("wait"), seconds),
    st.tuples(st.just("commit"), which, st.none() | amount, st.booleans()),
    st.tuples(st.just("release"), which, st.booleans()),
    st.tuples(st.just("estimate"), which),
    st.tuples(st.just("add"), which, amount),
    st.tuples(st.just("child"), which, pick(["a", "b/{c}", "\0😀"]), declaration | st.just({})),
    st.tuples(st.just("redeclare"), declaration),
    st.tuples(
        st.just("batch"),
        st.lists(st.tuples(which, which, amount, pick([None, None, "k"])), min_size=1, max_size=3),
        pick([ALL_UNITS, ALL_UNITS, CALLS_ONLY, 0]),
    ),
    st.tuples(st.just("control"), which, pick(["grant", "grant", "reset", "freeze", "unfreeze"])),
    st.tuples(st.just("look"), which),
)


class World:
    """One store, with what the steps so far have made on it. Each method is a step."""

    def __init__(self, store, name, options):
        self.clock, self.warnings, self.holds, self.name = FakeClock(), [], [], name
        self.root = BudgetTracker(name=name, store=store, clock=self.clock)
        self.trackers = []
        self.redeclare(options)
        self.child(0, "a", {})

    def tracker(self, index):
        return self.trackers[-1 - index % len(self.trackers)]

    def answer(self, name, *arguments):
        try:
            result = getattr(self, name)(*arguments)
        except (EarmarkError, ValueError) as error:
            result = (type(error), str(error), getattr(error, "event", None))
        told, self.warnings[:] = self.warnings[:], []
        return self._numbered((result, told))

    def _numbered(self, value):
        """Ids differ between stores, so each gives way to its hold's number."""
        if isinstance(value, list | tuple):
            return [self._numbered(item) for item in value]
        if isinstance(value, str):
            for number, hold in enumerate(self.holds):
                value = value.replace(f"{hold.id:032x}", f"#{number}")
        return value

    def _hooked(self, options):
        return {**options, "on_warn": self.warnings.append} if "warn_at" in options else options

    def _made(self, tracker):
        self.trackers.append(tracker)
        return tracker.status()  # a shared store hears of a declaration with the next step

    def redeclare(self, options):
        other = BudgetTracker(name=self.name, **self._hooked(options))
        other._attach(self.root._store, other._view.chains[0], other._lease)
        return self._made(other)

    def child(self, index, name, options):
        return self._made(self.tracker(index).child(name, **self._hooked(options)))

    def wait(self, seconds):
        self.clock.advance(seconds)

    def reserve(self, index, amount, key):
        made = self.tracker(index).reserve(amount, idempotency_key=key, label="step")
        self.holds.append(made._hold)
        return made.id

    def spend(self, index, amount, seconds):
        self.reserve(index, amount, None)
        self.commit(0, None, False)
        self.wait(seconds)

    def batch(self, wishes, units):
        asks = []
        for first, second, amount, key in wishes:
            view = View(*self.tracker(first)._view.chains, *self.tracker(second)._view.chains)
            asks.append(Ask(view, amount._tally + CALL, 20, None, key, units=units))
        self.holds += self.root._store.reserve_all(asks)

    def _settle(self, index, amount, how, by_id):
        if not self.holds:
            return None
        hold, store = self.holds[-1 - index % len(self.holds)], self.root._store
        if by_id:
            store.settle_id(hold.ask.view, hold.id, amount, how)
        elif store.state(hold) in ("held", "expired"):
            store.settle(hold, hold.ask.amount if amount is None else amount, how)
        # Asking a settled hold's state is a step in memory only, and any step may warn.
        return store.state(hold), store.read(hold.ask.view)

    def commit(self, index, amount, by_id):
        return self._settle(index, amount and amount._tally + CALL, SUCCEEDED, by_id)

    def release(self, index, by_id):
        return self._settle(index, 0, RELEASED, by_id)

    def estimate(self, index):
        return self._settle(index, None, ESTIMATED, False)

    def add(self, index, amount):
        self.tracker(index).add(amount)

    def control(self, index, kind):
        getattr(self.tracker(index), kind)(*[0.5] * (kind == "grant"))

    def look(self, index):
        tracker = self.tracker(index)
        return tracker._store.read(tracker._view), tracker.holds()

    def everything(self):
        entries = self.root._store.entries(self.root._view)
        history = [entry._replace(id=None) if entry.kind == "add" else entry for entry in entries]
        return history, [self.look(index) for index in range(len(self.trackers))]


def test_every_store_gives_the_same_answers(tmp_path, empty_redis):
    stores = [None, tmp_path / "budgets.db", *map(empty_redis, KINDS)]

    # Shrinking would take minutes against real servers.
    @settings(max_examples=EXAMPLES, phases=[Phase.generate])
    @given(declaration, st.lists(step, min_size=15, max_size=50))
    def check(options, steps):
        name = uuid.uuid4().hex
        worlds = [World(store, name, options) for store in stores]
        for action in [*steps, ("everything",)]:
            note(action)
            memory, *others = [world.answer(*action) for world in worlds]
            for other in others:
                assert other == memory, action
        kept = [_kept(world.root._store, name) for world in worlds[1:]]
        assert kept[1:] == kept[:-1]

    check()


def _kept(store, name):
    """What only shared stores have."""
    view = View.of(name)
    return sorted(store.survey(view)), sorted(store.spending(view, None, None).spends, key=repr)
