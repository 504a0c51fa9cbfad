import pytest

from tests.app.serving import served


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """One server for all the tests of the page, since each has to compile before it can fit."""
    with served(tmp_path_factory.mktemp("server")) as running:
        yield running
