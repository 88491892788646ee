"""The endpoints that are known, and that have no price: free, uncounted or refused."""

from typing import Final

from .endpoint import Endpoint

_STORAGE: Final = "storage is billed by the day, which no reply reports"
_BATCH: Final = "a batch is billed after its reply"

ENDPOINTS: Final = (
    Endpoint(r"/vector_stores(/[^/]+/(files|file_batches))?", "uncounted", _STORAGE),
    Endpoint(r"/(files|uploads(/[^/]+/(parts|complete))?)", "free", "uploads are free"),
    Endpoint(r"/moderations", "free", "moderation is free"),
    Endpoint(
        r"/(count_tokens|input_tokens|count-tokens(:rawPredict)?)", "free", "counting is free"
    ),
    Endpoint(r":(countTokens|computeTokens)", "free", "counting is free"),
    Endpoint(r"[/:]cancel", "free", "it stops work"),
    Endpoint(r"/conversations(/[^/]+(/items)?)?", "free", "it stores messages and runs no model"),
    Endpoint(r"/oauth/token", "free", "it signs in"),
    Endpoint(r"/v1/(messages/)?batches", "refused", _BATCH),
)
