import numpy as np
import pymc as pm
import pytest
from pymc.logprob.utils import ParameterValueError
from scipy import stats
from scipy.special import logsumexp

import pcrbayes as pb

QUICK = {"mode": "FAST_COMPILE"}
PAPER = {"rate": 0.95 * np.log(2), "threshold": 2**35, "cycles": 35}


@pytest.mark.parametrize(
    ("timing", "p"),
    [
        ({}, 1 - np.exp(-1)),
        (PAPER, 0.18341 * (1 - np.exp(-1)) ** 2),
        (PAPER | {"dispersion": np.array(1.0)}, 0.18341 * (1 - np.exp(-1)) ** 2),
    ],
)
def test_partitions_are_binomial(timing, p):
    dist, law = pb.PositivePartitions.dist(200, 1.0, **timing), stats.binom(200, p)
    k = np.array([-1, 0, 20, 120, 200, 201])
    for ours, theirs in [(pm.logp, law.logpmf), (pm.logcdf, law.logcdf), (pm.logccdf, law.logsf)]:
        np.testing.assert_allclose(ours(dist, k).eval(**QUICK), theirs(k), rtol=2e-4, atol=2e-4)
    draws = pm.draw(dist, draws=1000, random_seed=0, **QUICK)
    assert draws.mean() == pytest.approx(law.mean(), abs=4 * law.std() / np.sqrt(1000))


def test_saturated_and_empty_wells_keep_a_probability():
    logp = pm.logp(pb.PositivePartitions.dist(100, [900.0, 900.0, 0.0]), [100, 99, 0])
    assert logp.eval(**QUICK) == pytest.approx([0, np.log(100) - 900, 0])


def test_far_tails_of_partitions_do_not_underflow():
    dist = pb.PositivePartitions.dist(20_000, 1.0)
    terms = stats.binom.logpmf(np.arange(20_001), 20_000, 1 - np.exp(-1))
    assert pm.logcdf(dist, 900).eval(**QUICK) == pytest.approx(logsumexp(terms[:901]), 1e-10)
    assert pm.logccdf(dist, 19_000).eval(**QUICK) == pytest.approx(logsumexp(terms[19_001:]), 1e-10)
    saturated = pm.logcdf(pb.PositivePartitions.dist(100, 900.0), 99)
    assert saturated.eval(**QUICK) == pytest.approx(np.log(100) - 900)


def test_quantiles_of_partitions_are_scipys():
    n, lam, q = np.ix_([0, 1, 7, 20_000], [1e-4, 0.5, 3, 14], [1e-12, 0.01, 0.5, 0.9, 1 - 1e-9])
    n, lam, q = np.broadcast_arrays(n, lam, q)
    got = pm.icdf(pb.PositivePartitions.dist(n, lam), q).eval(**QUICK)
    np.testing.assert_equal(got, stats.binom.ppf(q, n, -np.expm1(-lam)))
    dist, k = pb.PositivePartitions.dist(12, 0.8), np.arange(13)
    np.testing.assert_equal(pm.icdf(dist, np.exp(pm.logcdf(dist, k))).eval(**QUICK), k)
    with pytest.raises(ParameterValueError, match="0 <= q <= 1"):
        pm.icdf(dist, 1.5).eval(**QUICK)


def test_partitions_need_all_of_the_timing():
    with pytest.raises(ValueError, match="lacks threshold, cycles"):
        pb.PositivePartitions.dist(200, 1.0, rate=0.66)


@pytest.mark.parametrize("start", ["n", "lam"])
@pytest.mark.parametrize("cycle", [2, 30])
def test_fluorescence_draws_follow_the_cdf(start, cycle):
    given = {start: 3.0, "cycle": cycle, "rate": [0.5, 0.7], "phase_lengths": [1.0]}
    given |= {"gain": 2.0, "background": 5.0}
    draws = pm.draw(pb.Fluorescence.dist(**given, shape=500), random_seed=1, **QUICK)
    dist = pb.Fluorescence.dist(**given)
    assert stats.kstest(draws, lambda y: np.exp(pm.logcdf(dist, y).eval(**QUICK))).pvalue > 1e-3
