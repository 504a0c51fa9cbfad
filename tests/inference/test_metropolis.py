"""The search for modes, and the steps that carry draws between them."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pcrbayes as pb
from pcrbayes.inference.metropolis import NormalMixture, independence_steps
from tests.conftest import quiet_fit
from tests.experiments import expression_plate, parameters

BLOCK, WIDE = np.array([1]), NormalMixture.centred(0.7, 1)


def two_modes(points):
    """The second coordinate has 30% of its mass near -1, and the rest near 0.5."""
    each = -0.5 * ((points[:, 1:] - np.array([-1, 0.5])) / 0.2) ** 2 + np.log([0.3, 0.7])
    return np.logaddexp(*each.T)


def draws(rng, share):
    points = rng.normal(size=(3000, 2))
    points[:, 1] = 0.2 * points[:, 1] + rng.choice([-1, 0.5], len(points), p=[share, 1 - share])
    return points


@pytest.mark.parametrize("fitted", [False, True])
def test_true_draws_stay_true(fitted):
    points, rng = draws(np.random.default_rng(1), 0.3), np.random.default_rng(0)
    before, others = points.copy(), draws(rng, 0.8)
    proposal = NormalMixture.fitted(others[:, BLOCK], others[:, 1]) if fitted else WIDE
    independence_steps(two_modes, points, BLOCK, proposal, 12, rng, threads=2)
    distribution = stats.Mixture(
        [stats.Normal(mu=mu, sigma=0.2) for mu in (-1, 0.5)], weights=[0.3, 0.7]
    )
    assert stats.kstest(points[:, 1], distribution.cdf).pvalue > 0.01
    assert (points[:, 1] != before[:, 1]).mean() > 0.8
    assert (points[:, 0] == before[:, 0]).all()


def test_a_mode_that_the_chains_missed_is_found():
    points = np.full((1000, 2), 0.5)
    independence_steps(two_modes, points, BLOCK, WIDE, 48, np.random.default_rng(0))
    assert (points[:, 1] < -0.25).mean() == pytest.approx(0.3, abs=0.045)


def test_no_draw_moves_to_where_the_density_fails():
    points, rng = np.zeros((50, 2)), np.random.default_rng(0)
    independence_steps(
        lambda points: np.where(points[:, 1], np.nan, 0.0), points, BLOCK, WIDE, 5, rng
    )
    assert not points.any()


def test_a_fit_gives_each_of_two_modes_its_mass():
    """Single wells say nothing of the noise, so its posterior is this prior."""
    modes = pm.LogNormal.dist(np.log([0.06, 1.2]), 0.15)
    prior = pm.Mixture.dist([0.7, 0.3], modes)
    wells = pb.simulate([1e5, 1e6], standards=[], blanks=0, replicates=1, random_seed=0)
    fit = quiet_fit(wells, priors={"ct_sd": prior})
    assert fit.converged
    assert (fit.idata.posterior.ct_sd > 0.3).mean() == pytest.approx(0.3, abs=0.06)


@pytest.mark.slow
def test_scattered_weak_wells_do_not_make_the_strong_ones_noisy():
    """The nearest mode has a Ct SD of 2 for every well. It is e¹⁵ times lower than the highest."""
    fit = quiet_fit(expression_plate(1).query("target == 'gene 3'"))
    assert (fit.converged, fit.analysis.settings["attempts"]) == (True, 1)
    assert parameters(fit).upper["ct_sd"] < 0.4
