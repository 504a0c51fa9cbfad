"""What becomes of files that are dropped, replaced and removed."""

from io import BytesIO
from zipfile import ZipFile

import pandas as pd
import pytest

import pcrbayes as pb
from pcrbayes.app.actions.dropping import NameTaken
from pcrbayes.app.result import Result
from pcrbayes.app.views.screen import screen
from pcrbayes.io.writer import csv_bytes
from tests.app.plates import files, workspace
from tests.signals.amplitude_plates import simulate_plate

NAMED = "well,sample,ct\nA1,a,20.1\nA2,b,22.2\n"
SWAPPED = "well,sample,ct\nA1,b,22.2\nA2,a,20.1\n"
BARE = "well,ct\nA1,24.1\nA2,25.2\nA3,\n"
GROUPS = "sample,group\na,control\nb,treated\n"


def cells(space, *names):
    return space.study.wells[list(names)].to_numpy().tolist()


def listed(space):
    return {entry["title"]: entry for entry in screen(space, "")["files"]}


@pytest.mark.parametrize("name", ["run.csv", "corrected.csv"])
def test_groups_follow_their_samples_onto_a_corrected_plate(tmp_path, name):
    space = workspace(tmp_path, {"run.csv": NAMED, "groups.csv": GROUPS})
    space.drop(files({name: SWAPPED}), "replace")
    assert cells(space, "well", "sample", "group")[-2:] == [
        ["A1", "b", "treated"],
        ["A2", "a", "control"],
    ]


def test_a_file_of_the_same_name_needs_a_choice(tmp_path):
    space = workspace(tmp_path, {"run.csv": NAMED})
    space.act("exclude", plate="run", cells=["A1", "A2"], target="", reason="bubble")
    other = files({"run.csv": "well,sample,ct\nA1,a,20.3\nA2,c,29.9\n"})
    with pytest.raises(NameTaken):
        space.drop(other)
    assert space.drop(files({"run.csv": NAMED})) == ["The project already has run.csv."]

    space.drop(other, "keep both")
    assert (
        cells(space, "plate", "status") == [["run", "excluded"]] * 2 + [["run (2)", "detected"]] * 2
    )
    space.undo()
    assert "Dropped the edits of wells A2" in space.drop(other, "replace and keep edits")[-1]
    assert cells(space, "ct", "status") == [[20.3, "excluded"], [29.9, "detected"]]
    space.undo()
    space.drop(other, "replace")
    assert set(space.study.wells.status) == {"detected"}


def test_the_demos_standards_never_calibrate_a_users_samples(tmp_path):
    space = workspace(tmp_path)
    space.open_demo()
    space.drop(files({"mine.csv": NAMED}))
    assert cells(space, "sample") == [["a"], ["b"]]
    assert not space.project.simulated
    space.undo()
    assert not space.project.files


def test_a_bad_file_is_marked_and_blocks_nothing(tmp_path):
    bad = {
        "typo.csv": "sample,ct\na,30.1\na,3O.2\n",
        "counts.csv": "well,positives,partitions\nB1,10,1000\n",
        "picture.png": b"\x89PNG\r\n\x1a\n\0\0",
        "fit.nc": "no fit",
        "german.csv": "Pos,Name,Wert\nA1,Teich,31.2\nA2,Teich,31.5\n",
    }
    layout = "well,sample\nA1,pond\nA2,pond\n"
    space = workspace(tmp_path, bad | {"layout.csv": layout, "run.csv": BARE})
    assert cells(space, "sample", "ct") == [["pond", 24.1], ["pond", 25.2]]
    problems = {name: entry["problem"] for name, entry in listed(space).items() if entry["problem"]}
    assert problems.keys() == bad.keys()
    assert problems["counts.csv"].startswith(
        "Plate counts, well B1: the partition volume is missing"
    )
    assert "“Partition volume, nL” in the file's options" in problems["counts.csv"]
    assert any("typo.csv was not used" in note for note in space.study.wells.attrs["notes"])


