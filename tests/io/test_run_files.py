"""Applied Biosystems' run files in both forms, and Mic's exports."""

import json

import numpy as np
import pytest

from pcrbayes.errors import InputError, InputWarning
from pcrbayes.io import read
from tests.io.runs import CTS, CURVES, WELLS, json_run, text, thermo_results, xml_run

pytestmark = pytest.mark.filterwarnings("ignore:Flagged . rows? of Il6")


@pytest.fixture
def eds(write, archive):
    return lambda members, name="run.eds": write(archive(members), name)


@pytest.mark.parametrize("form", [json_run, xml_run])
def test_set_up_cts_curves_and_melts(eds, rows, form):
    wells = read(eds(form()))
    assert rows(wells, "well sample role quantity status signal_flags")[::4] == [
        ("A1", "liver (100000)", "standard", 1e5, "detected", ""),
        ("B2", "skin", "unknown", None, "detected", "other product"),
    ]
    assert (wells.ct.tolist(), wells.status[5], wells.cycles[0]) == (CTS.tolist(), "excluded", 40)
    np.testing.assert_allclose(wells.tm, [84] * 4 + [76.5] * 2, atol=0.55)
    np.testing.assert_allclose(
        wells.attrs["signals"].traces["run", "B1", "Il6"].readings, CURVES[3]
    )


@pytest.mark.parametrize("form", [json_run, xml_run])
def test_a_run_that_was_never_analysed(eds, form):
    path = eds(form(analysed=False))
    with pytest.raises(InputError, match=r"^run\.eds .* never analysed.*--ct-from curves"):
        read(path)
    wells = read(path, ct_from="curves")
    assert np.ptp((wells.ct - CTS)[:5]) < 0.3
    assert wells.signal_flags[4] == "other product"


def test_the_number_of_cycles_is_a_non_detect(eds):
    assert read(eds(xml_run(cts=[*CTS[:4], 40.0, 40.0]))).status[4] == "undetected"


def test_the_block_sets_the_positions(eds):
    assert read(eds(json_run(block="BLOCK_384W"))).well.tolist() == [
        *WELLS[:3],
        "A13",
        "A14",
        "A15",
    ]


def test_damaged_run_files(eds, write, archive):
    whole, setup = json_run(), "setup/plate_setup.json"
    entity = '<!DOCTYPE a [<!ENTITY b "c">]><Plate>&b;</Plate>'
    faults = [
        (b"", "is empty"),
        (archive({}), "is an empty run file"),
        (b"not an archive", "is damaged"),
        (archive(whole)[:900], "cut short"),
        (archive(whole | {setup: whole[setup][:50]}), "cannot be read as a run file"),
        (archive(whole | {setup: '{"blockType": "BLOCK_96W", "wells": [7]}'}), "cannot be read"),
        (archive({setup: '{"blockType": "BLOCK_96W"}'}), "no well has a target"),
        (archive(json_run(block="OPENARRAY")), "OPENARRAY, is not known"),
        (archive(xml_run() | {"apldbio/sds/plate_setup.xml": entity}), "XML entities"),
    ]
    for content, problem in faults:
        with pytest.raises(InputError, match=rf"^run\.eds .*{problem}"):
            read(write(content, "run.eds"))


def test_a_run_file_beside_its_export_counts_once(eds, write):
    folder = eds(json_run(), "may/pond.eds").parent
    write(text(*thermo_results()[:-1]), "may/pond.csv")
    wells = read(folder)
    assert (set(wells.plate), wells.quantity[0], wells.signal_flags[4]) == (
        {"pond"},
        1e5,
        "other product",
    )
    write(text(*thermo_results(CTS + 0.7)), "may/pond.csv")
    with pytest.warns(
        InputWarning, match=r"pond\.eds repeats the run in pond\.csv.*differ in.*Cts"
    ):
        np.testing.assert_allclose(read(folder).ct, CTS + 0.7)
    eds(json_run(analysed=False), "may/pond.eds")
    assert len(read(folder)) == 6


MIC = """Start Worksheet - Samples
Well,Name,Type,Groups,Assay,Standards Concentration (Copies/µL)
1,top,Standard,,Duplex,2000
2,reed,Unknown,wet,Duplex,

Start Worksheet - Analysis - Cycling Green Result
Target,Duplex → newt
Results
Well,Sample Name,Cq,Efficiency,Efficiency R²,Result
1,top,21.41,0.93,0.999,
2,reed,,,,Excluded

Start Worksheet - Analysis - Cycling toad Result
Well,Sample Name,Cq,Efficiency,Efficiency R²,Result
2,reed,24.25,0.93,0.999,
"""


@pytest.mark.parametrize(
    "content",
    [MIC.encode(), MIC.replace(",", ";").replace(".", ",").encode("cp1252", errors="replace")],
    ids=["as written", "saved again"],
)
def test_mic_as_text(write, rows, content):
    assert rows(read(write(content)), "plate target role quantity unit status group") == [
        ("plate", "newt", "standard", 2000, "Copies/µL", "detected", None),
        ("plate", "newt", "unknown", None, "Copies/µL", "undetected", "wet"),
        ("plate", "toad", "unknown", None, "Copies/µL", "detected", "wet"),
    ]


def test_an_analysis_that_lacks_wells_is_warned_of(eds):
    members, name = xml_run(cts=[*CTS[:2], 40.0, *CTS[3:]]), "apldbio/sds/analysis_result.txt"
    members[name] = members[name].partition("\n12\t")[0]
    with pytest.warns(InputWarning, match=r"no result for 2 reactions .*\(B1, B2\)"):
        assert read(eds(members)).status.tolist()[3:] == ["excluded"] * 3


def test_biological_groups(eds):
    members, name = json_run(), "setup/plate_setup.json"
    samples = [{"name": "lung", "biogroup": "treated"}]
    members[name] = json.dumps(json.loads(members[name]) | {"samples": samples})
    assert read(eds(members)).biological_group.dropna().tolist() == ["treated"] * 2
