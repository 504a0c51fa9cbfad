"""The noisy density for a Poisson start with many molecules, by a saddlepoint approximation.

Write a = 1/φ, b = 1/(1 + φ), t = y − ln λ and E(x) = eˣ − 1 − x. The yield U is a Poisson sum of
gamma variables, which is a Tweedie distribution. Given d = ln(U/λ), the most probable count is
m = λ exp(bd), and Laplace's method on the sum over counts gives

    ln p(d) = λ ((1 + a) E(bd) − a E(d)) + ½ ln(bm / 2π) + a series in 1/((1 + a) m).

The leading terms are the saddlepoint approximation (Daniels 1954, Ann. Math. Statist. 25, 631), and
four terms of the series bring the error to 1e-6. The noise is added by

    p(t) = ∫ p(d) Normal(t − d; 0, s) dd,

using adaptive Gauss–Hermite quadrature (Liu and Pierce 1994, Biometrika 81, 624).
"""

from math import exp, log, log1p, nan, sqrt

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from pcrbayes.kernels.ct.weighted import Term
from pcrbayes.kernels.jit import inline, jit, vectorised
from pcrbayes.kernels.special import HALF_LOG_2PI, expm1mx, plain_exp

# 8 and 16 nodes give an error of 1e-7 up to these departures from normality, as `density` measures
# it. Beyond them, 24 nodes are used.
_DEPARTURES = (1e-2, 5e-2)
_LANES = 8
_NODES, _WEIGHTS = np.concatenate([hermegauss(_LANES * size) for size in (1, 2, 3)], axis=1).copy()
_LOG_WEIGHTS = np.log(_WEIGHTS) + _NODES**2 / 2 - 2 * HALF_LOG_2PI

# The expansion's error is under 1e-6 above this count, and this variance of the count given y.
_MIN_COUNT, _MIN_VARIANCE = 9.0, 0.85
# Between those limits and this multiple of them, it is blended with the direct sum.
_BLEND_RATIO = 1.1


@jit
def _newton(d: float, t: float, size: float, b: float, s: float, bounds: tuple) -> float:
    """Find a mode of the integrand by Newton's method from d. Return NaN if it leaves `bounds`.

    A mode solves d + s² · size · (exp(d) − exp(bd)) = t, where `size` is λa.
    """
    stiffness = s * s * size
    for _ in range(100):
        growth, count_growth = d + expm1mx(d), b * d + expm1mx(b * d)
        slope = 1.0 + stiffness * (1.0 - b + growth - b * count_growth)
        step = (t - d - stiffness * (growth - count_growth)) / slope
        d += step
        if not (slope > 0.0 and bounds[0] <= d <= bounds[1]):
            return nan
        # The remaining error is under step², and must be small beside the integrand's width.
        if abs(step) < 1e-3 and step**4 * size * (1.0 + growth) < 1e-8:
            break
    return d


@jit
def modes(t: float, lam: float, a: float, s: float) -> tuple[float, float]:
    """Return the lowest and the highest mode of the integrand over d.

    They differ only for a Ct so late that either few molecules or a large noise term can explain
    it.
    """
    b = a / (1.0 + a)
    c = s * s * lam * b
    start = t / (1.0 + c)
    if start > 1.0:
        start = min(start, log1p(t / c))
    if t > -2.0:
        d = _newton(start, t, lam * a, b, s, (-np.inf, np.inf))
        return d, d
    # Newton's method converges monotonically on each side of the equation's one inflection point.
    inflection = 2.0 * log(b) / (1.0 - b)
    low = _newton(t, t, lam * a, b, s, (-np.inf, inflection))
    high = _newton(start, t, lam * a, b, s, (inflection, np.inf)) if start > inflection else nan
    if np.isnan(low):
        low = inflection if np.isnan(high) else high
    return low, low if np.isnan(high) else high


@jit
def count_precision(d: float, lam: float, a: float, s: float) -> tuple[float, float]:
    """Return the most probable count at the mode d, and a bound on its precision given y."""
    count = lam * exp(d * a / (1.0 + a))
    c = a * s * s
    return count, (1.0 + a * max(1.0 - c * count / (1.0 + c * lam * exp(d)), 0.0)) / count


@jit
def blend_weight(d: float, count: float, precision: float, a: float, s: float) -> float:
    """Return the approximation's weight: 0 where it is inaccurate, and 1 where it is accurate.

    The weight rises between the two as the smoothstep 3x² − 2x³, so that the gradient is
    continuous.
    """
    # With much noise, counts well below the most probable one contribute too.
    min_count = _MIN_COUNT * max(1.0, 3.0 * s * s)
    margin = min(count * min(a, 1.0) / min_count, 1.0 / (precision * _MIN_VARIANCE))
    # Below d = −0.4, the integrand is too flat for Gauss–Hermite quadrature.
    margin = min(margin, 1.0 + (d + 0.4))
    x = min(max((margin - 1.0) / (_BLEND_RATIO - 1.0), 0.0), 1.0)
    return x * x * (3.0 - 2.0 * x)


