"""What Windows and macOS do differently, imitated, and what a killed process leaves behind."""

import errno
import io
import os
import signal
import subprocess
import sys
import threading
import tomllib
from _thread import interrupt_main
from concurrent.futures import Future
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from packaging.requirements import Requirement

import pcrbayes as pb
from pcrbayes import cli
from pcrbayes.cli.paths import with_expanded_paths
from pcrbayes.inference import posterior
from pcrbayes.inference.nuts import Settings
from pcrbayes.inference.progress import Progress
from pcrbayes.inference.waiting import when_done
from pcrbayes.io import atomic

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize(
    ("system", "machine", "numba"),
    [("darwin", "x86_64", "0.62.1"), ("darwin", "arm64", "0.68.1"), ("win32", "AMD64", "0.68.1")],
)
def test_each_system_gets_a_numba_that_has_wheels_for_it(system, machine, numba):
    def allowed(lines):
        environment = {"sys_platform": system, "platform_machine": machine}
        specifiers = [
            each.specifier
            for each in (Requirement(line) for line in lines if line.startswith("numba"))
            if not each.marker or each.marker.evaluate(environment)
        ]
        return [v for v in ("0.62.1", "0.68.1") if all(v in each for each in specifiers)]

    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    assert allowed(project["dependencies"])[-1] == numba
    assert allowed((ROOT / "constraints.txt").read_text("utf-8").splitlines()) == [numba]


@pytest.fixture
def press_ctrl_c():
    """Give a function for a worker, which interrupts the main thread only once that wakes.

    `_thread.interrupt_main` sends no signal, so it ends no wait. On Windows neither does Ctrl+C.
    The function returns whether the main thread acted while the worker was still busy.
    """
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("only the main thread can handle signals")
    handled = threading.Event()

    def handle(*_):
        handled.set()
        raise KeyboardInterrupt

    def press():
        threading.Event().wait(0.3)  # for the main thread to begin its wait
        interrupt_main()
        return handled.wait(30)

    usual = signal.signal(signal.SIGINT, handle)
    yield press
    signal.signal(signal.SIGINT, usual)


def test_ctrl_c_stops_the_sampler(press_ctrl_c, monkeypatch):
    heard = []
    sampler = SimpleNamespace(sample=lambda *_: heard.append(press_ctrl_c()))
    monkeypatch.setattr(posterior, "Sampler", lambda *_: sampler)
    part = SimpleNamespace(unresolved=[], monitored=SimpleNamespace(is_parameter=np.ones(1, bool)))
    marginal, progress = SimpleNamespace(model=SimpleNamespace(model=None)), Progress(False)
    with pytest.raises(KeyboardInterrupt):
        posterior._sample_parts(
            marginal, [part], Settings(1, 1, 1), {}, np.random.default_rng(0), 1, progress, str
        )
    assert (heard, progress.stopped) == ([True], True)


def test_ctrl_c_stops_a_batch(press_ctrl_c, tmp_path, monkeypatch):
    heard = Future()
    monkeypatch.setattr(
        "pcrbayes.batches.workers.Workers.call", lambda *_: heard.set_result(press_ctrl_c())
    )
    with pytest.raises(KeyboardInterrupt):
        pb.batch(ROOT / "examples" / "edna.csv", tmp_path, progressbar=False)
    assert heard.result(timeout=60)


def test_futures_are_yielded_as_they_finish():
    first, second = Future(), Future()
    second.set_result(2)
    finished = when_done([first, second])
    assert next(finished) is second
    first.set_result(1)
    assert list(finished) == [first]


def test_a_read_only_share_is_tried_once(tmp_path, monkeypatch):
    """Windows calls such a folder writable, and then denies each new file in it."""
    attempts = []

    def deny(path, *_, **__):
        attempts.append(path)
        raise PermissionError(errno.EACCES, "Access is denied")

    with monkeypatch.context() as patch:
        patch.setattr("tempfile._os", SimpleNamespace(**vars(os) | {"name": "nt", "open": deny}))
        patch.setattr("tempfile.TMP_MAX", 100)
        patch.setattr(io, "open", deny)
        with pytest.raises(pb.InputError, match=r"Cannot write to the folder .*Access is denied"):
            atomic.check_folder(tmp_path)
    assert len(attempts) == 1


