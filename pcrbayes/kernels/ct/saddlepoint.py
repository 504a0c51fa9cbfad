"""The noisy law's density for a Poisson start, where the well holds many molecules.

Write a = 1/φ, b = 1/(1 + φ) and t = y − ln λ. At a true log yield of ln λ + d, the likeliest count
is m = λ exp(bd), and the sum over counts has an expansion in 1/m. One Gauss–Hermite rule over d
then adds the noise.
"""

from math import exp, log, log1p, nan, sqrt

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from pcrbayes.kernels.ct.weighted import Term
from pcrbayes.kernels.jit import inline, jit, vectorised
from pcrbayes.kernels.special import HALF_LOG_2PI, expm1mx, plain_exp

# The integrand's largest departures from a normal at which 8 and 16 nodes give 1e-7; then 24.
_DEPARTURES = (1e-2, 5e-2)
_LANES = 8
_NODES, _WEIGHTS = np.concatenate([hermegauss(_LANES * size) for size in (1, 2, 3)], axis=1).copy()
_LOG_WEIGHTS = np.log(_WEIGHTS) + _NODES**2 / 2 - 2 * HALF_LOG_2PI

# The expansion is good to 1e-6 from this count, and this variance of the count given y, upwards.
_LEAST_COUNT, _LEAST_VARIANCE = 9.0, 0.85
# Over this ratio above those, it takes over from the sum by degrees.
_HANDOVER = 1.1


@jit
def _newton(d: float, t: float, size: float, b: float, s: float, span: tuple) -> float:
    pull = s * s * size
    for _ in range(100):
        growth, count_growth = d + expm1mx(d), b * d + expm1mx(b * d)
        slope = 1.0 + pull * (1.0 - b + growth - b * count_growth)
        step = (t - d - pull * (growth - count_growth)) / slope
        d += step
        if not (slope > 0.0 and span[0] <= d <= span[1]):
            return nan
        # The error left is under step², and must be small beside the integrand's width.
        if abs(step) < 1e-3 and step**4 * size * (1.0 + growth) < 1e-8:
            break
    return d


@jit
def modes(t: float, lam: float, a: float, s: float) -> tuple[float, float]:
    """Return the lowest and highest peak of the integrand over d.

    They differ only for a Ct so late that "few molecules" and "much noise" both explain it.
    """
    b = a / (1.0 + a)
    c = s * s * lam * b
    start = t / (1.0 + c)
    if start > 1.0:
        start = min(start, log1p(t / c))
    if t > -2.0:
        d = _newton(start, t, lam * a, b, s, (-np.inf, np.inf))
        return d, d
    # Newton's steps are monotone on either side of the equation's one inflection.
    inflection = 2.0 * log(b) / (1.0 - b)
    low = _newton(t, t, lam * a, b, s, (-np.inf, inflection))
    high = _newton(start, t, lam * a, b, s, (inflection, np.inf)) if start > inflection else nan
    if np.isnan(low):
        low = inflection if np.isnan(high) else high
    return low, low if np.isnan(high) else high


@jit
def count_precision(d: float, lam: float, a: float, s: float) -> tuple[float, float]:
    """Return the likeliest count at the peak d, and a bound on its precision given y."""
    count = lam * exp(d * a / (1.0 + a))
    c = a * s * s
    return count, (1.0 + a * max(1.0 - c * count / (1.0 + c * lam * exp(d)), 0.0)) / count


@jit
def trust(d: float, count: float, precision: float, a: float, s: float) -> float:
    """Return the expansion's share of the result: 0 where it fails, 1 where it holds."""
    # Wide noise reaches down to counts well below the likeliest.
    enough = _LEAST_COUNT * max(1.0, 3.0 * s * s)
    margin = min(count * min(a, 1.0) / enough, 1.0 / (precision * _LEAST_VARIANCE))
    # Further down, the integrand is too flat for a normal rule.
    margin = min(margin, 1.0 + (d + 0.4))
    x = min(max((margin - 1.0) / (_HANDOVER - 1.0), 0.0), 1.0)
    return x * x * (3.0 - 2.0 * x)


