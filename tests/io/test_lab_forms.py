"""The invented files of tests/fixtures/reading, against their right results."""

import csv
import warnings
from functools import cache
from pathlib import Path

import pandas as pd
import pytest

from pcrbayes.errors import InputError, InputWarning
from pcrbayes.io import read

FOLDER = Path(__file__).parents[1] / "fixtures" / "reading"
CASES = list(csv.DictReader((FOLDER / "expected.csv").read_text().splitlines()))
REFUSED = {
    *("cfx_plate_view.csv", "concentrations_as_ct.csv", "latitude_as_ct.csv"),
    *("quantasoft_no_counts.csv", "rdml_all_nan.rdml"),
}
WARNED = {
    *("dilution_as_fraction.csv", "genes_only.csv", "lc96_without_calls.rdml", "ph_as_target.csv"),
    *("primers_column.csv", "temperature_column.csv", "wide_units_row.csv"),
    "qx_cluster_data.csv",
}


@cache
def case(name):
    with warnings.catch_warnings(record=True, action="always", category=InputWarning) as caught:
        wells = read(FOLDER / name)
    assert bool(caught) == (name in WARNED)
    return wells


@pytest.mark.parametrize("row", CASES, ids=lambda row: row["file"])
def test_figures(row):
    if row["file"] in REFUSED:
        with pytest.raises(InputError, match=f"^{row['file']}") as refusal:
            case(row["file"])
        assert row["may_refuse_naming"] and row["may_refuse_naming"] in str(refusal.value)
        return
    wells = case(row["file"])
    detected = wells[wells.status == "detected"]
    figures = {
        "rows": len(wells),
        "detected": len(detected),
        "sum_ct": detected.ct.sum() if "ct" in wells else None,
        "targets": wells.target.nunique(),
        "samples": wells["sample"].nunique(),
        "standard_rows": (wells.role == "standard").sum(),
        "blank_rows": (wells.role == "blank").sum(),
        "excluded_rows": (wells.status == "excluded").sum(),
    }
    assert figures == pytest.approx(
        {name: float(row[name]) if row[name] else None for name in figures}
    )
    again = read(wells)
    pd.testing.assert_frame_equal(again, wells)
    assert again.attrs == wells.attrs


@pytest.mark.parametrize(
    ("name", "column", "values"),
    [
        ("ariamx.xlsx", "target", ["mould", "IC"] * 2),
        ("ariamx.xlsx", "sample", ["lot 1"] * 2 + ["lot 2"] * 2),
        ("cfx_backslashes.xlsx", "quantity", [10000, 10, None, None, None]),
        ("chai_channels.csv", "target", ["Channel 1"] * 2 + ["Channel 2"] * 2),
        ("dilution_as_fraction.csv", "dilution", [1, 5, 10]),
        ("estimates_as_standards.csv", "quantity", [200, 20, None, None, None]),
        ("genes_only.csv", "sample", list("112233")),
        ("lc480_remark_line.txt", "target", ["FAM (465-510)"] * 3),
        ("mxpro_no_ct_quantity.txt", "quantity", [20000, 20000, 2, 2, None, None, None]),
        ("mxpro_well_names.txt", "target", ["target"] * 5),
        ("mxpro_well_names.txt", "sample", ["lake 1"] * 2 + ["lake 2"] * 2 + ["no template"]),
        ("ph_as_target.csv", "target", ["trout", "eel"] * 3),
        ("ph_as_target.csv", "pH", [7.1, 7.1, 6.8, 6.8, 7.4, 7.4]),
        ("primers_column.csv", "target", ["GAPDH"] * 3 + ["MYC"] * 2),
        ("rdml_unused_dye.rdml", "target", ["eel", "eel", "cod", "cod"]),
        ("space_separated.txt", "sample", ["case", "case", "control"]),
        ("standards_conc_std.csv", "quantity", [10000, 10, None, None]),
        ("temperature_column.csv", "target", ["trout", "eel"] * 3),
        ("wide_standards.csv", "quantity", [10000, 10000, 10, 10, None, None]),
    ],
)
def test_names_and_quantities(rows, name, column, values):
    assert [value for (value,) in rows(case(name), column)] == values


@pytest.mark.parametrize(
    ("name", "note"),
    [
        ("ariamx.xlsx", "as its thermal profile shows"),
        ("dilution_as_fraction.csv", "no dilution is above 1"),
        ("lc96_without_calls.rdml", ".lc96p"),
        ("placeholder_rows.csv", "left out line 4"),
        ("rdml_unused_dye.rdml", "left out reactions 3, 4"),
        ("smartchip_rejected_wells.txt", "for CtIsOutlier, MultipleMeltPeaks, CtIsSmall"),
    ],
)
def test_notes(notes, name, note):
    assert note in notes(case(name))


def test_a_mean_that_the_user_vouches_for(rows):
    wells = read(FOLDER / "latitude_as_ct.csv", columns={"Cq.Mean": "ct"})
    assert rows(wells, "ct") == [(None,), (29.84,), (27.15,), (None,)]
