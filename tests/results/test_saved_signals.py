"""What the reader attaches to the wells goes with a saved fit."""

import numpy as np
import pandas as pd
import pytest

import pcrbayes as pb
from pcrbayes.cli import main
from pcrbayes.errors import InputWarning
from tests.conftest import quiet_fit
from tests.signals.amplitude_plates import simulate_plate
from tests.signals.curve_plates import curve_plate


def saved_and_loaded(wells, path):
    fit = quiet_fit(wells)
    fit.save(path)
    loaded = pb.load(path)
    assert set(loaded.idata.children) == set(fit.idata.children)
    return loaded.analysis.design.wells


def assert_same(loaded, traces):
    assert list(loaded) == list(traces)
    for key, trace in traces.items():
        np.testing.assert_equal(vars(loaded[key]), vars(trace))


def test_curves_outlast_screening_and_a_file(tmp_path):
    table = curve_plate().assign(dilution=1)
    # As a dilution of the clean sample, a strong standard shows that sample to have failed.
    table.loc[table["sample"] == "standard 7", ["sample", "quantity", "dilution"]] = "clean", None, 10
    wells = pb.read(table)
    with pytest.warns(InputWarning, match="Excluded as inhibited"):
        loaded = saved_and_loaded(wells, tmp_path / "fit.nc")
    assert len(wells.attrs["signals"].curves) == len(table)
    assert_same(loaded.attrs["signals"].curves, wells.attrs["signals"].curves)


def test_amplitudes_outlast_a_file(tmp_path):
    plate = simulate_plate(1, [[0.3, 0.1], [0.02, 0.5]], partitions=1500)
    parts = [pd.DataFrame(w.amplitudes, columns=["Ch1 Amplitude", "Ch2 Amplitude"]) for w in plate]
    table = pd.concat(parts, keys=["A01", "B01"], names=["well", "partition"]).reset_index()
    wells = pb.read(table, partition_volume=0.85)
    loaded = saved_and_loaded(wells, tmp_path / "fit.nc")
    assert len(wells.attrs["signals"].droplets) == 4
    assert_same(loaded.attrs["signals"].droplets, wells.attrs["signals"].droplets)


def test_a_guess_is_a_warning_in_the_report_and_from_its_command(tmp_path, capsys):
    table = pb.simulate({"<i>pond": 400, "<i>Pond.": 50}, random_seed=1)
    with pytest.warns(InputWarning, match="Guess: Kept apart"):
        wells = pb.read(pd.DataFrame(table.to_dict("list")))
    quiet_fit(wells).save(tmp_path / "fit.nc")
    assert main(["report", str(tmp_path / "fit.nc")]) == 0
    assert "Warning: Guess: Kept apart" in capsys.readouterr().err
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Kept apart the samples &lt;i&gt;pond" in page[: page.index('id="samples"')]
    assert '<body class="caution">' in page
    assert page.count('<span class="caution">warning</span> Guess: Kept apart') == 1
