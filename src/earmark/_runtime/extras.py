"""Optional libraries, imported when first needed."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or raise an `ImportError` that names the extra which provides it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        if not f"{module}.".startswith(f"{error.name}."):
            raise  # the library is there, and something that it needs is not
        raise ModuleNotFoundError(
            f"{module} is not installed; it comes with the extra earmark[{extra}]. "
            f'From a clone of earmark: pip install ".[{extra}]"',
            name=error.name,
        ) from None
