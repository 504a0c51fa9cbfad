"""A saved fit runs nothing and reads no other file, and an ordinary one opens whole."""

import shutil

import h5py
import pandas as pd
import pytest

import pcrbayes as pb
from pcrbayes.cli import main
from tests.saved import FIXTURES, FORMULA, WITH_FORMULA, with_options


@pytest.mark.parametrize("name", ["summary", "assay", "wells", "limits", "contrasts"])
def test_a_released_fit_with_a_formula_has_the_released_tables(name):
    fit = pb.load(WITH_FORMULA)
    expected = pd.read_csv(FIXTURES / f"version-1-formula-{name}.csv").dropna(axis=1, how="all")
    table = getattr(fit, name)()[expected.columns].replace("", None)
    pd.testing.assert_frame_equal(table.fillna(pd.NA), expected.fillna(pd.NA), check_dtype=False)


def test_its_report_has_its_fold_changes(tmp_path):
    assert main(["report", str(WITH_FORMULA), "-o", str(tmp_path)]) == 3
    page = (tmp_path / "report.html").read_text(encoding="utf-8").replace("&#39;", "'")
    assert f"From the formula <code>{FORMULA}</code>" in page


@pytest.fixture
def with_code(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda formula: with_options(tmp_path / "fit.nc", formula=formula)


@pytest.mark.parametrize(
    "formula",
    [
        "drug + I(dose + (np.savetxt('ran', [1]) or 0))",
        "drug + {dose.to_csv('ran')}",
        "center(np.savetxt('ran', [1])) ~ drug",
    ],
)
def test_code_in_a_formula_is_not_run(formula, with_code, tmp_path):
    fit = pb.load(with_code(formula))
    with pytest.raises(pb.InputError, match="The formula"):
        fit.contrasts()
    assert "no fold changes" in fit._repr_html_()
    assert not (tmp_path / "ran").exists()
    pd.testing.assert_frame_equal(fit.summary(), pb.load(WITH_FORMULA).summary())


def test_the_report_has_all_that_needs_no_formula(with_code, tmp_path, capsys):
    main(["report", str(with_code("drug + I(dose + (np.savetxt('ran', [1]) or 0))"))])
    assert not (tmp_path / "ran").exists()
    assert "Warning: The report has no fold changes" in capsys.readouterr().err
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "is not allowed" in page
    assert 'id="samples"' in page
    assert 'id="changes"' not in page


@pytest.mark.parametrize("kind", ["link", "storage", "virtual"])
def test_a_fit_cannot_borrow_from_another_file(kind, tmp_path):
    path, other = tmp_path / "fit.nc", str(tmp_path / "other.nc")
    for copy in (path, other):
        shutil.copy(WITH_FORMULA, copy)
    with h5py.File(path, "a") as file:
        if kind == "link":
            del file["sample_stats"]
            file["sample_stats"] = h5py.ExternalLink(other, "sample_stats")
        elif kind == "storage":
            file.create_dataset("extra", (1,), "u1", external=[(other, 0, 1)])
        else:
            layout = h5py.VirtualLayout((2,), "i8")
            layout[:] = h5py.VirtualSource(other, "posterior/chain", (2,))
            file.create_virtual_dataset("extra", layout)
    with pytest.raises(pb.InputError, match="points elsewhere"):
        pb.load(path)
