"""The report, as text and in a browser."""

import re

import pytest

from pcrbayes.errors import ConvergenceWarning
from pcrbayes.report.page import render
from pcrbayes.report.text import interval_parts
from tests.conftest import quiet_fit


def test_a_page_has_the_answer_first_and_needs_no_network(any_fit):
    page = render(any_fit.analysis).decode()
    sections = ["verdict", "samples", "assay", "limits", "wells", "diagnostics", "methods", "miqe"]
    assert sorted(sections, key=lambda name: page.index(f'id="{name}"')) == sections
    row = any_fit.summary().iloc[-1]
    assert all(
        part in page.replace("&gt;", ">")
        for part in interval_parts(row.estimate, row.lower, row.upper, row["flags"])
    )
    assert not re.search(r'(src|href)="(?!#|data:)', page)
    assert not re.search(
        r"\bnan\b", re.sub(r'<script>.*</script>|"data:[^"]*"', "", page, flags=re.DOTALL)
    )
    assert "<table" in any_fit._repr_html_()


def test_a_fit_that_did_not_converge_says_so_everywhere(counts_fit):
    with pytest.warns(ConvergenceWarning):
        fit = quiet_fit(counts_fit.analysis.design.wells, draws=20)
    page = render(fit.analysis).decode()
    assert "<title>NOT CONVERGED" in page
    assert page.count("NOT CONVERGED</text>") == page.count("<svg")
    assert "NOT CONVERGED" in fit._repr_html_()


def test_tables_sort_and_filter_in_a_browser(browser, study_fit, tmp_path):
    path, page, faults, requests = tmp_path / "report.html", browser.new_page(), [], []
    study_fit.report(path)
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda fault: faults.append(fault))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(path.as_uri())

    def shown(column):
        return page.locator(f"#samples tbody tr:visible td:nth-child({column})").all_inner_texts()

    summary = study_fit.summary()
    assert shown(2) == summary["sample"].tolist()
    for ascending in (True, False):
        page.locator("#samples th", has_text="Estimate").click()
        assert shown(2) == summary.sort_values("estimate", ascending=ascending)["sample"].tolist()
    page.locator("#samples input").fill("µ-様")
    assert shown(2) == ["µ-様"] * 2
    assert set(summary["sample"]) <= set(page.locator("#samples svg text").all_text_contents())
    assert faults == []
    assert requests == [path.as_uri()]
