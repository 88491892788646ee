import pytest


@pytest.fixture
def anyio_backend():
    return "asyncio"


@pytest.fixture(params=["whole", "streamed"])
def play(request, provider):
    async def play(run, agent, **options):
        if request.param == "whole":
            return await run(agent, "hello", **options)
        result = run.streamed(agent, "hello", **options)
        async for _ in result.stream_events():
            pass
        return result

    return play


@pytest.fixture
def searched():
    return []
