"""Drives guards through seeded faults, and checks the six principles against a separate bill.

A world is three workers on one scope tree, in memory, on SQLite or on Valkey. Calls are guarded
generators, so that the simulator decides how they interleave. Amounts are whole dollars.
"""

import argparse
import logging
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass, replace
from random import Random

from faults import FORKS, SABOTAGE, Wire, in_a_child, injected, on_simulated_time, preempted
from harness import redis_server, scratch

import earmark
from earmark import Limit

OPERATIONS_PER_WORLD = 1000
LEASE = 120
ALL_TIME = Limit(9_000_000)  # listed first, so that spent_usd is the total
LIMITS = {
    "": Limit(300, period="hour"),
    "a": Limit(90, window=600),
    "ax": Limit(40, window=200),
    "ay": Limit(70, period="hour"),
    "b": Limit(),
    "z": Limit(0),
}
ENDINGS = ["cost"] * 6 + ["no cost", "bad cost", "error", "timeout", "cancel"]


class Violation(Exception):
    pass


def require(condition, principle, detail):
    if not condition:
        raise Violation(f"{principle}: {detail}")


@dataclass(eq=False)
class Call:
    scope: str
    estimate: int
    cost: int  # what the provider bills once the call starts
    ending: str
    key: str | None = None
    started: bool = False
    running: object = None
    # The bounds on what the ledger should count for it, spent or held.
    least: int = 0
    most: int = 0


class Worker:
    def __init__(self, world):
        self.wire = Wire(world.random) if world.store else None
        self.scopes = world.connect(self.wire) if self.wire else world.scopes
        self.calls, self.unconfirmed = [], []

        def work(call):
            world.bill(call)
            yield
            if call.ending in ("error", "timeout"):
                raise KeyError if call.ending == "error" else TimeoutError
            yield call

        def price(call):
            return {"cost": call.cost, "no cost": None, "bad cost": -1}[call.ending]

        options = {"budget": lambda call: self.scopes[call.scope], "cost": price}
        options |= {
            "estimate": lambda call: call.estimate,
            "idempotency_key": lambda call: call.key,
        }
        self.guarded = earmark.guard(work, **options)
        self.free = earmark.guard(lambda call: None, budget=options["budget"], estimate=0)


