import numpy as np
import pytest
from scipy import stats

from pcrbayes import theory


@pytest.mark.parametrize("x", [50, 10**6])
def test_the_fixed_loq_is_the_first_count_that_passes(x):
    n = np.arange(1, min(x, 700) + 1)
    for fold in (1.07, 1.2, 1.5, 2.3, 7):
        # The estimate less 1 is beta-binomial.
        inside = np.array(
            [
                stats.betabinom.pmf(
                    np.arange(np.floor(k / fold), np.ceil(fold * k) + 1) - 1, x - 1, k, x - k + 1
                ).sum()
                for k in n
            ]
        )
        for alpha in (0.3, 0.22, 0.1, 0.01):
            if (passing := n[inside > 1 - alpha]).size:
                assert theory.loq(fold, x, "fixed", alpha) == passing[0], (fold, alpha)


@pytest.mark.parametrize(("fold", "alpha"), [(2, 0.3), (3, 0.1), (5, 0.01)])
def test_the_poisson_loq_is_the_first_mean_that_passes(fold, alpha):
    lam = np.arange(1, theory.loq(fold, 1e12, alpha=alpha) + 1)
    distribution = theory.estimated_lam(lam, 1e12)
    inside = distribution.cdf(np.ceil(fold * lam)) - distribution.cdf(np.floor(lam / fold))
    assert lam[inside > 1 - alpha].tolist() == [lam[-1]]


@pytest.mark.parametrize(("start", "variance"), [("fixed", 2), ("poisson", 4)])
def test_a_fine_loq_approaches_the_normal_limit(start, variance):
    expected = variance * (stats.norm.isf(0.025) / np.log(1.001)) ** 2
    assert theory.loq(1.001, 1e14, start) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(("start", "make"), [("fixed", theory.ct), ("poisson", theory.poisson_ct)])
def test_the_lod_is_the_first_count_that_passes(start, make):
    phases = {"rate": [0.2, 0.6], "phase_lengths": [10]}
    cycles, alpha = np.array([15, 35, 45]), np.array([[0.05], [1e-20]])
    limit = theory.lod(threshold=1e12, cycles=cycles, start=start, alpha=alpha, **phases)
    assert (make(limit, threshold=1e12, **phases).sf(cycles) < alpha).all()
    assert (make(limit - 1, threshold=1e12, **phases).sf(cycles) >= alpha).all()


def test_leaving_out_empty_wells_puts_the_lod_below_that_of_sampling_alone():
    assert theory.lod(0.66, 2**35, 45, nonempty=True) < theory.lod(0.66, 2**35, np.inf)


def test_one_limit_is_an_int():
    assert type(theory.lod(0.66, 2**35, 35)) is type(theory.loq(2, 2**35, "fixed")) is int


@pytest.mark.parametrize("start", ["fixed", "poisson"])
def test_a_limit_that_cannot_be_reached_says_so(start):
    with pytest.raises(ValueError, match="limit of detection cannot be reached"):
        theory.lod(1e-18, 1e14, 35, start)
    with pytest.raises(ValueError, match="limit of quantification cannot be reached"):
        theory.loq(1.001, 50, start, alpha=1e-6)
