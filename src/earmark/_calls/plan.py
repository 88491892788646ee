"""A guard's options, checked once, with all that can be decided before the first call."""

from collections.abc import Callable, Mapping, Sequence
from inspect import Parameter
from math import ceil
from typing import Any, Literal, TypedDict, Unpack

from .._policies.detector import LoopDetector
from .._policies.tracker import BudgetTracker
from .._policies.values import size_in_bytes
from .._rules.amounts import Amount, Duration, to_count, to_seconds, to_tally
from .._rules.errors import ContextLimitError, EarmarkError
from .._rules.events import Event
from .._rules.holds import ESTIMATED, SUCCEEDED, Ask
from .._rules.names import MAX_NAME, checked_text, printable
from .._rules.tally import ALL_UNITS, CALL, CALLS_ONLY, ONE_OF_EACH, Tally
from .._runtime.callables import checked_function, checked_hook, kind_of, parameters, underlying
from .arguments import POSITIONAL, Args, Arguments, Kwargs
from .checking import checked_keys, to_tracker
from .gates import Gate
from .learning import Learner
from .payers import Order, money_cap, payers, rank
from .run import active_run
from .watching import Watch


class Options(TypedDict, total=False):
    budget: Amount | Mapping[str, Any] | BudgetTracker | Callable[..., BudgetTracker] | None
    estimate: Amount | Callable[..., Amount] | None
    cost: Callable[..., Amount | None] | None
    error_cost: Literal["estimate"] | Callable[[Any], Amount | None] | None
    loop: bool | Mapping[str, Any] | LoopDetector | None
    signature: Callable[..., Any] | None
    context: Mapping[str, Any] | None
    idempotency_key: Callable[..., str | None] | None
    max_concurrency: int | None
    wait: Duration | None
    enforce: bool
    on_trip: Callable[[Event], object] | None
    on_warn: Callable[[Event], object] | None
    name: str | None


def make_plan(fn: Callable[..., Any], **options: Unpack[Options]) -> "Plan":
    return Plan(fn, checked_keys(options, Options.__annotations__, "guard"))


