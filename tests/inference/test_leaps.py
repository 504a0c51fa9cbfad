"""The steps that carry a boundary across a valley."""

import numpy as np
import pytest
from scipy import stats

from pcrbayes.inference.leaps import leap

BLOCKS = np.array([[1]])


def two_peaks(point):
    """The second coordinate has 30% of its mass near -1, and the rest near 0.5."""
    low, high = -0.5 * ((point[1] - np.array([-1, 0.5])) / 0.2) ** 2 + np.log([0.3, 0.7])
    return np.logaddexp(low, high)


def test_true_draws_stay_true():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(3000, 2))
    points[:, 1] = 0.2 * points[:, 1] + rng.choice([-1, 0.5], len(points), p=[0.3, 0.7])
    before = points.copy()
    leap(two_peaks, points, BLOCKS, rng)
    law = stats.Mixture([stats.Normal(mu=mu, sigma=0.2) for mu in (-1, 0.5)], weights=[0.3, 0.7])
    assert stats.kstest(points[:, 1], law.cdf).pvalue > 0.01
    assert (points[:, 1] != before[:, 1]).mean() > 0.8
    assert (points[:, 0] == before[:, 0]).all()


def test_a_peak_that_the_chains_missed_is_found():
    points, rng = np.full((1000, 2), 0.5), np.random.default_rng(0)
    for _ in range(4):
        leap(two_peaks, points, BLOCKS, rng)
    assert (points[:, 1] < -0.25).mean() == pytest.approx(0.3, abs=0.045)


def test_no_draw_moves_to_where_the_density_fails():
    points = np.zeros((50, 2))
    leap(lambda point: np.nan if point[1] else 0.0, points, BLOCKS, np.random.default_rng(0))
    assert not points.any()
