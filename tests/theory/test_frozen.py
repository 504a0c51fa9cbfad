"""What every distribution in the package must satisfy, whatever its formula."""

from functools import partial

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import tanhsinh

from pcrbayes import theory

THREE = {"rate": [0.4, 0.69, 0.55], "phase_lengths": [4, 28]}
CONTINUOUS = {
    "ct": theory.ct(1, 0.65, 1e14),
    "ct, many": theory.ct(1e10, 0.65, 1e14),
    "ct, near the threshold": theory.ct(49.7, 0.65, 50),
    "ct, phases": theory.ct(30, threshold=2**35, **THREE),
    "ct, last phase": theory.ct(30, threshold=2**35, last_phase=True, **THREE),
    "poisson": theory.poisson_ct(1e-6, 0.65, 1e14, nonempty=True),
    "poisson, many": theory.poisson_ct(1e10, 0.65, 1e14, nonempty=True),
    "poisson, phases": theory.poisson_ct(30, threshold=2**35, nonempty=True, **THREE),
    "fluorescence": theory.fluorescence(n=2.5, cycle=30, gain=1e-9, background=2, **THREE),
    "fluorescence, poisson": theory.fluorescence(lam=50, cycle=30, gain=1, background=0, **THREE),
    "lam": theory.posterior_lam(45, 0.65, 2**35),
    "lam, nonempty": theory.posterior_lam(36, 0.65, 2**35, nonempty=True),
    "lam, many": theory.posterior_lam(14, 0.65, 1e14),
    "lam, early": theory.posterior_lam(0.01, 0.65, 50),
}
ESTIMATES = {
    "estimate": theory.estimated_lam(2, 1e14),
    "estimate, near the threshold": theory.estimated_lam(45, 50),
}
DISCRETE = {
    "count": theory.molecules(n=3, cycle=4, rate=0.65),
    "count, fractional": theory.molecules(n=1.1, cycle=4, rate=0.65),
    "count, poisson": theory.molecules(lam=1.5, cycle=4, rate=0.65),
    "n": theory.posterior_n(46, 0.65, 1e14),
    "n, early": theory.posterior_n(0.1, 0.65, 50),
    "estimate": theory.estimated_n(6, 1e14),
}


def each(distributions):
    return pytest.mark.parametrize("distribution", distributions.values(), ids=distributions.keys())


def assert_has_moments(distribution, expect):
    mean = expect(lambda value: value)
    second, third, fourth = (expect(lambda value, k=k: (value - mean) ** k) for k in (2, 3, 4))
    assert distribution.stats() == pytest.approx((mean, second), rel=1e-8)
    expected = third / second**1.5, fourth / second**2 - 3
    assert distribution.stats("sk") == pytest.approx(expected, rel=1e-6, abs=1e-6)
    assert distribution.std() ** 2 == pytest.approx(distribution.var())
    assert distribution.moment(4) == pytest.approx(expect(lambda value: value**4), rel=1e-8)


@each(CONTINUOUS)
def test_quantiles_invert_both_tails(distribution):
    q = np.array([1e-9, 0.01, 0.5, 0.99])
    values = distribution.ppf(q)
    # Where the support starts at cycle 32, neighbouring floats are 1e-14 of probability apart.
    assert (distribution.cdf(np.nextafter(values, 0)) < q * (1 + 1e-12)).all()
    assert (distribution.cdf(values) > q * (1 - 1e-12)).all()
    np.testing.assert_allclose(
        distribution.sf(distribution.isf([1e-200, *q])), [1e-200, *q], rtol=1e-8
    )
    assert (
        tuple(distribution.ppf([0, 1]))
        == tuple(distribution.isf([1, 0]))
        == distribution.support()
        == distribution.interval(1)
    )
    assert distribution.cdf(distribution.interval(0.9)) == pytest.approx([0.05, 0.95])


@each(CONTINUOUS)
def test_the_density_integrates_to_the_cdf_and_the_moments(distribution):
    low, high = distribution.ppf(1e-18), distribution.isf(1e-18)
    edges = np.sort([low, *distribution.ppf([0.01, 0.5, 0.99]), high, np.clip(32, low, high)])

    def parts(function):
        return tanhsinh(
            lambda v: function(v) * distribution.pdf(v),
            edges[:-1],
            edges[1:],
            minlevel=4,
            maxlevel=4,
        ).integral

    np.testing.assert_allclose(
        parts(np.ones_like), np.diff(distribution.cdf(edges)), rtol=1e-8, atol=1e-14
    )
    total = parts(np.ones_like).sum()
    assert_has_moments(distribution, lambda function: parts(function).sum() / total)


@each(ESTIMATES)
def test_the_estimates_density_integrates_to_its_moments(distribution):
    nodes, weights = np.polynomial.legendre.leggauss(90)
    roots = 8 * (nodes + 1)
    masses = 16 * roots * weights * distribution.pdf(roots**2)
    assert masses.sum() == pytest.approx(1, rel=1e-9)
    assert_has_moments(distribution, lambda function: masses @ function(roots**2))


@each(DISCRETE)
def test_the_pmf_sums_to_the_cdf_and_the_moments(distribution):
    values = distribution.support()[0] + np.arange(1000 if distribution.mean() > 10 else 120)
    pmf = distribution.pmf(values)
    assert_has_moments(distribution, lambda function: pmf @ function(values))
    some, cdf, sf = values[:45], np.cumsum(pmf)[:45], np.cumsum(pmf[::-1])[::-1][1:46]
    for shift in (0, 0.5):
        np.testing.assert_allclose(distribution.cdf(some + shift), cdf, rtol=1e-9)
        np.testing.assert_allclose(distribution.sf(some + shift), sf, rtol=1e-9)
    assert not distribution.pmf(some + 0.5).any()
    central = some[(cdf > 1e-3) & (sf > 1e-3)]
    np.testing.assert_allclose(distribution.ppf(distribution.cdf(central)), central, rtol=1e-15)
    np.testing.assert_allclose(distribution.isf(distribution.sf(central)), central, rtol=1e-15)


