"""The Ct distribution of an inlier well, evaluated at a block of values of λ at once.

These are faster approximations to the distributions of `pcrbayes.kernels.ct.noisy`, with an error
of about 1e-3 within five SDs of the mean. There are two methods.

- For many molecules, or a fixed start, the density uses Laplace's method (`_laplace`), and tail
  probabilities integrate that density by Gauss–Legendre quadrature (`_tail`).
- For a Poisson start with few molecules, p(y | λ) = exp(−λ) Σₙ p(y | n) λⁿ / n!. The coefficients
  are computed once for each observation, and the series is then cheap at every λ.

Throughout, a = 1/φ, s is the noise, and `size` is the number of molecules or its Poisson mean.
"""

from math import exp, log, sqrt
from typing import Any

import numpy as np
from numpy.polynomial.legendre import leggauss

from pcrbayes.kernels.censoring import OBSERVED, RIGHT_CENSORED
from pcrbayes.kernels.ct import real_wells, yields
from pcrbayes.kernels.jit import inline, internal
from pcrbayes.kernels.quadrature.records import COUNTS, FIXED, LANES, NORMAL, POISSON
from pcrbayes.kernels.special import HALF_LOG_2PI, plain_exp, stirling

# The series is used where both λ and the number of molecules that the Ct implies are below this.
_MAX_SERIES_LAM = 12.0
# The loop over the series takes this many terms at a time.
_UNROLL = 4
# These are NumPy booleans, because numba compiles a function again for each Python literal.
_POISSON: Any = np.True_
_FIXED: Any = np.False_
# The density is taken as zero where the log yield exceeds its mean by this much. It is negligible
# there, and the terms of its exponent would cancel.
_MAX_LOG_YIELD = 10.0
# A log density is at least this, so that its products are not subnormal numbers, which are slow.
_LEAST_LOG = -600.0
_LOG_COUNT = np.log(np.maximum(np.arange(COUNTS + 1.0), 1.0))
_INVERSE_FACTORIAL = np.exp(-np.cumsum(_LOG_COUNT))
# A tail is integrated until the log density has fallen by the first of these. It is taken as zero
# if the log density at its start is already below the maximum by the second.
_TAIL_LOG_DROP, _NEGLIGIBLE_LOG_DROP = 12.0, 25.0
# Where the log yield is this far above the threshold, every occupied well has crossed it.
_SURELY_CROSSED = 500.0
# A 16-node Gauss–Legendre rule on (0, 1). Substituting u² for u puts more nodes where a tail
# starts.
_ROOTS, _WEIGHTS = leggauss(2 * LANES)
_NODES, _WEIGHTS = (_ROOTS + 1) ** 2 / 4, _WEIGHTS * (_ROOTS + 1) / 2


@inline
def _fast_expm1mx(x: float) -> float:
    """Return eˣ − 1 − x, with a relative error of 1e-6 for |x| < 6.

    The method is scaling and squaring: a Taylor series at x/8, whose argument is doubled three
    times by f(2r) = 2 f(r) + (f(r) + r)².
    """
    r = max(min(x, 30.0), -12.0) * 0.125
    q = r * r
    excess = q * (
        (1 / 2 + r * (1 / 6)) + q * ((1 / 24 + r * (1 / 120)) + q * (1 / 720 + r * (1 / 5040)))
    )
    for _ in range(3):
        excess, r = 2.0 * excess + (excess + r) ** 2, 2.0 * r
    return excess + max(r - x, 0.0)


