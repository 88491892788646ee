"""Every module that metering patches."""

from typing import Final

from .._runtime.workers import expect_finalizers
from . import aiohttp, botocore, dspy, httpx, signing, threads, urllib3
from .patching import Patcher, modules

_PATCHERS: Final[dict[str, Patcher]] = {
    "httpx": httpx.patches,
    "httpx2": httpx.patches,
    "aiohttp": aiohttp.patches,
    "urllib3": urllib3.patches,
    "botocore.httpsession": botocore.patches,
    "dspy": dspy.check_layout,
    dspy.TRANSPORTS: dspy.patches,
    **signing.PATCHERS,
    **threads.PATCHERS,
}


def install() -> None:
    """Patch the libraries that are loaded now, and the others when they are imported."""
    expect_finalizers()
    modules.patch(_PATCHERS)
