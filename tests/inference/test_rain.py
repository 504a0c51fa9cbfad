"""Uncertain partitions, and two targets in one well."""

import numpy as np
import pandas as pd
import pytest

import pcrbayes as pb
from tests.conftest import quiet_fit
from tests.experiments import holds, samples
from tests.report.test_plots import assert_legible

COUNTS = pd.DataFrame({"sample": ["clean", "rainy"], "positives": 400, "partitions": 15_000})


def per_microlitre(positives):
    return -1000 * np.log1p(-np.array(positives) / 15_000)


def test_rain_widens_its_own_interval_and_no_other():
    wells = COUNTS.assign(partition_volume=1.0)
    rainy = wells.assign(uncertain=[0, 200], fewest_positives=[400, 280], most_positives=[400, 480])
    before, after = samples(quiet_fit(wells)), samples(quiet_fit(rainy))
    ends = ["estimate", "lower", "upper"]
    assert after.loc["clean", ends].tolist() == pytest.approx(
        before.loc["clean", ends].tolist(), rel=0.02
    )
    assert holds(after.loc["rainy"], per_microlitre([280, 480])).all()
    assert not holds(before.loc["rainy"], per_microlitre([280, 480])).any()
    assert after["flags"].tolist() == ["", "heavy rain"]


def test_pairs_from_four_cluster_counts():
    """Molecules with both targets at λ = 0.05, beside free ones at 0.2 and 0.1; and no mutant."""
    empty, first, second = np.exp([-0.35, -0.15, -0.25])
    shares = np.array([1 - first - second + empty, first - empty, second - empty, empty])
    clusters = ["Ch1+Ch2+", "Ch1+Ch2-", "Ch1-Ch2+", "Ch1-Ch2-"]
    table = pd.DataFrame([(20_000 * shares).round(), [0, 0, 5000, 15_000]], columns=clusters)
    fit = quiet_fit(table.assign(well=["A1", "A2"], sample=["linked", "wild"]), partition_volume=1)
    pairs = fit.pairs().set_index(["sample", "measure"])
    linked, wild = pairs.loc["linked"], pairs.loc["wild"]
    assert linked.estimate.tolist() == pytest.approx([0.25 / 0.15, 0.25 / 0.4, 50], rel=0.02)
    # The delta method's SD for the log ratio of two counts that share 0.05 of their molecules.
    variance = (np.expm1(0.25) / 0.25**2 + np.expm1(0.15) / 0.15**2) / 20_000
    assert np.log(linked.upper / linked.lower).ratio == pytest.approx(
        3.92 * variance**0.5, rel=0.15
    )
    assert wild["flags"].fraction == "not detected"
    assert wild.lower.fraction == 0
    assert 1.9 < wild.upper.fraction * 20_000 * np.log(4 / 3) < 3.7


def test_a_fit_of_one_target_has_no_pairs(counts_fit):
    with pytest.raises(pb.InputError, match="no pairs"):
        counts_fit.pairs()


def test_from_amplitudes_to_pairs(droplets_fit):
    table = droplets_fit.pairs().set_index(["sample", "measure"])
    assert droplets_fit.converged
    assert holds(table.loc["rainy"], [0.3 / 0.1, 0.3 / 0.4, 0]).all()
    assert holds(table.loc["linked"], [0.25 / 0.55, 0.25 / 0.8, 200]).all()
    assert "heavy rain" in table["flags"]["rainy", "ratio"]
    assert table.lower["linked", "linkage"] > 100


def test_a_saved_fit_redraws_its_amplitudes(droplets_fit, tmp_path):
    droplets_fit.save(tmp_path / "fit.nc")
    fit = pb.load(tmp_path / "fit.nc")
    for choices in ({}, {"target": "Ch2", "well": "A02"}, {"target": "Ch1", "against": "Ch2"}):
        assert_legible(pb.plots.amplitudes(fit, **choices))
    lines = pb.plots.amplitudes(fit, target="Ch1", well="A02").axes[0].lines
    drawn = np.concatenate([line.get_ydata() for line in lines if line.get_rasterized()])
    kept = fit.analysis.design.wells.attrs["signals"].droplets["plate", "A02", "Ch1"]
    assert sorted(drawn) == sorted(kept.amplitudes)
    fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(text in page for text in ("Amplitudes: Ch2", "Two channels", 'id="pairs"'))
    with pytest.raises(pb.InputError, match="No well 'Z9' has amplitudes"):
        pb.plots.amplitudes(fit, well="Z9")
