"""What a batch skips, and what it names its folders. Nothing is sampled."""

import errno
import hashlib
import json
import ntpath
import os
import unicodedata
from pathlib import Path, PureWindowsPath

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pcrbayes as pb
from pcrbayes.batches.manifests import identify
from pcrbayes.cli import main
from pcrbayes.errors import InputWarning
from pcrbayes.io.writer import csv_bytes
from tests.conftest import shorten_batches
from tests.saved import FORMULA, PLAIN, WITH_FORMULA


@pytest.fixture(scope="module")
def finished():
    return pb.load(WITH_FORMULA)


@pytest.fixture
def wells():
    return pd.read_csv(WITH_FORMULA.with_name("version-1-formula-wells.csv")).loc[:, :"dose"]


@pytest.fixture
def batch(finished, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shorten_batches(monkeypatch)
    monkeypatch.setattr("pcrbayes.batches.jobs.fit", lambda *_, **__: finished)
    return lambda sources, **options: pb.batch(
        sources, "out", processes=1, progressbar=False, **options
    )


def resumed(table):
    assert (table.status != "failed").all(), table.message.tolist()
    return table.resumed.item()


def edit_manifest(folder, **changes):
    path = Path(folder, "job.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def test_a_changed_prior_is_another_job(batch, wells):
    runs = [batch(wells, priors={"dispersion": pm.Exponential.dist(lam)}) for lam in (1, 1, 500)]
    assert [*map(resumed, runs)] == [False, True, False]


def test_so_is_another_baseline_or_numbers_taken_as_names(batch, wells):
    levels = [["DMSO", "Aspirin"], ["DMSO", "Aspirin"], ["Aspirin", "DMSO"]]
    tables = [wells.assign(drug=pd.Categorical(wells.drug, order)) for order in levels]
    tables.append(tables[-1].astype({"dose": "category"}))
    runs = [batch(table, formula="drug + dose") for table in tables]
    assert [*map(resumed, runs)] == [False, True, False, False]


def test_references_count_by_value(batch, wells):
    given = [iter(["reference"]), np.array(["reference"]), iter(["gene"])]
    assert [resumed(batch(wells, reference=one)) for one in given] == [False, True, False]


@pytest.mark.parametrize("name", ["summary.csv", "fit.nc"])
def test_results_that_were_changed_are_not_the_jobs(name, batch, wells):
    batch(wells)
    Path("out/table 1", name).write_bytes(PLAIN.with_name("version-1-summary.csv").read_bytes())
    assert not resumed(batch(wells))


@pytest.mark.usefixtures("without_figures")
def test_a_fit_into_a_jobs_folder_takes_its_manifest_away(batch, wells, monkeypatch):
    batch(wells)
    monkeypatch.setattr(pb, "fit", lambda *_, **__: pb.load(PLAIN))
    wells.to_csv("a.csv", index=False)
    Path("own").mkdir()
    Path("own/job.json").write_text('{"queue": "long"}')
    for folder in ("out/table 1", "own"):
        main(["fit", "a.csv", "-o", folder])
    assert not Path("out/table 1/job.json").exists()
    assert Path("own/job.json").exists()


@pytest.mark.parametrize(
    "changes",
    [
        {"files": []},
        {"files": ["fit.nc", "summary.csv", "../batch.csv"]},
        {"status": "fine"},
        {"message": ["a"]},
    ],
)
@pytest.mark.slow
def test_a_manifest_is_not_trusted(changes, batch, wells):
    batch(wells)
    edit_manifest("out/table 1", **changes)
    assert not resumed(batch(wells))


@pytest.mark.parametrize("name", ["plate", "CON"])
@pytest.mark.parametrize("options", [{}, {"formula": FORMULA}])
def test_a_batch_of_the_first_release_resumes(name, options, batch, wells):
    wells.to_csv(f"{name}.csv", index=False)
    folder = Path("out", batch(f"{name}.csv", **options).folder.item()).rename(f"out/{name}")
    described = options | {"priors": {}, "cores": None, "random_seed": 0}
    settings = json.dumps([pb.__version__, described], sort_keys=True).encode()
    manifest = {
        "status": "converged",
        "message": "",
        "files": [path.name for path in folder.iterdir() if path.name != "job.json"],
        "key": hashlib.sha256(settings + csv_bytes(pb.read(f"{name}.csv"))).hexdigest(),
    }
    (folder / "job.json").write_text(json.dumps(manifest))
    table = batch(f"{name}.csv", **options)
    assert resumed(table)
    assert [path.name for path in Path("out").iterdir() if path.is_dir()] == [table.folder.item()]


def test_a_job_does_not_overwrite_an_input(batch, wells):
    path = Path("out/wells/wells.csv")
    path.parent.mkdir(parents=True)
    wells.to_csv(path, index=False)
    before = path.read_bytes()
    assert "would overwrite the input" in batch(path).message.item()
    assert path.read_bytes() == before


def test_the_tables_of_an_earlier_run_do_not_outlive_its_folders(batch, wells, monkeypatch):
    batch(wells)
    replace = os.replace

    def full(source, target):
        if Path(target).name == "batch.csv" and source != target:
            raise OSError(errno.ENOSPC, "No space left")
        replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", full)
        with pytest.raises(OSError, match="Run the batch again"):
            batch(wells, random_seed=1)
    assert os.listdir("out") == ["table 1"]
    assert resumed(batch(wells, random_seed=1))


@pytest.mark.slow
def test_every_system_takes_the_folders_and_tells_them_apart(batch):
    devices = ["CON", "aux", "Nul.txt", "PRN.", "con .csv", "COM1", "lpt9", "COM²", "CONIN$"]
    alike = ["il6", "IL6", "ıl6"]
    alike += [f"il6-{hashlib.sha256(b'il6').hexdigest()[:8]}"]
    targets = [*devices, *alike, "batch.csv", "summary.csv.gz", "summary.csv.csv", "..", "actin"]
    with pytest.warns(InputWarning, match="il6, IL6"):
        table = batch(pd.DataFrame({"target": targets, "sample": "a", "ct": 30.1}), by="target")
    folders = table.folder.tolist()
    assert len(table) == len(targets)
    reserved = getattr(ntpath, "isreserved", None) or (lambda n: PureWindowsPath(n).is_reserved())
    assert not [name for name in folders if reserved(name) or name[-1] in ". "]
    names = [*folders, "batch.csv", "summary.csv"]
    for fold in (str.upper, lambda name: unicodedata.normalize("NFD", name).casefold()):
        assert len({*map(fold, names)}) == len(names)
    assert folders[-1] == "actin"


@pytest.mark.parametrize("names", [["한", "\u1112\u1161\u11ab"], ["\uf900", "\u8c48"]])
def test_files_that_differ_in_unicode_form_alone_get_folders_that_differ(names, batch, wells):
    paths = [Path(str(i), f"{name}.csv") for i, name in enumerate(names)]
    for path in paths:
        path.parent.mkdir()
        wells.to_csv(path, index=False)
    assert batch(paths).folder.str.normalize("NFD").nunique() == 2


def test_another_calibration_under_the_same_name_is_another_job(tmp_path):
    wells, path, keys = pb.simulate(1, random_seed=0), tmp_path / "fit.nc", []
    for saved in (PLAIN, WITH_FORMULA):
        path.write_bytes(saved.read_bytes())
        keys.append(identify(wells, {"calibration": path}).key)
    assert keys[0] != keys[1] == identify(wells, {"calibration": pb.load(path)}).key
