"""Edits on the plate map and in the sample sheet, as the wells table then has them."""

import ast
import re
from pathlib import Path

import pandas as pd
import pytest

import pcrbayes as pb
from pcrbayes.app.actions.wells import series
from pcrbayes.app.views.wells import layout_csv
from pcrbayes.app.wording import on_screen
from pcrbayes.io.files import upload
from pcrbayes.io.words import label
from tests.app.plates import files, workspace

DUPLEX = "well,dye,target,ct\n" + "".join(
    f"A{i},FAM,{'eel' * (i > 1)},2{i}.1\nA{i},HEX,,30.{i}\n" for i in (1, 2, 3)
)
FROM_B = "well,ct\n" + "".join(f"{r}{c},2{c}.{i}\n" for i, r in enumerate("BC", 1) for c in (1, 2))
THREE = "sample,ct\npond,30.1\nlake,31.2\nweir,28.3\n"


def cells(space, *names):
    return space.study.wells[list(names)].map(label).to_numpy().tolist()


def set_wells(space, wells, shown="", plate="run", **fields):
    return space.act("set_wells", plate=plate, cells=wells.split(), target=shown, fields=fields)


def test_one_target_of_a_duplex_is_excluded_and_included_by_itself(tmp_path):
    space = workspace(tmp_path, {"run.csv": DUPLEX})
    set_wells(space, "A2", "eel", quantity="1e3")
    one = {"plate": "run", "cells": ["A2"], "target": "eel"}
    space.act("exclude", **one, reason="bubble")
    assert cells(space, "target", "quantity", "status")[2:4] == [
        ["eel", "1000", "excluded"],
        ["HEX", "", "detected"],
    ]
    space.act("include", **one)
    assert cells(space, "quantity", "status")[2] == ["1000", "detected"]
    with pytest.raises(pb.InputError, match="would have one target twice"):
        set_wells(space, "A1", target="trout")


def test_a_well_that_the_file_omits_is_included_only_if_it_has_a_result(tmp_path):
    space = workspace(tmp_path, {"run.csv": "well,sample,ct,omit\nA1,a,20.1,yes\nA2,a,,yes\n"})
    space.act("include", plate="run", cells=["A1", "A2"], target="")
    assert cells(space, "status") == [["detected"], ["excluded"]]


def test_a_saved_layout_is_the_whole_set_up_and_keeps_the_dyes_apart(tmp_path):
    dyes = DUPLEX.replace("eel", "")
    space = workspace(tmp_path, {"run.csv": dyes, "other.csv": THREE})
    set_wells(space, "A1 A2 A3", sample="pond", group="lower")
    set_wells(space, "A1 A2 A3", "FAM", target="eel")
    set_wells(space, "A1 A2 A3", "HEX", target="IPC")
    set_wells(space, "A2", "eel", role="unused")
    names = ["well", "sample", "target", "ct", "group"]
    expected, layout = cells(space, *names)[:5], layout_csv(space.study, "run")
    assert [row[2] for row in expected] == ["eel", "IPC", "IPC", "eel", "IPC"]

    assert cells(workspace(tmp_path, {"new.csv": dyes, "saved.csv": layout}), *names) == expected
    by_command = pb.read(upload("new.csv", dyes.encode()), layout=upload("saved.csv", layout))
    assert by_command[names].map(label).to_numpy().tolist() == expected


def test_a_layout_that_release_0_2_saved_still_applies(tmp_path):
    layout = (
        "\ufeffplate,well,dye,sample,role,quantity,target,group,sample_amount,status,reason\n"
        "run,A1,FAM,standard 100,standard,100,trout,,,,\n"
        "run,A2,HEX,pond,,,,lower,2,excluded,bubble\n"
    )
    space = workspace(tmp_path, {"run.csv": DUPLEX, "other.csv": THREE, "mine.csv": layout})
    assert cells(space, "sample", "target", "quantity", "status", "group", "sample_amount")[:2] == [
        ["standard 100", "trout", "100", "detected", "", ""],
        ["pond", "HEX", "", "excluded", "lower", "2"],
    ]


