"""Keeps a framework from reaching anything but this machine. Call it before importing one."""

import os
import sys

OFF = "AGNO_TELEMETRY ANONYMIZED_TELEMETRY CREWAI_TRACING_ENABLED HAYSTACK_TELEMETRY_ENABLED"
ON = """AWS_EC2_METADATA_DISABLED CREWAI_DISABLE_TELEMETRY CREWAI_DISABLE_TRACKING
    CREWAI_DISABLE_VERSION_CHECK HF_HUB_OFFLINE LITELLM_LOCAL_ANTHROPIC_BETA_HEADERS
    LITELLM_LOCAL_MODEL_COST_MAP LITELLM_OFFLINE_MODE OTEL_SDK_DISABLED"""
LOOPBACK = {None, "127.0.0.1", "::1", "localhost", b"127.0.0.1", b"localhost"}


def go_offline():
    """Turn telemetry and downloads off. Whatever tries even so gets an error."""
    os.environ.update(dict.fromkeys(OFF.split(), "false") | dict.fromkeys(ON.split(), "true"))
    os.environ.update(PYDANTIC_AI_NO_BANNER="1", PYDANTIC_AI_NO_VERSION_CHECK="1")

    def audit(event, args):
        if event in ("socket.connect", "socket.sendto", "socket.sendmsg"):
            host = args[1][0] if isinstance(args[1], tuple) else None
        elif event == "socket.getaddrinfo" or event.startswith("socket.gethostby"):
            host = args[0]
        else:
            return
        if host not in LOOPBACK:
            print(f"offline: {host}", file=sys.stderr)  # a framework may swallow the error
            raise PermissionError(f"the tests are offline, so {host} was not contacted")

    sys.addaudithook(audit)
