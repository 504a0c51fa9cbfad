"""The report, as text and in a browser."""

import re
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.image import imread

from pcrbayes.errors import ConvergenceWarning
from pcrbayes.report.page import render
from pcrbayes.report.plots.canvas import BLUE
from pcrbayes.report.text import interval_parts
from tests.conftest import quiet_fit


def test_a_page_has_the_answer_first_and_needs_no_network(any_fit, page_of):
    page = page_of(any_fit)
    first = re.search(r'<section id="(\w+)">.*?</section>', page, re.DOTALL)
    assert first[0].index("<svg") < first[0].index("<table")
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


def test_tables_sort_and_filter_and_figures_are_saved_in_a_browser(browser, study_fit, tmp_path):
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
    with page.expect_download() as saved:
        page.get_by_label(re.compile("Save Fold changes.* as PNG")).click()
    assert saved.value.suggested_filename == "fold-changes.png"
    picture = imread(saved.value.path(), format="png")
    assert picture.shape[1] / 600 * 25.4 == pytest.approx(183, abs=1)
    assert (np.abs(picture[..., :3] - to_rgb(BLUE)).max(axis=-1) < 0.01).sum() > 500
    with page.expect_download() as saved:
        page.get_by_label("Save Geometric means: gene as SVG").click()
    assert "relative to control" in ElementTree.parse(saved.value.path()).getroot().itertext()
    assert faults == []
    assert [url for url in requests if not url.startswith(("data:", "blob:"))] == [path.as_uri()]


@pytest.mark.skipif(not shutil.which("pdftotext"), reason="Poppler's pdftotext is absent")
def test_in_print_a_table_has_its_headings_on_every_page(browser, demo_fit, page_of, tmp_path):
    (tmp_path / "report.html").write_text(page_of(demo_fit), encoding="utf-8")
    page = browser.new_page()
    page.goto((tmp_path / "report.html").as_uri())
    page.pdf(path=tmp_path / "report.pdf", width="210mm", height="140mm")
    command = ["pdftotext", "-layout", "-enc", "UTF-8", tmp_path / "report.pdf", "-"]
    text = subprocess.run(command, capture_output=True, check=True, encoding="utf-8").stdout
    with_rows = [each for each in text.split("\f") if re.search(r"sample \d+ +unknown", each)]
    assert len(with_rows) > 1 and all("Presence" in each for each in with_rows)
    assert len(re.findall(r"sample \d+ +unknown", text)) == 25
    assert "standard_preparation_sd" in text and "Save " not in text