@inline
def _laplace(work: Any, a: float, s: float, poisson: bool) -> None:
    """Write the density at `work.t` = y − ln size, and its partials, by Laplace's method.

    The density is ∫ exp(h(d)) Normal(t − d; 0, s) dd, where d is the log of the yield over its
    mean. With E(x) = eˣ − 1 − x, and up to a constant and Stirling's remainder,

        h(d) = size · ((1 + a) E(bd) − a E(d)) + bd/2.

    For a fixed start b = 0, which gives the log-gamma density. For a Poisson start b = a/(1 + a),
    which gives the saddlepoint approximation of `pcrbayes.kernels.ct.saddlepoint`, and the most
    probable number of molecules is size · exp(bd).

    The mode is found by one step of Halley's method from a closed-form guess. The result allows for
    the remaining distance to the mode, and has the next term of Laplace's expansion.
    """
    v, b, one_minus_b = s * s, (a / (1.0 + a) if poisson else 0.0), 1.0 / (1.0 + a)
    # Several short loops let the processor work on more nodes at once than one long loop would.
    for i in range(work.lanes):
        right_side, c = work.t[i] + 0.5 * b * v, v * a * (1.0 - b) * work.size[i]
        d = right_side / (1.0 + c)
        work.d[i] = (
            min(d, right_side + c) if d < -0.5 else d / (1.0 + max(d, 0.0) * c / (4.0 + 4.0 * c))
        )
    for i in range(work.lanes):
        d, stiffness = work.d[i], v * a * work.size[i]
        growth = d + _fast_expm1mx(d)
        count_growth = b * d + _fast_expm1mx(b * d) if poisson else 0.0
        residual = d + stiffness * (growth - count_growth) - work.t[i] - 0.5 * b * v
        slope = 1.0 + stiffness * max(1.0 - b + growth - b * count_growth, 0.0)
        work.d[i] = d - residual * slope / (
            slope * slope - 0.5 * min(residual, slope) * (slope - 1.0)
        )
    for i in range(work.lanes):
        work.excess[i] = _fast_expm1mx(work.d[i])
        work.count_excess[i] = _fast_expm1mx(b * work.d[i]) if poisson else 0.0
    for i in range(work.lanes):
        d, size = work.d[i], work.size[i]
        excess, count_excess = work.excess[i], work.count_excess[i]
        k, growth, count_growth = size * a, d + excess, b * d + count_excess
        leading_term = size * ((1.0 + a) * count_excess - a * excess)
        minus_score = k * (growth - count_growth) - 0.5 * b
        curvature = k * max(1.0 - b + growth - b * count_growth, 0.0)
        q, residual = 1.0 / (1.0 + v * curvature), work.t[i] - d - v * minus_score
        if poisson:
            # Stirling's remainder for the gamma shape x is within 0.04 of ½ ln(1 + 1/(5.8x)).
            count = max(size * (1.0 + count_growth), 1e-12)
            remainder = (1.0 + 0.5 * one_minus_b) / (12.0 * max(count, 1.0))
            remainder_by_a = 0.5 / (1.0 + 5.8 * a * count)
            remainder_by_size = remainder + remainder_by_a
            stirling_factor = 1.0 - 2.0 * remainder_by_a
        else:
            remainder, remainder_by_size = work.remainder[i], work.remainder_slope[i]
            remainder_by_a, stirling_factor = remainder_by_size, 1.0
        exponent = (
            leading_term
            + 0.5 * b * d
            - minus_score * (0.5 * v * minus_score + residual)
            - remainder
            - HALF_LOG_2PI
        )
        # Add the second-order Laplace correction, and a term for the distance to the mode.
        factor = v * q * (1.0 - q) * (1 / 24)
        correction = factor * (2.0 - 5.0 * q)
        exponent += correction - 0.5 * residual * residual * curvature * q
        work.value[i] = max(min(exponent, 0.0) if d < _MAX_LOG_YIELD else _LEAST_LOG, _LEAST_LOG)
        # From here on, `work.d` holds the square of the factor in front of the exponential.
        work.d[i] = k * (1.0 - b) * q * stirling_factor

        minus_score += curvature * q * residual
        d_half_log_curvature = (
            0.5 * q * q * v * k * max(1.0 - b * b + growth - b * b * count_growth, 0.0)
        )
        d_prefactor = 0.5 * q + v * minus_score * d_half_log_curvature
        # The correction's partial in ln curvature is small, but adds up over thousands of Cts.
        d_correction = factor * (q * (14.0 - 15.0 * q) - 2.0)
        work.g_y[i] = d_y = (
            (remainder_by_size * b + d_correction) * q - minus_score - d_half_log_curvature
        )
        work.g_size[i] = leading_term + d_prefactor + remainder_by_size + d_correction - d_y
        d_a = k * (count_excess - excess + count_growth * d * one_minus_b) + (1.0 - b) * (
            d_prefactor + 0.5 * b * d
        )
        work.g_shape[i] = -d_a - remainder_by_a - d_correction * (1.0 - b)
        work.g_noise[i] = (
            v * minus_score * minus_score + 2.0 * (d_prefactor + correction + d_correction) - 1.0
        )
    for i in range(work.lanes):
        work.value[i] = value = plain_exp(work.value[i]) * sqrt(work.d[i])
        work.g_y[i] *= value
        work.g_size[i] *= value
        work.g_shape[i] *= value
        work.g_noise[i] *= value


