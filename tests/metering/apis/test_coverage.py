"""Walks the installed SDKs, and fails on any endpoint or usage that nobody has accounted for.

When an upgrade fails here, price what is new, or list it with the reason why it needs no price.
"""

import ast
import copy
import re
import typing
from pathlib import Path

import anthropic
import botocore.session
import openai
import pytest
from anthropic.types.beta import BetaUsage
from google import genai
from openai.types import CompletionUsage, create_embedding_response, images_response
from openai.types.audio.transcription import UsageDuration, UsageTokens
from openai.types.responses import ResponseUsage, response, response_output_item
from pydantic import BaseModel

from earmark._metering.apis import anthropic as messages
from earmark._metering.apis import bedrock, chat, embeddings, find, gemini, media, responses
from earmark._metering.apis.reply import Asked
from earmark._metering.pricing.table import Table

OPENAI, ANTHROPIC, GOOGLE = (Path(sdk.__file__).parent for sdk in (openai, anthropic, genai))
BEDROCK = botocore.session.get_session().get_service_model("bedrock-runtime")
WRITE = re.compile(
    r'self\._(?:post|put|patch)\(\s*(?:path_template\(\s*)?f?"([^"]+)"'
    r'|self\._get_api_list\(\s*(?:path_template\(\s*)?f?"([^"]+)"'
    r'(?:(?!\n    def ).)*?method="post"',
    re.DOTALL,
)


def found_in(files, pattern):
    matches = [re.findall(pattern, file.read_text("utf-8")) for file in files]
    return {"".join(groups) for found in matches for groups in found}


def written_paths(sdk):
    if sdk == "openai":
        return {f"/v1{path}" for path in found_in(OPENAI.glob("resources/**/*.py"), WRITE)}
    if sdk == "anthropic":
        return found_in(ANTHROPIC.glob("resources/**/*.py"), WRITE)
    if sdk == "bedrock":
        operations = [BEDROCK.operation_model(name).http for name in BEDROCK.operation_names]
        return {http["requestUri"] for http in operations if http["method"] != "GET"}
    newer = r'method="(?:POST|PUT|PATCH)",\s*path="([^"]+)"'
    paths = {p.replace("{api_version}", "v1") for p in found_in(GOOGLE.glob("_gaos/*.py"), newer)}
    # The older half of the SDK sets each path some way above the line that sends it.
    for file in GOOGLE.glob("*.py"):
        for method in re.split(r"\n  (?:async )?def ", file.read_text("utf-8")):
            if re.search(r"request(_streamed)?\(\s*'post'", method):
                paths |= {f"/v1/{p}" for p in re.findall(r"\bpath = '([^']+)'", method)}
    names = {"{model}": "models/m", "{file_search_store_name}": "fileSearchStores/s"}
    names |= {"{parent}/": "", "{{api_version}}": "v1", "{api_version}": "v1"}
    for name, value in names.items():
        paths = {path.replace(name, value) for path in paths}
    return paths


@pytest.mark.parametrize(
    ("sdk", "least"), [("openai", 60), ("anthropic", 4), ("google", 15), ("bedrock", 6)]
)
def test_every_endpoint_is_priced_or_listed_with_a_reason(sdk, least):
    paths = {re.sub(r"\{\w+\}", "x", path) for path in written_paths(sdk)}
    assert len(paths) >= least
    endpoints = {path: find("POST", f"https://host{path}") for path in sorted(paths)}
    assert [path for path, found in endpoints.items() if not found] == []
    assert all(found.request or found.reason for found in endpoints.values())


@pytest.mark.parametrize(
    ("path", "kind"),
    [
        ("/v1/vector_stores/vs_1/files", "uncounted"),
        ("/v1/vector_stores/vs_1/file_batches", "uncounted"),
        ("/v1/vector_stores/vs_1/search", "refused"),
        ("/v1/files", "free"),
        ("/v1/threads/thread_1/messages", "free"),
        ("/v1/threads/runs", "refused"),
        ("/v1/fine_tuning/jobs", "refused"),
        ("/v1/fine_tuning/jobs/job_1/cancel", "free"),
        ("/v1/publishers/anthropic/models/count-tokens:rawPredict", "free"),
        ("/v1/publishers/google/models/imagen-4.0-generate-001:predict", "refused"),
        ("/v1/publishers/google/models/text-embedding-005:predict", "priced"),
        ("/v1/projects/p/locations/l/triggers", None),  # another of Google's products
    ],
)
def test_paths_that_look_alike_are_told_apart(path, kind):
    found = find("POST", f"https://host{path}?key=k")
    assert (found and found.kind) == kind


