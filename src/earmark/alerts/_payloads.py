"""What each service is sent."""

import hashlib
import html
import socket
from datetime import UTC, datetime
from typing import Final, NamedTuple

from .._rules.events import Event
from .._rules.names import printable

_SLACK_TEXT: Final = 3000
_PAGERDUTY_SUMMARY: Final = 1024
_HEADINGS: Final = {"refused": "Refused", "shadowed": "Would have refused", "warned": "Warning"}
_SEVERITIES: Final = {"refused": "error", "shadowed": "info"}


class Alert(NamedTuple):
    event: Event
    kind: str  # the same for equal events
    time: float
    events: int  # how many it stands for


def webhook(alert: Alert) -> dict[str, object]:
    return {**alert.event, "time": _timestamp(alert), "count": alert.events}


def slack(alert: Alert) -> dict[str, object]:
    summary, most = _summary(alert), _SLACK_TEXT
    while len(text := html.escape(_shortened(summary, most), quote=False)) > _SLACK_TEXT:
        most = most * 3 // 4
    # Channels show the block, where nothing is a link or a mention. Notifications show `text`.
    block = {"type": "section", "text": {"type": "plain_text", "text": text, "emoji": False}}
    inert = {"mrkdwn": False, "parse": "none", "unfurl_links": False, "unfurl_media": False}
    return {"text": text, "blocks": [block], **inert}


def pagerduty(routing_key: str, alert: Alert) -> dict[str, object]:
    return {
        "routing_key": routing_key,
        "event_action": "trigger",
        "dedup_key": f"earmark-{hashlib.sha256(alert.kind.encode()).hexdigest()[:32]}",
        "client": "earmark",
        "payload": {
            "summary": _shortened(_summary(alert), _PAGERDUTY_SUMMARY),
            "source": socket.gethostname() or "earmark",
            "severity": _SEVERITIES.get(alert.event.get("action", ""), "warning"),
            "timestamp": _timestamp(alert),
            "class": alert.event["reason"],
            "custom_details": webhook(alert),
        },
    }


def _summary(alert: Alert) -> str:
    event = alert.event
    heading = _HEADINGS.get(event.get("action", ""), "Alert")
    others = f" (and {alert.events - 1:,} more like it)" if alert.events > 1 else ""
    return printable(f"[earmark] {heading}: {event.get('message', event['reason'])}{others}")


def _timestamp(alert: Alert) -> str:
    return datetime.fromtimestamp(alert.time, UTC).isoformat(timespec="milliseconds")


def _shortened(text: str, most: int) -> str:
    """The middle goes, because the figures come after the scope's name."""
    half = (most - 3) // 2
    return text if len(text) <= most else f"{text[:half]}...{text[-half:]}"
