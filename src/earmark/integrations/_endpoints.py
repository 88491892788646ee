"""What an HTTP request is for, judged by its method and path."""

import re
from typing import Final, NamedTuple

from ..prices._json import Json, part

_FREE: Final = re.compile(
    r"/(files|uploads(/[^/]+/(parts|complete))?|moderations|count_tokens|input_tokens|cancel"
    r"|conversations(/[^/]+(/items)?)?|oauth/token|count-tokens:rawPredict)$"
    r"|:(countTokens|computeTokens|cancel)$"
)
# Each path that can be priced, and the key that limits its output, if it has any.
_PRICED: Final = (
    (r"/chat/completions$", "max_completion_tokens"),
    (r"/completions$", "max_tokens"),
    (r"/responses$", "max_output_tokens"),
    (r"/responses/compact$", None),
    (r"/embeddings$", None),
    (r"(?<!/threads)/[^/]+/messages$", "max_tokens"),
    (r"/anthropic/models/(?P<model>[^/]+):(rawPredict|streamRawPredict)$", "max_tokens"),
    (r"/(?P<model>[^/]+):(generateContent|streamGenerateContent)$", "maxOutputTokens"),
    (r"/(?P<model>[^/]+):(embedContent|batchEmbedContents)$", None),
)


class Endpoint(NamedTuple):
    path: str
    limit_key: str | None
    model: str | None  # if the path names it, and so overrules the body
    deployment: str | None  # Azure's name for a model, which the user chose

    @property
    def hides_usage(self) -> bool:
        """Whether a stream reports its usage only when asked to."""
        return self.path.endswith("/completions")

    def with_limit(self, body: Json, tokens: int, provider: str | None) -> Json:
        if self.limit_key == "maxOutputTokens":
            config = {**part(body, "generationConfig"), self.limit_key: tokens}
            return {**body, "generationConfig": config}
        key = self.limit_key
        # OpenAI's newer models reject the old key, and other servers may ignore the new one.
        openai = re.match(r"gpt-(?!oss)|o\d|chatgpt", str(body.get("model")))
        if key == "max_completion_tokens" and provider not in ("openai", "azure") and not openai:
            key = "max_tokens"
        return body if key is None else {**body, key: tokens}


def is_free(method: str, path: str) -> bool:
    return method in ("GET", "HEAD", "OPTIONS", "DELETE") or _FREE.search(path) is not None


def find_endpoint(path: str) -> Endpoint | None:
    for pattern, limit_key in _PRICED:
        if match := re.search(pattern, path):
            azure = re.search("/deployments/([^/]+)/", path)
            model = match.groupdict().get("model")
            return Endpoint(path, limit_key, model, azure[1] if azure else None)
    return None
