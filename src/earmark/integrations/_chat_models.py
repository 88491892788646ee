"""Meters one call of a LangChain chat model: at its HTTP client if possible, or else around it."""

import json
from contextlib import suppress
from contextvars import ContextVar
from typing import Any, Final

from langchain_core.callbacks import BaseCallbackHandler
from langchain_core.messages import AIMessage
from langchain_core.tracers.context import register_configure_hook
from langchain_core.utils.function_calling import convert_to_openai_tool

from .._rules.errors import UnknownPriceError
from .._rules.outcomes import may_have_billed
from .._runtime.drivers import Driver
from ..prices._json import Json
from ..prices._replies import Reply
from ..prices._requests import output_limit
from ..prices._table import Table
from ._clients import sdk_of, with_meter
from ._meter import Meter, outer_charge
from ._steps import awaited, setting

# Where the models of these packages keep their SDK clients, or resources of those.
_CLIENTS: Final = {
    "langchain_openai": ("root_client", "root_async_client", "client", "async_client"),
    "langchain_anthropic": ("_client", "_async_client"),
}
_LIMIT_FIELDS: Final = ("max_tokens", "max_output_tokens", "num_predict", "max_new_tokens")
_METERED: Final = "earmark_metered"  # in the metadata of a model whose clients are metered


class _Gate(BaseCallbackHandler):
    """Refuses a model that later middleware puts in place of the metered one."""

    raise_error = run_inline = True

    def __init__(self, meter: Meter) -> None:
        self._meter = meter

    def on_chat_model_start(self, *args: Any, **about: Any) -> None:
        with self._meter.pricing():
            if _METERED not in (about.get("metadata") or ()):
                raise UnknownPriceError(
                    "middleware that comes after GuardMiddleware chose another model, which "
                    "cannot be metered and was not called; put GuardMiddleware last"
                )


_gate: ContextVar[_Gate | None] = ContextVar("earmark_gate", default=None)
register_configure_hook(_gate, inheritable=False)


async def call_model(driver: Driver, meter: Meter, request: Any, handler: Any) -> Any:
    """What `handler` gives for `request`, paid for."""
    if (model := _with_metered_clients(request.model, meter)) is not None:
        with setting(_gate, _Gate(meter)), setting(outer_charge, None):
            return await awaited(handler(request.override(model=model)))
    if meter.limit is not None and output_limit(_settings(request)) is None:
        request = request.override(model=_with_limit(request.model, meter.limit))
    with meter.pricing():
        body = _body(request)
        charge = meter.charge(body, _table(meter, request.model, body["model"]))
    await charge.admit(driver)
    try:
        with setting(outer_charge, charge):
            response = await awaited(handler(request))
    except BaseException as error:
        # A reply that fails to fit the output schema was paid for all the same.
        answered = getattr(error, "ai_message", None)
        if answered is not None or may_have_billed(error) or _lost_connection(error):
            await charge.settle(driver, _reply([answered]))
        else:
            await charge.unbilled(driver)
        raise
    await charge.settle(driver, _reply(getattr(response, "result", [response])))
    return response


def _lost_connection(error: BaseException | None) -> bool:
    """Whether the connection broke after it was made."""
    for _ in range(10):
        broke = type(error).__name__ in ("ReadError", "RemoteProtocolError", "ChunkedEncodingError")
        if broke or isinstance(error, ConnectionResetError):
            return True
        error = error and error.__cause__
    return False


def _reply(messages: list[Any]) -> Reply:
    reply = Reply()
    for message in messages:
        if isinstance(message, AIMessage):
            about, usage = message.response_metadata, message.usage_metadata
            reply.add({"response_metadata": about, "usage_metadata": usage})
            reply.finished = True
    return reply


def _with_metered_clients(model: Any, meter: Meter) -> Any:
    """A copy that meters each HTTP attempt, or None. A subclass might send in some other way."""
    clients: Json = {}
    for name in _CLIENTS.get(type(model).__module__.partition(".")[0], ()):
        found: Any = getattr(model, name, None)
        if sdk_of(found):
            clients[name] = with_meter(found, meter)
        elif sdk_of(getattr(found, "_client", None)):
            clients[name] = type(found)(with_meter(found._client, meter))
        elif found is not None:
            return None
    if not clients:
        return None
    metered = model.model_copy(update={"metadata": {**(model.metadata or {}), _METERED: True}})
    vars(metered).update(clients)
    return metered


def _unbound(model: Any) -> Any:
    """The model under any `.bind(...)`."""
    return _unbound(model.bound) if hasattr(model, "bound") else model


def _settings(request: Any) -> Json:
    model = _unbound(request.model)
    bound = getattr(request.model, "kwargs", None) if model is not request.model else None
    given = {**(getattr(model, "model_kwargs", None) or {}), **(bound or {})}
    given |= request.model_settings
    settings = {
        key: given.get(key, getattr(model, key, None))
        for key in (*_LIMIT_FIELDS, "max_completion_tokens", "n", "service_tier")
    }
    limits = [n for key in _LIMIT_FIELDS if isinstance(n := settings.pop(key), int) and n >= 0]
    return {**settings, "max_tokens": max(limits, default=None), "model": given.get("model")}


def _with_limit(model: Any, tokens: int) -> Any:
    if hasattr(model, "bound"):
        return model.model_copy(update={"bound": _with_limit(model.bound, tokens)})
    for field in _LIMIT_FIELDS:
        if field in getattr(type(model), "model_fields", ()):
            return model.model_copy(update={field: tokens})
    raise TypeError(
        f"max_output_tokens cannot be applied to a {type(model).__name__}, "
        f"which has none of the fields {', '.join(_LIMIT_FIELDS)}"
    )


def _body(request: Any) -> Json:
    """Something like the request that the model will send, and at least as large."""
    model, settings = _unbound(request.model), _settings(request)
    names = [getattr(model, key, None) for key in ("model_name", "model", "model_id")]
    names += [_about(model).get("ls_model_name"), type(model).__name__]
    messages = [
        {"role": said.type, "content": said.content, "calls": getattr(said, "tool_calls", None)}
        for said in (request.system_message, *request.messages)
        if said is not None
    ]
    tools = [t if isinstance(t, dict) else convert_to_openai_tool(t) for t in request.tools]
    form = request.response_format
    specs = getattr(form, "schema_specs", None) or [getattr(form, "schema_spec", None)]
    body = {
        **settings,
        "model": next(
            name for name in (settings["model"], *names) if isinstance(name, str) and name
        ),
        "messages": messages,
        "tools": tools,
        "response_format": [json.dumps(spec.json_schema) for spec in specs if spec is not None],
    }
    if form is not None and not body["response_format"]:
        with suppress(ValueError, TypeError):
            body["response_format"] = json.dumps(convert_to_openai_tool(form.schema))
    return body


def _about(model: Any) -> Json:
    return dict(model._get_ls_params()) if hasattr(model, "_get_ls_params") else {}


def _table(meter: Meter, model: Any, name: str) -> Table:
    """The table of the provider that the model names, if that knows the model."""
    table = meter.table(_about(_unbound(model)).get("ls_provider"))
    try:
        table.rates(name)
    except UnknownPriceError:
        return meter.table(None)
    return table
