import gzip
import zlib

import pytest

from earmark import BudgetExceededError, Run
from tests.support.libraries import CHAT, JSON, chat

pytestmark = [pytest.mark.anyio, pytest.mark.parametrize("anyio_backend", ["asyncio"])]


@pytest.mark.parametrize("encoding", ["gzip", "deflate"])
async def test_a_compressed_request_is_metered(caller, provider, budget, encoding):
    pack = {"gzip": gzip.compress, "deflate": zlib.compress}[encoding]
    url, headers, body = provider.url + CHAT, {**JSON, "content-encoding": encoding}, pack(chat())
    with Run(budget, meter={"max_output_tokens": 77}):
        await caller.post(url, body, headers)
        await caller.post(url, pack(chat(max_tokens=None)), headers)
    with pytest.raises(BudgetExceededError), Run(0.001, meter=True):
        await caller.post(url, body, headers)
    (_, untouched), (_, limited) = provider.raw
    assert untouched == body
    assert b":77" in zlib.decompress(limited, 31 if encoding == "gzip" else 15).replace(b" ", b"")
    assert budget.spent_usd == pytest.approx(provider.bill) and provider.bill > 0


async def test_a_request_that_cannot_be_decompressed_is_reported(caller, provider):
    warnings, headers = [], {**JSON, "content-encoding": "zstd"}
    with Run(1, meter={"on_warn": warnings.append}):
        await caller.post(provider.url + CHAT, b"\x28\xb5\x2f\xfd", headers)
    assert ["not counted" in warning["message"] for warning in warnings] == [True]
