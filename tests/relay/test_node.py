"""A runaway in Node, on the real SDKs."""

import json
import shutil
from pathlib import Path

import pytest

from examples.loopback_provider import Reply
from tests.support.optional import missing

NODE = Path(__file__).with_name("node")


@pytest.mark.parametrize("mode", ["whole", "stream"])
@pytest.mark.parametrize("api", ["chat", "responses", "anthropic"])
def test_a_runaway_stops_at_its_cap_and_does_not_retry(earmark, provider, api, mode):
    if not (shutil.which("node") and (NODE / "node_modules").exists()):
        missing("Node and its packages")
    provider.answer = lambda request: Reply(output_tokens=1000)
    options = ("--budget", 0.1, "--max-output-tokens", 1000, "--summary", earmark.summary_file)
    status, out, _ = earmark(*options, "--", "node", NODE / "agent.js", api, mode)
    seen = json.loads(out)
    assert (status, earmark.summary["child_status"], seen["status"]) == (3, 0, 402)
    assert "earmark: " in seen["message"]
    assert seen["attempts"] - 1 == seen["answers"] == len(provider.requests)
    assert 0.08 < provider.bill == earmark.summary["usd"] <= 0.1
