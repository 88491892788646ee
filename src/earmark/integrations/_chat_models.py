"""Meters one call of a LangChain chat model: at its HTTP requests, or else around it."""

from contextvars import ContextVar
from typing import Any, Final

from langchain_core.callbacks import BaseCallbackHandler
from langchain_core.messages import AIMessage
from langchain_core.outputs import LLMResult
from langchain_core.tracers.context import register_configure_hook

from .._metering.exchange import Exchange
from .._rules.errors import UnknownPriceError
from .._rules.outcomes import may_have_billed
from .._rules.tally import unpack
from .._runtime.contexts import setting
from .._runtime.drivers import Driver, awaited
from ._rounds import Rounds
from ._stand_ins import StandIn, members, stand_ins, unbound
from ._tasks import Task, own_meters

# The models of these packages send by HTTP. A subclass of one might send in some other way.
_HTTP_PACKAGES: Final = ("langchain_openai", "langchain_anthropic")
_BROKEN: Final = ("ReadError", "RemoteProtocolError", "ChunkedEncodingError")

_listener: ContextVar[BaseCallbackHandler | None] = ContextVar("earmark_models", default=None)
register_configure_hook(_listener, inheritable=False)


async def call_model(driver: Driver, task: Task, rounds: Rounds, request: Any, handler: Any) -> Any:
    """What `handler` gives for `request`, paid for."""
    kinds = {type(unbound(model)) for model in members(request.model)}
    if not all(kind.__module__.partition(".")[0] in _HTTP_PACKAGES for kind in kinds):
        return await _HeldCall(task, rounds, kinds).run(driver, request, handler)
    meters = {**(own_meters.get() or {}), task: rounds.meter(task.policy.own)}
    with setting(own_meters, meters), setting(_listener, _Gate(task, kinds)):
        return await awaited(handler(request))


class _Gate(BaseCallbackHandler):
    """Refuses a model that later middleware puts in place of one that is sure to be metered."""

    raise_error = run_inline = True

    def __init__(self, task: Task, kinds: set[type]) -> None:
        self._task = task
        self._names = {"ChatOpenAI", "ChatAnthropic", *(kind.__name__ for kind in kinds)}

    def on_chat_model_start(self, serialized: dict[str, Any], *args: Any, **about: Any) -> None:
        if serialized["id"][-1] not in self._names:
            self._task.fail(
                "middleware that comes after GuardMiddleware chose another kind of model, which "
                "cannot be metered and was not called; put GuardMiddleware last"
            )


class _HeldCall(BaseCallbackHandler):
    """A call whose hold gives way if the model turns out to send by HTTP.

    It hears of each model that is tried, since a fallback hides the others' replies and errors.
    """

    run_inline = True

    def __init__(self, task: Task, rounds: Rounds, kinds: set[type]) -> None:
        self._task, self._rounds, self._kinds = task, rounds, kinds
        self._meter = rounds.meter(task.policy.held)
        self._held: StandIn | None = None
        self._attempt: object = None  # the run id of the model that is being tried
        self._met = self._heard = False
        self._billed: list[tuple[int, object]] = []  # each attempt's number, and its reply
        self._tried = 0

    async def run(self, driver: Driver, request: Any, handler: Any) -> Any:
        task, met = self._task, self._task.policy.met
        meters = {**(own_meters.get() or {}), task: self._meter}
        try:
            options = stand_ins(list(meters.values()), task, request)
        except UnknownPriceError as error:
            task.fail(str(error))
        # Once a kind of model has been met, its request is held for and edited where it is sent.
        if not self._kinds <= met:
            dearest = max(options, key=lambda each: unpack(each.claim.amount))
            request = await self._hold(driver, dearest, request)
        self._meter.before_hold = self._give_way
        try:
            with setting(own_meters, meters), setting(_listener, self):
                response = await awaited(handler(request))
        except BaseException as error:
            # A reply that fails to fit the output schema was paid for all the same.
            self._ended(getattr(error, "ai_message", None) or error)
            raise
        else:
            said = getattr(response, "result", [response])
            self._ended(next((each for each in said if isinstance(each, AIMessage)), None))
            return response
        finally:
            await self._settle(driver, options)

    async def _hold(self, driver: Driver, stand_in: StandIn, request: Any) -> Any:
        await stand_in.admit(driver)
        self._held = stand_in
        self._rounds.last_because = self._meter.last_because = stand_in.last_because
        try:
            return stand_in.edited(request)
        except BaseException:
            await stand_in.withdraw(driver)
            raise

    async def _give_way(self, driver: Driver, exchange: Exchange) -> None:
        self._met = True
        self._task.policy.met |= self._kinds
        if self._held is not None:
            await self._held.withdraw(driver)

    def on_chat_model_start(self, *args: Any, run_id: object, **about: Any) -> None:
        if self._attempt is None:  # a model inside it would report the same usage
            self._attempt, self._met, self._heard = run_id, False, False

    def on_llm_end(self, response: LLMResult, *, run_id: object, **about: Any) -> None:
        if run_id == self._attempt:
            made = [each for choices in response.generations for each in choices]
            self._ended(getattr(made[0], "message", None) if made else None)

    def on_llm_error(self, error: BaseException, *, run_id: object, **about: Any) -> None:
        if run_id == self._attempt:
            self._ended(error)

    def _ended(self, outcome: object) -> None:
        """Note an attempt's reply or error, unless that has been done."""
        if self._heard:
            return
        failed = isinstance(outcome, BaseException)
        if not self._met and (not isinstance(outcome, BaseException) or _billed(outcome)):
            self._billed.append((self._tried, None if failed else outcome))
        self._attempt, self._heard = None, True
        self._tried += 1

    async def _settle(self, driver: Driver, options: list[StandIn]) -> None:
        held = self._held
        if self._billed:
            self._task.policy.met -= self._kinds
        for number, reply in self._billed:
            await options[min(number, len(options) - 1)].charge(driver, reply, held)
        if held is not None:
            await held.unbilled(driver)


def _billed(error: BaseException) -> bool:
    """Whether the provider may have billed: it timed out, say, or the connection broke."""
    cause: BaseException | None = error
    for _ in range(10):
        if type(cause).__name__ in _BROKEN or isinstance(cause, ConnectionResetError):
            return True
        cause = cause and cause.__cause__
    return may_have_billed(error)