def test_rows_without_wells_keep_their_numbers(tmp_path):
    text = "sample,role,ct\na,,30.1\na,,30.2\n,empty,\nb,,28.3\nb,,28.4\n"
    space = workspace(tmp_path, {"run.csv": text})
    space.act("exclude", plate="run", cells=["4"], target="", reason="bubble")
    assert space.study.wells.query("status == 'excluded'").ct.tolist() == [28.3]


def test_an_edit_leaves_out_no_other_well(tmp_path):
    space = workspace(tmp_path, {"run.csv": FROM_B, "other.csv": FROM_B.replace(",2", ",3")})
    set_wells(space, "B1", sample="pond")
    set_wells(space, "B2", target="eel", dilution="1:10")
    assert len(space.study.wells) == 8
    assert cells(space, "role", "target", "dilution")[1] == ["unknown", "eel", "10"]
    space.act("leave_out_unnamed", plate="run")
    assert cells(space, "plate") == [["run"]] + [["other"]] * 4


def test_an_impossible_edit_is_refused_by_its_well_and_changes_nothing(tmp_path):
    space = workspace(tmp_path, {"run.csv": FROM_B})
    with pytest.raises(pb.InputError, match=r"Plate run, well C1: dilution 0\.1 is below 1"):
        set_wells(space, "C1", dilution="0.1")
    with pytest.raises(pb.InputError, match="decimal comma or a thousands separator"):
        set_wells(space, "C1", quantity="10,000")
    assert not space.project.edits


@pytest.mark.parametrize(
    ("text", "corner", "headings"),
    [
        ("\t\n" + "a\tb\nc\td\n", (0, 0), False),
        ("\t1\t2\nB\ta\tb\nC\tc\td\n", (5, 5), True),
        ("\t" * 11 + "\na\tb\nc\td\n" + "\t\n" * 5, (1, 0), False),
    ],
)
def test_a_block_lands_on_its_wells_though_the_file_has_no_row_a(tmp_path, text, corner, headings):
    space = workspace(tmp_path, {"run.csv": FROM_B})
    place = {"row": corner[0], "column": corner[1], "plate": "run", "target": ""}
    block = {"field": "sample", "top_headings": headings, "side_headings": headings}
    space.act("paste_wells", **place, **block, text=text)
    assert cells(space, "well", "sample") == [["B1", "a"], ["B2", "b"], ["C1", "c"], ["C2", "d"]]


def test_no_pasted_cell_is_lost_in_silence(tmp_path):
    space = workspace(tmp_path, {"run.csv": FROM_B})
    block = {"plate": "run", "target": "", "field": "sample", "row": 1, "column": 1}
    block |= {"top_headings": False, "side_headings": False}
    with pytest.raises(pb.InputError, match="1 cell of the block would fall off"):
        space.act("paste_wells", **block, text="\t".join("abcdefghijkl"))
    assert "no result: b." in space.act("paste_wells", **block, text="a\tb")[1]


def test_a_new_series_has_no_old_dilution(tmp_path):
    space = workspace(tmp_path, {"run.csv": FROM_B})
    steps = {"plate": "run", "cells": ["B1", "B2"], "target": "", "fold": "10", "replicates": "1"}
    space.act("fill_series", **steps, kind="dilutions", name="pond", first="1")
    assert cells(space, "dilution")[:2] == [["1"], ["10"]]
    space.act("fill_series", **steps, kind="standards", name="", first="500")
    assert cells(space, "quantity", "dilution")[:2] == [["500", "1"], ["50", "1"]]


@pytest.mark.parametrize(
    "numbers", [(0, 10, 3), (100, 1, 3), (100, 10, 0), (100, 10, 1.5), (1, 1e300, 1)]
)
def test_a_series_that_cannot_be_is_refused(numbers):
    with pytest.raises(pb.InputError, match="series"):
        series("standards", 6, "", *numbers)


