import pytensor
import pytest


@pytest.fixture(autouse=True)
def no_c_compiler():
    """Under the Python backend, the inner graphs of some ops would still be compiled to C."""
    with pytensor.config.change_flags(cxx=""):
        yield