@pytest.mark.parametrize(
    "distribution", [*CONTINUOUS.values(), *ESTIMATES.values(), *DISCRETE.values()]
)
class TestEveryDistribution:
    def test_draws_follow_the_cdf(self, distribution):
        draws = distribution.rvs(1500, random_state=0)
        edges = distribution.mean() + distribution.std() * np.array([-0.6, 0, 0.5, 1.2])
        for edge, share in zip(edges, distribution.cdf(edges), strict=True):
            assert stats.binomtest(np.sum(draws <= edge), 1500, share).pvalue > 1e-4
        assert distribution.rvs(random_state=1) == distribution.rvs(
            random_state=np.random.default_rng(1)
        )

    def test_outside_the_support(self, distribution):
        values = [-np.inf, -3, np.inf, np.nan]
        density = distribution.pdf if hasattr(distribution, "pdf") else distribution.pmf
        np.testing.assert_array_equal(density(values), [0, 0, 0, np.nan])
        np.testing.assert_allclose(distribution.cdf(values), [0, 0, 1, np.nan], rtol=1e-12)
        np.testing.assert_allclose(distribution.sf(values), [1, 1, 0, np.nan], rtol=1e-12)

    def test_scalars_give_floats(self, distribution):
        assert all(
            isinstance(v, float)
            for v in (
                distribution.cdf(3),
                distribution.mean(),
                distribution.rvs(),
                distribution.var(),
            )
        )


@pytest.mark.parametrize(
    "make",
    [
        lambda a, r: theory.ct(a, r, 500),
        lambda a, r: theory.ct(a, np.stack([r, r / 2], -1), 500, phase_lengths=6, last_phase=True),
        lambda a, r: theory.poisson_ct(a, r, 500, nonempty=True),
        lambda a, r: theory.molecules(lam=a, cycle=2, rate=r),
        lambda a, r: theory.fluorescence(n=a, cycle=2, rate=0.6, gain=r, background=1),
        lambda a, r: theory.posterior_n(a, r, 50),
        lambda a, r: theory.posterior_lam(a, r, 50, nonempty=True),
        lambda a, r: theory.estimated_n(a, np.round(100 * r)),
    ],
)
def test_arrays_of_parameters_act_as_separate_distributions(make):
    amounts, rates = np.array([1.0, 4.0, 9.0]), np.array([[0.5], [0.7]])
    distribution, corner = make(amounts, rates), make(amounts[2], rates[1, 0])
    for method, arguments in [("cdf", [8]), ("median", []), ("mean", []), ("var", [])]:
        values = getattr(distribution, method)(*arguments)
        assert values.shape == (2, 3)
        assert values[1, 2] == pytest.approx(getattr(corner, method)(*arguments), rel=1e-10)
    assert (
        distribution.cdf(np.ones((4, 1, 1))).shape == distribution.rvs((4, 2, 3)).shape == (4, 2, 3)
    )
    assert distribution.rvs().shape == distribution.support()[0].shape == (2, 3)


def test_an_empty_well_never_crosses():
    distribution, empty = theory.poisson_ct(1, 0.65, 2**35), np.exp(-1)
    assert distribution.sf(np.inf) == pytest.approx(empty)
    assert (
        distribution.mean()
        == distribution.var()
        == distribution.ppf(1.001 - empty)
        == distribution.isf(empty - 0.001)
        == np.inf
    )
    assert np.isfinite(distribution.ppf(0.999 - empty))
    never = np.isinf(distribution.rvs(5000, random_state=0)).sum()
    assert stats.binomtest(never, 5000, empty).pvalue > 1e-4


def test_the_posterior_of_lam_mixes_gammas_over_that_of_n():
    n, lam = np.c_[1:200], np.array([1e-4, 1, 8, 30, 150])
    weights = stats.binom.pmf(n - 1, 2**35 - 1, np.exp(-0.65 * 34))
    distribution = theory.posterior_lam(34, 0.65, 2**35)
    for name in ("pdf", "cdf", "sf"):
        expected = (weights * getattr(stats.gamma, name)(lam, n + 1)).sum(axis=0)
        np.testing.assert_allclose(getattr(distribution, name)(lam), expected, rtol=1e-9)


@pytest.mark.parametrize("start", [{"n": 3}, {"lam": 1.5}])
def test_the_generating_function_is_the_pmfs_power_series(start):
    distribution, counts = theory.molecules(**start, cycle=3, rate=0.65), np.arange(1500)
    s = np.array([-0.7, 0, 0.4, 1, 1.05, 0.6 + 0.5j])
    np.testing.assert_allclose(
        distribution.pgf(s), s[:, None] ** counts @ distribution.pmf(counts), rtol=1e-9
    )


def test_counts_at_the_first_cycle_and_beyond_the_range_of_integers():
    count = partial(theory.molecules, rate=0.69)
    assert count(n=3, cycle=0).pmf([2, 3, 4]) == pytest.approx([0, 1, 0], abs=1e-12)
    assert count(lam=3, cycle=0).pmf(np.r_[:9]) == pytest.approx(stats.poisson.pmf(np.r_[:9], 3))
    late, limit = count(n=5, cycle=70), stats.gamma(5, scale=np.exp(0.69 * 70))
    assert late.median() == pytest.approx(limit.median(), rel=1e-9)
    assert stats.kstest(late.rvs(2000, random_state=0), limit.cdf).pvalue > 1e-4
