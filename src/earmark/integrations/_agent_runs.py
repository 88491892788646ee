"""The hooks and config that one Agents SDK run is given, and how its models come to be metered."""

import json
from contextvars import ContextVar
from copy import copy
from functools import partial
from typing import Any, Final

from agents import (
    Model,
    ModelProvider,
    MultiProvider,
    OpenAIChatCompletionsModel,
    OpenAIProvider,
    OpenAIResponsesModel,
    RunConfig,
    RunHooks,
)
from agents.lifecycle import RunHooksBase
from agents.run import ModelInputData

from .._calls.call import Call
from .._rules.errors import UnknownPriceError
from .._runtime.drivers import ASYNC
from ..prices._json import part, plain
from ._clients import with_meter
from ._session import Policy, Session, ToolWatch
from ._steps import awaited

_SENDING: Final = ("get_response", "stream_response", "_fetch_response")
# The SDK's tools whose hooks are not told the arguments, and the output items that call them.
_BUILT_IN: Final = {
    "ShellTool": "shell_call",
    "LocalShellTool": "local_shell_call",
    "ApplyPatchTool": "apply_patch_call",
    "ComputerTool": "computer_call",
}


class AgentSession(Session):
    def __init__(self, policy: Policy, client: Any) -> None:
        super().__init__(policy)
        self.client = client

    def metered(self, model: Model) -> Model:
        """Have `model` send through a guarded client whenever it is used in a guarded run."""
        kind = type(model)
        for known in (OpenAIResponsesModel, OpenAIChatCompletionsModel):
            if all(getattr(kind, name, None) is getattr(known, name) for name in _SENDING):
                # An agent's model is read before any hook runs, so a copy would come too late.
                vars(model)["_get_client"] = partial(_client_of, model)
                return model
        error = UnknownPriceError(
            f"guard_runner cannot meter a {kind.__name__}, so it was not called; use a model's "
            "name, an OpenAIResponsesModel or an OpenAIChatCompletionsModel, whose client may "
            "point at any compatible URL, or wrap Runner.run with earmark.guard"
        )
        self.fail(error)
        raise error


current_session: ContextVar[AgentSession | None] = ContextVar("earmark_agents", default=None)


def _client_of(model: Any) -> Any:
    client, session = type(model)._get_client(model), current_session.get()
    return client if session is None else with_meter(client, session.meter)


def prepared(options: dict[str, Any]) -> dict[str, Any]:
    """A run's options, with the guard added if the run is inside a guarded one."""
    session, given = current_session.get(), options.get("hooks")
    if session is None or isinstance(given, _Hooks):
        return options
    if not isinstance(given, RunHooksBase | None):
        return options  # the SDK rejects these before it calls anything
    config = options.get("run_config") or {}
    config = RunConfig(**config) if isinstance(config, dict) else copy(config)
    if isinstance(config.model, Model):
        session.metered(config.model)
    watch = ToolWatch(session)
    config.model_provider = _Provider(session, config.model_provider)
    config.call_model_input_filter = _Filter(watch, config.call_model_input_filter)
    hooks = _Hooks(session, watch, given or RunHooks(), own_models=config.model is None)
    return {**options, "run_config": config, "hooks": hooks}


class _Provider(ModelProvider):
    def __init__(self, session: AgentSession, inner: ModelProvider) -> None:
        self._session = session
        self._given: ModelProvider = inner._given if isinstance(inner, _Provider) else inner
        self._inner = _with_client(self._given, session.client)

    def get_model(self, model_name: str | None) -> Model:
        return self._session.metered(self._inner.get_model(model_name))

    async def aclose(self) -> None:
        await self._inner.aclose()


def _with_client(provider: Any, client: Any) -> Any:
    """`provider`, using `client` where it would have used the SDK's default one."""
    if client is not None and isinstance(provider, MultiProvider):
        provider = copy(provider)
        provider.openai_provider = _with_client(provider.openai_provider, client)
    elif client is not None and isinstance(provider, OpenAIProvider):
        settings = vars(provider)
        if not any(map(settings.get, ("_client", "_stored_api_key", "_stored_base_url"))):
            provider = copy(provider)
            provider._client = client
    return provider


class _Filter:
    """Adds the loop warning after the last tool result, for one model call."""

    def __init__(self, watch: ToolWatch, inner: Any) -> None:
        self._watch = watch
        self._inner: Any = inner._inner if isinstance(inner, _Filter) else inner

    async def __call__(self, call: Any) -> Any:
        data = call.model_data if self._inner is None else await awaited(self._inner(call))
        if isinstance(data, ModelInputData) and (warning := self._watch.take_warning()):
            said: Any = {"role": "user", "content": warning}
            return ModelInputData(input=[*data.input, said], instructions=data.instructions)
        return data


class _Hooks(RunHooksBase[Any, Any]):
    def __init__(
        self, session: AgentSession, watch: ToolWatch, inner: Any, own_models: bool
    ) -> None:
        self._session, self._watch, self._inner = session, watch, inner
        self._own_models = own_models
        self._asked: list[Any] = []  # the last reply's output
        self._running: dict[object, Call | None] = {}

    async def on_llm_start(self, context: Any, agent: Any, *input: Any) -> None:
        self._session.check()
        if self._own_models and isinstance(agent.model, Model):
            self._session.metered(agent.model)
        await self._inner.on_llm_start(context, agent, *input)

    async def on_llm_end(self, context: Any, agent: Any, response: Any) -> None:
        self._watch.next_turn()
        self._asked = list(response.output)
        await self._inner.on_llm_end(context, agent, response)

    async def on_tool_start(self, context: Any, agent: Any, tool: Any) -> None:
        name = getattr(context, "qualified_tool_name", None) or tool.name
        call = await self._admit(name, self._arguments(context, tool))
        self._running[getattr(context, "tool_call_id", tool.name)] = call
        await self._inner.on_tool_start(context, agent, tool)

    async def on_tool_end(self, context: Any, agent: Any, tool: Any, result: Any) -> None:
        if call := self._running.pop(getattr(context, "tool_call_id", tool.name), None):
            await call.returned(ASYNC, result)
        await self._inner.on_tool_end(context, agent, tool, result)

    async def on_handoff(self, context: Any, from_agent: Any, to_agent: Any) -> None:
        if call := await self._admit("handoff", (from_agent.name, to_agent.name)):
            await call.returned(ASYNC, None)
        await self._inner.on_handoff(context, from_agent, to_agent)

    async def on_agent_start(self, context: Any, agent: Any) -> None:
        await self._inner.on_agent_start(context, agent)

    async def on_agent_end(self, context: Any, agent: Any, output: Any) -> None:
        await self._inner.on_agent_end(context, agent, output)

    async def _admit(self, name: str, arguments: object) -> Call | None:
        if call := self._watch.call(name, arguments):
            await call.admit(ASYNC)
        return call

    def _arguments(self, context: Any, tool: Any) -> object:
        if kind := _BUILT_IN.get(type(tool).__name__):
            for place, item in enumerate(self._asked):
                if (asked := part(plain(item, "output"))).get("type") == kind:
                    del self._asked[place]  # the SDK runs these one by one, in order
                    return [asked.get(key) for key in ("action", "actions", "operation")]
        text = getattr(context, "tool_arguments", None)
        if text is None:
            return object()  # not known, so it must not be taken for a repeat
        try:
            return json.loads(text)
        except (ValueError, RecursionError):
            return text