def test_options_belong_to_one_file_and_go_with_it(tmp_path):
    counts = "well,sample,positives,partitions,partition_volume\nA1,{},100,1000,0.32\n"
    german = "Probe,Wert\nTeich,31\nTeich,32\n"
    space = workspace(tmp_path, {"a.csv": counts.format("a"), "b.csv": counts.format("b")})
    space.act("set_reading", files=["a.csv"], name="partition_volume", value="0,85")
    assert cells(space, "partition_volume") == [[0.85], [0.32]]
    space.drop(files({"a.csv": counts.format("c")}), "replace")
    assert cells(space, "partition_volume") == [[0.32], [0.32]]

    space.drop(files({"german.csv": german}))
    assert [one["item"] for one in listed(space)["german.csv"]["columns"]] == ["Probe", "Wert"]
    for heading, name in {"Wert": "Ct", "Probe": "sample"}.items():
        space.act("set_reading", files=["german.csv"], name="columns", item=heading, value=name)
    assert cells(space, "sample", "ct")[2:] == [["Teich", 31], ["Teich", 32]]


def test_a_layout_describes_only_its_own_plates_and_lifts_no_exclusion(tmp_path):
    space = workspace(tmp_path, {"one.csv": NAMED, "two.csv": SWAPPED.replace("20.1", "20.4")})
    space.act("exclude", plate="two", cells=["A1"], target="", reason="bubble")
    space.drop(files({"saved.csv": "well,sample\nA1,x\nA2,y\n"}), plate="two")
    assert cells(space, "sample", "status") == [
        *(["a", "detected"], ["b", "detected"], ["x", "excluded"], ["y", "detected"]),
    ]
    assert screen(space, "")["notes"]["warnings"] == ["saved.csv replaced the sample of 2 wells."]
    space.drop(files({"three.csv": BARE}))
    assert cells(space, "sample")[4] == ["three A1"]
    space.act("set_plates", files=["saved.csv"], value=["one", "three"])
    assert list(space.study.wells["sample"]) == ["x", "y", "b", "a", "x", "y"]


def test_a_layout_overrules_a_column_that_the_results_also_have(tmp_path):
    results = "well,sample,group,ct\nA1,a,treated,20.1\nA2,b,control,22.2\n"
    space = workspace(tmp_path, {"run.csv": results})
    space.drop(files({"saved.csv": "well,group\nA1,control\nA2,treated\n"}))
    assert cells(space, "sample", "group") == [["a", "control"], ["b", "treated"]]


def test_a_zipped_folder_is_read_as_the_command_reads_it(tmp_path):
    contents = {
        "study/may/Results.csv": BARE,
        "study/may/layout.csv": "well,sample\nA1,a\nA2,b\nA3,NTC\n",
        "study/june/Results.csv": BARE.replace("24.1", "27.7"),
        "study/june/layout.csv": "well,sample\nA1,b\nA2,a\n",
        "study/samples.csv": GROUPS,
        "study/notes.docx": "remarks",
    }
    with ZipFile(packed := BytesIO(), "w") as archive:
        for name, text in sorted(contents.items()):
            archive.writestr(name, text)
    (path := tmp_path / "study.zip").write_bytes(packed.getvalue())
    space = workspace(tmp_path, {"study.zip": packed.getvalue()})
    pd.testing.assert_frame_equal(space.study.wells, pb.read(path))


def test_estimates_that_lie_in_a_folder_make_no_standards(tmp_path):
    space = workspace(tmp_path, {"may/run.csv": NAMED, "may/out.csv": "sample,copies\na,100\n"})
    assert cells(space, "role") == [["unknown"], ["unknown"]]
    assert "calculated from results" in space.study.problems["may/out.csv"]


