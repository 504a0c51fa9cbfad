"""Samples named after columns, names split into covariates, cut-offs and controls."""

import numpy as np
import pandas as pd
import pytest

from pcrbayes.errors import InputError, InputWarning
from pcrbayes.io import control_as_target, read

SURVEY = """
    Site,Date,quantity,Cq
    weir,May 3,,31.25
    weir,May 3,,31.5
    weir,May 9,,33.5
    water,May 9,,Undetermined
    ,May 9,1000,24.5
"""


def frame(**columns):
    return pd.DataFrame(columns)


def test_a_sample_is_a_site_and_a_date(read_text, rows, survives):
    wells = read_text(SURVEY, sample_from=["site", "date"])
    assert rows(wells, "sample role")[1:] == [
        ("weir May 3", "unknown"),
        ("weir May 9", "unknown"),
        ("water May 9", "blank"),
        ("std 1000", "standard"),
    ]
    survives(wells)
    sheet = frame(sample=["weir May 9"], rain=[4])
    assert read_text(SURVEY, sample_from=["site", "date"], layout=sheet).rain[2] == 4


def test_an_exports_added_column_can_name_samples(read_text, read_warned, write):
    export = (
        "Well,Fluor,Content,Sample,Cq,Tissue\nA1,FAM,Unkn,m1,20.5,gut\nA2,FAM,Unkn,m1,27.5,fin\n"
    )
    assert "--sample-from sample,Tissue" in read_warned(write(export))[1][0]
    wells = read_text(export, sample_from=["Sample", "Tissue"])
    assert (wells["sample"].tolist(), set(wells.original_sample)) == (["m1 gut", "m1 fin"], {"m1"})


def test_a_row_that_lacks_a_part_is_warned_of(read_guessing):
    read_guessing(
        SURVEY.replace("weir,May 9", "weir,"), "lack one of", sample_from=["Site", "Date"]
    )


def test_names_become_covariates(rows, survives):
    table = frame(sample=["NO_100_A", "NO_100_B", "SP_7_A", "NTC"], ct=[20.5, 21.5, 22.5, np.nan])
    wells = read(table, name_pattern="{plant}_{week}_{extraction}")
    assert rows(wells, "sample plant week extraction")[2:] == [
        ("SP_7_A", "SP", 7, "A"),
        ("NTC", None, None, None),
    ]
    survives(wells)
    pd.testing.assert_frame_equal(read(wells, name_pattern="{plant}_{week}_{extraction}"), wells)
    pooled = read(table, name_pattern="{plant}_{week}_{}", sample_from=["plant", "week"])
    assert pooled["sample"].tolist() == ["NO 100", "NO 100", "SP 7", "NTC"]
    diluted = read(
        frame(sample=["bog 1:5", "bog 1:1"], ct=25.5), name_pattern="{sample} 1:{dilution}"
    )
    assert rows(diluted, "sample dilution") == [("bog", 5), ("bog", 1)]


def test_a_name_that_splits_in_two_ways_is_left_whole():
    with pytest.warns(InputWarning, match="does not fit the names a_b_1, pool"):
        wells = read(frame(sample=["a_1", "a_b_1", "pool"], ct=25.5), name_pattern="{plant}_{week}")
    assert wells.week.count() == 1


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        ({"sample_from": ["site", "depth"]}, "names depth, but no such column.*site"),
        ({"sample_from": [3]}, "must name columns"),
        ({"sample_from": ["site", "day"]}, "make the same name, a b c"),
        ({"name_pattern": "plant_week"}, "in braces"),
        ({"name_pattern": "{a}{b}"}, "some text between"),
        ({"name_pattern": "{a}_{ct}"}, "cannot give the ct"),
        ({"name_pattern": "{a}-{b}"}, "fits no sample's name.*x_1"),
        ({"name_pattern": "{site}_{b}"}, "another site than the column"),
        ({"max_ct": "35"}, "max_ct must be a Ct"),
    ],
)
def test_bad_options(options, problem):
    with pytest.raises(InputError, match=problem):
        read(frame(sample=["x_1", "y_2"], site=["a b", "a"], day=["c", "b c"], ct=25.5), **options)


