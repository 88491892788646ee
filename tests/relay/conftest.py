import pytest

from tests.support.relays import Earmark, Recorder


@pytest.fixture(scope="session")
def compiled(tmp_path_factory):
    """Where bytecode is not kept, every run would spend seconds compiling its libraries."""
    return tmp_path_factory.mktemp("compiled")


@pytest.fixture
def earmark(provider, tmp_path, compiled):
    return Earmark(provider.url, tmp_path, compiled)


@pytest.fixture
def recorder():
    with Recorder() as recorder:
        yield recorder


@pytest.fixture
def recorded(recorder, tmp_path, compiled):
    return Earmark(recorder.url, tmp_path, compiled)
