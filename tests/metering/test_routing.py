"""What a metered run makes of traffic that may not be a model's."""

import httpx2
import pytest

from earmark import Run
from earmark._metering import routing
from earmark._metering.recent import Recent
from tests.support.cashier import Cashier
from tests.support.sdks import HELLO

CHAT = {"model": "gpt-4o", "usage": {"prompt_tokens": 1, "completion_tokens": 1}}


@pytest.fixture
def service(monkeypatch):
    """A client for a server that has had no model request, whatever had its port before."""
    monkeypatch.setattr(routing, "_model_hosts", Recent(9))
    with Cashier() as cashier, httpx2.Client(base_url=cashier.url) as client:
        for _ in range(3):
            cashier.will_send(CHAT)
        yield client


@pytest.mark.parametrize("path", ["/v1/sessions", "/v1/agents/7", "/v1/batches"])
def test_a_common_path_gives_a_warning_only_where_models_are_served(service, path):
    warnings = []
    with Run(1, meter={"on_warn": warnings.append}):
        service.post(path, json={"user": 7})
        assert not warnings
        service.post("/v1/chat/completions", json={"model": "gpt-4o", "messages": HELLO})
        service.post(path, json={"user": 7})
    assert [warning["reason"] for warning in warnings] == ["cost"]


@pytest.mark.parametrize("path", ["/v1/fine_tuning/jobs", "/v1/vector_stores"])
def test_a_path_that_only_a_provider_has_gives_a_warning_anywhere(service, path):
    warnings = []
    with Run(1, meter={"on_warn": warnings.append}):
        service.post(path, json={})
    assert [warning["reason"] for warning in warnings] == ["cost"]


def test_the_reply_to_an_upload_that_is_no_batch_is_not_tapped(service):
    def stream_type():
        with service.stream("POST", "/files", files={"file": b"a picture"}) as reply:
            return type(reply.stream)

    plain = stream_type()
    with Run(1, meter=True):
        assert stream_type() == plain
