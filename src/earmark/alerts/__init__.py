"""Ready-made `on_trip` and `on_warn` hooks that tell a webhook, Slack or PagerDuty.

Each returns a plain function that only queues the event, so it neither delays nor breaks a call.
Equal events are sent once in `fold` seconds. A bad argument raises `TypeError` or `ValueError`.
"""

import re
from collections.abc import Callable
from functools import partial

from .._rules.amounts import Duration, to_seconds
from .._rules.events import Event
from .._rules.names import checked_text
from . import _payloads
from ._endpoint import Endpoint
from ._outbox import Outbox, wait_for_all

__all__ = ["flush", "pagerduty", "slack", "webhook"]


def webhook(url: str, *, fold: Duration = 60) -> Callable[[Event], None]:
    """POST each event as JSON, with its `time` and `count` added."""
    return Outbox(Endpoint("webhook", url), _payloads.webhook, fold, kinds=1000).hook()


def slack(url: str, *, fold: Duration = 60) -> Callable[[Event], None]:
    """Post each event's message, as plain text, to a Slack incoming webhook."""
    return Outbox(Endpoint("Slack", url), _payloads.slack, fold, kinds=100).hook()


def pagerduty(
    routing_key: str, *, url: str = "https://events.pagerduty.com/v2/enqueue", fold: Duration = 60
) -> Callable[[Event], None]:
    """Trigger an alert through the Events API v2. Equal events share one `dedup_key`."""
    key = checked_text(routing_key, "routing_key").strip()
    if not re.fullmatch(r"[\w-]+", key):
        raise ValueError("routing_key must be an integration key, made of letters and digits")
    payload = partial(_payloads.pagerduty, key)
    return Outbox(Endpoint("PagerDuty", url), payload, fold, kinds=100).hook()


def flush(timeout: Duration = 5) -> bool:
    """Wait until every queued alert is sent or given up on. False if `timeout` came first.

    This happens by itself at exit. Call it where a process is frozen or killed instead.
    """
    return wait_for_all(to_seconds(timeout, "timeout", least=0))
