"""Invented files in forms that labs have used, each of which was once misread."""

import re
from pathlib import Path

import pytest

from pcrbayes.errors import InputError
from pcrbayes.io import control_as_target, read

FOLDER = Path(__file__).parents[1] / "fixtures" / "files"
MIC = (12, 1, "newt toad", 7, 182.82, "")
# Rows, plates, targets, the number and sum of the Cts, and the only warning.
CASES = {
    "qtower_goi.csv": (10, 1, "actb hsp70", 8, 163.80, ""),
    "cfx_added_names.csv": (8, 1, "newt toad", 8, 181.20, ""),
    "na_beside_undetermined.csv": (9, 1, "target", 5, 155.66, "NA as wells that were not run"),
    "run_id_is_plate.csv": (16, 2, "target", 16, 435.68, ""),
    "standards_named_by_amount.csv": (10, 1, "target", 8, 215.79, "5000 copies/ul.* standards"),
    "several_cq_columns.csv": (4, 1, "newt", 4, 92.79, r"indiv.*mean eff\), .*no plateau"),
    "unused_wells_empty.csv": (3, 1, "target", 2, 36.60, ""),
    "mic_workbook.xlsx": MIC,
    "mic_crt_in_path.xlsx": MIC,
    "mic_sample_named_cp.xlsx": MIC,
    "zip_times_differ.xlsx": (3, 1, "", 2, 48.83, ""),
    "cfx_export_all": (4, 1, "Abc1", 4, 92.94, ""),
    "remark_beside_undetermined.csv": (9, 1, "target", 5, 163.24, ""),
}


@pytest.mark.parametrize("name", CASES)
def test_figures(read_warned, name):
    rows, plates, targets, detected, total, warning = CASES[name]
    wells, warned = read_warned(FOLDER / name)
    assert (len(wells), wells.plate.nunique(), wells.ct.count()) == (rows, plates, detected)
    assert wells.ct.sum() == pytest.approx(total)
    assert set(targets.split()) <= set(wells.target)
    assert [bool(re.search(warning, line)) for line in warned] == [True] * bool(warning)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("melt_only_run.xlsx", "melt curves .* no Ct"),
        ("cfx_melt_full_plate.csv", "melt curves .* no Ct"),
        ("dna_yield_as_ct.csv", "neither a Ct column"),
    ],
)
def test_refusals(name, cause):
    with pytest.raises(InputError, match=f"^{name} .*{cause}"):
        read(FOLDER / name)


def test_wells_beside_their_clusters(rows):
    wells = read(FOLDER / "qx_wells_and_clusters.xlsx")
    assert (wells.positives.sum(), wells.partitions.sum(), wells.plate.nunique()) == (
        10420,
        133150,
        2,
    )
    assert rows(wells, "sample target partition_volume partner double_positives")[::4] == [
        ("reed", "newt", 0.92, "toad", 100),
        ("moss", "pike", 0.78, "carp", 80),
    ]


def test_qx_manager_leaves_the_volume_open(read_warned):
    wells, [warning] = read_warned(FOLDER / "qx_few_columns.xlsx")
    assert (wells.positives.sum(), wells.partitions.sum(), wells.role[2]) == (1602, 51756, "blank")
    assert re.match(r"Guess: Partition volume: 0\.85 nL.*0\.795 nL", warning)
    assert read(wells).attrs == wells.attrs
    assert set(read(FOLDER / "qx_few_columns.xlsx", partition_volume=0.795).partition_volume) == {
        0.795
    }


@pytest.mark.parametrize("columns", [None, {"run": "plate"}])
def test_standards_in_a_file_of_their_own(columns):
    wells = read([FOLDER / "split_standards.csv", FOLDER / "split_samples.csv"], columns=columns)
    assert wells.groupby("plate").role.value_counts().tolist() == [6, 2, 6, 2]


def test_advice_on_dates(read_warned):
    _, [warning] = read_warned(FOLDER / "computed_copies_column.csv")
    assert "--sample-from sample,date" in warning
    wells = read(FOLDER / "computed_copies_column.csv", sample_from=["sample", "date"])
    assert wells["sample"].nunique() == 48


def test_options_and_roles(read_warned):
    late = read(FOLDER / "late_cq_cutoff.csv", max_ct=40)
    assert late.status[late["sample"] == "bog"].tolist() == ["undetected"] * 2
    controlled = control_as_target(read(FOLDER / "control_in_a_column.csv"), "IC Cq")
    assert controlled.ct[controlled["sample"] == "bog"].tolist()[2:] == [30.12, 30.44]
    assert read(FOLDER / "fit_nrt_control.csv").role.tolist()[-3:] == ["unknown", "no_rt", "no_rt"]
    assert "cannot be copies" in read_warned(FOLDER / "fit_standards_below_one_copy.csv")[1][0]
