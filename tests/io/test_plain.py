"""Tables as people type them."""

import pandas as pd
import pytest

from pcrbayes.errors import InputError, InputWarning
from pcrbayes.io import read

NON_DETECTS = "Undetermined|UNDET.|N/A|#N/A|NaN|No Ct|no cq|-|–|n.d.|neg|>40|> 40|0|-1|999|40|40.00"


def test_a_ct_alone_gets_every_column(rows):
    wells = read(pd.DataFrame({"Cq": [25.5, None]}, index=[7, 3]))
    assert rows(wells, " ".join(wells)) == [
        ("plate", "1", "1", "target", "unknown", None, "copies", 1, "detected", 25.5, 40),
        ("plate", "2", "2", "target", "unknown", None, "copies", 1, "undetected", None, 40),
    ]
    assert isinstance(wells.index, pd.RangeIndex)
    assert list(wells.select_dtypes("str")) == [
        *("plate", "well", "sample", "target", "role", "unit", "status")
    ]


def test_spellings_of_a_non_detect(read_text):
    spellings = NON_DETECTS.split("|")
    wells = read_text("sample,ct\na,31.5\n" + "".join(f"b,{word}\n" for word in spellings))
    assert wells.status.tolist() == ["detected"] + ["undetected"] * len(spellings)
    assert wells.ct.count() == 1


def test_bounds_and_omissions(read_text, rows):
    wells = read_text("sample,ct,omit\na,>35,\na,<8,no\na,failed,\na,20.5,yes\n")
    assert rows(wells, "status ct") == [
        ("late", 35),
        ("early", 8),
        ("excluded", None),
        ("excluded", 20.5),
    ]


@pytest.mark.parametrize(
    ("cts", "option", "cycles", "detected"),
    [
        ([20.5, 39.9], None, 40, 2),
        ([20.5, 40.1], None, 45, 2),
        ([20.5, 45], None, 45, 1),
        ([20.5, 35], None, 40, 2),
        ([35, 35, 35], None, 40, 3),
        ([40, 40], None, 40, 0),
        ([40, 41.5], None, 45, 2),
        ([20.5, 40], 45, 45, 2),
        ([20.5, 38], 38, 38, 1),
        ([20.5, float("inf")], None, 40, 1),
    ],
)
def test_cycles_and_their_placeholder(cts, option, cycles, detected, notes):
    wells = read(pd.DataFrame({"ct": cts}), cycles=option)
    assert (set(wells.cycles), wells.ct.count()) == ({cycles}, detected)
    assert f"{cycles}" in notes(wells)
    pd.testing.assert_frame_equal(read(wells), wells)


def test_an_unusual_number_of_cycles_is_a_guess_until_it_is_given(read_guessing, notes):
    wells = read_guessing("ct\n20.5\n35\n35\n35\n", "Cycles: taken to be 35")
    assert (set(wells.cycles), wells.ct.count()) == ({35}, 1)
    assert "Guess" not in notes(read(wells, cycles=35))


def test_a_pile_of_forties_below_a_later_ct_warns():
    with pytest.warns(InputWarning, match="exactly 40"):
        read(pd.DataFrame({"ct": [40, 40, 40, 36.5, 41.5]}))


def test_names_stay_text(read_text):
    names = ["1", "NA", "None", "001", "1e3", "nan", "1.10", "TRUE"]
    wells = read_text("sample,ct\n" + "".join(f"{name},25.5\n" for name in names))
    assert wells["sample"].tolist() == read(wells)["sample"].tolist() == names


def test_roles_from_quantities_and_names(read_text, rows):
    wells = read_text("""
        Name,Gene,Quantity (ng),Cp
        ,g,2.5,20.5
        std 0,g,0,
        NTC_2,g,,
        H2O,g,,
        lake water,g,,30.5
        siNTC,g,,30.5
    """)
    assert wells.role.tolist() == ["standard", "blank", "blank", "blank", "unknown", "unknown"]
    assert rows(wells[:2], "sample quantity") == [("std 2.5", 2.5), ("std 0", None)]
    assert set(wells.unit) == {"ng"}


def test_a_stated_role_is_final(read_text, rows):
    wells = read_text("sample,role,quantity,ct\nNTC,unknown,,\nx,Unknown,812.4,25.5\n")
    assert rows(wells, "role quantity") == [("unknown", None), ("unknown", None)]


def test_estimates_do_not_become_standards(read_text):
    with pytest.raises(InputError, match=r"line 2: quantity 812.4 .* looks like an estimate"):
        read_text("sample,quantity,ct\nx,812.4,25.5\nx,790.1,25.6\nstd,1000,25.1\n")
    wells = read_text("sample,ct,Quantity,Quantity Mean\nx,25.5,812.4,812.4\n")
    assert wells.role.tolist() == ["unknown"]