def leaves(kind, path=()):
    """The path to each value in a pydantic type or a botocore shape. 0 is an item of a list."""
    if isinstance(kind, botocore.model.StructureShape):
        inner = kind.members.items()
    elif isinstance(kind, botocore.model.ListShape):
        inner = [(0, kind.member)]
    elif isinstance(kind, type) and issubclass(kind, BaseModel):
        kind.model_rebuild()
        inner = [(field.alias or key, field.annotation) for key, field in kind.model_fields.items()]
    elif typing.get_origin(kind) is list:
        inner = [(0, typing.get_args(kind)[0])]
    elif typing.get_origin(kind) is typing.Annotated:
        return leaves(typing.get_args(kind)[0], path)
    elif typing.get_origin(kind) not in (None, typing.Literal):
        return {leaf for option in typing.get_args(kind) for leaf in leaves(option, path)}
    else:
        return set() if kind is type(None) else {path}
    return {leaf for key, value in inner for leaf in leaves(value, (*path, key))}


def counted(given="input_tokens", made="output_tokens", **more):
    return {given: 1000, made: 100, **more}


AUDIO = [{"modality": "AUDIO", "tokenCount": 10}]
GEMINI = counted("promptTokenCount", "candidatesTokenCount")
GEMINI |= {f"{k}TokensDetails": AUDIO for k in ("prompt", "cache", "candidates", "toolUsePrompt")}
CONVERSE = counted("inputTokens", "outputTokens", cacheDetails=[{"ttl": "1h", "inputTokens": 1}])
IMAGE = counted(cached_tokens_details={"cached_image_tokens": 1})
DRAWING = {"type": "image_generation_call", "svg_usage": counted(model="gpt-4o")}
# Each type of usage, its reader, a reply that has one, and where that is in the reply.
READ = [
    (CompletionUsage, chat.ChatReply, counted("prompt_tokens", "completion_tokens"), ("usage",)),
    (ResponseUsage, responses.ResponsesReply, counted(), ("usage",)),
    (response.ToolUsage, responses.ResponsesReply, {"image_gen": IMAGE}, ("tool_usage",)),
    (
        response_output_item.ImageGenerationCallSvgUsage,
        responses.ResponsesReply,
        DRAWING["svg_usage"],
        ("output", 0, "svg_usage"),
    ),
    (create_embedding_response.Usage, embeddings.EmbeddingsReply, {"total_tokens": 9}, ("usage",)),
    (images_response.Usage, media.ImagesReply, counted(), ("usage",)),
    (UsageTokens, media.TranscriptionReply, counted(), ("usage",)),
    (UsageDuration, media.TranscriptionReply, {"seconds": 9}, ("usage",)),
    (BetaUsage, messages.MessagesReply, counted(iterations=[counted()]), ("usage",)),
    (
        genai.types.GenerateContentResponseUsageMetadata,
        gemini.GeminiReply,
        GEMINI,
        ("usageMetadata",),
    ),
    (BEDROCK.shape_for("TokenUsage"), bedrock.ConverseReply, CONVERSE, ("usage",)),
]
NEED_NO_PRICE = {
    r"total_?[tT]okens": "the sum of counts that are priced",
    r"(cached_)?text_tokens": "what is left of a priced count, once its other parts are priced",
    r"prompt_tokens_details\.image_tokens": "a chat model charges for them as for text",
    r"(accepted|rejected)_prediction_tokens": "a part of the output, at the same rate",
    r"^reasoning_tokens": "a part of a drawing's output, at the same rate",
    r"ttl_30m_tokens": "the usual cache write, which is priced",
    r"web_fetch_requests": "fetching has no fee",
    r"fallback_credit.*": "it says whether a credit applied, and the counts already show that",
    r"type": "a name for the shape",
}
WORDS = {"modality": "IMAGE", "ttl": "5m", "model": "o3"}