class World:
    def __init__(self, seed, store):
        self.random, self.store, self.name = Random(seed), store, f"world-{seed}"
        self.clock = self.now = 1.9e9
        # In a lax world, calls overrun their estimates and run through outages, so no cap is sure.
        self.lax = self.random.random() < 0.25
        self.scopes = self.connect(None)
        self.workers = [Worker(self) for _ in range(3)]
        self.calls, self.billed, self.orphans = [], [], []

    def connect(self, wire):
        policy = "open" if self.lax else "closed"
        options = {"name": self.name, "lease": LEASE, "clock": lambda: self.clock}
        options |= {"limits": [ALL_TIME, LIMITS[""]], "on_store_error": policy}
        scopes = {
            "": (wire.connect if wire else earmark.BudgetTracker)(store=self.store, **options)
        }
        for name in list(LIMITS)[1:]:
            scopes[name] = scopes[name[:-1]].child(name, limits=[ALL_TIME, LIMITS[name]])
        return scopes

    def bill(self, call):
        call.started = True
        self.billed.append((self.now, call))

    # Operations.

    def new_call(self):
        random = self.random
        estimate, ending = random.randint(1, 9), random.choice(ENDINGS)
        overrun = 5 if self.lax and ending == "cost" else 0
        cost = 0 if ending == "error" else random.randint(0, estimate + overrun)
        key = f"job-{random.randrange(200)}" if random.random() < 0.2 else None
        return Call(random.choice(list(LIMITS)), estimate, cost, ending, key)

    def start(self, worker, call=None):
        call = call or self.new_call()
        call.running = worker.guarded(call)
        self.calls.append(call)
        try:
            next(call.running)
        except earmark.GuardTripped:
            require(not call.started, "refuse before, never after", call)
            worker.unconfirmed.append(call)
        else:
            call.least = call.most = call.estimate
            worker.calls.append(call)

    def start_in_a_run(self, worker):
        """The run's own budget is another ledger, and an ancestor's scope must not pay twice."""
        call = self.new_call()
        with earmark.Run(worker.scopes[call.scope[:-1]]), earmark.Run(6) as run:
            self.start(worker, call)
        held = run.budget.reserved_usd
        require(held == call.started * call.estimate, "never leak a hold", f"a run holds {held}")

    def race(self, worker):
        """Real threads, with like calls, so that it does not matter which of them win."""
        self.heal()
        scope = self.random.choice(["ax", "ay"])
        calls = [Call(scope, 9, 9, "cost") for _ in range(8)]
        with preempted(), ThreadPoolExecutor(len(calls)) as pool:
            list(pool.map(lambda call: self.start(worker, call), calls))

    def fork(self, worker):
        """A child makes calls of its own, and dies with the last of them still running."""
        if worker.wire is None:  # in memory, it would spend from a copy
            return
        self.heal()
        calls = [self.new_call() for _ in range(4)]

        def work():
            for call in calls:
                self.start(worker, call)
                if call.started and call is not calls[-1]:
                    self.finish(worker, call)
            return [replace(call, running=None) for call in calls]

        calls = in_a_child(self.random.choice(list(FORKS)), work)
        self.calls += calls
        self.billed += [(self.now, call) for call in calls if call.started]
        self.orphans += [(self.now, call) for call in calls[-1:] if call.started]

    def finish(self, worker, call=None):
        if not worker.calls:
            return
        call = call or self.random.choice(worker.calls)
        worker.calls.remove(call)
        try:
            result = call.running.close() if call.ending == "cancel" else list(call.running)[-1]
        except earmark.CostError as error:
            result = error.result
        except Exception as error:
            result = error
        require("cost" not in call.ending or result is call, "never lose a paid result", result)
        if call.ending in ("cost", "error"):
            call.least = call.most = call.cost
        worker.unconfirmed.append(call)

    def free_step(self, worker):
        try:
            worker.free(self.new_call())
        except earmark.GuardTripped as trip:
            require(trip.reason == "store", "unknown, zero and unlimited", trip)

    def crash(self, worker):
        behind = worker.wire is not None and worker.wire.behind()
        if self.lax and behind:  # that loses the outage's spend, as the docs say
            return
        injected["crash"] += 1
        for call in worker.unconfirmed if behind else ():  # its hold may never be settled
            call.least, call.most = min(call.least, call.estimate), max(call.most, call.estimate)
            self.orphans.append((self.now, call))
        self.orphans += [(self.now, call) for call in worker.calls]
        if worker.wire is not None:
            worker.wire.cut()
        self.workers[self.workers.index(worker)] = Worker(self)

    def upset_store(self, worker):
        if worker.wire is not None:
            worker.wire.down = self.random.random() < 0.25
            worker.wire.flaky = True
            injected["outage"] += worker.wire.down

    def step_clock(self, worker):
        seconds = self.random.choice([-90, 1, 1, 5, 5, 20, 60, 200, 900])
        injected["clock stepped back"] += seconds < 0
        self.clock += seconds
        self.now = max(self.now, self.clock)
        self.scopes[""].exceeded()  # so that the ledger has seen this time

    def heal(self):
        for worker in self.workers:
            if worker.wire is not None:
                worker.wire.heal()

    def run(self, operations):
        weights = {self.start: 360, self.start_in_a_run: 40, self.finish: 400, self.free_step: 20}
        weights |= {self.step_clock: 100, self.upset_store: 60, self.crash: 8, self.race: 4}
        weights |= {self.fork: 6}
        chosen = self.random.choices(list(weights), list(weights.values()), k=operations)
        for number, operation in enumerate(chosen, start=1):
            worker = self.random.choice(self.workers)
            operation(worker)
            if worker.wire is None or not worker.wire.behind():
                worker.unconfirmed.clear()
            if number % 100 == 0 or number == operations:
                self.audit()
        if not self.lax:
            self.audit_caps()

    def close(self):
        for call in self.calls:
            if call.running is not None:
                call.running.close()

    # Checks.

    def audit(self):
        self.heal()
        running = [call for worker in self.workers for call in worker.calls]
        orphans = [call for died, call in self.orphans if died + LEASE > self.now]
        for name, tracker in self.scopes.items():
            held = tracker.reserved_usd
            counted = tracker.spent_usd + held
            inside = [call for call in self.calls if call.scope.startswith(name)]
            owed = sum(call.estimate for call in running + orphans if call.scope.startswith(name))
            least, most = sum(call.least for call in inside), sum(call.most for call in inside)
            billed = sum(min(call.cost, call.most) for call in inside if call.started)
            require(held <= owed, "never leak a hold", f"{name!r} holds {held} for {owed}")
            require(counted >= max(least, billed), "never lose spend", f"{counted} of {least}")
            require(counted <= most, "settle exactly once", f"{name!r} counts {counted} for {most}")

    def audit_caps(self):
        for name, limit in LIMITS.items():
            billed = [
                (time, call.cost) for time, call in self.billed if call.scope.startswith(name)
            ]
            if limit.max_usd == 0:
                require(not billed, "unknown, zero and unlimited", "a call ran on a cap of 0")
            for end, _ in billed if limit.max_usd else ():
                start = end - limit.window + 0.5 if limit.window else end // 3600 * 3600
                total = sum(cost for time, cost in billed if start <= time <= end)
                require(total <= limit.max_usd, "the cap holds", f"{name!r} was billed {total}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--operations", type=int, default=12_000)
    parser.add_argument("--seed", type=int, default=0, help="the first world's")
    parser.add_argument("--sabotage", choices=SABOTAGE, help="break earmark, to see it caught")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    sabotage = SABOTAGE.get(options.sabotage, nullcontext)
    worlds, ran, refused = max(1, options.operations // OPERATIONS_PER_WORLD), 0, 0
    with scratch() as folder, redis_server() as url, on_simulated_time(), sabotage():
        for seed in range(options.seed, options.seed + worlds):
            world = World(seed, [None, f"sqlite:///{folder}/worlds.db", url][seed % 3])
            try:
                world.run(OPERATIONS_PER_WORLD)
            except Violation as violation:
                sys.exit(f"seed {seed} broke a principle. {violation}")
            finally:
                world.close()
            ran, refused = ran + len(world.billed), refused + len(world.calls) - len(world.billed)
    print(f"{worlds * OPERATIONS_PER_WORLD:,} operations in {worlds:,} worlds broke no principle")
    print(f"{ran:,} calls ran and {refused:,} were refused")
    print(", ".join(f"{name}: {count:,}" for name, count in sorted(injected.items())))


if __name__ == "__main__":
    main()