def test_levels_that_share_a_name_are_kept_apart(read_text):
    wells = read_text("sample,quantity,ct\nmix,100,25.5\nmix,10,28.5\nmix,,30.5\n")
    assert wells["sample"].tolist() == ["mix (100)", "mix (10)", "mix"]


def test_a_type_column_is_a_role_only_if_it_speaks_of_roles(read_text, rows):
    tissue = read_text("sample,type,ct\na,negative,25.5\nb,tumour,26.5\n")
    assert rows(tissue, "role type") == [("unknown", "negative"), ("unknown", "tumour")]
    mixed = read_text("sample,type,ct\na,NTC,\nb,soil,26.5\n")
    assert rows(mixed, "role type") == [("blank", "NTC"), ("unknown", "soil")]
    pd.testing.assert_frame_equal(read(mixed), mixed)


def test_covariates(read_text, rows):
    wells = read_text("sample;ct;dose;site;IPC Ct\na;25,5;0,5;1;28,5\nb;26,5;NA;two;29,5\n")
    assert rows(wells, "dose site") == [(0.5, "1"), (None, "two")]
    assert wells["IPC Ct"].tolist() == [28.5, 29.5]


def test_a_dataframes_covariates_keep_their_types():
    dose = pd.Categorical(["high", "low"], categories=["low", "high"])
    frame = pd.DataFrame({"ct": [25.5, 26.5], "dose": dose}, index=pd.Index([1, 2], name="sample"))
    wells = read(frame)
    assert wells["sample"].tolist() == ["1", "2"]
    assert wells.dose.dtype == dose.dtype


@pytest.mark.parametrize(
    ("quantity", "ct", "expected"),
    [
        ("1.000", "25,5", 1000),
        ("1.000", "25.5", 1),
        ("1,000", "25.125", 1000),
        ("10,000", "25.12", 10000),
        ("3,125", "25,125", 3.125),
        ("1.000.000", "25", 1e6),
        ("1 000", "25", 1000),
        ("12'500", "25", 12500),
        ("0,125", "25", 0.125),
        ("2.5x10^4", "25", 25000),
    ],
)
def test_separators_follow_the_rest_of_the_table(read_text, quantity, ct, expected):
    assert read_text(f"quantity;ct\n{quantity};{ct}\n").quantity.tolist() == [expected]


def test_dilutions(read_text):
    wells = read_text("dilution,ct\n1:10,25.5\n1/20,25.5\n5x,25.5\nneat,25.5\n,25.5\n2.5,25.5\n")
    assert wells.dilution.tolist() == [10, 20, 5, 1, 1, 2.5]


def test_titles_remarks_and_unused_wells(read_text, rows, notes):
    wells = read_text("""
        Ct values of the spring survey
        Target,eel

        WELL,SAMPLE NAME,ct
        A1,weir,30.5

        A2,weir,
        A3,,
        WELL,SAMPLE NAME,ct
        A4,Total,31.5
        Mean,,31.0
        Pipetted on Tuesday
    """)
    assert rows(wells, "well sample ct") == [
        ("A1", "weir", 30.5),
        ("A2", "weir", None),
        ("A4", "Total", 31.5),
    ]
    assert "left out lines 9, 11, 12" in notes(wells)
    assert "left out line 8 (unused" in notes(wells)


def test_a_name_alone_is_a_non_detect_where_it_is_the_only_label(read_text):
    wells = read_text("sample,ct\na,30.5\nb\n\nNTC\n\nchecked\n")
    assert wells["sample"].tolist() == ["a", "b", "NTC"]


@pytest.mark.parametrize(
    "header", ["Ct1,Ct2", "Ct,Ct", "Ct,Ct.1", "Cq rep 1,Cq rep 2", "Rep1,Rep2", "1,2"]
)
def test_a_column_for_each_replicate(read_text, rows, header):
    wells = read_text(f"sample,target,{header},Ct mean\nx,g,20.5,21.5,21\ny,g,30.5,ND,30.5\n")
    assert rows(wells, "sample target ct") == [
        ("x", "g", 20.5),
        ("x", "g", 21.5),
        ("y", "g", 30.5),
        ("y", "g", None),
    ]


@pytest.mark.parametrize(
    "header", ["IL6 C(t),18S Ct (dRn)", "IL6 Ct,18S Ct", "Cq (IL6),Cq 18S", "ct_IL6,ct_18S"]
)
def test_a_column_for_each_target(read_text, rows, header):
    wells = read_text(f"sample,age,{header}\nx,31,20.5,11.5\ny,44,No Ct,12.5\n")
    assert rows(wells, "sample age target ct") == [
        ("x", 31, "IL6", 20.5),
        ("x", 31, "18S", 11.5),
        ("y", 44, "IL6", None),
        ("y", 44, "18S", 12.5),
    ]


