"""The models to copy, and the code in the manual."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pcrbayes as pb
from pcrbayes.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# Each takes half a minute to compile, so only the first that a reader meets is run in CI.
MODELS = [
    pytest.param(
        path, marks=pytest.mark.slow if path.stem == "poisson_replicates" else pytest.mark.validate
    )
    for path in sorted(ROOT.glob("models/*.py"))
]
# The examples of a slow page take about 20 processor seconds or more. The pages in the group
# "manual" have fits in common, so one worker runs them.
MARKS = {
    **dict.fromkeys(["tutorial", "batches"], pytest.mark.slow),
    **dict.fromkeys(["diagnostics", "other-methods", "studies"], pytest.mark.xdist_group("manual")),
}


@pytest.mark.parametrize("path", MODELS, ids=lambda path: path.stem)
def test_a_model_recovers_its_truth(path):
    example = runpy.run_path(str(path), run_name="__main__")
    idata = example["idata"]
    assert pm.stats.rhat(idata).to_dataset().map(np.max).to_dataarray().max() < 1.01
    for name, truth in example["TRUTH"].items():
        lower, upper = idata.posterior[name].quantile([0.005, 0.995], ["chain", "draw"])
        assert ((lower < truth) & (truth < upper)).all()


def blocks(page):
    """Return the fenced Python and shell code. A `text` or `bash` block is only shown."""
    return re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.fixture(scope="module")
def fit_once():
    """`pb.fit`, which returns its earlier result for the same wells and options."""
    fit, fits = pb.fit, {}

    def content(value):
        if isinstance(value, str) and Path(value).is_file():
            return Path(value).read_bytes()
        return value.to_csv() if isinstance(value, pd.DataFrame) else repr(value)

    def cached(wells, **options):
        key = content(wells), *((name, content(options[name])) for name in sorted(options))
        if key not in fits:
            fits[key] = fit(wells, **options)
        return fits[key]

    return cached


@pytest.mark.filterwarnings("ignore::pcrbayes.errors.InputWarning")
@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=MARKS.get(page.stem, [])) for page in filter(blocks, PAGES)],
    ids=lambda page: page.stem,
)
def test_a_page_runs_from_top_to_bottom(page, fit_once, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    # Set in the namespace, so that undoing it leaves `fit` to be imported on first use, as before.
    monkeypatch.setitem(vars(pb), "fit", fit_once)
    names = {}
    for language, code in blocks(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        for line in code.replace("\\\n", "").splitlines() if language == "sh" else []:
            program, *arguments = shlex.split(line, comments=True)
            assert (program, main(arguments)) == ("pcrbayes", 0), line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", text):
        path = page.parent / name if name else page
        assert path.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8").lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]
