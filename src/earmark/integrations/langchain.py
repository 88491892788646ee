"""`GuardMiddleware`: a budget and a loop check inside LangChain's `create_agent`."""

from collections.abc import Awaitable, Callable
from typing import Annotated, Any, NotRequired, Self, Unpack

from .._calls.call import Call
from .._runtime.drivers import ASYNC, BLOCKING, finish
from .._runtime.extras import require
from ._meter import Options
from ._session import Budget, Loop, Policy, Session, ToolWatch

require("langchain", "langchain")

from langchain.agents.middleware import AgentMiddleware, AgentState  # noqa: E402
from langchain.agents.middleware.types import PrivateStateAttr  # noqa: E402
from langchain_core.messages import HumanMessage  # noqa: E402
from langgraph.channels import UntrackedValue  # noqa: E402

from ._chat_models import ModelCall  # noqa: E402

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

    def _model_call(self, request: Any) -> ModelCall:
        session, watch = self._task(request.state)
        session.check()
        watch.next_turn()
        if warning := watch.take_warning():
            request = request.override(messages=[*request.messages, HumanMessage(warning)])
        return ModelCall(session.meter, request)

    def _tool_call(self, request: Any) -> Call | None:
        asked = request.tool_call
        return self._task(request.state)[1].call(asked["name"], asked["args"])

    # LangChain has no way to write a wrapper once, so each of these has an async twin.

    def wrap_model_call(self, request: Any, handler: Callable[[Any], Any]) -> Any:
        with self._task(request.state)[0].inside():
            call = self._model_call(request)
            finish(call.admit(BLOCKING))
            try:
                with call.running():
                    response = handler(call.request)
            except BaseException as error:
                finish(call.raised(BLOCKING, error))
                raise
            finish(call.returned(BLOCKING, response))
            return response

    async def awrap_model_call(self, request: Any, handler: Callable[[Any], Awaitable[Any]]) -> Any:
        with self._task(request.state)[0].inside():
            call = self._model_call(request)
            await call.admit(ASYNC)
            try:
                with call.running():
                    response = await handler(call.request)
            except BaseException as error:
                await call.raised(ASYNC, error)
                raise
            await call.returned(ASYNC, response)
            return response

    def wrap_tool_call(self, request: Any, handler: Callable[[Any], Any]) -> Any:
        with self._task(request.state)[0].inside():
            if (call := self._tool_call(request)) is None:
                return handler(request)
            finish(call.admit(BLOCKING))
            try:
                result = handler(request)
            except BaseException as error:
                finish(call.raised(BLOCKING, error))
                raise
            finish(call.returned(BLOCKING, _outcome(result)))
            return result

    async def awrap_tool_call(self, request: Any, handler: Callable[[Any], Awaitable[Any]]) -> Any:
        with self._task(request.state)[0].inside():
            if (call := self._tool_call(request)) is None:
                return await handler(request)
            await call.admit(ASYNC)
            try:
                result = await handler(request)
            except BaseException as error:
                await call.raised(ASYNC, error)
                raise
            await call.returned(ASYNC, _outcome(result))
            return result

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