def is_read(reader, usage, at, leaf):
    """Whether a change to this one value changes what would be priced."""
    words = ("model", "modality", "ttl", "speed", "inference_geo")
    wordy = leaf[-1] in words or re.search("[tT]ier|Type", leaf[-1])

    def seen(*changes):
        body = {"usage": counted(), "output": [dict(DRAWING)]}
        for path, value in ((at, usage), *changes):
            node = body
            for key in path[:-1]:
                node = node[0] if key == 0 else node.setdefault(key, {})
            node[path[-1]] = copy.deepcopy(value)
        reply = reader(Asked("whisper-1" if "seconds" in usage else "gpt-4o-transcribe"))
        reply.add(body)
        steps = list(reply.steps(Table(None, None)))
        return steps, reply.service, reply.speed, reply.region, reply.unpriced

    return seen() != seen(((*at, *leaf), WORDS.get(leaf[-1], "other") if wordy else 5000))


@pytest.mark.parametrize(("kind", "reader", "usage", "at"), READ, ids=map(str, range(len(READ))))
def test_every_field_of_a_usage_is_priced_or_listed_with_a_reason(kind, reader, usage, at):
    fields = {".".join(map(str, leaf)): leaf for leaf in leaves(kind)}
    assert len(fields) >= 2
    listed = re.compile("|".join(rf"(^|\.)({pattern})$" for pattern in NEED_NO_PRICE))
    unlisted = [name for name in fields if not listed.search(name)]
    assert [name for name in unlisted if not is_read(reader, usage, at, fields[name])] == []


# Types that no priced reply has, by their file and name, and an endpoint that accounts for them.
ELSEWHERE = {
    r"organization/": "/v1/organization/x",
    r"realtime/|live/|types.py UsageMetadata": "/v1/realtime/calls",
    r"threads/|beta/token_usage|managed_agents|dream": "/v1/agents",
    r"evals/": "/v1/evals",
    r"CachedContentUsage": "/v1/cachedContents",
    r"interactions/|decision": "/v1/interactions",
    r"Guardrail": "/guardrail-checks/invoke",
}


def usage_types():
    files = [*OPENAI.glob("types/**/*.py"), *ANTHROPIC.glob("types/**/*.py")]
    for file in [*files, GOOGLE / "types.py", *GOOGLE.glob("_gaos/types/**/*.py")]:
        text = file.read_text("utf-8")
        for source in re.findall(r"^class \w*Usage\w*\(.*\n(?:[ )].*\n|\n)*", text, re.MULTILINE):
            [found] = ast.parse(source).body
            fields = {line.target.id for line in found.body if isinstance(line, ast.AnnAssign)}
            fields = {name for name in fields if not name.startswith("_")}
            yield f"{file.relative_to(OPENAI.parent).as_posix()} {found.name}", fields
    for name in BEDROCK.shape_names:
        if "Usage" in name:
            yield name, set(getattr(BEDROCK.shape_for(name), "members", ()))


def test_every_type_of_usage_has_only_those_fields_or_belongs_to_a_listed_endpoint():
    def spelled(name):
        return str(name).replace("_", "").lower()

    walked = {spelled(key) for kind, *_ in READ for leaf in leaves(kind) for key in leaf}
    types = dict(usage_types())
    assert len(types) > 50
    assert all(find("POST", path).reason for path in ELSEWHERE.values())
    new = {
        name: unknown
        for name, fields in types.items()
        if not re.search("|".join(ELSEWHERE), name)
        and (unknown := set(map(spelled, fields)) - walked)
    }
    assert new == {}


def test_every_hosted_call_that_a_response_may_hold_is_priced_free_or_reported():
    text = (OPENAI / "types" / "responses").glob("*.py")
    calls = found_in(text, r'type: Literal\["(\w+_call)"\]')
    assert len(calls) > 8
    for kind in calls - {*responses._NO_FEE, *responses._CLIENT_CALLS}:
        reply = responses.ResponsesReply()
        reply.add({"model": "gpt-4o", "usage": counted(), "output": [{"type": kind}]})
        bill = reply.cost(Table(None, None))
        plain = responses.ResponsesReply()
        plain.add({"model": "gpt-4o", "usage": counted()})
        assert bill.left_out or bill.amount > plain.cost(Table(None, None)).amount, kind
