import pytest

from tests.integrations.conftest import budget  # noqa: F401
from tests.support.libraries import LIBRARIES, Caller


@pytest.fixture(params=LIBRARIES)
async def caller(request):
    pytest.importorskip(request.param.partition("-")[0])
    async with Caller(request.param) as caller:
        yield caller
