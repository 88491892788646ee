"""Stops AI agents from overspending: reserve before the call, settle after it."""

TYPE_CHECKING = False

if TYPE_CHECKING:
    from ._api import *  # noqa: F403
else:
    # The library loads when one of its names is first used, so that `import earmark` is free.

    def __getattr__(name: str) -> object:
        from importlib import import_module

        if name in ("alerts", "integrations", "metrics", "prices"):
            return import_module(f"{__name__}.{name}")
        if name == "__all__" or not name.startswith("_"):
            api = import_module(f"{__name__}._api")
            globals().update({key: getattr(api, key) for key in ("__all__", *api.__all__)})
        if name not in globals():
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return list(__getattr__("__all__"))


del TYPE_CHECKING
