"""Saving and loading."""

import errno
import os
from pathlib import Path

import arviz as az
import h5netcdf
import numpy as np
import pandas as pd
import pytest

import pcrbayes as pb
from pcrbayes.report.outputs import write_outputs
from pcrbayes.results.analysis import TABLES

FIXTURES = Path(__file__).parents[1] / "fixtures"


def test_a_loaded_fit_has_equal_tables(any_fit, tmp_path):
    any_fit.save(tmp_path / "fit.nc")
    loaded = pb.load(tmp_path / "fit.nc")
    for name in filter(any_fit.analysis.has, TABLES):
        pd.testing.assert_frame_equal(
            getattr(loaded, name)(), getattr(any_fit, name)(), check_exact=True
        )
    assert loaded.idata.posterior.equals(any_fit.idata.posterior)
    assert loaded.analysis.settings == any_fit.analysis.settings


def test_arviz_opens_the_file(demo_fit, tmp_path):
    demo_fit.save(tmp_path / "fit.nc")
    with az.from_netcdf(tmp_path / "fit.nc") as idata:
        assert az.rhat(idata, var_names="rate").rate.item() < 1.01


def test_a_version_1_file_opens_whole(tmp_path):
    fit = pb.load(FIXTURES / "version-1.nc")
    expected = pd.read_csv(
        FIXTURES / "version-1-summary.csv", keep_default_na=False, dtype={"sample": str}
    )
    columns = ["target", "sample", "role", "estimate", "lower", "upper", "wells", "detected"]
    pd.testing.assert_frame_equal(fit.summary()[columns], expected[columns])
    write_outputs(fit.analysis, tmp_path)
    assert len(pd.read_csv(tmp_path / "wells.csv")) == expected.wells.sum()


@pytest.mark.parametrize(
    ("name", "table"), [("version-2", "concentrations"), ("version-2-droplets", "pairs")]
)
def test_a_version_2_file_opens_whole(name, table, tmp_path):
    write_outputs(pb.load(FIXTURES / f"{name}.nc").analysis, tmp_path)
    found, expected = map(
        pd.read_csv, [tmp_path / f"{table}.csv", FIXTURES / f"{name}-{table}.csv"]
    )
    pd.testing.assert_frame_equal(found[expected.columns], expected)


@pytest.mark.usefixtures("without_figures")
def test_a_version_3_file_opens_whole(tmp_path):
    """It has two plates, primer dimers and a formula with sites."""
    write_outputs(pb.load(FIXTURES / "version-3.nc").analysis, tmp_path)
    for table in ("summary", "means"):
        expected = pd.read_csv(FIXTURES / f"version-3-{table}.csv")
        found = pd.read_csv(tmp_path / f"{table}.csv")
        pd.testing.assert_frame_equal(found[expected.columns], expected)


def test_a_newer_format_is_named(counts_fit, tmp_path):
    counts_fit.save(tmp_path / "fit.nc")
    with h5netcdf.File(tmp_path / "fit.nc", "a") as file:
        file.attrs["pcrbayes_format"] = 99
    with pytest.raises(pb.InputError, match=r"version 99.*Upgrade"):
        pb.load(tmp_path / "fit.nc")


@pytest.mark.parametrize("kept", [0, 100, 20_000])
def test_a_damaged_file_is_named(kept, tmp_path):
    (tmp_path / "fit.nc").write_bytes((FIXTURES / "version-1.nc").read_bytes()[:kept])
    with pytest.raises(pb.InputError, match="not a saved fit, or is damaged"):
        pb.load(tmp_path / "fit.nc")


def damaged(content, rng):
    """Zero a run of bytes, overwrite it with noise, flip one bit, or cut the file short."""
    copy, kind = bytearray(content), rng.integers(4)
    # The checksum and the headers are at the start, so half of the damage falls near it.
    start = int(rng.integers(len(copy) if rng.random() < 0.5 else 20_000))
    size = len(copy[start : start + rng.choice([8, 512, 16_384])])
    if kind == 0:
        copy[start : start + size] = bytes(size)
    elif kind == 1:
        copy[start : start + size] = rng.bytes(size)
    elif kind == 2:
        copy[start] ^= 1 << rng.integers(8)
    else:
        del copy[start:]
    return bytes(copy)


@pytest.mark.parametrize("places", [200, pytest.param(2000, marks=pytest.mark.slow)])
def test_any_damage_to_a_new_fit_is_refused(places, tmp_path):
    path, rng = tmp_path / "fit.nc", np.random.default_rng(places)
    pb.load(FIXTURES / "version-2-droplets.nc").save(path)
    content, refused = path.read_bytes(), 0
    assert pb.load(path).summary().equals(pb.load(FIXTURES / "version-2-droplets.nc").summary())
    for _ in range(places):
        # Zeros may fall on zeros.
        if (copy := damaged(content, rng)) != content:
            path.write_bytes(copy)
            with pytest.raises(pb.InputError, match="is damaged"):
                pb.load(path)
            refused += 1
    assert refused > 0.8 * places


@pytest.mark.parametrize("change", ["a draw", "no checksum", "an older version"])
def test_a_fit_that_another_program_changed_is_refused(change, tmp_path):
    pb.load(FIXTURES / "version-2.nc").save(path := tmp_path / "fit.nc")
    with h5netcdf.File(path, "a") as file:
        if change == "a draw":
            file["posterior/quantity"][0, 0, 0] = 1
        elif change == "no checksum":
            del file.attrs["pcrbayes_checksum"]
        else:
            file.attrs["pcrbayes_format"] = 2
    with pytest.raises(pb.InputError, match="does not match the checksum"):
        pb.load(path)


def test_a_name_cannot_pass_for_the_checksum(tmp_path):
    fit = pb.load(FIXTURES / "version-2.nc")
    fit.analysis.design.wells.attrs["notes"] = notes = ["pcrbayes-sha256:" + "0" * 64]
    fit.save(tmp_path / "fit.nc")
    assert pb.load(tmp_path / "fit.nc").analysis.design.wells.attrs["notes"][:1] == notes


@pytest.mark.parametrize("fault", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left")])
@pytest.mark.usefixtures("without_figures")
def test_a_write_that_fails_leaves_the_earlier_results(
    fault, demo_fit, counts_fit, tmp_path, monkeypatch
):
    write_outputs(counts_fit.analysis, tmp_path)
    before, calls = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}, iter(range(9))

    def sync(_):
        if next(calls) == 3:
            raise fault

    monkeypatch.setattr(os, "fsync", sync)
    with pytest.raises(type(fault)):
        write_outputs(demo_fit.analysis, tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before


@pytest.mark.usefixtures("without_figures")
def test_an_earlier_fits_contrasts_do_not_outlive_it(study_fit, counts_fit, tmp_path):
    write_outputs(study_fit.analysis, tmp_path)
    assert "'=1+1" in (tmp_path / "summary.csv").read_text(encoding="utf-8")
    assert (tmp_path / "contrasts.csv").exists()
    write_outputs(counts_fit.analysis, tmp_path)
    assert not (tmp_path / "contrasts.csv").exists()


def test_a_fault_in_the_report_does_not_cost_the_draws(counts_fit, tmp_path, monkeypatch):
    monkeypatch.setattr("pcrbayes.report.page.render", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        write_outputs(counts_fit.analysis, tmp_path)
    (path,) = tmp_path.iterdir()
    assert path.name == "rescued-fit.nc"
    assert pb.load(path).summary().equals(counts_fit.summary())