@pytest.mark.parametrize(
    ("header", "targets"),
    [
        ("a_1,a_2,b_1,b_2", "a a b b"),
        ("a rep1,a rep2,b rep1,b rep2", "a a b b"),
        ("a,a,b,b", "a a b b"),
        ("g_1,g_2,g_3,g_4", "g_1 g_2 g_3 g_4"),
    ],
)
def test_targets_with_replicates(read_guessing, header, targets):
    wells = read_guessing(f"sample,{header}\nx,20.5,21.5,22.5,23.5\n", "by the values alone")
    assert wells.target.tolist() == targets.split()


def test_replicates_of_targets_that_say_ct_are_no_guess(read_text):
    wells = read_text("sample,a Ct1,a Ct2,b Ct1,b Ct2\nx,20.5,21.5,22.5,23.5\n")
    assert wells.target.tolist() == list("aabb")


def test_a_column_for_each_sample(read_guessing, rows):
    wells = read_guessing("gene,liver,lung\nALB,15.5,33.5\n", "by the values alone")
    assert rows(wells, "sample target") == [("liver", "ALB"), ("lung", "ALB")]


def test_a_gap_is_no_well_where_non_detects_are_written_out(read_text, rows):
    wells = read_text("sample,Ct1,Ct2,Ct3\nx,35.5,Undetermined,\n")
    assert wells.status.tolist() == ["detected", "undetected"]


def test_grids_of_cts_and_names(read_text, rows):
    wells = read_text("Ct,1,2\nA,20.5,\nB,,22.5\n\nsample,1,2\nA,x,x\nB,,y\n")
    assert rows(wells, "well sample ct") == [
        ("A1", "x", 20.5),
        ("A2", "x", None),
        ("B2", "y", 22.5),
    ]


def test_columns_are_renamed(read_text, rows):
    wells = read_text("Probe,Wert,ct\nx,20.5,3\n", columns={"probe": "Sample", "Wert": "ct"})
    assert rows(wells, "sample ct") == [("x", 20.5)]
    with pytest.raises(InputError, match="no column Prob to rename"):
        read_text("Probe,ct\nx,20.5\n", columns={"Prob": "sample"})


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("sample,ct\n\na,3O.2\n", 'line 3: Ct "3O.2" is not a number'),
        ("sample,ct\na,2534\n", "line 2: 2534 is not a possible Ct"),
        ("sample,ct\na,-2.5\n", "line 2: -2.5 is not a possible Ct"),
        ("sample,ct,cycles\na,41.5,40\n", "line 2: Ct 41.5 is beyond the run's 40 cycles"),
        ("sample,ct\na,25,5\n", "line 2: the row has more cells than the header"),
        ('sample,ct\n"a,25.5\nb,26.5\n"c",27.5\n', "line 2: a quote"),
        ("well,sample,ct\nA1,a,25.5\nA2,a", "line 3: the last row ends before its result"),
        ("quantity;ct\n1.000;25\n", 'line 2: quantity "1.000" could have a decimal mark'),
        ("quantity,ct\n5 ng,25.5\n", 'line 2: quantity "5 ng" is not a number'),
        ("quantity,ct\n-5,25.5\n", "line 2: quantity -5 is negative"),
        ("dilution,ct\n0.1,25.5\n10,28.5\n", "line 2: dilution 0.1 is below 1"),
        ("role,ct\ncontrol,25.5\n", 'line 2: role "control" is not one of'),
        ("status,ct\nsick,25.5\n", 'line 2: status "sick" .* --column status=NAME'),
        ("target,ct\ng,25.5\n,26.5\n", "line 3: the row has no target"),
        ("plate,ct\n1,25.5\n,26.5\n", "line 3: the row has no plate"),
        ("quantity,unit,ct\n1,ng,25.5\n9,pg,26.5\n", "line 3: .* more than one unit"),
        ("sample,ct\na,25.5\nACTB\nsample,ct\na,15.5\n", "line 4: a second table"),
        ("sample,ct,sample,ct\na,25.5,b,26.5\n", 'has 2 columns "sample"'),
        ("sample,Ct,Cq\na,25.5,26.5\n", "several Ct columns"),
        ("sample,Ct Mean\na,25.5\n", "no Ct column for single wells, only Ct Mean"),
        ("Probe,Wert\na,25.5\n", "Its columns are: Probe, Wert.*--column THEIRS=ct"),
        ("sample,target,yield\na,g,25.5\n", "neither a Ct column"),
        ("sample,ct\n", "has a header, but no wells"),
        ("\n \n", "is empty"),
    ],
)
def test_refusals_name_the_file_line_and_cause(read_text, text, problem):
    with pytest.raises(InputError, match=f"^plate.csv.*{problem}"):
        read_text(text)
