"""Calls, flags and exclusions, for curves that are not plain."""

import numpy as np
import pytest
from scipy.ndimage import uniform_filter1d
from scipy.special import expit

from pcrbayes.signals.curves import fit_curves
from tests.signals.test_curve_simulator import (
    SERIES,
    amplicons,
    baseline_subtracted,
    errors,
    readings,
)

CYCLES = np.arange(1, 41)
HEALTHY = readings(amplicons(SERIES), seed=1)
ADDED = slice(len(SERIES), None)


def beside_healthy(curves):
    return fit_curves(np.vstack([HEALTHY, curves]))


def added_errors(fit, copies):
    return errors(fit.ct, np.append(SERIES, copies), slice(len(SERIES)))[ADDED]


def blanks(**options):
    return readings(np.zeros((40, len(CYCLES))), **options)


def test_healthy_curves_have_no_flags():
    fit = fit_curves(HEALTHY)
    assert fit.amplified.all()
    assert not np.any(list(fit.flags.values()))


BACKGROUNDS = {
    "level": blanks(),
    "rising": blanks(drift=0.01),
    "sinking": blanks(drift=-0.01),
    "curving": blanks() + 0.1 * (CYCLES / 40) ** 2,
    "bleaching": blanks() + 0.3 * np.exp(-CYCLES / 6),
    "subtracted": baseline_subtracted(blanks()),
    "clipped at zero": np.maximum(baseline_subtracted(blanks()), 0),
    "smoothed": uniform_filter1d(baseline_subtracted(blanks()), 3),
    "stepping": blanks() + 0.3 * (CYCLES > 25),
}


@pytest.mark.parametrize("kind", BACKGROUNDS)
def test_a_background_is_flat(kind):
    fit = beside_healthy(BACKGROUNDS[kind])
    assert not fit.amplified[ADDED].any()
    assert np.all(fit.excluded == "")
    assert np.all(fit.censored_at == 40)


@pytest.mark.parametrize("kind", BACKGROUNDS)
def test_a_plate_of_backgrounds_has_no_ct(kind):
    fit = fit_curves(BACKGROUNDS[kind])
    assert np.isnan(fit.ct).all()
    assert np.mean(fit.excluded == "") >= 0.8


def test_a_leak_is_flat_and_a_weak_rise_is_excluded():
    fit = beside_healthy(readings(amplicons([1e4, 1e4]) * [[0.02], [0.07]]))
    assert list(fit.excluded[ADDED]) == ["", "its rise is too weak to call"]
    assert not fit.amplified[ADDED].any()


def test_a_rise_in_heavy_noise_is_never_a_non_detect():
    curves = readings(amplicons(np.tile(SERIES, 3)), noise=0.02)
    for group in (None, np.arange(len(curves))):
        fit = fit_curves(curves, group=group)
        assert np.all(fit.amplified | (fit.excluded != ""))


def test_an_early_curve_has_its_ct_and_a_flag():
    copies = np.full(6, 1e8)
    fit = beside_healthy(baseline_subtracted(readings(amplicons(copies))))
    assert np.all(abs(added_errors(fit, copies)) < 0.2)
    assert fit.flags["early"][ADDED].all()


@pytest.mark.parametrize("form", [np.asarray, baseline_subtracted])
def test_a_curve_with_no_baseline_is_excluded_and_not_a_non_detect(form):
    fit = beside_healthy(form(readings(amplicons(np.repeat([3e9, 1e10, 3e10], 10)))))
    assert set(fit.excluded[ADDED]) == {"it rises before its background can be seen"}


def test_an_unfinished_curve_is_a_late_detection_or_censored():
    copies = np.array([0.3, 0.15, 0.015])
    fit = beside_healthy(readings(amplicons(copies)))
    assert fit.amplified.all()
    assert fit.flags["unfinished"][ADDED].all()
    assert np.all(abs(added_errors(fit, copies)[:2]) < 0.3)
    assert np.isnan(fit.ct[-1])
    assert fit.censored_at[-1] == 40


def test_an_unfinished_curve_alone_claims_nothing_false():
    copies = np.geomspace(0.03, 0.5, 30)
    truth = fit_curves(readings(amplicons(copies, cycles=55))).ct
    fit = fit_curves(readings(amplicons(copies)), group=np.arange(len(copies)))
    assert fit.flags["unfinished"].all()
    assert np.all(np.where(np.isnan(fit.ct), truth > fit.censored_at, abs(fit.ct - truth) < 1))


