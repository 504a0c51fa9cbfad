"""Real exports against counts that were made independently of this project."""

import csv
import os
import re
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pcrbayes.errors import InputError, InputWarning
from pcrbayes.io import read, require_quantities, write_csv

# Parameters are needed before fixtures exist, so the folder is found here as `shared` finds it.
EXPECTED = Path(os.environ.get("PCRBAYES_DATA", Path(__file__).parents[3] / "shared"))
EXPECTED /= "exports/expected.csv"


def expected(kind):
    if not EXPECTED.exists():
        return [pytest.param({}, id="absent")]
    rows = csv.DictReader(EXPECTED.read_text(encoding="utf-8").splitlines())
    return [pytest.param(row, id=row["file"]) for row in rows if row["kind"] == kind]


# Some of their wells melt apart from the others.
FLAGGED = ("stepone_IH.xls", "stepone_noheader_results.txt")


@cache
def read_once(path):
    if path.name not in FLAGGED:
        return read(path)
    with pytest.warns(InputWarning, match='^Flagged .* "other product"[^\n]*$'):
        return read(path)


@pytest.fixture
def export(shared):
    return lambda name: read_once(shared / "exports" / name)


def assert_targets(wells, row):
    if row["targets"]:
        assert set(wells.target) == {name.strip("[]") for name in row["targets"].split("|")}
    else:
        assert wells.target.nunique() == 1


@pytest.mark.parametrize("row", expected("qpcr"))
def test_qpcr_exports(export, row):
    wells = export(row["file"])
    assert len(wells) == int(row["n_rows"])
    assert wells.ct.count() == int(row["n_numeric_cq"])
    assert (wells.status == "undetected").sum() == int(row["n_nondetect"])
    assert ((wells.status == "excluded") & wells.ct.isna()).sum() == int(row["n_no_result"])
    assert wells.ct.sum() == pytest.approx(float(row["sum_cq"]), abs=1e-3)
    assert wells.quantity[wells.role != "standard"].isna().all()
    assert_targets(wells, row)


@pytest.mark.parametrize("row", expected("dpcr"))
def test_digital_exports(export, row):
    wells = export(row["file"])
    assert len(wells) == int(row["n_rows"])
    assert wells.positives.sum() == int(row["sum_positives"])
    assert wells.partitions.sum() == int(row["sum_partitions"])
    assert_targets(wells, row)

    first = wells.iloc[0]
    assert (first.well, first.target) == (row["first_well"], row["first_target"])
    assert first.positives == int(row["first_positives"])
    assert first.partitions == int(row["first_partitions"])
    if row["first_vendor_conc"] == "No Call":
        assert first.status == "excluded"
        assert np.isnan(first.vendor_concentration)
    else:
        assert first.vendor_concentration == float(row["first_vendor_conc"])

    volume = float(row["implied_partition_nl"])
    assert wells.partition_volume.median() == pytest.approx(volume, rel=0.02)
    counted = wells[(wells.positives >= 100) & (wells.positives < wells.partitions)]
    poisson = -1000 * np.log1p(-counted.positives / counted.partitions) / counted.partition_volume
    np.testing.assert_allclose(poisson, counted.vendor_concentration, rtol=0.006)


@pytest.mark.parametrize("row", expected("dpcr_realtime"))
def test_export_with_a_ct_for_each_chamber(export, row, notes):
    wells = export(row["file"])
    assert len(wells) == int(row["n_rows"])
    assert_targets(wells, row)
    # The reference counts every Ct, hit or not. A chamber that is not a hit is negative here, as
    # in the vendor's own counts, and a negative has no Ct: all of those lie in cycles 5 to 40.
    missed = int(row["n_numeric_cq"]) - int(row["sum_positives"])
    assert wells.ct.count() == (wells.status == "detected").sum() == int(row["sum_positives"])
    assert (wells.status == "undetected").sum() == int(row["n_nondetect"]) + missed
    assert 5 < (float(row["sum_cq"]) - wells.ct.sum()) / missed < 40
    assert f"does not count {missed} Cts" in notes(wells)
    assert set(wells.groupby(["well", "target"]).partition.nunique()) == {770}


@pytest.mark.validate
@pytest.mark.parametrize("row", expected("qpcr") + expected("dpcr"))
def test_exports_survive_a_second_reading(export, row, tmp_path):
    wells = export(row["file"])
    again = read(wells)
    pd.testing.assert_frame_equal(again, wells, check_exact=True)
    assert again.attrs == wells.attrs
    write_csv(wells, tmp_path / "wells.csv")
    pd.testing.assert_frame_equal(read(tmp_path / "wells.csv"), wells, check_exact=True)


@pytest.mark.parametrize("name", ["qs7_da2_stdcurve.xlsx", "qs7flex_v1_stdcurve.txt"])
def test_standard_curve_gives_the_vendors_copies(export, name):
    wells = export(f"thermo/{name}")
    require_quantities(wells)
    standards = wells[wells.role == "standard"]
    slope, intercept = np.polyfit(np.log(standards.quantity), standards.ct, 1)
    copies = np.exp((wells.ct - intercept) / slope).groupby(wells["sample"]).mean()
    assert copies[["5K", "10K"]].tolist() == pytest.approx([5315, 10484], rel=0.005)


@pytest.mark.parametrize(
    ("name", "lack"),
    [
        ("thermo/qs3_da2_sarscov2_Results.csv", "Standard Curve Result"),
        ("thermo/abi7900_sds23.txt", "no plate set-up"),
        ("roche/lc480_calibration_Cq.txt", "no plate set-up"),
        ("biorad_cfx/kdm6b-ntcs - Quantification Cq Results_0.csv", "no plate set-up"),
    ],
)
def test_incomplete_exports_say_what_they_lack(export, name, lack):
    with pytest.raises(InputError, match=f"{lack}.*--layout"):
        require_quantities(export(name))


def test_capped_lightcycler_values_are_bounds(export):
    wells = export("roche/lc480_sanger_standards.txt")
    assert wells.ct[wells.status == "late"].tolist() == [30] * 67
    assert wells.ct[wells.status == "early"].tolist() == [5] * 3


@pytest.mark.parametrize(
    "name", ["cmyc", "dorazio", "klymus", "klymus_blinded", "ruijter", "vermeulen", "yeast"]
)
def test_tables_keep_every_value(shared, name):
    path = shared / "data" / f"{name}.csv"
    source = pd.read_csv(path, dtype={"plate": str})
    pd.testing.assert_frame_equal(read(path)[source.columns], source, check_dtype=False)


def test_published_table_is_read_as_it_stands(shared):
    with pytest.warns(InputWarning, match="more than once"):
        wells = read(shared / "data/usgs_lod.csv")
    assert wells.role.value_counts().to_dict() == {"standard": 2 * 6 * 96, "blank": 2 * 96}
    assert set(wells.cycles) == {55}


def test_survey_warns_once_of_its_repeated_wells(shared):
    with pytest.warns(InputWarning) as caught:
        wells = read(shared / "data/hake.csv")
    [warning] = str(caught.pop().message).splitlines()
    assert re.search("more than once.*Likewise for 6 others", warning)
    assert len(read(wells)) == 9606
    assert read(wells[wells.plate == "H26"]).plate.nunique() == 1