def test_windows_moves_no_file_that_is_open(tmp_path, monkeypatch):
    opened, open_, replace = {}, Path.open, Path.replace

    def move(path, target):
        if path in opened and not opened[path].closed:
            raise PermissionError(errno.EACCES, "The file is in use")
        return replace(path, target)

    monkeypatch.setattr(atomic, "sys", SimpleNamespace(platform="win32"))
    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", lambda path, mode: opened.setdefault(path, open_(path, mode)))
        patch.setattr(Path, "replace", move)
        atomic.write_files({tmp_path / "a": b"1", tmp_path / "b": b"2"})
    assert [path.read_bytes() for path in sorted(tmp_path.iterdir())] == [b"1", b"2"]


def test_only_paths_are_expanded(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, "home")
    for name in ("a.csv", "b[1].csv", "drug"):
        Path(name).touch()
    received = {}
    with_expanded_paths(received.update)(
        files=[Path("*.csv"), Path("b[1].*"), Path("?.txt")],
        output=Path("~/x"),
        formula="~ drug * heat",
        reference=["*"],
    )
    assert received == {
        "files": list(map(Path, ["a.csv", "b[1].csv", "b[1].csv", "?.txt"])),
        "output": Path("home/x"),
        "formula": "~ drug * heat",
        "reference": ["*"],
    }


def test_typer_expands_nothing_on_windows(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("plate.csv").write_text("sample,ct\n~ a,25.5\n")
    monkeypatch.setattr("typer.core.os", SimpleNamespace(**vars(os) | {"name": "nt"}))
    monkeypatch.setattr(os.path, "expanduser", lambda text: os.fspath(text).replace("~", "C:"))
    monkeypatch.setattr(sys, "argv", ["pcrbayes", "read", "*.csv", "--name-pattern", "~ {site}"])
    assert cli.main() == 0
    assert capsys.readouterr().out.split()[0].endswith(",site")


# This loads the module by itself, since importing the reader would take a second.
KILLED = """
import os, runpy, sys
from pathlib import Path
write_files = runpy.run_path(sys.argv[1])["write_files"]
real, calls = getattr(os, sys.argv[2]), iter(range(int(sys.argv[3])))
setattr(os, sys.argv[2], lambda *args: os._exit(9) if next(calls, None) is None else real(*args))
write_files({Path("a"): b"new", Path("b"): b"new"})
"""


@pytest.mark.parametrize(("call", "survived"), [("fsync", 1), ("replace", 3)])
def test_what_a_kill_leaves_is_removed_by_the_next_write(call, survived, tmp_path):
    files = dict.fromkeys([tmp_path / "a", tmp_path / "b"], b"old")
    atomic.write_files(files)
    command = [sys.executable, "-c", KILLED, atomic.__file__, call, str(survived)]
    assert subprocess.run(command, cwd=tmp_path).returncode == 9
    assert list(tmp_path.glob(".*.part"))
    others = [tmp_path / ".notes.0123abcd.part", tmp_path / "c"]
    others[0].touch()

    atomic.write_files({others[1]: b""})
    assert list(tmp_path.glob(".*.part")) == others[:1]
    assert [path.read_bytes() for path in tmp_path.iterdir()].count(b"old") == 2
    atomic.write_files(files)
    assert set(tmp_path.iterdir()) == {*files, *others}


def test_a_write_that_is_under_way_is_left_alone(tmp_path, monkeypatch):
    def write_another(_):
        monkeypatch.undo()
        atomic.write_files({tmp_path / "b": b"2"})

    monkeypatch.setattr(os, "fsync", write_another)
    atomic.write_files({tmp_path / "a": b"1"})
    assert [path.read_bytes() for path in sorted(tmp_path.iterdir())] == [b"1", b"2"]
