"""Each real-time format, on small invented files that set the format's traps."""

import io

import pandas as pd
import pytest

from pcrbayes.errors import InputError
from pcrbayes.io import read, require_quantities

QUANTSTUDIO = """
    * Block Type = 96-Well Block
    * Quantification Cycle Method = Ct

    [Sample Setup]
    Well→Well Position→Sample Name→Target Name→Task→Quantity
    1→A1→→ORF→STANDARD→25,000.000

    [Amplification Data]
    Well→Cycle→Target Name→Rn
    1→44→ORF→3.1
    1→45→ORF→3.2
    2→45→ORF→3.0

    [Results]
    Well→Well Position→Omit→Sample Name→Target Name→Task→CT→Ct Mean→Quantity→Ct Threshold→Amp Status
    1→A1→false→→ORF→STANDARD→22.125→22.125→25,000.000→0.1→Amp
    2→A2→false→pond→ORF→UNKNOWN→30.500→30.500→81.250→0.1→No Amp
    3→A3→false→pond→ORF→UNKNOWN→Undetermined→30.500→→0.1→No Amp
    4→A4→true→pond→ORF→UNKNOWN→12.000→30.500→→0.1→Amp
    5→A5→false→pond→ORF→UNKNOWN→→30.500→→0.1→
    6→A6→false→NTC 1→ORF→UNKNOWN→Undetermined→→→0.1→No Amp
    7→A7→false→→→→→→→→

    Analysis Type = Singleplex

    [Melt Curve Raw Data]
    Well→Well Position→Reading→Temperature→Fluorescence→Derivative→Target Name
    1→A1→1→60.1→3.3→0.2→ORF
"""
CFX = """
    ,Well,Fluor,Target,Content,Sample,Biological Set Name,Cq,Cq Mean,Starting Quantity (SQ)
    ,A01,FAM,,Std-1,,,21.5,21.5,5.000E+03
    ,A02,FAM,,Unkn-1,,,27.5,27.5,7.712E+01
    ,A03,FAM,,Unkn-1,,,NaN,0,NaN
    ,A04,FAM,,Unkn,liver,fed,24.5,24.5,6.1E+02
    ,A05,FAM,,Unkn,liver,fasted,25.5,25.5,3.1E+02
    ,A06,FAM,,Neg Ctrl,,,N/A,0,NaN
"""


def test_quantstudio_text(read_text, rows, notes):
    wells = read_text(QUANTSTUDIO)
    assert rows(wells, "well sample role quantity status ct") == [
        ("A1", "std 25000", "standard", 25000, "detected", 22.125),
        ("A2", "pond", "unknown", None, "detected", 30.5),
        ("A3", "pond", "unknown", None, "undetected", None),
        ("A4", "pond", "unknown", None, "excluded", 12),
        ("A5", "pond", "unknown", None, "excluded", None),
        ("A6", "NTC 1", "blank", None, "undetected", None),
    ]
    assert set(wells.cycles) == {45}
    assert "left out line 22 (unused wells" in notes(wells)
    assert "calls not amplified (line 17)" in notes(wells)
    assert list(wells.columns[-2:]) == ["ct", "cycles"]


@pytest.mark.parametrize("encoding", ["utf-8", "cp1251", "cp1252"])
def test_stepone_without_tasks_has_no_standards(write, rows, encoding):
    text = (
        "Well\tSample Name\tTarget Name\tΔΔCт\tCт\tCт Mean\tQuantity\tCt Threshold\n"
        "B2\t1250.0\t7\t1,5\t19,125\t19,2\t431,7\t0,2\n"
    )
    wells = read(write(text.encode(encoding, errors="replace")))
    assert rows(wells, "sample target role quantity ct") == [
        ("1250.0", "7", "unknown", None, 19.125)
    ]


def test_sds_numbers_its_wells_and_repeats_its_header(read_text, rows):
    wells = read_text("""
        SDS 2.4→AQ Results→1.0

        Well→Sample Name→Detector Name→Task→Ct→Quantity→Ct StdDev
        1→kit→a→Standard→20.25→500.0→
        Slope→-3.3→cycles/log decade

        Well→Sample Name→Detector Name→Task→Ct→Quantity→Ct StdDev
        2→soil→b→Unknown→31.25→3.7→
    """)
    assert rows(wells, "plate well target quantity") == [
        ("plate", "1", "a", 500),
        ("plate", "2", "b", None),
    ]


