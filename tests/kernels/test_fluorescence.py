import itertools
import math

import mpmath as mp
import numpy as np
import pytest
from scipy import stats

from pcrbayes.kernels import fluorescence
from pcrbayes.kernels.arrays import evaluate
from pcrbayes.kernels.censoring import LEFT_CENSORED, OBSERVED, RIGHT_CENSORED

KINDS = (OBSERVED, LEFT_CENSORED, RIGHT_CENSORED)
CASES = [
    (fluorescence.fixed, 1.0),
    (fluorescence.fixed, 3.4),
    (fluorescence.fixed, 500.0),
    (fluorescence.poisson, 0.7),
    (fluorescence.poisson, 6.0),
    (fluorescence.poisson, 500.0),
]


@pytest.mark.parametrize(("kernel", "amount"), CASES)
@pytest.mark.parametrize("z", [0.0, 0.4, 18.0])
def test_the_recipe_draws_from_the_cdf(kernel, amount, z):
    rng, size = np.random.default_rng(0), 1000
    start = rng.poisson(amount, size) if kernel is fluorescence.poisson else np.full(size, amount)
    count = start + rng.poisson(rng.gamma(start, math.expm1(z)))
    y = 2.0 + 0.01 * (count + rng.random(size) - rng.random(size))
    uniform = np.exp(evaluate(kernel, LEFT_CENSORED, y, z, amount, 0.01, 2.0))
    assert stats.kstest(uniform, "uniform").pvalue > 1e-4


@pytest.mark.parametrize(("kernel", "amount"), [case for case in CASES if case[1] < 10])
@pytest.mark.parametrize("z", [0.0, 0.9])
def test_the_density_integrates_to_both_tails(kernel, amount, z):
    # The density is linear between these points, so the trapezoid rule is exact.
    y = 0.5 * (amount % 1 if kernel is fluorescence.fixed else 0) + np.arange(-1, 70, 0.125)
    density, below, above = np.exp(evaluate(kernel, np.c_[list(KINDS)], y, z, amount, 0.5, 0))
    areas = 0.125 * (density[1:] + density[:-1]) / 2
    np.testing.assert_allclose(np.cumsum(areas), below[1:], rtol=1e-10, atol=1e-14)
    np.testing.assert_allclose(below + above, 1, rtol=1e-12)


def test_the_density_at_a_whole_count_is_the_negative_binomial():
    counts = np.arange(3, 60)
    values = evaluate(fluorescence.fixed, OBSERVED, 1 + 0.25 * counts, 1.5, 3, 0.25, 1)
    expected = stats.nbinom.pmf(counts - 3, 3, math.exp(-1.5)) / 0.25
    np.testing.assert_allclose(np.exp(values), expected, rtol=1e-12)


@pytest.mark.parametrize(("kernel", "amount"), CASES)
@pytest.mark.parametrize("z", [0.8, 25.0])
def test_partials_match_finite_differences(kernel, amount, z):
    gain = math.exp(-z)
    for kind, sds in itertools.product(KINDS, [-0.45, 0.2, 3.1]):
        point = np.array([2 + amount + sds * math.sqrt(amount), z, amount, gain, 2])
        partials = kernel(kind, *point)[1:]
        # Small counts need a step that stays between two of them.
        steps = np.array([1, 1 / amount, 1, gain / amount, 1]) * (1e-4 if z < 1 else 1e-3)
        for partial, step in zip(partials, np.diag(steps), strict=True):
            change = evaluate(kernel, kind, *(point + np.outer([-2, -1, 1, 2], step)).T)
            expected = change @ [1, -8, 8, -1] / 12
            assert partial * step.sum() == pytest.approx(expected, rel=1e-5, abs=1e-11)


@pytest.mark.parametrize("z", [5.0, 12.0, 20.0, 30.0])
def test_the_slope_survives_counts_that_rounding_cannot_tell_apart(z):
    n = 1e4
    count = float(round(1.02 * n * math.exp(z)))
    with mp.workdps(50):
        expected = -mp.expm1(-z) * count / (mp.mpf(count) - n + 1) - 1
    slope = fluorescence.fixed(OBSERVED, count, z, n, 1.0, 0.0)[1]
    assert slope == pytest.approx(float(expected), rel=1e-6, abs=0)


@pytest.mark.parametrize("kernel", [fluorescence.fixed, fluorescence.poisson])
def test_outside_the_support_and_the_domain(kernel):
    for y, below in [(-math.inf, 0), (-2.0, 0), (math.inf, 1)]:
        results = np.array([kernel(kind, y, 1.0, 2.0, 1.0, 0.0) for kind in KINDS])
        assert np.exp(results[:, 0]).tolist() == [0, below, 1 - below]
        assert not results[:, 1:].any()
    for arguments in [(3, -1, 2, 1, 0), (3, 1, -2, 1, 0), (3, 1, 2, 0, 0), (math.nan, 1, 2, 1, 0)]:
        assert np.isnan(evaluate(kernel, KINDS, *arguments)).all()