@inline
def _coefficients(a: float) -> tuple[float, ...]:
    """Return those of the expansion in 1/((1 + a) m), and their derivatives in a."""
    total, e = 1.0 + a, 1.0 + 1.0 / a
    # They follow from two sums of Stirling's terms, for N! and Γ(aN).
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
    main = lam * (total * count_excess - a * excess)
    # The floor matters only at nodes of no weight, where the series would diverge.
    x = inverse / max(lam * (1.0 + count_growth), max(1.0, 1.0 / a))
    series = x * (c[0] + x * (c[0] / 2 + x * (c[1] + x * c[2])))
    d_count = 0.5 - x * (c[0] + x * (c[0] + x * (3 * c[1] + x * 4 * c[2])))
    return (
        main + series + 0.5 * b * d,
        lam * a * (count_growth - d - excess) + b * d_count,
        main + d_count,
        lam * (count_excess - excess + count_growth * d * inverse)
        + (d_count * d + 0.5 / b) * inverse**2
        + (d_count - 0.5) * inverse
        + x * (c[3] + x * (c[3] / 2 + x * (c[4] + x * c[5]))),
    )


@inline
def _node(i: np.uint64, peak: float, noise: float, width: float, s: float) -> tuple[float, float]:
    return peak + s * width * _NODES[i], noise - width * _NODES[i]


@vectorised
def _integrate(
    peak: float,
    at_peak: float,
    width: float,
    height: float,
    lam: float,
    a: float,
    s: float,
    blocks: int,
) -> tuple[float, ...]:
    coefficients = _coefficients(a)
    first = _LANES * blocks * (blocks - 1) // 2
    mass = by_yield = by_noise = by_both = by_square = d_lam = d_a = 0.0
    for lane in range(_LANES * blocks):
        i = np.uint64(first + lane)  # unsigned, so that no index needs a check of its sign
        d, noise = _node(i, peak, at_peak, width, s)
        value, score, score_lam, score_a = _log_yield_density(d, lam, a, coefficients)
        weight = plain_exp(value - 0.5 * noise * noise - height + _LOG_WEIGHTS[i])
        mass += weight
        by_yield += weight * score
        by_noise += weight * noise
        by_both += weight * score * noise
        by_square += weight * (noise * noise - 1.0)
        d_lam += weight * score_lam
        d_a += weight * score_a
    return mass, by_yield, by_noise, by_both, by_square, d_lam, d_a


@jit
def density(t: float, peak: float, lam: float, a: float, s: float) -> Term:
    """Return the density at t, given the integrand's `peak`."""
    b = a / (1.0 + a)
    excess, count_excess = expm1mx(peak), expm1mx(b * peak)
    q = 1.0 / (1.0 + s * s * lam * (b + a * (peak + excess - b * (b * peak + count_excess))))
    departure = s * s * q * abs(1.0 - q) + 0.05 * s**4 * q * q
    blocks = 1 + (departure > _DEPARTURES[0]) + (departure > _DEPARTURES[1])
    noise = (t - peak) / s
    if s < 1e-6 and q > 0.5:  # t − peak has cancelled, but the peak's equation gives it too
        noise = s * lam * a * (peak + excess - b * peak - count_excess)
    height = lam * ((1.0 + a) * count_excess - a * excess) + 0.5 * (b * peak - noise**2)
    mass, by_yield, by_noise, by_both, by_square, d_lam, d_a = _integrate(
        peak, noise, sqrt(q), height, lam, a, s, blocks
    )
    # The partials in y and s have two forms each; the one from the wider factor is more precise.
    unit = 1.0 / mass
    d_y = (q * by_yield - (1.0 - q) * by_noise / s) * unit
    d_s = ((1.0 - q) * by_square - q * s * by_both) * unit
    return height, mass * sqrt(b * lam * q), d_y, d_lam * unit - d_y, -a * d_a * unit, d_s
