"""The project file: what is saved opens as it was, and anything else is refused."""

import json
from io import BytesIO
from pathlib import Path
from zipfile import ZIP_DEFLATED, ZipFile

import numpy as np
import pandas as pd
import pytest

import pcrbayes as pb
from pcrbayes.cli import main
from pcrbayes.project import storage
from pcrbayes.project.state import MOST_BYTES
from pcrbayes.project.study import study_of

FIXTURES = Path(__file__).parents[1] / "fixtures"
SAVED = (FIXTURES / "project-1.pcrbayes").read_bytes()


def changed(change, **members):
    with ZipFile(BytesIO(SAVED)) as archive:
        members = {name: archive.read(name) for name in archive.namelist()} | members
    record = json.loads(members["project.json"])
    change(record)
    with ZipFile(packed := BytesIO(), "w", ZIP_DEFLATED, compresslevel=1) as archive:
        for name, content in (members | {"project.json": json.dumps(record)}).items():
            archive.writestr(name, content)
    return packed.getvalue()


def test_a_project_of_version_1_gives_the_table_and_the_options_that_it_did():
    project = storage.from_bytes(SAVED, "old.pcrbayes")
    request = study_of(project).request()
    expected = pd.read_csv(FIXTURES / "project-1-wells.csv", dtype={"well": "str"})
    pd.testing.assert_frame_equal(request.wells[list(expected)], expected, check_dtype=False)
    assert request.keywords() == {
        "formula": "group",
        "baseline": "control",
        "control": "IPC",
        "sample_unit": "L",
        "elution_volume": 100,
        "template_volume": 2,
        "priors": {"slope": [-3.4], "intercept": [38.0]},
        "random_seed": 7,
    }
    assert storage.from_bytes(storage.to_bytes(project), "again.pcrbayes") == project


def test_damage_anywhere_is_refused_or_changes_nothing():
    whole, rng, refused = storage.from_bytes(SAVED, "p"), np.random.default_rng(1), 0
    for place in rng.integers(len(SAVED), size=300):
        flipped = SAVED[:place] + bytes([SAVED[place] ^ 1 << rng.integers(8)]) + SAVED[place + 1 :]
        for content in (flipped, SAVED[:place]):
            try:
                assert storage.from_bytes(content, "p") == whole
            except pb.InputError as error:
                refused += str(error).startswith(("p is damaged", "p is too large"))
    assert refused > 450


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.update(pcrbayes_project=2), "from a newer pcrbayes"),
        (lambda x: x.update(script="print(1)"), "has no part called 'script'"),
        (lambda x: x["question"].update(random_seed="7"), "random_seed cannot be '7'"),
        (lambda x: x["question"].update(elution_volume=float("nan")), "cannot be nan"),
        (lambda x: x["edits"][0][1].update(role="chief"), "role cannot be 'chief'"),
        (lambda x: x["files"][0].update(name="../run.csv"), "is not a file's name"),
        (lambda x: x["files"][0].update(content="../project.json"), "has no checksum"),
        (lambda x: x["files"].append(x["files"][0]), "two files have one name"),
    ],
)
def test_a_manifest_that_the_page_did_not_write_is_refused(change, message):
    with pytest.raises(pb.InputError, match=message):
        storage.from_bytes(changed(change), "p.pcrbayes")


def test_a_small_file_that_unpacks_beyond_the_limit_is_refused():
    digest = "0" * 64
    content = changed(
        lambda x: x["files"][0].update(content=digest), **{f"files/{digest}": bytes(MOST_BYTES + 1)}
    )
    with pytest.raises(pb.InputError, match=r"p\.pcrbayes is too large"):
        storage.from_bytes(content, "p.pcrbayes")


def test_the_command_takes_a_project_only_whole_and_by_itself(tmp_path, capsys):
    (path := tmp_path / "study.pcrbayes").write_bytes(SAVED)
    assert main(["fit", str(path), "--cycles", "45"]) == 2
    assert "cannot be given with --cycles" in capsys.readouterr().err
    # Its files without its edits would give other numbers.
    assert main(["read", str(path)]) == 2
    path.write_bytes(SAVED[:-30])
    assert main(["fit", str(path)]) == 2
    assert "study.pcrbayes is damaged" in capsys.readouterr().err
