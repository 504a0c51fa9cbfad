"""The Cts of healthy curves, and the lines drawn through them."""

import subprocess
import sys

import numpy as np
import pytest

from pcrbayes.signals.curves import fit_curves, growth
from pcrbayes.signals.curves.groups import Groups
from tests.signals.test_curve_simulator import (
    SERIES,
    amplicons,
    baseline_subtracted,
    errors,
    readings,
)

FORMS = {
    "raw": lambda curves: curves,
    "subtracted": baseline_subtracted,
    "rounded": lambda curves: np.round(500 * curves),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("cycles", [30, 45, 60])
def test_cts_follow_the_copies(form, cycles):
    fit = fit_curves(FORMS[form](readings(amplicons(SERIES, cycles=cycles))))
    assert np.all(abs(errors(fit.ct, SERIES)) < 0.15)
    assert not fit.flags["inhibited"].any()


@pytest.mark.parametrize("enzyme", [0.1, 1, 10])
def test_standard_errors_cover_the_error(enzyme):
    fit = fit_curves(readings(amplicons(SERIES, enzyme=enzyme), noise=0.005))
    assert np.all(abs(errors(fit.ct, SERIES)) < 4 * fit.ct_sd)
    assert np.median(fit.ct_sd) < 3 * errors(fit.ct, SERIES).std()


@pytest.mark.parametrize("drift", [-0.01, 0.01])
def test_drift_does_not_move_the_cts(drift):
    fit = fit_curves(readings(amplicons(SERIES), drift=drift))
    assert np.all(abs(errors(fit.ct, SERIES)) < 0.15)


@pytest.mark.parametrize("gain", [1e-9, 7.0, 1e9])
def test_neither_gain_nor_offset_moves_a_ct(gain):
    curves = readings(amplicons(SERIES))
    gains = gain * np.linspace(0.5, 2, len(curves))[:, None]
    np.testing.assert_allclose(
        fit_curves(gains * (curves - 3)).ct, fit_curves(curves).ct, atol=1e-4
    )


def test_cts_compare_across_plates_that_hold_different_samples():
    plate = SERIES > 1e5
    curves = readings(amplicons(SERIES)) * np.where(plate, 4000, 1)[:, None]
    assert np.all(abs(errors(fit_curves(curves, group=plate).ct, SERIES)) < 0.15)


def test_a_plate_of_one_well_has_a_ct_but_no_verdict_on_inhibition():
    curves = readings(amplicons(SERIES))
    fit = fit_curves(curves[0])
    assert fit.ct[0] == pytest.approx(fit_curves(curves).ct[0], abs=0.15)
    assert np.isnan([fit.relative_rate, fit.delay, fit.delay_sd]).all()


def test_groups_are_independent_and_keep_their_order():
    first, second = readings(amplicons(SERIES)), readings(amplicons(SERIES, enzyme=0.2), seed=1)
    order = np.random.default_rng(0).permutation(2 * len(SERIES))
    labels = np.repeat(["b", "a"], len(SERIES))
    together = fit_curves(np.vstack([first, second])[order], group=labels[order])
    apart = np.concatenate([fit_curves(first).ct, fit_curves(second).ct])
    np.testing.assert_allclose(together.ct, apart[order], atol=1e-6)


def test_a_shorter_run_is_fitted_as_if_it_had_no_padding():
    curves = readings(amplicons([*SERIES, 0]), drift=0.005)
    padded = fit_curves(np.pad(curves, ((0, 0), (0, 10)), constant_values=np.nan))
    np.testing.assert_allclose(padded.ct, fit_curves(curves).ct, atol=1e-6)
    assert padded.censored_at[-1] == 40
    assert np.isnan(padded.fitted[:, 40:]).all()


def test_a_detector_that_saturates_does_not_bend_the_fit():
    fit = fit_curves(np.minimum(readings(amplicons(SERIES)), 1.25))
    assert np.all(abs(errors(fit.ct, SERIES)) < 0.2)


def test_fitted_lines_follow_the_readings_through_the_rise():
    signal = amplicons([*SERIES, 0])
    curves = 1000 * readings(signal)
    fit = fit_curves(curves)
    assert np.nanmax(abs(fit.fitted - curves)[:, 1:]) < 30
    assert np.isfinite(fit.fitted[signal < 0.6]).all()
    assert np.all(abs(fit.background - curves)[:, 1:][signal[:, 1:] < 1e-3] < 10)


def test_the_model_solves_its_equation_and_has_the_stated_partials():
    parameters = np.array([[0, 0, 0, 0.3, 20, np.log(0.7), np.log(1.6)]])
    cycles, step = np.arange(1.0, 41), 1e-6
    signal, partials = growth.product(parameters, cycles)
    for column, shift in enumerate(step * np.eye(growth.PARAMETERS)[growth.LOG_AMPLITUDE :]):
        change = (growth.product(parameters + shift, cycles)[0] - signal) / step
        np.testing.assert_allclose(partials[..., column], change, atol=1e-5)
    capacity = growth.product(parameters, np.array([1e3]))[0]
    climb = -partials[..., 1]
    np.testing.assert_allclose(climb, 0.7 * signal * (1 - (signal / capacity) ** (1 / 1.6)))
    assert growth.ct(parameters)[0] == pytest.approx(20 - signal[0, 19] / climb.max())


def test_group_quantiles_match_numpy():
    rng = np.random.default_rng(0)
    labels, values = rng.integers(0, 4, 50), rng.normal(size=50)
    among = (rng.random(50) < 0.7) & (labels != 2)
    expected = [
        np.quantile(values[among & (labels == k)], 0.9) if k != 2 else np.nan for k in labels
    ]
    np.testing.assert_allclose(Groups.from_labels(labels).quantile(values, among, 0.9), expected)


def test_the_stage_needs_neither_pymc_nor_pandas():
    code = "import sys, pcrbayes.signals.curves; assert not {'pymc', 'pandas'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