def test_a_spreadsheet_is_matched_by_name_and_else_by_position(tmp_path):
    space = workspace(tmp_path, {"run.csv": THREE})
    text = "Site\tSample ID\tAmount sampled\tCt\n01\tweir\t0,5\t1\n1\tpond\t1,250\t2\n3\tsea\t2\t3"
    notices = space.act("paste_samples", sample="pond", column="", text=text)
    assert "No well holds sea" in notices[1]
    assert "Left out the columns Ct" in notices[2]
    assert cells(space, "sample", "Site", "sample_amount") == [
        *(["pond", "1", "1.25"], ["lake", "", ""], ["weir", "01", "0.5"]),
    ]
    space.act("paste_samples", sample="lake", column="Site", text="north\t3\nsouth\t4\n")
    assert cells(space, "Site", "sample_amount")[1:] == [["north", "3"], ["south", "4"]]
    with pytest.raises(pb.InputError, match="the block has 3 rows, and there are 2"):
        space.act("paste_samples", sample="lake", column="Site", text="a\nb\nc\n")
    with pytest.raises(pb.InputError, match="two different values"):
        space.act("paste_samples", sample="pond", column="", text="pond\ta\npond\tb\n")
    set_wells(space, "1", sample="mill pond")
    assert cells(space, "sample", "sample_amount")[0] == ["mill pond", "1.25"]


def test_a_sample_sheet_describes_the_samples_that_edits_name(tmp_path):
    space = workspace(tmp_path, {"run.csv": FROM_B})
    space.drop(files({"groups.csv": "sample,group\npond,lower\n"}))
    assert "groups.csv" in space.study.problems
    set_wells(space, "B1 B2", sample="pond")
    assert not space.study.problems
    assert cells(space, "group") == [["lower"], ["lower"], [""], [""]]


def test_no_message_that_can_reach_the_page_names_a_flag():
    texts = [
        node.value
        for package in ("io", "design", "models", "inference", "project")
        for path in (Path(pb.__file__).parent / package).rglob("*.py")
        if "--" in (source := path.read_text(encoding="utf-8"))
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.Constant) and isinstance(node.value, str) and "\n" not in node.value
    ]
    flagged = [text for text in texts if re.search(r"(?<![\w-])--[a-z]", text)]
    assert len(flagged) > 40
    assert [x for x in map(on_screen, flagged) if re.search(r"--[a-z]|= in Python\)", x)] == []


@pytest.mark.parametrize(
    ("second", "named"),
    [("one", "wells A02, B01"), ("two", "wells A02 of plate one, B01 of plate two")],
)
def test_a_note_lists_wells_and_not_lines(tmp_path, second, named):
    text = (
        "Plate,Well,Sample,Target,Conc(copies/µL),Accepted Droplets,Positives\n"
        "one,A01,gut,16S,123.95,20000,2000\n"
        "one,A02,gut,16S,No Call,16000,0\n"
        f"{second},B01,gut,16S,No Call,17000,0\n"
    )
    notes = workspace(tmp_path, {"run.csv": text}).study.wells.attrs["notes"]
    assert any(f'marked "No Call" ({named}).' in note for note in notes)


def test_a_warning_names_the_well_and_the_control(tmp_path):
    table = pd.DataFrame({"well": ["A1", "A2"], "sample": "pond", "date": ["May", "June"]})
    space = workspace(tmp_path, {"run.csv": table.assign(ct=[20.1, 25.2]).to_csv(index=False)})
    (warning,) = map(on_screen, space.study.warnings)
    assert warning.startswith("Guess: Plate run, well A1: took the wells of pond as replicates")
    assert "“Name samples after the columns” (sample,date)" in warning
    space.act("set_setting", name="sample_from", value="sample, date")
    assert cells(space, "sample") == [["pond May"], ["pond June"]]
    assert not space.study.warnings
