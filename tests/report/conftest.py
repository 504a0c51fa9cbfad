from collections import defaultdict

import pytest

from pcrbayes.report.figures import Gallery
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


@pytest.fixture
def without_figures(monkeypatch):
    """Leave the figures out of reports, for a test that looks at none of them."""
    monkeypatch.setattr(
        "pcrbayes.report.figures.draw", lambda fit, _: defaultdict(lambda: Gallery(fit, None))
    )