def test_sds_default_names_reveal_the_positions(read_text):
    lines = [f"{24 + i},B{i},Dye,Unknown,2{i % 10}.5," for i in range(1, 13)]
    wells = read_text("\n".join(["Well,Sample Name,Detector,Task,Ct,StdDev Ct", *lines]))
    assert wells.well.tolist() == [f"B{i}" for i in range(1, 13)]
    with pytest.raises(InputError, match="no plate set-up"):
        require_quantities(wells)


def test_design_and_analysis_takes_quantities_from_its_other_sheet(write, workbook, rows):
    results = [
        ["File Name", "run.eds"],
        [],
        ["Well", "Well Position", "Omit", "Sample", "Target", "Task", "Amp Status", "Cq"],
        [1, "A1", False, None, "N1", "STANDARD", "AMP", 24.5],
        [1, "A1", False, None, "N2", "STANDARD", "AMP", 25.5],
        [2, "A2", False, 17, "N1", "UNKNOWN", "AMP", 30.5],
    ]
    curve = [
        ["Well", "Well Position", "Quantity", "Target", "Task", "Amp Status", "Cq"],
        [2, "A2", 0.31, "N1", "UNKNOWN", "AMP", 30.5],
        [1, "A1", 3.125, "N2", "STANDARD", "AMP", 25.5],
        [1, "A1", 9.699999809265137, "N1", "STANDARD", "AMP", 24.5],
    ]
    wells = read(write(workbook({"Standard Curve Result": curve, "Results": results}), "a.xlsx"))
    assert rows(wells, "plate sample quantity") == [
        ("a", "std 9.7", 9.7),
        ("a", "std 3.125", 3.125),
        ("a", "17", None),
    ]

    alone = read(write(workbook({"Results": results}), "b.xlsx"))
    assert alone.role.tolist() == ["standard", "standard", "unknown"]
    with pytest.raises(InputError, match=r"A1.* no quantity.*Standard Curve Result.*--layout"):
        require_quantities(alone)


def test_a_quantity_rounded_to_zero_is_missing(read_text, rows):
    wells = read_text(QUANTSTUDIO.replace("25,000.000", "0.000"))
    assert rows(wells[:1], "role quantity") == [("standard", None)]


def test_cfx(read_text, rows):
    assert rows(read_text(CFX), "sample target role quantity ct") == [
        ("std 5000", "FAM", "standard", 5000, 21.5),
        ("Unkn-1", "FAM", "unknown", None, 27.5),
        ("Unkn-1", "FAM", "unknown", None, None),
        ("liver (fed)", "FAM", "unknown", None, 24.5),
        ("liver (fasted)", "FAM", "unknown", None, 25.5),
        ("A06", "FAM", "blank", None, None),
    ]


def test_an_export_loaded_with_pandas_reads_like_its_file(write):
    path = write(CFX)
    pd.testing.assert_frame_equal(read(pd.read_csv(path)), read(path))


def test_old_cfx_with_decimal_commas_and_columns_added_by_hand(read_text, rows):
    text = """
        →Well→Fluor→Content→Target→Sample→Threshold Cycle ( C(t) )→SQ→Dilution→Diet→Set Point
        →B01→SYBR→Std→ACT→→26,125→2,000E+03→→→60
        →B02→SYBR→Unkn→ACT→fly→28,5→4,171E+02→1:5→rich→60
    """
    wells = read_text(text, columns={"Diet": "diet"})
    assert rows(wells, "quantity dilution ct diet") == [
        (2000, 1, 26.125, None),
        (None, 5, 28.5, "rich"),
    ]
    assert "Set Point" not in wells


def test_cfx_without_a_plate_set_up(read_text, notes):
    wells = read_text("Well,Fluor,Content,Sample,Cq\nA01,SYBR,Unkn,,29.5\nA02,SYBR,Unkn,,NaN\n")
    assert "may be unused wells. To tell those apart, give --layout" in notes(wells)
    with pytest.raises(InputError, match="Plate plate has no plate set-up"):
        require_quantities(wells)


def test_lightcycler_480(read_text, rows):
    wells = read_text("""
        Experiment: trial  Selected Filter: FAM (465-510)
        Include→Color→Pos→Name→Cp→Concentration→Standard→Status
        True→128→A1→top→18.5→9.8E1→100→
        False→128→A2→top→→→100→
        True→255→A3→mud→40→1.0E-3→0→">, E - Late Cp call, Extrapolated"
        True→255→A4→mud→5→→0→< - Early Cp call
        True→255→A5→mud→33.5→0.2→0→? - Detector Call uncertain
        True→65280→A6→mud→→→0→
    """)
    assert rows(wells, "role quantity status ct") == [
        ("standard", 100, "detected", 18.5),
        ("standard", 100, "excluded", None),
        ("unknown", None, "late", 40),
        ("unknown", None, "early", 5),
        ("unknown", None, "detected", 33.5),
        ("unknown", None, "undetected", None),
    ]
    assert set(rows(wells, "target cycles")) == {("FAM (465-510)", 45)}


