"""Real run files, melts and a whole export folder, against what their vendors' software says."""

import numpy as np
import pandas as pd
import pytest

from pcrbayes.errors import InputError
from pcrbayes.io import has_other_product, read

pytestmark = pytest.mark.filterwarnings(r"ignore:Flagged \d+ rows")


def test_a_run_file_reads_as_its_export(shared):
    run, export = (read(shared / "runs" / name) for name in ("zymo.eds", "zymo_Results.csv"))
    shared_columns = ["well", "sample", "target", "role", "status", "ct"]
    pd.testing.assert_frame_equal(run[shared_columns], export[shared_columns])
    assert (len(run.attrs["signals"].traces), set(run.cycles)) == (77, {50})


def test_older_run_files(shared):
    wells = read(shared / "runs/codx.eds")
    assert (len(wells), wells.ct.count(), wells.target.nunique()) == (30, 18, 3)
    assert wells.ct.sum() == pytest.approx(484.90, abs=0.005)
    assert wells.role.value_counts().to_dict() == {"unknown": 24, "blank": 3, "standard": 3}
    with pytest.raises(InputError, match="only 4 cycles, and has no Cts"):
        read(shared / "runs/qslib.eds")


@pytest.mark.parametrize(
    "kind",
    ["RFU", *(pytest.param(kind, marks=pytest.mark.validate) for kind in ("Derivative", ""))],
)
def test_the_control_group_has_another_product(shared, kind):
    folder = shared / "runs/cfx_nos2"
    vendor = pd.read_csv(next(folder.glob("*Peak Results*")))["Melt Temperature"]
    wells = read([*folder.glob("*Cq Results*"), *folder.glob(f"*{kind} Res*")] if kind else folder)
    assert np.abs(wells.tm - vendor).max() < 0.5
    assert has_other_product(wells)[vendor <= 80.5].sum() == 26
    assert not has_other_product(wells)[vendor >= 82].any()


def test_tm_from_curves_is_near_the_files_own(shared):
    melts = pd.read_csv(shared / "runs/rdes_melt.tsv", sep="\t")
    amplification = shared / "exports/rdml/RDES_v1_0_example_amplification.tsv"
    with pytest.warns(match="joined"):
        wells = read([amplification, melts.drop(columns="Tm")])
    assert np.abs(wells.tm - melts.Tm).max(skipna=True) < 0.5
    assert wells.tm[melts.Tm.notna() & (wells.role != "blank")].notna().all()


@pytest.mark.validate
def test_design_and_analysis_peaks(shared):
    path = shared / "runs/da2_melt.xlsx"
    peaks = pd.read_excel(path, header=25, engine="calamine")
    tallest = peaks.sort_values("Melt Peak Height").groupby("Well").last()
    results = tallest[["Well Position", "Sample", "Target"]].assign(Cq=25.5)
    with pytest.warns(match="joined"):
        wells = read([results.reset_index(drop=True), path])
    np.testing.assert_allclose(wells.tm, tallest.Tm)
    with pytest.raises(InputError, match="melt curves"):
        read(path)
