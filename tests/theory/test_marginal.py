import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad

from pcrbayes import theory


@pytest.mark.parametrize("last_phase", [False, True])
@pytest.mark.parametrize("t", [5.0, 9.0])
def test_one_length_against_quadrature(t, last_phase):
    prior, options = stats.gamma(4), {"nonempty": True, "last_phase": last_phase}

    def integrand(length):
        distribution = theory.poisson_ct(2, [0.3, 0.7], 200, phase_lengths=[length], **options)
        return distribution.pdf(t) * prior.pdf(length)

    expected = quad(integrand, 0, t)[0] + quad(integrand, t, 60)[0]
    value = theory.marginal_ct_pdf(
        t, lam=2, rate=[0.3, 0.7], threshold=200, priors=[prior], **options
    )
    assert value == pytest.approx(expected, rel=1e-7)


def test_a_mode_far_narrower_than_the_prior_is_found():
    n, x, t = 1e6, 1e12, 22.0
    # With so many molecules Ct fixes the length, and the density is the prior's, stretched.
    length = (0.7 * t - np.log(x / n)) / 0.4
    prior = stats.lognorm(0.5, scale=5)
    value = theory.marginal_ct_pdf(t, n=n, rate=[0.3, 0.7], threshold=x, priors=[prior])
    assert value == pytest.approx(prior.pdf(length) * 0.7 / 0.4, rel=1e-5)


def test_two_lengths_against_draws():
    priors, rng = [stats.uniform(1, 4), stats.gamma(5)], np.random.default_rng(0)
    process, t = {"n": 3, "rate": [0.3, 0.8, 0.5], "threshold": 100}, np.array([4.0, 7.0, 10.0])
    lengths = np.column_stack([prior.rvs(100_000, random_state=rng) for prior in priors])
    densities = theory.ct(phase_lengths=lengths, **process).pdf(t[:, None])
    error = theory.marginal_ct_pdf(t, priors=priors, **process) - densities.mean(axis=1)
    assert (abs(error) < 4 * stats.sem(densities, axis=1)).all()


def test_an_average_that_cannot_be_resolved_is_refused():
    with pytest.raises(ValueError, match="did not settle"):
        theory.marginal_ct_pdf(30, n=1, rate=[0.6] * 6, threshold=1e9, priors=[stats.gamma(3)] * 5)
