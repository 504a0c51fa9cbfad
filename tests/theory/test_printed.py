"""The package against the paper's printed formulas, at thresholds where mpmath can sum them."""

import mpmath as mp
import numpy as np
import pytest
from scipy.integrate import quad

from pcrbayes import theory
from tests.theory.printed import Paper

PHASES = [((0.65,), ()), ((0.3, 0.65), (5.0,)), ((0.3, 0.8, 0.5), (2.0, 2.5))]
X = 50


@pytest.fixture(autouse=True)
def _sixty_digits():
    with mp.workdps(60):
        yield


def close(value):
    return pytest.approx(float(value), rel=1e-9, abs=0)


@pytest.mark.parametrize(("rates", "lengths"), PHASES)
@pytest.mark.parametrize("n", [1, 4, 30])
def test_fixed_start(n, rates, lengths):
    paper = Paper(X, rates, lengths)
    distribution = theory.ct(n, rates, X, phase_lengths=lengths, last_phase=True)
    for t in sum(lengths) + np.array([0.3, 2, 9]):
        assert distribution.pdf(t) == close(paper.eq5_pdf(t, n))
        assert distribution.cdf(t) == close(paper.eq11_cdf(t, n))
    assert distribution.mean() == close(paper.eq8_mean(n))
    assert distribution.var() == close(paper.eq85_second_moment(n) - paper.eq8_mean(n) ** 2)


@pytest.mark.parametrize(("rates", "lengths"), PHASES)
@pytest.mark.parametrize("lam", [0.2, 6, 45])
def test_poisson_start(lam, rates, lengths):
    paper = Paper(X, rates, lengths)
    distribution = theory.poisson_ct(
        lam, rates, X, phase_lengths=lengths, nonempty=True, last_phase=True
    )
    for t in sum(lengths) + np.array([0.3, 2, 9]):
        assert distribution.pdf(t) == close(paper.eq18_pdf(t, lam))
        assert distribution.cdf(t) == close(paper.eq23_cdf(t, lam))
    assert distribution.mean() == close(paper.eq20_mean(lam))
    assert distribution.moment(2) == close(paper.eq119_second_moment_with_j_for_n(lam))


@pytest.mark.parametrize("lam", [0.2, 6])
def test_poisson_start_in_one_phase(lam):
    paper, distribution = Paper(X, (0.65,)), theory.poisson_ct(lam, 0.65, X, nonempty=True)
    for t in (2, 5, 12):
        assert distribution.pdf(t) == close(paper.eq19_pdf(t, lam))
        assert distribution.cdf(t) == close(paper.eq24_cdf(t, lam))
        bias = theory.dpcr_bias(lam, 0.65, X, t, nonempty=True).estimate
        assert bias * lam == close(paper.eq29_standard_estimate(t, lam))
    assert distribution.mean() == close(paper.eq21_mean(lam))
    assert distribution.var() == close(paper.eq22_variance(lam))


def test_the_one_phase_poisson_moments_fail_as_lam_nears_the_threshold():
    lam, paper = 45, Paper(X, (0.65,))
    distribution = theory.poisson_ct(lam, 0.65, X, nonempty=True)
    mass, first, second = (
        mp.quad(lambda t, k=k: t**k * paper.eq19_pdf(t, lam), [0, 0.5, 2, 60]) for k in range(3)
    )
    assert distribution.cdf(0) == close(1 - mass)
    assert distribution.mean() == close(first)
    assert distribution.var() == close(second - first**2)
    assert mass < 0.8
    assert paper.eq21_mean(lam) > 5 * first
    assert paper.eq22_variance(lam) > 5 * (second - first**2)


def test_the_jeffreys_variant():
    distribution = theory.ct(3, [0.3, 0.65], X, phase_lengths=[5], last_phase=True, jeffreys=True)
    paper = Paper(X, (0.3, 0.65), (5,))

    def posterior(t):
        return paper.eq4_count(3, t) / mp.sqrt(1 - paper.w(t))

    assert distribution.pdf(7) == close(posterior(7) / mp.quad(posterior, [5, 7, 12, 80]))


@pytest.mark.parametrize(("rates", "lengths"), PHASES)
def test_counts(rates, lengths):
    process = {"cycle": 6, "rate": rates, "phase_lengths": lengths}
    for count in (3, 10, 200):
        paper = Paper(count, rates, lengths)
        assert theory.molecules(n=3, **process).pmf(count) == close(paper.eq4_count(3, 6))
        assert theory.molecules(lam=2, **process).pmf(count) == close(paper.eq16_count(2, 6))


@pytest.mark.parametrize("t", [0.5, 4, 15])
def test_posteriors(t):
    paper = Paper(X, (0.65,))
    for n in (1, 5, X):
        assert theory.posterior_n(t, 0.65, X).pmf(n) == close(paper.eq14_posterior(n, t))
    distribution = theory.posterior_lam(t, 0.65, X, nonempty=True)
    for lam in (0.01, 3, 40):
        assert distribution.pdf(lam) == close(paper.eq25_posterior(lam, t))
    for lam in (0.5, 9):
        with mp.workdps(15):
            assert distribution.cdf(lam) == close(paper.eq128_posterior_cdf(lam, t))


@pytest.mark.parametrize(("x", "n"), [(X, 1), (X, 12), (X, X), (2**35, 2), (10**14, 300)])
def test_estimates_of_n(x, n):
    paper, distribution = Paper(x, (0.65,)), theory.estimated_n(n, x)
    estimates = np.arange(1, min(x, 2 * n + 40) + 1)
    pmf = np.array([float(paper.eq97_estimate(int(estimate), n)) for estimate in estimates])
    np.testing.assert_allclose(distribution.pmf(estimates), pmf, rtol=1e-9)
    np.testing.assert_allclose(distribution.cdf(estimates[::7]), np.cumsum(pmf)[::7], rtol=1e-9)


@pytest.mark.parametrize("lam", [0.3, 5])
def test_estimates_of_lam(lam):
    paper, distribution = Paper(X, (0.65,)), theory.estimated_lam(lam, X)
    for estimate in (0.2, 11):
        with mp.workdps(15):
            assert distribution.pdf(estimate) == close(paper.eq129_estimate(estimate, lam))
    assert distribution.cdf(11) - distribution.cdf(2) == close(quad(distribution.pdf, 2, 11)[0])
