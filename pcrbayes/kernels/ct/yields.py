"""The noisy density for a known number of molecules n: a log-gamma variable plus a normal one.

With k = n/φ, t = y − ln n, and d the log of the yield over its mean,

    p(t) = ∫ kᵏ / Γ(k) · exp(k (d − eᵈ)) · Normal(t − d; 0, s) dd.

The integrand's mode solves d + k s² (eᵈ − 1) = t. The integral is Laplace's approximation there,
times a correction that depends only on two numbers. These are the variance σ² = s² / (1 + k s² eᵈ)
of the approximating normal, and the gamma factor's share p = 1 − σ²/s² of the curvature. The
correction comes from the higher-order terms of Laplace's expansion, with an error of at most 5e-7,
or for large s from the trapezoid rule.
"""

from math import exp, factorial, prod, sqrt

import numpy as np
from numpy.polynomial.polynomial import polypow

from pcrbayes.kernels.ct.weighted import Term
from pcrbayes.kernels.jit import inline, jit
from pcrbayes.kernels.special import HALF_LOG_2PI, expm1mx, plain_log


def _laplace_coefficients(orders: int) -> np.ndarray:
    """Return the coefficients of the correction, as a power series in σ² and p.

    Entry [n, i] multiplies σ²ⁿ pⁱ in the mean of exp(−p/σ² · Σ (σξ)ʲ/j!), where the sum is over
    j ≥ 3 and ξ is standard normal.
    """
    exponent = [0.0, 0.0, 0.0] + [1 / factorial(j) for j in range(3, 2 * orders + 3)]
    table = np.zeros((orders + 1, 2 * orders + 1))
    for n in range(1, orders + 1):
        for i in range(1, 2 * n + 1):
            degree = 2 * (n + i)
            moment = prod(range(1, degree, 2))
            table[n, i] = (-1) ** i / factorial(i) * polypow(exponent, i)[degree] * moment
    return table


_COEFFICIENTS = _laplace_coefficients(8)
# Below these values of the noise, 4 and 8 orders of the series have errors of 2e-8 and 5e-7.
_FOUR_ORDERS, _EIGHT_ORDERS = 0.48, 0.88


@inline
def _series(p: float, variance: float, orders: int) -> tuple[float, float, float]:
    """Return the correction and its partials in ln p and ln σ², from the truncated series."""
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
    """Return the same as `_series`, by the trapezoid rule in ξ."""
    sd = sqrt(variance)
    step = min(0.75, 0.4 / sd)  # gives an error of 1e-9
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
    """Return how many orders of the series the noise s needs, or 0 if it needs quadrature."""
    return 4 if s < _FOUR_ORDERS else 8 if s < _EIGHT_ORDERS else 0


@inline
def _correction(p: float, variance: float, orders: int) -> tuple[float, float, float]:
    """Return the integral's ratio to Laplace's approximation, and partials in ln p and ln σ²."""
    return _series(p, variance, orders) if orders else _trapezoid(p, variance)


@inline
def first_mode(t: float, c: float) -> float:
    """Return an upper bound on the mode, from which Halley's method cannot overshoot far."""
    d = t / (1.0 + c)
    return min(d, plain_log(1.0 + t / c) if t > 0.0 else t + c) if abs(d) > 0.5 else d


@inline
def halley_step(d: float, excess: float, t: float, c: float) -> float:
    """Return one step of Halley's method for d + c (eᵈ − 1) = t. `excess` is eᵈ − 1 − d."""
    second_derivative = c * (1.0 + d + excess)
    residual, slope = d + c * (d + excess) - t, 1.0 + second_derivative
    return -residual * slope / (slope * slope - 0.5 * min(residual, slope) * second_derivative)


@jit
def mode(t: float, c: float) -> tuple[float, float]:
    """Solve ``d + c (eᵈ − 1) = t`` by Halley's method, and return d and eᵈ − 1 − d."""
    d = first_mode(t, c)
    for _ in range(60):
        step = halley_step(d, expm1mx(d), t, c)
        d += step
        if not abs(step) > 1e-3:  # convergence is cubic, so the error left is 1e-10
            break
    return d, expm1mx(d)


@inline
def density(
    d: float, excess: float, k: float, remainder: tuple[float, float], s: float, orders: int
) -> Term:
    """Return the density at the y whose `mode` is d.

    `excess` is eᵈ − 1 − d, `remainder` is ``stirling(k)``, and `orders` is from `orders_for`.
    Passing `orders` as a literal lets the compiler remove every branch.
    """
    c, growth = k * s * s, d + excess
    curvature_ratio = c * max(1.0 + growth, 0.0)
    q = 1.0 / (1.0 + curvature_ratio)
    p = curvature_ratio * q
    correction, d_p, d_variance = _correction(p, s * s * q, orders)
    inverse = 1.0 / correction
    d_variance *= inverse
    d_ratio = (q * d_p * inverse - p * (0.5 + d_variance)) * q
    squared_noise = c * k * growth * growth
    d_y = d_ratio - k * growth
    d_k = 0.5 - k * (excess + remainder[1]) + d_ratio * (1.0 + c)
    return (
        -k * excess - 0.5 * squared_noise - remainder[0] - HALF_LOG_2PI,
        sqrt(k * q) * correction,
        d_y,
        d_k - d_y,
        -d_k,
        squared_noise + 2.0 * (d_ratio * (1.0 + c) + d_variance),
    )
