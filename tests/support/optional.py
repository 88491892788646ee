"""What only `.ci/run` installs. A test that needs it is skipped elsewhere, and must run there."""

import os

import pytest


def missing(what):
    message = f"{what} not installed; .ci/run shows how"
    if os.environ.get("EARMARK_TEST_ALL") == "1":
        pytest.fail(message)
    pytest.skip(message)
