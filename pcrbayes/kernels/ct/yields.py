"""The noisy law for a known number of molecules: a log-gamma variable plus a normal one.

With shape k = n/φ and t = y − ln n, the density is an integral over the true log yield. Its
integrand peaks at the `mode` d that solves ``d + k s² (eᵈ − 1) = t``, and it equals Laplace's
approximation times a correction that depends on the curvature there alone.
"""

from math import exp, factorial, prod, sqrt

import numpy as np
from numpy.polynomial.polynomial import polypow

from pcrbayes.kernels.ct.weighted import Term
from pcrbayes.kernels.jit import inline, jit
from pcrbayes.kernels.special import HALF_LOG_2PI, expm1mx, plain_log


def _laplace_coefficients(orders: int) -> np.ndarray:
    """Entry [n, i] multiplies σ²ⁿ pⁱ in the mean of exp(−p/σ² · Σⱼ₌₃ (σξ)ʲ/j!), ξ being normal."""
    exponent = [0.0, 0.0, 0.0] + [1 / factorial(j) for j in range(3, 2 * orders + 3)]
    table = np.zeros((orders + 1, 2 * orders + 1))
    for n in range(1, orders + 1):
        for i in range(1, 2 * n + 1):
            degree = 2 * (n + i)
            moment = prod(range(1, degree, 2))
            table[n, i] = (-1) ** i / factorial(i) * polypow(exponent, i)[degree] * moment
    return table


_COEFFICIENTS = _laplace_coefficients(8)
# The largest noise at which 4 and 8 orders of the series are good to 2e-8 and 5e-7.
_FOUR_ORDERS, _EIGHT_ORDERS = 0.48, 0.88


@inline
def _series(p: float, variance: float, orders: int) -> tuple[float, float, float]:
    total, d_p, d_variance, power = 1.0, 0.0, 0.0, p
    for n in range(1, orders + 1):
        value = slope = 0.0
        for i in range(2 * n, 0, -1):
            value = value * p + _COEFFICIENTS[n, i]
            slope = slope * p + i * _COEFFICIENTS[n, i]
        power *= variance
        total += power * value
        d_p += power * slope
        d_variance += n * power * value
    return total, d_p, d_variance


@jit
def _trapezoid(p: float, variance: float) -> tuple[float, float, float]:
    sd = sqrt(variance)
    step = min(0.75, 0.4 / sd)  # good to 1e-9
    total, d_p, d_variance = 1.0, 0.0, 0.0
    for direction in (-step, step):
        for i in range(1, 2000):
            xi = i * direction
            excess = expm1mx(sd * xi)
            skew = p * (0.5 * xi * xi - excess / variance)
            weight = exp(skew - 0.5 * xi * xi)
            if not weight > 1e-10:
                break
            total += weight
            d_p += weight * skew
            d_variance -= weight * p * (0.5 * sd * xi * (excess + sd * xi) - excess) / variance
    unit = step * exp(-HALF_LOG_2PI)
    return total * unit, d_p * unit, d_variance * unit


@inline
def orders_for(s: float) -> int:
    """Return the orders of the series that a noise needs, or 0 where it needs quadrature."""
    return 4 if s < _FOUR_ORDERS else 8 if s < _EIGHT_ORDERS else 0


@inline
def _correction(p: float, variance: float, orders: int) -> tuple[float, float, float]:
    """Return the integral over Laplace's approximation, and its partials in ln p and ln σ²."""
    return _series(p, variance, orders) if orders else _trapezoid(p, variance)


@inline
def first_mode(t: float, c: float) -> float:
    """Return an upper bound on the mode, from which Halley's steps cannot overshoot far."""
    d = t / (1.0 + c)
    return min(d, plain_log(1.0 + t / c) if t > 0.0 else t + c) if abs(d) > 0.5 else d


@inline
def halley_step(d: float, excess: float, t: float, c: float) -> float:
    bend = c * (1.0 + d + excess)
    miss, slope = d + c * (d + excess) - t, 1.0 + bend
    return -miss * slope / (slope * slope - 0.5 * min(miss, slope) * bend)


@jit
def mode(t: float, c: float) -> tuple[float, float]:
    """Solve ``d + c (eᵈ − 1) = t``, and return d and eᵈ − 1 − d."""
    d = first_mode(t, c)
    for _ in range(60):
        step = halley_step(d, expm1mx(d), t, c)
        d += step
        if not abs(step) > 1e-3:  # leaves 1e-10
            break
    return d, expm1mx(d)


@inline
def density(
    d: float, excess: float, k: float, remainder: tuple[float, float], s: float, orders: int
) -> Term:
    """Return the density at the y whose `mode` is d. `remainder` is ``stirling(k)``.

    `orders` is from `orders_for`. As a constant, it leaves the code free of branches.
    """
    c, growth = k * s * s, d + excess
    bend = c * max(1.0 + growth, 0.0)
    q = 1.0 / (1.0 + bend)
    p = bend * q
    correction, d_p, d_variance = _correction(p, s * s * q, orders)
    inverse = 1.0 / correction
    d_variance *= inverse
    d_bend = (q * d_p * inverse - p * (0.5 + d_variance)) * q
    blur = c * k * growth * growth
    d_y = d_bend - k * growth
    d_k = 0.5 - k * (excess + remainder[1]) + d_bend * (1.0 + c)
    return (
        -k * excess - 0.5 * blur - remainder[0] - HALF_LOG_2PI,
        sqrt(k * q) * correction,
        d_y,
        d_k - d_y,
        -d_k,
        blur + 2.0 * (d_bend * (1.0 + c) + d_variance),
    )
