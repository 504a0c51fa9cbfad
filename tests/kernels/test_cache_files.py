"""A damaged cache is rebuilt. Each test damages only a cache that it made."""

import errno
import os
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.core import caching

from pcrbayes.inference import compiling
from pcrbayes.kernels import cache_files, jit


def zeros(content):
    middle = len(content) // 2
    return content[:middle] + bytes(20) + content[middle + 20 :]


DAMAGE = {
    "empty": lambda content: b"",
    "cut short": lambda content: content[: len(content) // 2],
    "last byte lost": lambda content: content[:-1],
    "zeros": zeros,
    "noise": lambda content: np.random.default_rng(0).bytes(len(content)),
}


def double(x):
    return 2 * x


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Make the function anew, as another process would, and tell whether it was in the cache."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    cache_files._report_damage.cache_clear()

    def fresh(value=21):
        function = numba.njit(cache=True)(double)
        assert repr(function(value)) == repr(2 * value)
        return bool(function.stats.cache_hits)

    return fresh


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_file_is_replaced(fresh, tmp_path, suffix, damage):
    assert [fresh(), fresh()] == [False, True]
    [path] = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert [fresh(), fresh()] == [False, True]


def test_one_changed_bit_of_machine_code_is_found(fresh, tmp_path, caplog):
    fresh()
    [path] = tmp_path.rglob("*.nbc")
    content = bytearray(path.read_bytes())
    content[600] ^= 1
    path.write_bytes(content)
    assert not fresh()
    assert "was damaged" in caplog.text


def test_another_versions_file_is_not_run(fresh, tmp_path):
    fresh(21), fresh(0.25)
    first, second = sorted(tmp_path.rglob("*.nbc"))
    first.write_bytes(second.read_bytes())
    assert [fresh(21), fresh(0.25)] == [False, True]


def test_a_full_disk_costs_only_the_cache(fresh, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left")

    monkeypatch.setattr(os, "replace", full)
    assert [fresh(), fresh()] == [False, False]


def test_an_unchanged_numba_shares_the_files(fresh, monkeypatch):
    fresh(21)
    with monkeypatch.context() as patch:
        patch.setattr(caching, "IndexDataCacheFile", cache_files._CheckedFiles.__base__)
        assert [fresh(21), fresh(0.25)] == [True, False]
    assert fresh(0.25)


def test_each_type_of_processor_has_its_own_marker(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    markers = {compiling._marker()}
    for setting, value in {"CPU_NAME": "another", "CPU_FEATURES": "+sse2"}.items():
        monkeypatch.setattr(numba.config, setting, value)
        monkeypatch.setattr(compiling, "PROCESSOR_KEY", jit._processor_key())
        markers.add(compiling._marker())
    assert [marker.parent for marker in markers] == [tmp_path] * 3


# It compiles every kernel twice.
@pytest.mark.validate
def test_a_fit_is_the_same_after_its_whole_cache_is_damaged(tmp_path):
    examples = Path(__file__).parents[2] / "examples"
    environment = os.environ | {"PCRBAYES_CACHE_DIR": str(tmp_path / "cache")}

    def fit(name):
        command = ["fit", examples / "edna.csv", "--random-seed=1", "-o", tmp_path / name]
        done = subprocess.run(
            [sys.executable, "-m", "pcrbayes", *command], env=environment, capture_output=True
        )
        assert done.returncode == 0, done.stderr
        return (tmp_path / name / "summary.csv").read_bytes(), b"was damaged" in done.stderr

    summary, _ = fit("first")
    files = sorted(path for path in (tmp_path / "cache").rglob("*") if path.is_file())
    assert sum(path.suffix == ".nbc" for path in files) > 5
    for i, path in enumerate(files):
        # Most indexes stay whole, so that the code which they name is read.
        if path.suffix != ".nbi" or i % 3 == 0:
            path.write_bytes([*DAMAGE.values()][i % len(DAMAGE)](path.read_bytes()))
    assert [fit("second"), fit("third")] == [(summary, True), (summary, False)]
