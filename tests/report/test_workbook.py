"""The workbook, as another library reads it."""

import openpyxl
import pandas as pd
import pytest

from pcrbayes.cli import main
from pcrbayes.report.outputs import write_outputs
from tests.conftest import quiet_fit


def test_each_table_is_a_sheet_with_all_its_digits(survey_fit, tmp_path):
    survey_fit.report(tmp_path / "results.xlsx")
    sheets = pd.read_excel(tmp_path / "results.xlsx", sheet_name=None, engine="openpyxl")
    assert list(sheets) == [
        "Summary",
        "Concentrations",
        "Assay",
        "Limits",
        "Wells",
        "Diagnostics",
        "Methods",
    ]
    for name in ("Summary", "Concentrations", "Assay", "Limits", "Wells"):
        expected = getattr(survey_fit, name.lower())().estimate.tolist()
        assert sheets[name].estimate.tolist() == pytest.approx(expected, rel=1e-14, nan_ok=True)
    bound = sheets["Summary"].set_index("sample").loc["site 3"]
    assert (bound["result (95% interval)"][0], bound.upper) == (">", "∞")
    assert sheets["Methods"].iloc[:, 0].str.contains("internal control, IPC").any()


def test_text_stays_text(counts_fit, tmp_path):
    names = ["=1+1", "http://a.invalid", "<r>&</r>", "007", "{=A1}", "-RT"]
    wells = counts_fit.analysis.design.wells
    renamed = wells["sample"].map(dict(zip(wells["sample"].unique(), names, strict=True)))
    quiet_fit(wells.assign(sample=renamed)).save(tmp_path / "fit.nc")
    assert main(["report", str(tmp_path / "fit.nc"), "-o", str(tmp_path / "out.xlsx")]) == 0
    book = openpyxl.load_workbook(tmp_path / "out.xlsx")
    assert [cell.value for cell in book["Summary"]["B"][1:]] == names
    cells = [cell for sheet in book for row in sheet for cell in row]
    assert not any(cell.data_type == "f" or cell.hyperlink for cell in cells)


@pytest.mark.usefixtures("without_figures")
def test_a_users_own_files_of_the_same_names_are_left_alone(survey_fit, counts_fit, tmp_path):
    theirs = {tmp_path / "concentrations.csv": b"sample,ng\n", tmp_path / "results.xlsx": b"mine"}
    for path, content in theirs.items():
        path.write_bytes(content)
    write_outputs(survey_fit.analysis, tmp_path)
    assert (tmp_path / "pcrbayes-concentrations.csv").exists()
    write_outputs(counts_fit.analysis, tmp_path)
    assert {path: path.read_bytes() for path in theirs} == theirs
    assert [path.name for path in tmp_path.glob("pcrbayes-*")] == ["pcrbayes-results.xlsx"]
