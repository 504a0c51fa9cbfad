"""Where caches go, each case in a process of its own."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import pcrbayes as pb
from tests.saved import PLAIN

WHERE = """
import pcrbayes, json, matplotlib, numba, pytensor.link.numba.cache as linker, pytensor
from pcrbayes.kernels import special
kernel = next(one for one in vars(special).values() if hasattr(one, "py_func"))
places = kernel.stats.cache_path, linker.NUMBA_CACHE_PATH, matplotlib.get_cachedir()
print(json.dumps([*map(str, places), str(pytensor.config.base_compiledir)]))
"""
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the usual folders are Linux's")


@pytest.fixture
def run(tmp_path):
    for name in ("home", "temporary"):
        (tmp_path / name).mkdir()
    (tmp_path / "file").touch()

    def run(code, home="home", **variables):
        environment = {
            "PATH": os.environ["PATH"],
            "PYTHONPATH": str(Path(pb.__file__).parents[1]),
            "PYTHONDONTWRITEBYTECODE": "1",
            "HOME": tmp_path / home,
            "TMPDIR": tmp_path / "temporary",
        }
        done = subprocess.run(
            [sys.executable, "-c", code],
            env=environment | variables,
            cwd=tmp_path,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        return done

    return run


def inside(done, *folders):
    places = json.loads(done.stdout)
    folders = folders * (len(places) // len(folders))
    return all(Path(one).is_relative_to(f) for one, f in zip(places, folders, strict=True))


def test_importing_is_light_and_leaves_nothing(run, tmp_path):
    done = run("import pcrbayes, sys; print(*sys.modules)")
    assert not {"numba", "pytensor", "matplotlib", "numpy"} & set(done.stdout.split())
    assert not done.stderr
    assert not list((tmp_path / "home").iterdir())


def test_by_default_the_users_other_work_stays_where_it_was(run, tmp_path):
    usual = [".cache/pcrbayes", ".pytensor", ".cache/matplotlib", ".pytensor"]
    assert inside(run(WHERE), *(tmp_path / "home" / name for name in usual))


@pytest.mark.parametrize("first", ["", "import numba, pymc, pytensor.link.numba.cache"])
def test_one_variable_moves_every_cache(first, run, tmp_path):
    chosen = tmp_path / "a b,c's"
    assert inside(run(first + WHERE, PCRBAYES_CACHE_DIR=chosen), chosen)


def test_a_librarys_own_setting_comes_first(run, tmp_path):
    own = tmp_path / "own"
    settings = {"NUMBA_CACHE_DIR": own, "MPLCONFIGDIR": own, "PCRBAYES_CACHE_DIR": "chosen"}
    assert inside(run(WHERE, PYTENSOR_FLAGS=f"base_compiledir={own}", **settings), own)
    (tmp_path / "home/.pytensorrc").write_text(f"[global]\nbase_compiledir = {own}\n")
    assert inside(run(WHERE, **settings), own)


def test_the_users_other_settings_are_kept(run, tmp_path):
    (tmp_path / "home/.config/matplotlib").mkdir(parents=True)
    (tmp_path / "home/.config/matplotlib/matplotlibrc").write_text("font.size: 31\n")
    code = "import pcrbayes, pytensor, matplotlib as m\n"
    code += "print(pytensor.config.floatX, m.rcParams['font.size'])"
    done = run(code, PCRBAYES_CACHE_DIR="chosen", PYTENSOR_FLAGS="floatX=float32")
    assert done.stdout.split() == ["float32", "31.0"]


def test_a_child_process_can_choose_another_folder(run, tmp_path):
    code = "import pcrbayes, os, subprocess, sys\nos.environ['PCRBAYES_CACHE_DIR'] = 'second'\n"
    code += f"subprocess.run([sys.executable, '-c', {WHERE!r}], check=True)"
    assert inside(run(code, PCRBAYES_CACHE_DIR="first"), tmp_path / "second")


@pytest.mark.parametrize("first", ["", "import numba, pymc"])
def test_with_no_home_a_temporary_folder_serves_and_is_named_once(first, run, tmp_path):
    child = "import subprocess, sys; subprocess.run([sys.executable, '-c', 'import pcrbayes'])"
    done = run(first + WHERE + child, home="file")
    assert inside(done, tmp_path / "temporary")
    assert done.stderr.count("PCRBAYES_CACHE_DIR") == 1


def test_a_chosen_folder_that_cannot_be_written_is_named(run, tmp_path):
    done = run("import pcrbayes; print(pcrbayes.cache.folder())", PCRBAYES_CACHE_DIR="file/x")
    assert "cannot write its cache to file/x" in done.stderr
    assert done.stdout.strip() == str(tmp_path / "home/.cache/pcrbayes")


def test_a_temporary_folder_that_others_can_write_is_not_used(run, tmp_path):
    code = "import pcrbayes; print(pcrbayes.cache.folder())"
    usual = run(code, home="file").stdout
    assert run(code, home="file").stdout == usual
    Path(usual.strip()).chmod(0o777)
    assert run(code, home="file").stdout != usual


@pytest.mark.validate
def test_a_report_needs_no_writable_home_or_installation(run, tmp_path):
    """A file named __pycache__ stops even root from caching beside the source."""
    code = f"""
import shutil, sys, pathlib
shutil.copytree({str(Path(pb.__file__).parent)!r}, "pcrbayes", ignore=lambda *_: ["__pycache__"])
for path in pathlib.Path("pcrbayes").rglob("__init__.py"):
    path.with_name("__pycache__").touch()
from pcrbayes.cli import main
sys.exit(main(["report", {str(PLAIN)!r}, "-o", "report.html"]) != 3)
"""
    done = run(code, home="file")
    assert done.stderr.count("PCRBAYES_CACHE_DIR") == 1
    assert "MPLCONFIGDIR" not in done.stderr
    assert (tmp_path / "report.html").stat().st_size > 10_000