def test_a_hook_keeps_its_ct():
    signal = amplicons(SERIES)
    fit = beside_healthy(readings(signal * np.exp(-0.03 * np.cumsum(signal**4, axis=1))))
    assert fit.flags["hook"][ADDED].all()
    assert np.all(abs(added_errors(fit, SERIES)) < 0.2)


@pytest.mark.parametrize("size", [-0.4, 0.15, 0.4])
@pytest.mark.parametrize(("flag", "form"), [("spike", np.equal), ("step", np.greater_equal)])
def test_a_jump_at_any_cycle_is_flagged_or_excluded(flag, form, size):
    at = np.arange(5, 40)
    copies = np.full(len(at), 1e4)
    fit = beside_healthy(readings(amplicons(copies)) + size * form(CYCLES, at[:, None]))
    excluded, error = fit.excluded[ADDED] != "", abs(added_errors(fit, copies))
    assert np.all(excluded | fit.flags[flag][ADDED] | (error < 0.5))
    outside = (at < 18) | (at > 30)
    assert fit.flags[flag][ADDED][outside].all()
    assert np.all(error[outside] < 0.15)


def test_a_low_plateau_is_flagged_and_keeps_its_ct():
    fit = beside_healthy(readings(0.35 * amplicons([1e4])))
    assert list(np.flatnonzero(fit.flags["low_plateau"])) == [len(SERIES)]
    assert abs(added_errors(fit, 1e4)[0]) < 0.2


@pytest.mark.parametrize(
    ("curve", "reason"),
    [
        (np.where(CYCLES == 20, np.nan, HEALTHY[0]), "gaps"),
        (np.where(CYCLES == 1, np.nan, HEALTHY[0]), "gaps"),
        (np.where(CYCLES == 40, np.inf, HEALTHY[0]), "gaps"),
        (np.where(CYCLES > 5, np.nan, HEALTHY[0]), "fewer than 12 cycles"),
        (np.where(CYCLES > 15, np.nan, HEALTHY[0]), "stop before"),
        (np.full(40, np.nan), "no readings"),
        (np.zeros(40), "constant"),
        (blanks()[0] + np.clip(CYCLES - 20, 0, 2) / 2, "too sudden"),
        (blanks()[0] + (CYCLES % 9 == 0), "jump too often"),
    ],
)
def test_a_bad_well_is_excluded_and_leaves_the_others_alone(curve, reason):
    fit = beside_healthy(curve)
    assert reason in fit.excluded[-1]
    assert not fit.amplified[-1]
    assert np.isnan([fit.ct[-1], *fit.fitted[-1]]).all()
    np.testing.assert_allclose(fit.ct[:-1], fit_curves(HEALTHY).ct, atol=1e-6)


def test_a_plate_of_constants_is_excluded_whole():
    assert set(fit_curves(np.ones((3, 40))).excluded) == {"its readings are constant"}


@pytest.mark.parametrize("derivative", [False, True])
@pytest.mark.parametrize("width", [0.7, 1.5])
def test_melt_data_are_excluded_with_their_blanks(derivative, width):
    heat = np.linspace(65, 95, 61)
    melting_points = np.linspace(78, 86, 12)[:, None]
    signal = expit((melting_points - heat) / width) * (1 - 0.015 * (heat - 65))
    if derivative:
        signal = -8 * width * np.gradient(signal, axis=1)
    fit = fit_curves(readings(np.vstack([signal, 0 * signal[:3]])))
    assert all("melt" in reason for reason in fit.excluded)


@pytest.mark.parametrize(
    ("curves", "options", "message"),
    [
        (HEALTHY[:, :5], {}, "have 5 cycles"),
        (np.tile(HEALTHY, 5), {}, "melt data"),
        ([["1.0", "n/a"] * 20], {}, "not a table of numbers"),
        (np.empty((0, 40)), {}, "shape"),
        (HEALTHY[None], {}, "shape"),
        (HEALTHY, {"group": [1, 2]}, "group has shape"),
        (HEALTHY, {"reference": np.arange(len(HEALTHY))}, "true or false"),
    ],
)
def test_a_bad_table_is_refused(curves, options, message):
    with pytest.raises(ValueError, match=message):
        fit_curves(curves, **options)
