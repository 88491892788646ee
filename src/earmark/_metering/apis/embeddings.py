"""Embeddings: OpenAI's, Gemini's, and Vertex's for models that are not Gemini."""

from collections.abc import Iterable
from typing import ClassVar, Final

from ..pricing.json import Json, items, part, word
from ..pricing.table import Table
from .endpoint import Endpoint
from .gemini import google_error, spelled, spelled_usage
from .reply import Reply, Step
from .request import Needs, Request


class EmbeddingsReply(Reply):
    def read(self, event: Json) -> None:
        self.model = word(event.get("model"))
        self.made = event.get("created")
        self.count(event.get("usage"))

    def steps(self, table: Table) -> Iterable[Step]:
        usage = {"prompt_tokens": self.usage.get("total_tokens"), **self.usage}
        return [Step(table.counts(usage, "embeddings", ("openai", "embeddings")))]


class GoogleEmbeddingsReply(Reply):
    def read(self, event: Json) -> None:
        usage = spelled_usage(spelled(event))
        if "promptTokenDetails" in usage:  # one letter short of a content reply's key
            usage["promptTokensDetails"] = usage.pop("promptTokenDetails")
        counted = [part(each, "embeddings", "statistics") for each in items(event, "predictions")]
        if not usage and counted and all(counted):
            usage = {"promptTokenCount": sum(int(spelled(n)["tokenCount"]) for n in counted)}
        if "totalTokenCount" in usage:
            usage.setdefault("promptTokenCount", usage["totalTokenCount"])
        self.count(usage)

    def steps(self, table: Table) -> Iterable[Step]:
        return [Step(table.counts(self.usage, "gemini", ("google", "default")))]


class Embeddings(Request):
    reply: ClassVar[type[Reply]] = EmbeddingsReply
    shape: ClassVar[tuple[str, ...]] = ("input", "inputs", "messages")

    def describe(self, needs: Needs) -> None:
        needs.choices = 0


class GoogleEmbeddings(Embeddings):
    reply = GoogleEmbeddingsReply
    shape = ("content", "requests", "instances")


ENDPOINTS: Final = (
    Endpoint(r"/embeddings", "priced", request=Embeddings),
    Endpoint(
        r"/(?P<model>[^/]+):(embedContent|batchEmbedContents)",
        "priced",
        request=GoogleEmbeddings,
        error=google_error,
    ),
    Endpoint(
        r"/models/(?P<model>[^/]*embedding[^/]*):predict",
        "priced",
        request=GoogleEmbeddings,
        error=google_error,
    ),
)