def test_lightcycler_480_long_columns(read_text, rows):
    wells = read_text("""
        Included→Position→SampleName→CrossingPoint→Standard→Call→CpState
        1→A1→x→35→ →pdcPositive→cpsLarge
        1→A2→x→31.5→ →pdcNegative→cpsNormal
        0→A3→x→22.5→ →pdcPositive→cpsNormal
    """)
    assert rows(wells, "status ct") == [("late", 35), ("undetected", None), ("excluded", 22.5)]


def test_lightcycler_default_names_are_no_set_up(read_text):
    lines = [f"True,255,A{i},Sample {i},2{i % 10}.5,0" for i in range(1, 25)]
    wells = read_text("\n".join(["Include,Color,Pos,Name,Cp,Standard", *lines]))
    with pytest.raises(InputError, match="no plate set-up"):
        require_quantities(wells)


def test_rotor_gene(read_text, rows):
    wells = read_text("""
        Excel Analysed Data Export

        Quantitative analysis of Cycling A.Green (rbcL)

        No.;Name;Type;Ct;Given Conc (ng/ul);Calc Conc (ng/ul);Rep. Ct
        1;mix;Standard;17,25;,5;,49;17,25
        2;leaf;Unknown;;;;

        Melt analysis of Melt A.Green (rbcL)

        No.;Name;Genotype;Peak 1
        1;mix;;37,5

        Quantitative analysis of Cycling A.Red (matK)

        No.;Name;Type;Ct;Given Conc (Copies);Calc Conc (Copies);Rep. Ct
        1;mix;Standard;21,5;1.000;987;21,5
    """)
    assert rows(wells, "well target quantity unit ct") == [
        ("1", "Cycling A.Green (rbcL)", 0.5, "ng/ul", 17.25),
        ("2", "Cycling A.Green (rbcL)", None, "ng/ul", None),
        ("1", "Cycling A.Red (matK)", 1000, "copies", 21.5),
    ]


def test_rdes(read_text, rows):
    wells = read_text("""
        Well→Sample→Sample Type→Target→Target Type→Dye→Cq→41→42
        A1→root→unkn→ITS→toi→SYBR→26.5→810.5→811.5
        A2→water→ntc→ITS→toi→SYBR→-1.0→3.5→3.25
        A3→root→unkn→ITS→toi→SYBR→→3.5→3.25
    """)
    assert rows(wells, "role status ct cycles") == [
        ("unknown", "detected", 26.5, 42),
        ("blank", "undetected", None, 42),
        ("unknown", "excluded", None, 42),
    ]


def test_biomark_qpcr_chip(read_text, rows):
    wells = read_text("""
        Export Type,Table Results

        Experiment,Experiment,Experiment,Experiment,Experiment,Experiment,Eva,Eva,Eva
        Chamber,Sample,Sample,Sample,Eva,Eva,Ct,Ct,Delta Ct
        ID,Name,Type,rConc,Name,Type,Value,Call,Value
        S01-A01,cell,Unknown,1,TBP,Test,17.5,Pass,2.5
        S01-A02,cell,Unknown,1,TBP,Test,999,Fail,999
        S01-A03,cell,Unknown,1,TBP,Test,6.5,Fail,1.5
        S02-A01,pool,Standard,0.25,TBP,Test,15.5,Pass,0.5
        S03-A01,,Unknown,1,TBP,Test,20.5,Pass,0.5
    """)
    assert rows(wells, "sample target quantity status ct") == [
        ("cell", "TBP", None, "detected", 17.5),
        ("cell", "TBP", None, "undetected", None),
        ("cell", "TBP", None, "excluded", 6.5),
        ("pool", "TBP", 0.25, "detected", 15.5),
        ("S03", "TBP", None, "detected", 20.5),
    ]


def test_a_result_without_a_well_is_not_dropped(read_text):
    with pytest.raises(InputError, match='line 3: "" is not a well'):
        read_text(CFX.replace("A02", "").replace("Unkn-1,,", "Unkn,gut,"))


def test_biomark_needs_its_upper_header_rows():
    frame = pd.read_csv(io.StringIO("ID,Name,Value,Call\nS01-A01,cell,17.5,Pass"))
    with pytest.raises(InputError, match="header rows"):
        read(frame)
