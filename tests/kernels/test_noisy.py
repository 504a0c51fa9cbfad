import numpy as np
import pytest
from scipy import integrate, special, stats

from pcrbayes.kernels.arrays import evaluate
from pcrbayes.kernels.censoring import LEFT_CENSORED, NONEMPTY, OBSERVED, RIGHT_CENSORED
from pcrbayes.kernels.ct import noisy, real_wells
from pcrbayes.kernels.ct.late_tail import late_tail
from tests import noisy_oracle

KINDS = [OBSERVED, LEFT_CENSORED, RIGHT_CENSORED]


def cases(count, lams, seed):
    """Arguments from the bulk, and one time in four up to 20 cycles off."""
    rng = np.random.default_rng(seed)
    for i in range(count):
        lam, phi, s = np.exp(rng.uniform(*np.log([lams, (0.005, 6), (0.005, 1.2)]).T))
        sd = np.sqrt(s * s + (1 + phi) / max(lam, 1))
        offset = 2 * sd * rng.normal() if i % 4 else rng.uniform(-14, 14)
        yield np.log(max(lam, 1)) + offset, lam, phi, s


@pytest.mark.slow
def test_density_matches_brute_force():
    for y, lam, phi, s in cases(500, (1e-6, 1e3), seed=1):
        y = min(y, 8)
        expected = noisy_oracle.log_density(y, lam, phi, s)
        assert noisy.poisson(OBSERVED, y, lam, phi, s)[0] == pytest.approx(expected, 1e-9, 1e-5)
        expected = noisy_oracle.log_density_given(y, lam + 1, phi, s)
        assert noisy.fixed(OBSERVED, y, lam + 1, phi, s)[0] == pytest.approx(expected, 1e-9, 1e-6)


@pytest.mark.parametrize("y", np.linspace(-9, -3, 13))
def test_a_late_ct_with_two_explanations_counts_both(y):
    expected = noisy_oracle.log_density(y, 700.0, 1.0, 0.35)
    assert noisy.poisson(OBSERVED, y, 700.0, 1.0, 0.35)[0] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("lam", [1e-6, 0.3, 40.0, 1e4, 1e10])
@pytest.mark.parametrize("offset", [-14, -1, 0, 0.5, 14])
def test_without_noise_the_density_is_the_bessel_form(lam, offset):
    y = np.log(max(lam, 1)) + offset
    u, argument = np.exp(y), 2 * np.sqrt(lam * np.exp(y))
    log_bessel = (
        np.log(special.ive(1, argument))
        if argument < 1e8
        else -0.5 * np.log(2 * np.pi * argument) - 3 / (8 * argument)
    )
    expected = -((np.sqrt(lam) - np.sqrt(u)) ** 2) + 0.5 * np.log(lam * u) + log_bessel
    assert noisy.poisson(OBSERVED, y, lam, 1.0, 0.0)[0] == pytest.approx(expected, 1e-9, 1e-5)


@pytest.mark.parametrize("offset", [-14, -0.3, 0, 0.2, 14])
@pytest.mark.parametrize("lam", [1e10, 1e30, 1e90])
def test_with_many_molecules_only_the_noise_is_left(offset, lam):
    s = 0.15
    got = [noisy.poisson(kind, np.log(lam) + offset, lam, 0.3, s)[0] for kind in KINDS]
    normal = stats.norm(0, s)
    assert got == pytest.approx(
        [normal.logpdf(offset), normal.logsf(offset), normal.logcdf(offset)], 1e-6
    )


def test_tails_integrate_the_density():
    for y, lam, phi, s in cases(60, (1e-3, 1e6), seed=2):
        s += 0.05
        side = 1 if y > np.log(max(lam, 1)) else -1
        peak, slope = noisy.poisson(OBSERVED, y, lam, phi, s)[:2]
        steps = np.geomspace(1e-6, 300, 40_001) / max(-side * slope / 3, 1)
        density = evaluate(noisy.poisson, OBSERVED, y + side * np.r_[0, steps], lam, phi, s)
        area = peak + np.log(integrate.simpson(np.exp(density - peak), x=np.r_[0, steps]))
        kind = NONEMPTY + (LEFT_CENSORED if side > 0 else RIGHT_CENSORED)
        got = noisy.poisson(kind, y, lam, phi, s)[0] + np.log(-np.expm1(-lam))
        assert got == pytest.approx(area, 1e-9, 1e-5)


