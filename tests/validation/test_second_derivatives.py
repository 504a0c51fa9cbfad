"""The accuracy of second derivatives, over the laws' stated ranges.

Errors are in the Hessian in the position and the logarithms of the parameters, as a share of its
largest entry, or of 1 if that is larger.
"""

import mpmath as mp
import numpy as np
import pytest

from pcrbayes.distributions import derived
from pcrbayes.kernels import fluorescence
from pcrbayes.kernels.censoring import OBSERVED
from pcrbayes.kernels.ct import exact, noisy
from tests import noisy_oracle
from tests.distributions.table import expected_derivatives

pytestmark = pytest.mark.validate


def between(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def error(kernel, kind, point, expected, units):
    row = derived.differences(derived.packed(kernel))
    got = np.array([row(kind * derived.ROWS + i, tuple(point))[1:] for i in range(len(point))])
    areas = np.outer(units, units)
    return np.abs((got - expected) * areas).max() / max(np.abs(expected * areas).max(), 1)


def report(name, errors):
    typical, most, worst = np.quantile(errors, [0.5, 0.99, 1])
    print(f"\n{name}: median {typical:.0e}, 99% {most:.0e}, worst {worst:.0e} of {len(errors)}")
    return most, worst


def by_mpmath(function, point):
    units = np.eye(len(point), dtype=int)
    with mp.workdps(50):
        return np.array([[float(mp.diff(function, point, a + b)) for a in units] for b in units])


def test_the_papers_density_against_mpmath():
    def log_density(z, n, x):
        return -n * z + (x - n) * mp.log(-mp.expm1(-z)) - mp.log(mp.beta(n, x - n + 1))

    rng, errors = np.random.default_rng(0), []
    for _ in range(200):
        x = between(rng, 50, 1e14)
        n = between(rng, 1, min(x / 2, 1e10))
        point = [-np.log(rng.beta(n, x - n + 1)), n, x]
        errors.append(error(exact.fixed, OBSERVED, point, by_mpmath(log_density, point), [1, n, x]))
    assert report("exact, mpmath", errors)[1] < 1e-4


def test_late_fluorescence_against_mpmath():
    def log_density(y, z, n, gain, background):
        u = (y - background) / (gain * mp.exp(z))
        return n * mp.log(u) - u - mp.loggamma(n) - mp.log(y - background)

    rng, errors = np.random.default_rng(1), []
    for _ in range(100):
        z, n = rng.uniform(18, 26), between(rng, 2, 1e4)
        gain = between(rng, 0.1, 10) / (n * np.exp(z))
        point = [0.2 + gain * np.exp(z) * rng.gamma(n), z, n, gain, 0.2]
        signal = point[0] - 0.2
        expected, units = by_mpmath(log_density, point), [signal, 1, n, gain, signal]
        errors.append(error(fluorescence.fixed, OBSERVED, point, expected, units))
    assert report("fluorescence, mpmath", errors)[1] < 1e-4


def noisy_case(rng, most):
    lam, phi, s = between(rng, 1e-6, most), between(rng, 0.005, 6), between(rng, 0.005, 1.2)
    n = max(lam, 1)
    y = np.log(n) + rng.normal() * np.sqrt(s * s + (phi + (lam > 1)) / n)
    width = min(np.sqrt(s * s + phi / n), 1)
    return np.array([y, lam, phi, s]), np.array([width, lam * width, phi, s])


def test_the_noisy_density_against_brute_force():
    rng, errors = np.random.default_rng(2), []
    for _ in range(150):
        point, scales = noisy_case(rng, 100)
        _, bends = expected_derivatives(
            lambda p, point=point, scales=scales: noisy_oracle.log_density(*point + p * scales),
            np.zeros(4),
            h=5e-3,
        )
        expected = bends / np.outer(scales, scales)
        errors.append(error(noisy.poisson, OBSERVED, point, expected, [1, *point[1:]]))
    assert report("noisy, brute force", errors)[1] < 1e-3


@pytest.mark.parametrize("kernel", [noisy.poisson, exact.poisson], ids=["noisy", "exact"])
def test_every_kind_against_wide_differences_of_the_gradient(kernel):
    """Steps of a known scale, extrapolated, pass over the seams between a kernel's regimes."""
    rng, errors = np.random.default_rng(3), []
    for case in range(3000):
        kind, (point, scales) = case % 3, noisy_case(rng, 1e10)
        if kernel is exact.poisson:
            lam, x = point[1], 1e14
            width = 1 / np.sqrt(max(lam, 1))
            point = np.array([np.log(x * width**2) + width * rng.normal(), lam, x])
            scales = width * np.array([1, lam, x])
        fine, coarse = (
            np.array(
                [
                    np.subtract(kernel(kind, *point + step), kernel(kind, *point - step))[1:]
                    / (2 * step.sum())
                    for step in np.diag(h * scales)
                ]
            )
            for h in (0.01, 0.02)
        )
        errors.append(error(kernel, kind, point, (4 * fine - coarse) / 3, [1, *point[1:]]))
    most, worst = report(f"{kernel.__module__}, wide differences", errors)
    assert most < 1e-4
    assert worst < 1e-2
