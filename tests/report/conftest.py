import pytest

from pcrbayes.report.page import render


@pytest.fixture(scope="session")
def page_of():
    """Give the report of a shared fit, which is rendered only once."""
    pages = {}

    def page_of(fit):
        if fit.analysis not in pages:
            pages[fit.analysis] = render(fit.analysis).decode()
        return pages[fit.analysis]

    return page_of