@internal
def _densities(work: Any, a: float, s: float, poisson: bool) -> None:
    """Call `_laplace`, first computing the Stirling remainders that a fixed start needs."""
    if poisson:
        _laplace(work, a, s, _POISSON)
        return
    # Most calls have the same gamma shapes as the previous one, and can reuse its remainders.
    if (work.size[0] * a, work.size[LANES - 1] * a) != (work.first_shape, work.last_shape):
        work.first_shape, work.last_shape = work.size[0] * a, work.size[LANES - 1] * a
        for i in range(work.lanes):
            work.remainder[i], slope = stirling(work.size[i] * a)
            work.remainder_slope[i] = -work.size[i] * a * slope
    _laplace(work, a, s, _FIXED)


@internal
def _tail(
    scratch: Any, kind: int, t: float, size: float, a: float, s: float, poisson: bool
) -> tuple:
    """Return a censored observation's probability, and its partials in y, ln size, ln φ and ln s.

    The smaller tail at t is integrated by 16-node Gauss–Legendre quadrature, over the distance in
    which a quadratic approximation to the log density falls by `_TAIL_LOG_DROP`. The larger tail is
    its complement. The integral leaves out empty wells, for which the caller corrects.
    """
    if t < -_SURELY_CROSSED:
        return 1.0 * (kind != RIGHT_CENSORED), 0.0, 0.0, 0.0, 0.0
    k = size * a / (1.0 + a) if poisson else size * a
    side, requested_side = (1.0 if t > 0.0 else -1.0), (-1.0 if kind == RIGHT_CENSORED else 1.0)
    d, excess = yields.mode(t, k * s * s)
    decay, gamma_curvature = k * abs(d + excess), k * (1.0 + d + excess)
    value = d_y = d_size = d_shape = d_noise = 0.0
    # With a Poisson start, the tail of late Cts is longer than that of a gamma distribution.
    if (k * excess + 0.5 * (s * decay) ** 2) * (0.5 if poisson else 1.0) < _NEGLIGIBLE_LOG_DROP:
        curvature = max(gamma_curvature, 0.0) / (1.0 + s * s * gamma_curvature)
        length = (
            2.0 * _TAIL_LOG_DROP / (decay + sqrt(decay * decay + 2.0 * _TAIL_LOG_DROP * curvature))
        )
        length += _TAIL_LOG_DROP / k if side < 0.0 else 0.0
        for first in range(0, 2 * LANES, LANES):
            for i in range(LANES):
                scratch.t[i], scratch.size[i] = t + side * length * _NODES[first + i], size
            _densities(scratch, a, s, poisson)
            for i in range(LANES):
                weight = side * requested_side * length * _WEIGHTS[first + i]
                value += weight * scratch.value[i]
                d_y += weight * scratch.g_y[i]
                d_size += weight * scratch.g_size[i]
                d_shape += weight * scratch.g_shape[i]
                d_noise += weight * scratch.g_noise[i]
    return value + (side != requested_side), d_y, d_size, d_shape, d_noise


