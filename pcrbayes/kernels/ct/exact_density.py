"""The paper's Ct densities, as densities of y = logit(w), where w = exp(−z).

From n molecules, w at Ct is Beta(n, x − n + 1), so that

    p(y | n) = wⁿ (1 − w)^(x − n + 1) / B(n, x − n + 1).

In y the density is log-concave and its support has no boundary, which the quadrature of its tails
needs. A Poisson start has p(y | λ) = Σₙ Poisson(n; λ) p(y | n), over 1 ≤ n < x + 1.
"""

from math import exp, log, log1p, sqrt
from typing import NamedTuple

import numpy as np

from pcrbayes.kernels.jit import jit
from pcrbayes.kernels.special import HALF_LOG_2PI, expm1mx, stirling

# A sum ends at the first term that is below this fraction of the largest.
_NEGLIGIBLE = 1e-17
# If the terms have an SD in n above this, the sum is treated as an integral. The trapezoid rule's
# error is 4e-13 at a step of 0.8 SD, and ten steps each way leave out 5e-14.
_STRIDED_FROM_SD = 10.0
_STRIDE = 0.8
_STRIDES = 10
# With a smaller SD, the terms become negligible well within this distance of the largest.
_MAX_OFFSET = 150


class Point(NamedTuple):
    """The log density of y, and its derivatives."""

    value: float
    slope: float  # in y
    d_amount: float
    d_x: float
    curvature: float  # minus the second derivative in y
    d_clock: float  # d ln p(z) / dz, which would cancel near z = 0 if it were found from `slope`


@jit
def _log_sigmoids(y: float) -> tuple[float, float]:
    """Return ln w and ln(1 − w)."""
    correction = log1p(exp(-abs(y)))
    return min(y, 0.0) - correction, min(-y, 0.0) - correction


@jit
def beta(y: float, n: float, x: float) -> Point:
    """Evaluate the density for n molecules, where 0 < n < x + 1.

    It is written with Stirling remainders and deviances from the mean, as Loader (2000, "Fast and
    accurate computation of binomial probabilities") writes the binomial. A difference of log-gamma
    functions would lose most of its digits at thresholds of 1e9 to 1e13.
    """
    b, total = x - n + 1.0, x + 1.0
    log_w, log_rest = _log_sigmoids(y)
    log_mean, log_mean_rest = _log_sigmoids(log(n / b))
    # Relative to the mean, the terms of size x ln x in the beta function cancel analytically.
    log_ratio, log_ratio_rest = log_w - log_mean, log_rest - log_mean_rest
    s_n, ds_n = stirling(n)
    s_b, ds_b = stirling(b)
    s_total, ds_total = stirling(total)
    log_at_mode = 0.5 * (log(n) + log_mean_rest) - HALF_LOG_2PI - s_n - s_b + s_total
    d_b = log_ratio_rest + 0.5 / b - ds_b
    w, rest = exp(log_w), exp(log_rest)
    return Point(
        log_at_mode - n * expm1mx(log_ratio) - b * expm1mx(log_ratio_rest),
        n * rest - b * w,
        log_ratio + 0.5 / n - ds_n - d_b,
        d_b - 0.5 / total + ds_total,
        total * w * rest,
        (x - n) * w / rest - n,
    )


@jit
def _sum_by_recurrence(odds: float, mode: float, x: float) -> tuple[float, float, float, float]:
    """Sum the mixture's terms, relative to the one at `mode`, by their recurrence.

    Returns the sum, and the sums weighted by n − mode, by its square, and by
    ψ(x − mode + 1) − ψ(x − n + 1).
    """
    total, first, second, digamma = 1.0, 0.0, 0.0, 0.0
    for side in (1.0, -1.0):
        term, shift = 1.0, 0.0
        for step in range(1, _MAX_OFFSET):
            offset = side * step
            lower = mode + min(offset, offset - side)
            if term < _NEGLIGIBLE or not 1.0 <= lower < x:
                break
            above, below = odds * (x - lower), lower * (lower + 1.0)
            term *= above / below if side > 0.0 else below / above
            shift += side / (x - lower)
            total += term
            first += term * offset
            second += term * offset * offset
            digamma += term * shift
    return total, first, second, digamma


@jit
def _sum_by_trapezoid(
    odds: float, mode: float, x: float, sd: float
) -> tuple[float, float, float, float]:
    """Return the same sums as `_sum_by_recurrence`, from 21 terms, whatever their SD."""
    b, stride = x - mode + 1.0, _STRIDE * sd
    tilt = log(odds * (b / mode) / mode)
    s_mode = stirling(mode)[0]
    s_b, ds_b = stirling(b)
    total, first, second, digamma = 0.0, 0.0, 0.0, 0.0
    for step in range(-_STRIDES, _STRIDES + 1):
        offset = stride * step
        n, left = mode + offset, b - offset
        growth, shrinkage = log1p(offset / mode), log1p(-offset / b)
        s_left, ds_left = stirling(left)
        term = stride * exp(
            offset * tilt
            - 2.0 * (n * growth - offset + stirling(n)[0] - s_mode)
            - ((left - 0.5) * shrinkage + offset + s_left - s_b)
        )
        total += term
        first += term * offset
        second += term * offset * offset
        digamma += term * (0.5 * offset / (b * left) - shrinkage + ds_b - ds_left)
    return total, first, second, digamma


@jit
def mixture(y: float, lam: float, x: float) -> Point:
    """Evaluate the density for a Poisson start, without the point masses N = 0 and N ≥ x + 1.

    The sum over n is taken relative to its largest term, so that nothing overflows.
    """
    # Term n + 1 is term n times odds · (x − n) / (n (n + 1)), which is 1 at `root`.
    growth = exp(y)
    odds = lam * growth
    linear = 1.0 + 1.0 / odds
    root = 2.0 * x / (linear + sqrt(linear * linear + 4.0 * x / odds))
    mode = min(np.floor(root) + 1.0, np.ceil(x))
    sd = 1.0 / sqrt(2.0 / mode + 1.0 / (x - mode + 1.0))
    total, first, second, digamma = (
        _sum_by_trapezoid(odds, mode, x, sd)
        if sd > _STRIDED_FROM_SD
        else _sum_by_recurrence(odds, mode, x)
    )
    offset = first / total
    largest = beta(y, mode, x)
    log_poisson = -mode * expm1mx(log(lam / mode)) - HALF_LOG_2PI - stirling(mode)[0]
    return Point(
        largest.value + log_poisson + log(total / sqrt(mode)),
        largest.slope + offset,
        (mode - lam + offset) / lam,
        largest.d_x + digamma / total,
        largest.curvature - (second / total - offset * offset),
        largest.d_clock - offset * (1.0 + growth),
    )
