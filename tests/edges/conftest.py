from tests.integrations.conftest import budget  # noqa: F401
