"""`GuardMiddleware`: a budget and a loop check inside LangChain's `create_agent`."""

from collections.abc import Awaitable, Callable
from typing import Annotated, Any, NotRequired, Self, Unpack

from .._runtime.drivers import ASYNC, BLOCKING, Driver
from .._runtime.extras import require
from ._meter import Options
from ._session import Budget, Loop, Policy, Session, ToolWatch
from ._steps import awaited, result_of

require("langchain", "langchain")

from langchain.agents.middleware import AgentMiddleware, AgentState  # noqa: E402
from langchain.agents.middleware.types import PrivateStateAttr  # noqa: E402
from langchain_core.messages import HumanMessage  # noqa: E402
from langgraph.channels import UntrackedValue  # noqa: E402

from ._chat_models import call_model  # noqa: E402

__all__ = ["GuardMiddleware"]


class _Task(dict[str, Any]):
    """One invocation's sessions. They are attributes, so a dump of the state shows only `{}`."""

    def __init__(self) -> None:
        self.sessions: dict[object, tuple[Session, ToolWatch]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return _Task, ()


class _PerInvocation(UntrackedValue[Any]):
    """LangGraph restores its channels once for each invocation, a resumed one included."""

    def from_checkpoint(self, checkpoint: Any) -> Self:
        channel = super().from_checkpoint(checkpoint)
        channel.value = _Task()
        return channel

    def update(self, values: Any) -> bool:
        return False  # a state that is passed back in must not bring its old task


class _State(AgentState[Any]):
    earmark_task: NotRequired[Annotated[dict[str, Any], _PerInvocation, PrivateStateAttr]]


class GuardMiddleware(AgentMiddleware[Any, Any, Any]):
    """Makes each invocation of the agent one halting run. Put it last in `middleware`.

    `budget` is checked before every model call, and `loop` before every tool call. An amount is
    each invocation's own; a tracker is shared. `warn_model` shows the model a warning when the
    run looks stuck. The other options are `guard_client`'s.
    """

    state_schema = _State

    def __init__(
        self,
        budget: Budget = 5,
        loop: Loop = True,
        *,
        warn_model: bool = False,
        **options: Unpack[Options],
    ) -> None:
        self._policy = Policy("GuardMiddleware", budget, loop, warn_model, options)

    def _task(self, state: Any) -> tuple[Session, ToolWatch]:
        sessions = state["earmark_task"].sessions
        if self._policy not in sessions:
            session = Session(self._policy)
            sessions.setdefault(self._policy, (session, ToolWatch(session)))
        found: tuple[Session, ToolWatch] = sessions[self._policy]
        return found

    async def _call_model(self, driver: Driver, request: Any, handler: Any) -> Any:
        session, watch = self._task(request.state)
        session.check()
        watch.next_turn()
        if warning := watch.take_warning():
            request = request.override(messages=[*request.messages, HumanMessage(warning)])
        with session.inside():
            return await call_model(driver, session.meter, request, handler)

    async def _call_tool(self, driver: Driver, request: Any, handler: Any) -> Any:
        session, watch = self._task(request.state)
        with session.inside():
            if (call := watch.call(request.tool_call["name"], request.tool_call["args"])) is None:
                return await awaited(handler(request))
            await call.admit(driver)
            try:
                result = await awaited(handler(request))
            except BaseException as error:
                await call.raised(driver, error)
                raise
            await call.returned(driver, _outcome(result))
            return result

    def wrap_model_call(self, request: Any, handler: Callable[[Any], Any]) -> Any:
        return result_of(self._call_model(BLOCKING, request, handler))

    async def awrap_model_call(self, request: Any, handler: Callable[[Any], Awaitable[Any]]) -> Any:
        return await self._call_model(ASYNC, request, handler)

    def wrap_tool_call(self, request: Any, handler: Callable[[Any], Any]) -> Any:
        return result_of(self._call_tool(BLOCKING, request, handler))

    async def awrap_tool_call(self, request: Any, handler: Callable[[Any], Awaitable[Any]]) -> Any:
        return await self._call_tool(ASYNC, request, handler)

    def after_agent(self, state: Any, runtime: Any) -> None:
        """Other middleware may have turned the trip into a message."""
        self._task(state)[0].check()

    async def aafter_agent(self, state: Any, runtime: Any) -> None:
        self.after_agent(state, runtime)


def _outcome(result: Any) -> object:
    """What a tool said, without the ids that make every message different."""
    update = getattr(result, "update", None)
    if isinstance(update, dict):  # a Command
        return {**update, "messages": [_outcome(said) for said in update.get("messages", ())]}
    return getattr(result, "content", result)
