"""Agilent, SmartChip, Chai and qTOWER, on small invented files that set their traps."""

import pytest

ARIA = """
    Well,Well Type,Well Name,Dye,Target,Replicate,Cq (∆Rn),Quantity (nanograms),Depth
    A1,Standard,---,SYBR,tel,1,18.21,10,
    A1,Standard,---,ROX,ROX,1,Reference,,
    A2,Standard,---,SYBR,tel,1,No Cq,No Cq,
    A3,Standard,---,SYBR,tel,2,No Cq,No Cq,
    B1,Unknown,---,SYBR,tel,3,21.21,1.3,12.5
    B2,Unknown,---,SYBR,tel,3,21.41,1.2,12.5
    C1,No RT,---,SYBR,tel,4,No Cq,No Cq,
    C2,Not in Use,---,,,,,,
"""
SMARTCHIP = "Row,Column,Assay,Sample,Ct,Flags\n0,0,16S,soil,14.21,LowEfficiency\n71,71,16S,soil,,"


@pytest.mark.parametrize("signal", ["∆Rn", "ΔR", "dRn", "?R", "âˆ†R"])
def test_agilent(read_text, rows, notes, signal):
    wells = read_text(ARIA.replace("∆Rn", signal))
    assert rows(wells, "sample role quantity ct Depth") == [
        ("std 10", "standard", 10, 18.21, None),
        ("std 10", "standard", 10, None, None),
        ("A3", "standard", None, None, None),
        ("Replicate 3", "unknown", None, 21.21, 12.5),
        ("Replicate 3", "unknown", None, 21.41, 12.5),
        ("C1", "no_rt", None, None, None),
    ]
    assert set(rows(wells, "target unit")) == {("tel", "nanograms")}
    assert "need a quantity, from --layout: A3" in notes(wells)


def test_a_quantity_from_a_namesake_is_a_guess(read_guessing):
    text = """
        Well,Well Name,Well Type,Ct (dR),Quantity (copies)
        A1,low,Standard,37.5,2
        A2,low,Standard,No Ct,No Ct
    """
    assert read_guessing(text, "that of the replicates").quantity.tolist() == [2, 2]


def test_a_few_columns_of_an_agilent_table(read_text, rows):
    wells = read_text("Well Name,Ct (dRn)\nlake,31.42\nlake,No Ct\n")
    assert rows(wells, "sample target ct") == [("lake", "target", 31.42), ("lake", "target", None)]


@pytest.mark.parametrize(
    ("flags", "status"),
    [
        ("", "undetected"),
        ("ContainsOutlierReplicateCt", "undetected"),
        ('"CurveFitFailed, NoAmplification"', "undetected"),
        ("SomeNewFlag", "excluded"),
    ],
)
def test_smartchip_flags(read_text, rows, notes, flags, status):
    wells = read_text(f"{SMARTCHIP}{flags}\n")
    assert rows(wells, "well status") == [("R0C0", "detected"), ("R71C71", status)]
    assert "kept the Ct of 1 well flagged LowEfficiency" in notes(wells)


def test_smartchip_wells_rejected_as_late_may_be_non_detects(read_guessing):
    assert read_guessing(f"{SMARTCHIP}CtIsLarge\n", "too high").status[1] == "excluded"


def test_chai_with_a_plate_set_up(read_text, rows):
    wells = read_text("""
        well_num,well,omit,sample_name,target_type,target_name,channel,cq,quantity,quantity_mean
        1,A1,0,top,standard,eel,1,25.12,1.00E+03,1.00E+03
        2,A2,1,pond,unknown,eel,1,31.12,1.31E+01,1.31E+01
        3,A3,0,w,negative_control,eel,1,,,
    """)
    assert rows(wells, "well sample target role quantity status") == [
        ("A1", "top", "eel", "standard", 1000, "detected"),
        ("A2", "pond", "eel", "unknown", None, "excluded"),
        ("A3", "w", "eel", "blank", None, "undetected"),
    ]


def test_running_numbers_that_went_through_pandas(read_text, rows):
    wells = read_text("channel,well_num,cq\n2.0,7.0,27.35\n")
    assert rows(wells, "well target") == [("7", "Channel 2")]


def test_qtower_with_its_title_and_unused_wells(read_text, rows):
    wells = read_text("""
        Title;spring
        Device;qTOWER

        Well;Sample name;Sample type;Dye;Gene;Ct;Mean Ct;Conc. Std.;Mean Conc.;Std.Dev. Ct
        A1;top;Standard;FAM;;24,10;24,10;1000;987,5;0
        A2;pond;Unknown;FAM;;No Ct;;;;
        A3;;Empty;FAM;;;;;;
    """)
    assert rows(wells, "sample target quantity ct") == [
        ("top", "FAM", 1000, 24.1),
        ("pond", "FAM", None, None),
    ]