@internal
def condition_on_counts(
    conditional: Any, scratch: Any, kind: int, y: float, shape: float, s: float
) -> None:
    """Tabulate p(observation | n) / n! and its partials, for n = 0, 1, … molecules.

    The table ends at COUNTS, or once n exceeds exp(y) and the probability is below 1e-7 of its
    maximum. It is padded with zeros for the unrolled loop that sums it.
    """
    terms, largest, n = conditional.terms, 0.0, 0
    conditional.y, conditional.shape, conditional.noise = y, shape, s
    terms[0, 0], terms[0, 1], terms[0, 2], terms[0, 3] = (
        1.0 * (kind == RIGHT_CENSORED),
        0.0,
        0.0,
        0.0,
    )
    while n < COUNTS:
        n += 1
        i = (n - 1) % LANES
        if kind != OBSERVED:
            value, d_y, _, d_shape, d_noise = _tail(
                scratch[0], kind, y - _LOG_COUNT[n], float(n), 1.0 / shape, s, _FIXED
            )
        else:
            work = scratch[1 + (n - 1) // LANES]
            if i == 0:
                for lane in range(LANES):
                    work.t[lane], work.size[lane] = y - _LOG_COUNT[n + lane], n + lane
                _densities(work, 1.0 / shape, s, _FIXED)
            value, d_y = work.value[i], work.g_y[i]
            d_shape, d_noise = work.g_shape[i], work.g_noise[i]
        scale, largest = _INVERSE_FACTORIAL[n], max(largest, value)
        terms[n, 0], terms[n, 1] = scale * value, scale * d_y
        terms[n, 2], terms[n, 3] = scale * d_shape, scale * d_noise
        if _LOG_COUNT[n] > y and value <= 1e-7 * largest:
            break
    conditional.last = n
    for padding in range(n + 1, n + _UNROLL):
        terms[padding, 0] = terms[padding, 1] = terms[padding, 2] = terms[padding, 3] = 0.0


@inline
def _row(terms: Any, n: int) -> tuple[float, float, float, float, float]:
    """Return the nth coefficient of the series, its three partials, and n times the coefficient."""
    return terms[n, 0], terms[n, 1], terms[n, 2], terms[n, 3], n * terms[n, 0]


@internal
def _sum_count_series(work: Any, conditional: Any) -> None:
    """Overwrite `work.value` with exp(−λ) Σₙ p(y | n) λⁿ / n! at the nodes where λ is small."""
    for i in range(LANES):
        work.power[i] = work.empty[i]
        work.series[i] = work.series_y[i] = work.series_size[i] = 0.0
        work.series_shape[i] = work.series_noise[i] = 0.0
    terms = conditional.terms
    for n in range(0, conditional.last + 1, _UNROLL):
        t0, t1, t2, t3 = _row(terms, n), _row(terms, n + 1), _row(terms, n + 2), _row(terms, n + 3)
        for i in range(work.lanes):
            lam, p0 = work.lam[i], work.power[i]
            p1, p2 = p0 * lam, p0 * (lam * lam)
            p3, work.power[i] = p2 * lam, p2 * (lam * lam)
            work.series[i] += p0 * t0[0] + p1 * t1[0] + p2 * t2[0] + p3 * t3[0]
            work.series_y[i] += p0 * t0[1] + p1 * t1[1] + p2 * t2[1] + p3 * t3[1]
            work.series_shape[i] += p0 * t0[2] + p1 * t1[2] + p2 * t2[2] + p3 * t3[2]
            work.series_noise[i] += p0 * t0[3] + p1 * t1[3] + p2 * t2[3] + p3 * t3[3]
            work.series_size[i] += p0 * t0[4] + p1 * t1[4] + p2 * t2[4] + p3 * t3[4]
    for i in range(LANES):
        if work.lam[i] <= _MAX_SERIES_LAM:
            work.value[i], work.g_y[i] = work.series[i], work.series_y[i]
            work.g_size[i] = work.series_size[i] - work.lam[i] * work.series[i]
            work.g_shape[i], work.g_noise[i] = work.series_shape[i], work.series_noise[i]


@inline
def needs_count_series(state: Any, kind: int, y: float) -> bool:
    """Return whether few molecules can explain an observation, so that it needs the series.

    With much noise they can explain an early Ct too, whose density Laplace's method would
    overstate.
    """
    return state.family == POISSON and (
        kind != OBSERVED or y < log(_MAX_SERIES_LAM) + 0.6 * state.noise**2
    )


@internal
def probability(work: Any, scratch: Any, conditional: Any, state: Any, kind: int, y: float) -> None:
    """Write an inlier's density or tail probability at each `work.lam` to `work.value`.

    An inlier is a well that neither fails nor is an outlier. The partials go to the `g_` fields.
    """
    a, s, poisson = 1.0 / state.shape, state.noise, state.family != FIXED
    use_series = needs_count_series(state, kind, y)
    if state.family == NORMAL:
        for i in range(LANES):
            above_midpoint = work.log_lam[i] - state.shape
            logp, d_y, d_s, d_logit = real_wells.normal(
                kind, y - work.log_lam[i], s, state.slope * above_midpoint
            )
            work.value[i] = value = exp(logp)
            work.g_y[i], work.g_size[i] = value * d_y, value * (d_logit * state.slope - d_y)
            work.g_shape[i], work.g_noise[i] = -value * d_logit * state.slope, value * d_s * s
            work.g_slope[i] = value * d_logit * above_midpoint
    elif kind != OBSERVED:
        for i in range(LANES):
            if not use_series or work.lam[i] > _MAX_SERIES_LAM:
                tail = _tail(scratch, kind, y - work.log_lam[i], work.lam[i], a, s, poisson)
                empty = work.empty[i] * poisson * (1.0 if kind == RIGHT_CENSORED else -1.0)
                # If the tail of late Cts was the one integrated, it lacks the empty wells.
                empty *= y < work.log_lam[i]
                work.value[i], work.g_y[i] = tail[0] + empty, tail[1]
                work.g_size[i] = tail[2] - empty * work.lam[i]
                work.g_shape[i], work.g_noise[i] = tail[3], tail[4]
    elif not use_series or work.lam[LANES - 1] > _MAX_SERIES_LAM:
        for i in range(LANES):
            work.t[i], work.size[i] = y - work.log_lam[i], work.lam[i]
        _densities(work, a, s, poisson)
    if use_series and work.lam[0] <= _MAX_SERIES_LAM:
        _sum_count_series(work, conditional)