def test_no_rt_controls_belong_to_their_samples(rows):
    names = ["gut +RT", "gut -RT", "fin", "fin_noRT", "NRT", "eye-RT", "NRT1", "NRT2"]
    wells = read(frame(sample=names, ct=[20.5, 30.5, 20.5, 35.5, 37.5, 20.5, 20.5, np.nan]))
    assert rows(wells[wells.role == "no_rt"], "sample") == [
        ("gut +RT",),
        ("fin",),
        ("NRT",),
        ("NRT2",),
    ]


def test_neg_is_a_blank_only_if_it_behaves_as_one():
    assert read(frame(sample=["neg.", "neg 2"], ct=[np.nan, 21.5])).role.tolist() == [
        "blank",
        "unknown",
    ]


def test_a_cut_off(rows, survives, notes):
    table = frame(sample=list("abcdef"), ct=["30.5", "38", "38.5", "ND", ">39", ">30"])
    wells = read(table, max_ct=38)
    assert rows(wells, "status ct cycles original_ct") == [
        ("detected", 30.5, 38, None),
        ("detected", 38, 40, None),
        ("undetected", None, 38, 38.5),
        ("undetected", None, 38, None),
        ("undetected", None, 38, 39),
        ("late", 30, 38, None),
    ]
    assert "2 later Cts became non-detects (c, e)" in notes(wells)
    survives(wells)
    assert read(wells, max_ct=38).attrs == wells.attrs
    assert read(wells, max_ct=35).original_ct.count() == 3
    for options in {"max_ct": 39}, {"cycles": 45}:
        with pytest.raises(InputError, match="Read the original files again"):
            read(wells, **options)


def test_a_control_in_a_column(rows, survives):
    table = frame(well=["A1", "A1", "A2", "A3", "A4"], sample=["top", "top", "x", "y", "z"])
    table = table.assign(target=["a", "b", "a", "a", "a"], quantity=[100, 10, None, None, None])
    wells = read(table.assign(Cq=25.5, **{"IC Cq": ["", "26,5", "Undetermined", "", ">35"]}))
    controlled = control_as_target(wells, "ic cq")
    assert rows(controlled[5:], "well target role quantity status ct") == [
        ("A1", "ic cq", "standard", None, "detected", 26.5),
        ("A2", "ic cq", "unknown", None, "undetected", None),
        ("A4", "ic cq", "unknown", None, "late", 35),
    ]
    assert ("IC Cq" in wells, "IC Cq" in controlled) == (True, False)
    assert control_as_target(controlled, "ic cq") is controlled
    survives(read(controlled))
    for cells, problem in [("x", 'well A1: IC Cq "x" is not a number'), (900, "not a possible Ct")]:
        with pytest.raises(InputError, match=problem):
            control_as_target(wells.assign(**{"IC Cq": cells}), "IC Cq")
    with pytest.raises(InputError, match="one of several in that well"):
        control_as_target(wells.assign(**{"IC Cq": [26, 27, 26, 26, 26]}), "IC Cq")
    with pytest.raises(InputError, match=r"neither a target nor a column.*IC Cq"):
        control_as_target(wells, "spike")


def test_a_name_may_give_its_dilution_as_labs_write_it(read_text, rows):
    table = "sample,ct\nbog neat,20.1\nbog 1:10,23.4\nbog 100x,26.8\n"
    wells = read_text(table, name_pattern="{Sample} {Dilution}")
    assert rows(wells, "sample dilution") == [("bog", 1), ("bog", 10), ("bog", 100)]
    with pytest.raises(InputError, match="part of bog thin that is its dilution"):
        read_text(table + "bog thin,30.1\n", name_pattern="{sample} {dilution}")