@pytest.mark.parametrize("kernel", [noisy.fixed, noisy.poisson])
def test_partials_match_finite_differences(kernel):
    lams = (1, 1e10) if kernel is noisy.fixed else (1e-6, 1e10)
    for i, case in enumerate([*cases(900, lams, seed=3), *cases(900, (1, 300), seed=4)]):
        kind = KINDS[i % 3] + NONEMPTY * (i % 5 == 0)
        _, lam, phi, s = case
        value, *partials = kernel(kind, *case)
        width = min(np.sqrt(s * s + phi / max(lam, 1)), 1)
        for step, partial in zip(np.diag([width, lam * width, phi, s]), partials, strict=True):
            above, below = (kernel(kind, *(case + h * step))[0] for h in (1e-4, -1e-4))
            assert partial * step.sum() == pytest.approx(
                (above - below) / 2e-4, rel=1e-4, abs=1e-4 + 1e-9 * abs(value)
            )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("phi", "s"), [(0.01, 0.02), (0.26, 0.13), (1.0, 0.3), (4.0, 0.6)])
def test_regimes_join_without_a_step(kind, phi, s):
    """Along a path through every regime, each change in value is the integral of the gradient."""
    log_lam = np.linspace(-2, 14, 16_001)
    rows = np.array([noisy.poisson(kind, y + 0.03, np.exp(y), phi, s) for y in log_lam])
    slope = rows[:, 1] + rows[:, 2] * np.exp(log_lam)
    simpson = (slope[:-2] + 4 * slope[1:-1] + slope[2:]) * 1e-3 / 3
    assert np.abs(rows[2:, 0] - rows[:-2, 0] - simpson).max() < 2e-6


@pytest.mark.parametrize("kernel", [noisy.fixed, noisy.poisson])
def test_wild_arguments_end_with_no_false_value(kernel):
    wild = [0.0, -1.0, np.inf, np.nan, 1e300]
    for bad in wild:
        assert np.isnan(kernel(OBSERVED + NONEMPTY * (bad == 0), 1.0, bad, 0.3, 0.1)[0])
        assert np.isnan(kernel(RIGHT_CENSORED, 1.0, 3.0, bad, 0.1)[0])
    assert kernel(OBSERVED, np.inf, 3.0, 0.3, 0.1)[0] == -np.inf
    assert kernel(RIGHT_CENSORED, -np.inf, 3.0, 0.3, 0.1)[0] == (
        -np.inf if kernel is noisy.fixed else -3
    )


@pytest.mark.parametrize("residual", [-9.0, -0.3, 0.0, 0.4, 9.0])
def test_the_standard_curve_is_a_normal_with_logistic_detection(residual):
    normal, detected = stats.norm(0, 0.2), special.expit(1.5)
    expected = [
        np.log(detected) + normal.logpdf(residual),
        np.log(detected) + normal.logsf(residual),
        np.log(detected * normal.cdf(residual) + 1 - detected),
    ]
    point = np.array([residual, 0.2, 1.5])
    for kind in KINDS:
        value, *partials = real_wells.normal(kind, *point)
        assert value == pytest.approx(expected[kind])
        differences = [
            (real_wells.normal(kind, *(point + h))[0] - real_wells.normal(kind, *(point - h))[0])
            / 2e-6
            for h in 1e-6 * np.eye(3)
        ]
        assert partials == pytest.approx(differences, rel=1e-5, abs=1e-6)


def test_the_late_tail_matches_scipys_gamma_distribution():
    rng, n = np.random.default_rng(5), np.arange(1, 80)[:, None]
    errors, weights = np.polynomial.hermite_e.hermegauss(60)
    for _ in range(200):
        y, lam, phi, s = rng.uniform([-8, 0.001, 0.2, 0.01], [-2, 20, 3, 0.3])
        tails = special.gammainc(n / phi, np.exp(y - s * errors) / phi) @ weights / weights.sum()
        exponent, factor, *_ = late_tail(y, lam, 1 / phi, s, -np.inf)
        expected = stats.poisson.pmf(n[:, 0], lam) @ tails
        assert factor * np.exp(exponent) == pytest.approx(expected, rel=1e-7, abs=0)


def test_the_late_tail_fails_where_its_series_is_inaccurate():
    assert np.isnan(late_tail(-0.5, 1.0, 4.0, 1.0, -np.inf)[0])
