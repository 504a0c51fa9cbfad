"""A folder holds one run's results, and finished draws are never lost. Nothing is sampled."""

import errno
import os
import re
import shutil
from itertools import count
from pathlib import Path

import pytest

import pcrbayes as pb
from pcrbayes.cli import main
from pcrbayes.io.atomic import write_files
from tests.conftest import shorten_batches
from tests.saved import PLAIN, WITH_FORMULA, files_in

COMMANDS = {
    "fit": ("fit a.csv -o out", "out"),
    "demo": ("demo -o out", "out"),
    "batch": ("batch a.csv -o out", "out/a"),
}


@pytest.fixture(scope="module")
def finished():
    return pb.load(WITH_FORMULA)


@pytest.fixture(params=COMMANDS)
def command(request, finished, tmp_path, monkeypatch, capsys):
    """Return a folder of earlier results, and a run during whose sampling something happens."""
    line, name = COMMANDS[request.param]
    monkeypatch.chdir(tmp_path)
    shorten_batches(monkeypatch)
    Path("a.csv").write_text("sample,ct\na,30.1\n")
    folder = tmp_path / name
    folder.mkdir(parents=True)
    for earlier in ("summary.csv", "wells.csv", "limits.csv", "report.html", "notes.txt"):
        (folder / earlier).write_text("earlier")
    shutil.copy(PLAIN, folder / "fit.nc")

    def run(meanwhile):
        def fit(*_, **__):
            meanwhile()
            return finished

        monkeypatch.setattr(pb, "fit", fit)
        monkeypatch.setattr("pcrbayes.batches.jobs.fit", fit)
        status = main(line.split())
        return status, "".join(capsys.readouterr())

    return folder, run


def hold_open(monkeypatch, name):
    """As on Windows, where a file that Excel has open can be neither moved nor replaced."""
    replace = os.replace

    def guarded(source, target):
        if name in (Path(source).name, Path(target).name):
            raise PermissionError(errno.EACCES, "Permission denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", guarded)


def assert_names_the_draws(message, fit):
    path = re.search(r"the posterior draws are saved in (.*?\.nc)", message)[1]
    assert pb.load(path).idata.posterior.equals(fit.idata.posterior)
    return path


def test_a_file_opened_during_the_fit(command, finished, monkeypatch):
    folder, run = command
    before = files_in(folder)
    status, message = run(lambda: hold_open(monkeypatch, "wells.csv"))
    assert files_in(folder) == before
    assert status in (1, 2)
    assert "wells.csv: Permission denied" in message
    assert_names_the_draws(message, finished)


def test_a_file_open_beforehand_is_found_before_sampling(command, monkeypatch):
    _, run = command
    hold_open(monkeypatch, "wells.csv")
    status, message = run(lambda: 1 / 0)
    assert status == 2
    assert "Close any program" in message


def test_a_folder_that_is_no_longer_one(command, finished):
    folder, run = command

    def spoil():
        shutil.rmtree(folder, ignore_errors=True)
        folder.touch()

    first = assert_names_the_draws(run(spoil)[1], finished)
    folder.unlink()
    assert assert_names_the_draws(run(spoil)[1], finished) != first


def test_an_interrupt_while_writing(command, finished, monkeypatch):
    folder, run = command
    before, calls = files_in(folder), count()

    def sync(_):
        if next(calls) == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(os, "fsync", sync)
    assert_names_the_draws(run(lambda: None)[1], finished)
    assert files_in(folder) == before


def test_a_fault_in_the_report(command, finished, monkeypatch):
    folder, run = command
    before = files_in(folder)

    def render(*_):
        raise pb.InputError("No plot.")

    monkeypatch.setattr("pcrbayes.report.page.render", render)
    assert_names_the_draws(run(lambda: None)[1], finished)
    assert files_in(folder) == before


@pytest.mark.parametrize("fault", [KeyboardInterrupt, PermissionError])
@pytest.mark.parametrize("step", range(9))
def test_a_fault_at_any_move_changes_nothing(step, fault, tmp_path, monkeypatch):
    for name in "abc":
        (tmp_path / name).write_text("old")
    before, replace, calls = files_in(tmp_path), os.replace, count()

    def faulty(source, target):
        # What a process that was killed here would leave.
        seen = {content for name, content in files_in(tmp_path).items() if name[0] != "."}
        assert len(seen) <= 1
        if next(calls) == step:
            raise fault(errno.EACCES, "Permission denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", faulty)
    with pytest.raises(fault):
        write_files({tmp_path / name: b"new" for name in "abd"}, remove=[tmp_path / "c"])
    assert files_in(tmp_path) == before


def test_old_files_that_cannot_be_put_back_are_named(tmp_path, monkeypatch):
    (tmp_path / "a").write_text("old")
    replace = os.replace

    def faulty(source, target):
        if Path(source).name.startswith("."):
            raise OSError(errno.EIO, "Input/output error")
        replace(source, target)

    monkeypatch.setattr(os, "replace", faulty)
    with pytest.raises(OSError, match="could not be put back") as caught:
        write_files({tmp_path / name: b"new" for name in "ab"})
    assert Path(caught.value.strerror.rpartition("are now ")[2]).read_text() == "old"