def test_edits_of_droplet_files_survive_their_table_of_results(tmp_path):
    wells = simulate_plate(1, [[0.3, 0.1]] * 2, partitions=3000)
    contents = {
        f"run_A0{i}_Amplitude.csv": csv_bytes(
            pd.DataFrame(well.amplitudes, columns=["Ch1 Amplitude", "Ch2 Amplitude"])
        )
        for i, well in enumerate(wells, 1)
    }
    space = workspace(tmp_path, contents)
    space.act("exclude", plate="run", cells=["A02"], target="Ch2", reason="shear")
    space.act("set_reading", files=list(contents), name="thresholds", item="Ch1", value="1e9")
    rows = [f"A0{i},pond,{name},{dye},1,3000,1" for i in (1, 2) for name, dye in ("xF", "yH")]
    results = "\n".join(["well,sample,target,dye,positives,partitions,partition_volume", *rows])
    space.drop(files({"results.csv": results.replace(",F,", ",FAM,").replace(",H,", ",HEX,")}))
    assert cells(space, "sample", "target", "status") == [
        *(["pond", "x", "undetected"], ["pond", "y", "detected"]),
        *(["pond", "x", "undetected"], ["pond", "y", "excluded"]),
    ]


def test_results_are_outdated_by_any_change_and_current_again_when_it_is_undone(tmp_path):
    space = workspace(tmp_path, {"run.csv": NAMED})
    space.act("answer", name="kind", value="amount")
    space.finish(space.fit_task(), Result({"report.html": b"<body>report</body>"}))
    for change in (
        lambda: space.drop(files({"run.csv": NAMED.replace("20.1", "23.3")}), "replace"),
        lambda: space.act("remove_files", files=["run.csv"]),
        lambda: space.act("answer", name="random_seed", value="2"),
    ):
        change()
        assert screen(space, "")["result"]["outdated"]
        name, content = space.result.download("report.html", space.is_outdated)
        assert name == "OUTDATED-report.html"
        assert b"OUTDATED" in content
        _, zipped = space.result.download("results.zip", space.is_outdated)
        assert all(x.startswith("OUTDATED/") for x in ZipFile(BytesIO(zipped)).namelist())
        space.undo()
        assert not screen(space, "")["result"]["outdated"]

    # A fit that ends after a change is outdated from the start, and an error goes with its cause.
    task = space.fit_task()
    space.act("answer", name="random_seed", value="3")
    space.finish(task, Result({}))
    assert space.is_outdated
    space.finish(space.fit_task(), "The fit was cancelled.")
    assert screen(space, "")["run"]["failure"]
    assert space.is_outdated
    space.undo()
    assert not screen(space, "")["run"]["failure"]


def test_results_are_outdated_when_the_calibration_is_changed_or_replaced(tmp_path, monkeypatch):
    monkeypatch.setattr("pcrbayes.project.opening.load_fit", lambda _: None)
    space = workspace(tmp_path, {"run.csv": NAMED, "may.nc": "one curve", "june.nc": "another"})
    space.act("answer", name="kind", value="amount")
    space.act("answer", name="calibration", value="may.nc")
    space.finish(space.fit_task(), Result({}))
    for change in (
        lambda: space.act("answer", name="calibration", value="june.nc"),
        lambda: space.drop(files({"may.nc": "a third"}), "replace"),
        lambda: space.act("remove_files", files=["may.nc"]),
    ):
        assert not space.is_outdated
        change()
        assert space.is_outdated
        space.undo()


def test_projects_are_kept_until_deleted_and_two_commands_lose_nothing(tmp_path):
    first = workspace(tmp_path, {"run.csv": NAMED})
    second = workspace(tmp_path)
    second.open_project(first.identifier)
    first.act("rename", value="first")
    assert "saved beside it" in second.act("rename", value="second")[0]
    first.new_project()
    assert {entry.name for entry in first.library.entries()} == {"first", "second"}
    for entry in first.library.entries():
        first.delete_project(entry.identifier)
    assert list(tmp_path.iterdir()) == []
    with pytest.raises(pb.InputError, match="no such project"):
        first.delete_project("..")


def test_a_project_that_cannot_be_saved_says_so_and_is_not_discarded(tmp_path):
    (tmp_path / "file").touch()
    space = workspace(tmp_path / "file" / "projects", {"run.csv": NAMED})
    assert "could not be saved" in screen(space, "")["project"]["unsaved"]
    with pytest.raises(pb.InputError, match="could not be saved"):
        space.new_project()
    assert space.project.files