class Plan:
    def __init__(self, fn: Callable[..., Any], options: Mapping[str, Any]) -> None:
        given = options.get
        self.fn, self.kind, self.arguments = fn, kind_of(fn), Arguments(fn)
        name = given("name")
        self.name = _name_of(fn) if name is None else checked_text(name, "name")
        awaits = self.kind in ("coroutine", "async generator")
        self.on_trip = checked_hook(given("on_trip"), "on_trip", may_await=awaits)
        self.on_warn = checked_hook(given("on_warn"), "on_warn", may_await=awaits)
        self.key = checked_function(given("idempotency_key"), "idempotency_key")
        self.enforce = given("enforce", True)
        if not isinstance(self.enforce, bool):
            raise TypeError(f"enforce must be True or False, not {type(self.enforce).__name__}")
        wait, most = given("wait"), given("max_concurrency")
        self.wait = 0.0 if wait is None else to_seconds(wait, "wait", least=0)
        self.slots = None if most is None else Gate(to_count(most, "max_concurrency", least=1))
        self._plan_price(given("estimate"), given("cost"), given("error_cost"))
        self._plan_budget(given("budget"))
        self._plan_context(given("context"))
        loop, signature, self.watch = given("loop"), given("signature"), None
        if loop is False and signature is not None:
            raise ValueError("signature turns loop detection on, so it cannot go with loop=False")
        if signature is not None or (loop is not None and loop is not False):
            self.watch = Watch(loop, signature, self.name, fn, self.arguments)
        self._plan_shortcuts()

    def _plan_shortcuts(self) -> None:
        """Work out which steps every call can skip."""
        self.queues = self.slots is not None or self.learner is not None
        # A prompt call is admitted or refused at once.
        self.prompt_once_learned = self.enforce and self.slots is None and not self.wait
        self.prompt = self.prompt_once_learned and self.learner is None
        # The one order of every call outside a run, if it is all that there is to a call.
        self.only: Order | None = None
        more = self.estimator or self.key or self.on_warn or self.context_cap is not None
        if self.prompt and not more and self.tracker and not self.tracker._store.remote:
            [self.only] = self.orders([self.tracker], self.estimate, None)
        self.last: tuple[object, list[Order]] = (None, [])  # what decided the latest orders

    def _plan_price(self, estimate: Any, cost: Any, error_cost: Any) -> None:
        self.estimator = checked_function(estimate, "estimate") if callable(estimate) else None
        known = estimate is not None and self.estimator is None
        self.estimate: Tally = to_tally(estimate, "estimate") if known else 0
        self.cost = checked_function(cost, "cost")
        self.cost_takes_input = cost is not None and _takes_input(cost)
        if self.cost_takes_input and not self.arguments.takes_any:
            raise TypeError(f"cost takes a first argument, but {printable(self.name)} has none")
        self.learner = Learner() if estimate is None and cost is not None else None
        self.unpriced = estimate is None and cost is None
        if isinstance(error_cost, str) and error_cost != "estimate":
            raise ValueError(f'error_cost must be "estimate" or a function, not {error_cost!r}')
        self.error_cost = (
            error_cost if error_cost == "estimate" else checked_hook(error_cost, "error_cost")
        )

    def _plan_budget(self, budget: Any) -> None:
        self.chooser: Any = checked_function(budget, "budget") if callable(budget) else None
        self.budgeted = budget is not None
        self.tracker = self._own = None
        priced = bool(self.estimate or self.estimator or self.cost)
        self.needs_run = priced and not self.budgeted
        # Keys belong to a scope, so a guard with keys and nothing else gets a scope of its own.
        if self.chooser is None and (self.budgeted or (self.key and not priced)):
            self.tracker = self._checked(to_tracker(budget, self.name))
            self._own = None if self.tracker is budget else self.tracker

    def _checked(self, tracker: object) -> BudgetTracker:
        if not isinstance(tracker, BudgetTracker):
            raise TypeError(f"budget must return a BudgetTracker, not {type(tracker).__name__}")
        if self.unpriced and money_cap(tracker._view.chains[0]):
            raise ValueError(
                f"the budget of {printable(self.name)} caps dollars or tokens, so the guard needs "
                "an estimate or a cost; estimate=0 declares a free step"
            )
        return tracker

    def _plan_context(self, context: object) -> None:
        self.context_cap: int | None = None
        if context is not None:
            if not isinstance(context, Mapping):
                raise TypeError(f"context must be a dict, not {type(context).__name__}")
            settings = checked_keys(context, ("max_tokens", "measure"), "context")
            self.context_cap = to_count(settings.get("max_tokens"), 'context["max_tokens"]')
            self._measure = checked_function(settings.get("measure"), 'context["measure"]')

    # What a call needs to know.

    def choose(self, args: Args, kwargs: Kwargs) -> BudgetTracker:
        return self._checked(self.chooser(*args, **kwargs))

    def no_budget(self) -> EarmarkError:
        return EarmarkError(
            f"{printable(self.name)} has a price but no budget; give its guard a budget, "
            "or call it inside `with earmark.Run(...)` (in another thread, through run.bind)"
        )

    def orders(
        self, trackers: Sequence[BudgetTracker], estimate: Tally, key: str | None
    ) -> list[Order]:
        free = not (estimate or self.cost or (self.unpriced and self.budgeted))
        units, need = CALLS_ONLY if free else ALL_UNITS, ONE_OF_EACH if self.learner else None
        found = []
        for store, view, lease in payers(trackers):
            ask = Ask(view, estimate + CALL, lease, self.name, key, need=need, units=units)
            found.append((store, ask))
            key = None  # it belongs to the first payer's scope
        return sorted(found, key=rank) if found[1:] else found

    def charge(self, args: Args, kwargs: Kwargs, result: Any, held: Tally) -> tuple[Tally, int]:
        """How a call that returned `result` is settled."""
        if self.cost is None:
            return held, SUCCEEDED
        if self.cost_takes_input:
            cost = self.cost(self.arguments.first(args, kwargs), result)
        else:
            cost = self.cost(result)
        if cost is None:
            return held, SUCCEEDED | ESTIMATED
        return to_tally(cost, "cost") + CALL, SUCCEEDED

    def overflow(self, args: Args, kwargs: Kwargs, cap: int) -> ContextLimitError | None:
        if self._measure is None:
            tokens = -(-size_in_bytes(self.arguments.given(args, kwargs)) // 3)
        else:
            tokens = self._measure(*args, **kwargs)
            whole = ceil(tokens) if isinstance(tokens, float) and 0 <= tokens < 1e15 else tokens
            tokens = to_count(whole, 'the result of context["measure"]')
        if tokens <= cap:
            return None
        return ContextLimitError(
            f"{printable(self.name)} was refused because its input measures {tokens:,} tokens, "
            f"and its context takes {cap:,}; shorten or summarise the input",
            name=self.name,
            tokens=tokens,
            cap=cap,
        )

    def reset(self) -> None:
        """Clear the loop history, and the budget too if the guard made it."""
        if self._own is not None:
            self._own.reset()
        if self.watch is not None:
            run = active_run.get()
            self.watch.reset(run._history if run else None)


def _name_of(fn: Callable[..., Any]) -> str:
    name = getattr(underlying(fn), "__qualname__", None) or type(fn).__qualname__
    return str(name).removesuffix(".__call__")[-MAX_NAME:]


def _takes_input(cost: Callable[..., Any]) -> bool:
    """Whether it is `cost(first_argument, result)`, and not `cost(result)`."""
    known = parameters(cost)
    if known is None:
        return False
    variable = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
    required = [p for p in known if p.default is Parameter.empty and p.kind not in variable]
    takes_one = any(p.kind in (*POSITIONAL, Parameter.VAR_POSITIONAL) for p in known)
    if len(required) > 2 or not takes_one or any(p.kind not in POSITIONAL for p in required):
        raise TypeError("cost must take (result) or (first_argument, result)")
    return len(required) == 2
