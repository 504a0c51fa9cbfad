"""The paper's Ct densities, as functions of y = logit(w), where w = exp(−z).

From n molecules, w at Ct is Beta(n, x − n + 1). In y that law is log-concave and has no edge,
which is what the quadrature of its tails needs. A Poisson start mixes it over n.
"""

from math import exp, log, log1p, sqrt
from typing import NamedTuple

import numpy as np

from pcrbayes.kernels.jit import jit
from pcrbayes.kernels.special import HALF_LOG_2PI, expm1mx, stirling

# A term below this share of the largest ends a sum.
_NEGLIGIBLE = 1e-17
# Terms whose SD in n exceeds this are summed with a stride. The trapezoid rule's error is then
# 4e-13 for a stride of 0.8 SD, and ten strides each way leave out 5e-14.
_WIDE = 10.0
_STRIDE = 0.8
_STRIDES = 10
# Terms that are not wide are negligible well within this distance of the largest.
_REACH = 150


class Point(NamedTuple):
    """The log density of y, and its derivatives."""

    value: float
    slope: float  # in y
    d_amount: float
    d_x: float
    curvature: float  # minus the second derivative in y
    d_clock: float  # of the log density of z, in z: from `slope` it would cancel near z = 0


@jit
def _log_shares(y: float) -> tuple[float, float]:
    """Return ln w and ln(1 − w)."""
    correction = log1p(exp(-abs(y)))
    return min(y, 0.0) - correction, min(-y, 0.0) - correction


@jit
def beta(y: float, n: float, x: float) -> Point:
    """Evaluate the density for n molecules, where 0 < n < x + 1."""
    b, total = x - n + 1.0, x + 1.0
    log_w, log_rest = _log_shares(y)
    log_mean, log_mean_rest = _log_shares(log(n / b))
    # Measured from the mean, the terms of size x ln x in the Beta function cancel on paper.
    up, down = log_w - log_mean, log_rest - log_mean_rest
    s_n, ds_n = stirling(n)
    s_b, ds_b = stirling(b)
    s_total, ds_total = stirling(total)
    peak = 0.5 * (log(n) + log_mean_rest) - HALF_LOG_2PI - s_n - s_b + s_total
    d_b = down + 0.5 / b - ds_b
    w, rest = exp(log_w), exp(log_rest)
    return Point(
        peak - n * expm1mx(up) - b * expm1mx(down),
        n * rest - b * w,
        up + 0.5 / n - ds_n - d_b,
        d_b - 0.5 / total + ds_total,
        total * w * rest,
        (x - n) * w / rest - n,
    )


@jit
def _every_term(odds: float, mode: float, x: float) -> tuple[float, float, float, float]:
    """Sum the mixture's terms, relative to the one at `mode`, by their recurrence.

    Returns the sum, and the sums weighted by n − mode, by its square, and by
    ψ(x − mode + 1) − ψ(x − n + 1).
    """
    total, first, second, digamma = 1.0, 0.0, 0.0, 0.0
    for side in (1.0, -1.0):
        term, shift = 1.0, 0.0
        for step in range(1, _REACH):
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
def _strided(odds: float, mode: float, x: float, sd: float) -> tuple[float, float, float, float]:
    """Do as `_every_term` does, at a cost that does not grow with the terms' spread."""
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
    """Evaluate the density for a Poisson start. It leaves out the atoms, N = 0 and N ≥ x + 1."""
    # Term n + 1 is term n times odds · (x − n) / (n (n + 1)), which is 1 at `root`.
    growth = exp(y)
    odds = lam * growth
    linear = 1.0 + 1.0 / odds
    root = 2.0 * x / (linear + sqrt(linear * linear + 4.0 * x / odds))
    mode = min(np.floor(root) + 1.0, np.ceil(x))
    sd = 1.0 / sqrt(2.0 / mode + 1.0 / (x - mode + 1.0))
    total, first, second, digamma = (
        _strided(odds, mode, x, sd) if sd > _WIDE else _every_term(odds, mode, x)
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
