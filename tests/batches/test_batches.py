"""`batch` on local processes."""

import os

import pandas as pd
import pytest

import pcrbayes as pb
from pcrbayes.batches.workers import Workers
from pcrbayes.io import write_csv
from tests.conftest import quiet_fit, shorten_batches

OPTIONS = {"random_seed": 1, "progressbar": False}


@pytest.fixture
def files(tmp_path, counts_fit):
    paths = [tmp_path / f"{name}.csv" for name in "abcd"]
    for seed, path in enumerate(paths):
        write_csv(pb.simulate(2, kind="counts", random_seed=seed), path)
    return paths


def assert_equals_a_serial_fit(folder, source):
    expected = quiet_fit(source).summary()
    pd.testing.assert_frame_equal(pb.load(folder / "fit.nc").summary(), expected, check_exact=True)


def test_a_bad_file_stops_no_other_and_a_rerun_resumes(files, tmp_path, monkeypatch):
    good, bad, out = *files[:2], tmp_path / "out"
    bad.write_text("positives,partitions,partition_volume\n9,5,1\n")
    table = pb.batch([bad, good], out, processes=1, **OPTIONS)
    assert table.status.tolist() == ["failed", "converged"]
    assert "b.csv, line 2" in table.message[0]
    assert_equals_a_serial_fit(out / "a", good)

    shorten_batches(monkeypatch)
    written = (out / "a" / "fit.nc").stat().st_mtime_ns
    bad.write_bytes(files[2].read_bytes())
    table = pb.batch([bad, good], out, processes=1, **OPTIONS)
    assert table.resumed.tolist() == [False, True]
    assert (out / "a" / "fit.nc").stat().st_mtime_ns == written
    assert pd.read_csv(out / "summary.csv").job.tolist() == [str(bad)] * 2 + [str(good)] * 2

    # Other options make another job, and a failure leaves the earlier results in place.
    table = pb.batch([good], out, formula="dose", **OPTIONS)
    assert "'dose', which is not a column" in table.message[0]
    assert (out / "a" / "fit.nc").stat().st_mtime_ns == written


@pytest.mark.slow
def test_targets_get_folders_whatever_their_names(files, tmp_path, monkeypatch):
    shorten_batches(monkeypatch)
    tables = [
        pb.read(path).assign(target=name)
        for path, name in zip(files, ["../x", "a", "A"], strict=False)
    ]
    table = pb.batch(tables, tmp_path / "out", by="target", processes=1, **OPTIONS)
    assert table.job.tolist() == ["../x", "a", "A"]
    assert table.folder.str.casefold().nunique() == 3
    for row in table.itertuples():
        assert set(pb.load(tmp_path / "out" / row.folder / "fit.nc").summary().target) == {row.job}


def test_a_process_that_dies_fails_its_own_call_alone():
    workers = Workers()
    with pytest.raises(ChildProcessError, match="exit status 9"):
        workers.call(os._exit, 9)
    assert workers.call(abs, -3) == 3
    workers.close()


def test_a_mistyped_option_is_refused_at_once(tmp_path):
    with pytest.raises(pb.InputError, match="drows is not an option"):
        pb.batch(["absent.csv"], tmp_path, drows=5)


def test_a_scheduler_file_that_never_comes(tmp_path, monkeypatch):
    monkeypatch.setattr("pcrbayes.batches.jobs._SCHEDULER_SECONDS", 0)
    with pytest.raises(pb.InputError, match=r"No Dask scheduler wrote its address to .*dask\.json"):
        pb.batch(pb.simulate(2, kind="counts"), tmp_path / "out", scheduler=tmp_path / "dask.json")
