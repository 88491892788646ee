"""Any bytes, cut anywhere, pass through unchanged and are read in bounded memory."""

import json
import tracemalloc
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from earmark import UnknownPriceError
from earmark._metering.apis import framing
from earmark._metering.apis.uploads import read_form
from earmark._metering.pricing.table import Table
from tests.support import wire
from tests.support.wire import aws_frames, charged, read, request, sse

HI = [{"role": "user", "content": "hi"}]
USAGE = {"prompt_tokens": 1000, "completion_tokens": 100}
TEXT = {"model": "gpt-4o", "choices": [{"delta": {"content": "é"}, "finish_reason": "stop"}]}
COUNTS = {"model": "gpt-4o", "choices": [], "usage": USAGE}
CHAT = request(wire.CHAT, model="gpt-4o", messages=HI)
CONVERSE = request(wire.CONVERSE, messages=HI)
ALL = [
    CHAT,
    CONVERSE,
    request(wire.RESPONSES, model="gpt-4o", input="hi"),
    request(wire.MESSAGES, model="claude-haiku-4-5", messages=HI),
    request(wire.GEMINI, contents=[]),
    request(wire.INVOKE, anthropic_version="1", messages=HI),
    request("/model/meta.llama3-8b-instruct-v1:0/invoke", prompt="hi"),
    request("/v1/embeddings", model="text-embedding-3-small", input="hi"),
    request("/v1/models/gemini-embedding-2:predict", instances=[]),
    request("/v1/images/generations", model="gpt-image-1", prompt="hi"),
]
SEEDED = settings(max_examples=100, derandomize=True, deadline=None, database=None)


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("size", [1, 2, 3, 7, None])
def test_events_are_read_however_they_are_cut_and_only_our_usage_chunk_is_hidden(end, size):
    stream = sse(TEXT, COUNTS, "[DONE]", end=end)
    for hide, expected in ((False, stream), (True, sse(TEXT, "[DONE]", end=end))):
        reply, passed = read(CHAT, stream, size, hide_usage=hide)
        assert (passed, reply.whole, charged(reply)) == (expected, True, 0.0035)


def test_a_stream_has_ended_as_soon_as_its_last_event_is_in():
    reply = CHAT.reader("", hide_usage=False, listen=False)
    reply.feed(sse(TEXT, COUNTS))
    assert not reply.ended
    reply.feed(sse("[DONE]"))
    assert reply.ended


@pytest.mark.parametrize("size", [1, 5, None])
def test_aws_frames_are_read_however_they_are_cut(size):
    usage = {"usage": {"inputTokens": 1000, "outputTokens": 100}}
    stream = aws_frames({"messageStop": {"stopReason": "max_tokens"}}, {"metadata": usage})
    reply, passed = read(CONVERSE, stream, size)
    assert (passed, reply.whole, reply.cut_short, charged(reply)) == (stream, True, True, 0.0045)
    assert not read(CONVERSE, stream[:-1], size)[0].whole
    assert not read(CONVERSE, b"\0\0\0\x20" + stream, size)[0].whole


def test_a_whole_body_in_answer_to_a_stream_and_a_list_of_events_are_read():
    assert charged(read(CHAT, b"\n \n" + json.dumps(COUNTS).encode(), 1)[0]) == 0.0035
    last = {"candidates": [{"finishReason": "STOP"}], "usageMetadata": {"promptTokenCount": 1000}}
    reply, _ = read(request(wire.GEMINI, contents=[]), [{"candidates": [{}]}, last], 9)
    assert (reply.whole, charged(reply)) == (True, 0.0003)


def test_the_first_of_several_values_is_not_taken_for_the_whole_reply():
    assert not read(CHAT, (json.dumps(COUNTS) + "\n").encode() * 2)[0].whole


NAMES = (
    "type usage usageMetadata choices delta message content output response candidates parts "
    "tool_calls function index input_tokens output_tokens prompt_tokens completion_tokens cost "
    "inputTokens outputTokens promptTokenCount promptTokensDetails modality iterations model id "
    "chunk bytes metadata predictions tool_usage image_gen status groundingMetadata name error "
    "webSearchQueries message_start content_block_delta response.completed total_tokens"
)
WORDS = st.sampled_from(NAMES.split())
JSON = st.recursive(
    WORDS | st.none() | st.booleans() | st.floats() | st.integers(-1, 10**30),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(WORDS, inner, max_size=5),
    max_leaves=15,
)


@SEEDED
@given(events=st.lists(st.dictionaries(WORDS, JSON, max_size=5), max_size=3), noise=st.binary())
def test_no_reply_raises_or_is_changed(events, noise):
    frames = aws_frames(*({"metadata": event} for event in events))
    for asked in ALL:
        for data in (noise, json.dumps(events).encode(), sse(*events) + noise, frames + noise):
            reply, passed = read(asked, data, 50)
            assert passed == data
            assert isinstance(reply.calls, list)
            with suppress(UnknownPriceError):
                assert reply.cost(Table(None, None)).amount >= 0


@SEEDED
@given(
    bulk=st.lists(st.text('a"\\é\n😀1,', max_size=600) | st.lists(st.floats(-1, 1)), max_size=6),
    at=st.integers(1, 200),
    size=st.integers(1, 99),
)
def test_thinning_keeps_the_usage_wherever_it_cuts(bulk, at, size):
    body = {"data": bulk, **COUNTS, "more": bulk}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(framing, "_THIN_AT", at)
        reply, _ = read(CHAT, json.dumps(body, ensure_ascii=size % 2).encode(), size)
    assert charged(reply) == 0.0035


TAIL = json.dumps(COUNTS).encode()[1:]


@pytest.mark.parametrize(
    ("start", "bulk", "end", "priced"),
    [
        (b'{"image":"', b"A", b'",' + TAIL, True),
        (b'{"vector":[', b"-0.0123456789012345678901234567,", b"0]," + TAIL, True),
        (b'data: {"image":"', b"A", b'",' + TAIL + b"\n\n", True),
        (b"data: ", b" ", b"", False),
        (b"\0", b"\xff", b"", False),
    ],
    ids=["string", "vector", "event", "endless event", "binary"],
)
def test_a_huge_reply_is_not_kept(start, bulk, end, priced):
    reply = CHAT.reader("", hide_usage=True, listen=True)
    chunk = bulk * (2**16 // len(bulk))
    tracemalloc.start()
    try:
        passed = len(reply.feed(start)) + sum(len(reply.feed(chunk)) for _ in range(400))
        passed += len(reply.feed(end)) + len(reply.flush())
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert passed == len(start) + 400 * len(chunk) + len(end)
    assert peak < (8 if priced else 16) * 2**20
    assert bool(reply.usage) == priced


@pytest.mark.parametrize("size", [1, 11, 10**6])
def test_a_form_gives_its_fields_and_the_sizes_of_its_files(size):
    head = b'--edge\r\nContent-Disposition: form-data; name="%s"%s\r\n\r\n'
    body = head % (b"file", b'; filename="a.mp3"') + b"\r\n-" * 3000 + b"\r\n"
    body += head % (b"model", b"") + b"whisper-1\r\n--edge--\r\n"
    chunks = (body[at : at + size] for at in range(0, len(body), size))
    form = read_form(chunks, 'multipart/form-data; boundary="edge"')
    assert (form.fields, [file.size for file in form.files]) == ({"model": "whisper-1"}, [9000])
