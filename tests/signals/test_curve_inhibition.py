"""The evidence of inhibition, and its limits."""

import numpy as np
import pytest

from pcrbayes.signals.curves import fit_curves
from tests.signals.test_curve_simulator import SERIES, amplicons, errors, readings

CLEAN, ADDED = slice(len(SERIES)), slice(len(SERIES), None)


def plate(signal, **options):
    return readings(np.vstack([amplicons(SERIES), signal]), **options)


@pytest.mark.parametrize("efficiency", [0.75, 0.6])
def test_a_slow_well_is_flagged_and_its_delay_holds_the_cost(efficiency):
    copies = np.repeat([1e4, 1e5], 3)
    fit = fit_curves(plate(amplicons(copies, efficiency=efficiency)))
    assert fit.flags["slow"][ADDED].all()
    assert fit.flags["inhibited"][ADDED].all()
    assert not fit.flags["inhibited"][CLEAN].any()
    true_rate = np.log(1 + efficiency) / np.log(1.95)
    assert fit.relative_rate[ADDED].mean() == pytest.approx(true_rate, abs=0.05)
    cost = errors(fit.ct, np.append(SERIES, copies), CLEAN)[ADDED]
    assert np.all(cost > 2)
    assert np.all(abs(cost - fit.delay[ADDED]) < 2 * fit.delay_sd[ADDED])


def test_a_shallow_well_gets_more_doubt_than_delay():
    fit = fit_curves(plate(0.5 * amplicons([1e4]), noise=0.0005))
    assert fit.flags["inhibited"][-1]
    assert not fit.flags["slow"][-1]
    assert fit.relative_slope[-1] == pytest.approx(0.5, abs=0.1)
    assert 0 < 2 * fit.delay[-1] < fit.delay_sd[-1]


@pytest.mark.parametrize("noise", [0.0005, 0.002, 0.008])
def test_clean_wells_are_seldom_flagged_or_doubted(noise):
    fit = fit_curves(readings(amplicons(np.tile(SERIES, 15)), noise=noise))
    assert fit.flags["inhibited"].mean() <= 0.02
    assert np.mean(fit.delay_sd > 0.2) <= 0.05


def test_reference_wells_set_the_mark_when_nearly_all_are_slow():
    curves = plate(amplicons(np.full(300, 1e5), efficiency=0.7))
    fit = fit_curves(curves, reference=np.arange(len(curves)) < len(SERIES))
    assert fit.flags["slow"][ADDED].all()
    np.testing.assert_allclose(fit.ct[CLEAN], fit_curves(curves[CLEAN]).ct, atol=1e-6)


def test_reference_wells_show_that_uneven_optics_are_not_inhibition():
    curves = readings(amplicons(np.tile(SERIES, 10)), gain_sd=0.25)
    informed = fit_curves(curves, reference=np.arange(len(curves)) % 2 == 0)
    assert fit_curves(curves).flags["inhibited"].mean() > 0.2
    assert informed.flags["inhibited"].mean() < 0.1


def test_inhibition_of_every_well_alike_cannot_be_seen():
    fit = fit_curves(readings(amplicons(SERIES, efficiency=0.7)))
    assert fit.amplified.all()
    assert not fit.flags["inhibited"].any()