@inline
def _coefficients(a: float) -> tuple[float, ...]:
    """Return the coefficients of the series in 1/((1 + a) m), and their derivatives in a."""
    total, e = 1.0 + a, 1.0 + 1.0 / a
    # They follow from the first two terms of Stirling's series, summed over N! and Γ(aN).
    first, d_first = (total + e) / 12, (1.0 - (e - 1.0) ** 2) / 12
    third, d_third = (total**3 + e**3) / 360, (total**2 - (e * (e - 1.0)) ** 2) / 120
    return (
        -first - 1 / 24,
        first * (first / 2 - 17 / 24) + third - 161 / 5760,
        first * (2 * first - 41 / 24) + 4.5 * third - 367 / 5760,
        -d_first,
        d_first * (first - 17 / 24) + d_third,
        d_first * (4 * first - 41 / 24) + 4.5 * d_third,
    )


@inline
def _log_yield_density(d: float, lam: float, a: float, c: tuple) -> tuple[float, ...]:
    """Return the log density of d, less a constant, and its partials in d, ln λ and a."""
    total, inverse = 1.0 + a, 1.0 / (1.0 + a)
    b = a * inverse
    excess, count_excess = expm1mx(d), expm1mx(b * d)
    count_growth = b * d + count_excess
    leading_term = lam * (total * count_excess - a * excess)
    # The lower bound matters only at nodes of negligible weight, where the series would diverge.
    x = inverse / max(lam * (1.0 + count_growth), max(1.0, 1.0 / a))
    series = x * (c[0] + x * (c[0] / 2 + x * (c[1] + x * c[2])))
    d_count = 0.5 - x * (c[0] + x * (c[0] + x * (3 * c[1] + x * 4 * c[2])))
    return (
        leading_term + series + 0.5 * b * d,
        lam * a * (count_growth - d - excess) + b * d_count,
        leading_term + d_count,
        lam * (count_excess - excess + count_growth * d * inverse)
        + (d_count * d + 0.5 / b) * inverse**2
        + (d_count - 0.5) * inverse
        + x * (c[3] + x * (c[3] / 2 + x * (c[4] + x * c[5]))),
    )


@inline
def _node(i: np.uint64, mode: float, noise: float, width: float, s: float) -> tuple[float, float]:
    """Return d and the standardised noise (t − d) / s at the ith Gauss–Hermite node."""
    return mode + s * width * _NODES[i], noise - width * _NODES[i]


@vectorised
def _integrate(
    mode: float,
    noise_at_mode: float,
    width: float,
    log_scale: float,
    lam: float,
    a: float,
    s: float,
    blocks: int,
) -> tuple[float, ...]:
    """Return Gauss–Hermite sums of the integrand / exp(`log_scale`), alone and times scores."""
    coefficients = _coefficients(a)
    first = _LANES * blocks * (blocks - 1) // 2
    mass = by_yield = by_noise = by_both = by_square = d_lam = d_a = 0.0
    for lane in range(_LANES * blocks):
        i = np.uint64(first + lane)  # unsigned, so that no index needs a check of its sign
        d, noise = _node(i, mode, noise_at_mode, width, s)
        value, score, score_lam, score_a = _log_yield_density(d, lam, a, coefficients)
        weight = plain_exp(value - 0.5 * noise * noise - log_scale + _LOG_WEIGHTS[i])
        mass += weight
        by_yield += weight * score
        by_noise += weight * noise
        by_both += weight * score * noise
        by_square += weight * (noise * noise - 1.0)
        d_lam += weight * score_lam
        d_a += weight * score_a
    return mass, by_yield, by_noise, by_both, by_square, d_lam, d_a


@jit
def density(t: float, mode: float, lam: float, a: float, s: float) -> Term:
    """Return the density at t, given the `mode` of the integrand."""
    b = a / (1.0 + a)
    excess, count_excess = expm1mx(mode), expm1mx(b * mode)
    q = 1.0 / (1.0 + s * s * lam * (b + a * (mode + excess - b * (b * mode + count_excess))))
    departure = s * s * q * abs(1.0 - q) + 0.05 * s**4 * q * q
    blocks = 1 + (departure > _DEPARTURES[0]) + (departure > _DEPARTURES[1])
    noise = (t - mode) / s
    if s < 1e-6 and q > 0.5:  # t − mode has cancelled, so use the mode's equation
        noise = s * lam * a * (mode + excess - b * mode - count_excess)
    log_scale = lam * ((1.0 + a) * count_excess - a * excess) + 0.5 * (b * mode - noise**2)
    mass, by_yield, by_noise, by_both, by_square, d_lam, d_a = _integrate(
        mode, noise, sqrt(q), log_scale, lam, a, s, blocks
    )
    # The partials in y and s can be taken through the yield's density or, integrating by parts,
    # through the noise's. The wider of the two is more precise, so it gets the greater weight.
    unit = 1.0 / mass
    d_y = (q * by_yield - (1.0 - q) * by_noise / s) * unit
    d_s = ((1.0 - q) * by_square - q * s * by_both) * unit
    return log_scale, mass * sqrt(b * lam * q), d_y, d_lam * unit - d_y, -a * d_a * unit, d_s
