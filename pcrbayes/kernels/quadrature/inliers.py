"""The laws of a sound well, at a block of amounts at once.

These are the laws of `noisy` in a quicker form, good to about 1e-3 within five SDs. For a few
molecules a Ct's probability given each count is found once, and is then a polynomial in λ.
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

# Up to this many molecules, in the well or implied by its Ct, counts are summed one by one.
_FEW = 12.0
_AT_ONCE = 4
# As NumPy's, since numba would compile a function anew for each literal.
_POISSON: Any = np.True_
_FIXED: Any = np.False_
# No well yields this much more than its mean, in logs. There the exponent's terms would cancel.
_BEYOND = 10.0
_LOG_COUNT = np.log(np.maximum(np.arange(COUNTS + 1.0), 1.0))
_INVERSE_FACTORIAL = np.exp(-np.cumsum(_LOG_COUNT))
# A tail is integrated until its integrand has fallen by this much, in logs; and is zero where the
# integrand starts this far down. The nodes are squared, which crowds them at the tail's edge.
_FALL, _FAR = 12.0, 25.0
# This far past the threshold, in logs, every occupied well has crossed.
_IN_TIME = 500.0
_ROOTS, _WEIGHTS = leggauss(2 * LANES)
_NODES, _WEIGHTS = (_ROOTS + 1) ** 2 / 4, _WEIGHTS * (_ROOTS + 1) / 2


@inline
def _excess(x: float) -> float:
    """Return eˣ − 1 − x, to 1e-6 of itself for |x| < 6: a series at x/8, doubled three times."""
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
    """Write the density at t = y − ln size, by Laplace's method over the true log yield d.

    `size` is the count, or with `poisson` its mean. The likeliest count is then size · exp(bd).
    """
    v, b, share = s * s, (a / (1.0 + a) if poisson else 0.0), 1.0 / (1.0 + a)
    # Short loops let the processor work on several nodes at once.
    for i in range(work.lanes):
        goal, c = work.t[i] + 0.5 * b * v, v * a * (1.0 - b) * work.size[i]
        d = goal / (1.0 + c)
        work.d[i] = min(d, goal + c) if d < -0.5 else d / (1.0 + max(d, 0.0) * c / (4.0 + 4.0 * c))
    for i in range(work.lanes):
        d, pull = work.d[i], v * a * work.size[i]
        growth, counted = d + _excess(d), (b * d + _excess(b * d) if poisson else 0.0)
        miss = d + pull * (growth - counted) - work.t[i] - 0.5 * b * v
        slope = 1.0 + pull * max(1.0 - b + growth - b * counted, 0.0)
        work.d[i] = d - miss * slope / (slope * slope - 0.5 * min(miss, slope) * (slope - 1.0))
    for i in range(work.lanes):
        work.excess[i] = _excess(work.d[i])
        work.count_excess[i] = _excess(b * work.d[i]) if poisson else 0.0
    for i in range(work.lanes):
        d, size = work.d[i], work.size[i]
        excess, count_excess = work.excess[i], work.count_excess[i]
        k, growth, counted = size * a, d + excess, b * d + count_excess
        main = size * ((1.0 + a) * count_excess - a * excess)
        fall = k * (growth - counted) - 0.5 * b
        curvature = k * max(1.0 - b + growth - b * counted, 0.0)
        q, miss = 1.0 / (1.0 + v * curvature), work.t[i] - d - v * fall
        if poisson:
            # Stirling's remainder for the yield's shape x is ½ ln(1 + 1/5.8x), to 0.04 at any x.
            count = max(size * (1.0 + counted), 1e-12)
            remainder = (1.0 + 0.5 * share) / (12.0 * max(count, 1.0))
            by_a = 0.5 / (1.0 + 5.8 * a * count)
            by_size, stirling_factor = remainder + by_a, 1.0 - 2.0 * by_a
        else:
            remainder, by_size = work.remainder[i], work.by_size[i]
            by_a, stirling_factor = by_size, 1.0
        exponent = main + 0.5 * b * d - fall * (0.5 * v * fall + miss) - remainder - HALF_LOG_2PI
        # What is left of the way to the mode, and the first correction to Laplace's method.
        factor = v * q * (1.0 - q) * (1 / 24)
        correction = factor * (2.0 - 5.0 * q)
        exponent += correction - 0.5 * miss * miss * curvature * q
        work.value[i] = min(exponent, 0.0) if d < _BEYOND else -1000.0
        work.d[i] = k * (1.0 - b) * q * stirling_factor

        fall += curvature * q * miss
        bend = 0.5 * q * q * v * k * max(1.0 - b * b + growth - b * b * counted, 0.0)
        width = 0.5 * q + v * fall * bend
        # The correction's partial in ln curvature. It is small, but thousands of Cts add it up.
        by_curvature = factor * (q * (14.0 - 15.0 * q) - 2.0)
        work.g_y[i] = d_y = (by_size * b + by_curvature) * q - fall - bend
        work.g_size[i] = main + width + by_size + by_curvature - d_y
        d_a = k * (count_excess - excess + counted * d * share) + (1.0 - b) * (width + 0.5 * b * d)
        work.g_shape[i] = -d_a - by_a - by_curvature * (1.0 - b)
        work.g_noise[i] = v * fall * fall + 2.0 * (width + correction + by_curvature) - 1.0
    for i in range(work.lanes):
        work.value[i] = value = plain_exp(work.value[i]) * sqrt(work.d[i])
        work.g_y[i] *= value
        work.g_size[i] *= value
        work.g_shape[i] *= value
        work.g_noise[i] *= value


@internal
def _densities(work: Any, a: float, s: float, poisson: bool) -> None:
    if poisson:
        _laplace(work, a, s, _POISSON)
        return
    # Most calls are for the same counts as the last.
    if (work.size[0] * a, work.size[LANES - 1] * a) != (work.first_shape, work.last_shape):
        work.first_shape, work.last_shape = work.size[0] * a, work.size[LANES - 1] * a
        for i in range(work.lanes):
            work.remainder[i], slope = stirling(work.size[i] * a)
            work.by_size[i] = -work.size[i] * a * slope
    _laplace(work, a, s, _FIXED)


@internal
def _tail(spare: Any, kind: int, t: float, size: float, a: float, s: float, poisson: bool) -> tuple:
    """Return the chance of being `kind` at t, and its partials. The smaller tail is integrated."""
    if t < -_IN_TIME:
        return 1.0 * (kind != RIGHT_CENSORED), 0.0, 0.0, 0.0, 0.0
    k = size * a / (1.0 + a) if poisson else size * a
    side, wanted = (1.0 if t > 0.0 else -1.0), (-1.0 if kind == RIGHT_CENSORED else 1.0)
    d, excess = yields.mode(t, k * s * s)
    fall, bend = k * abs(d + excess), k * (1.0 + d + excess)
    value = d_y = d_size = d_shape = d_noise = 0.0
    # With a Poisson start the late tail is longer than a gamma law's.
    if (k * excess + 0.5 * (s * fall) ** 2) * (0.5 if poisson else 1.0) < _FAR:
        curvature = max(bend, 0.0) / (1.0 + s * s * bend)
        length = 2.0 * _FALL / (fall + sqrt(fall * fall + 2.0 * _FALL * curvature))
        length += _FALL / k if side < 0.0 else 0.0
        for first in range(0, 2 * LANES, LANES):
            for i in range(LANES):
                spare.t[i], spare.size[i] = t + side * length * _NODES[first + i], size
            _densities(spare, a, s, poisson)
            for i in range(LANES):
                weight = side * wanted * length * _WEIGHTS[first + i]
                value += weight * spare.value[i]
                d_y += weight * spare.g_y[i]
                d_size += weight * spare.g_size[i]
                d_shape += weight * spare.g_shape[i]
                d_noise += weight * spare.g_noise[i]
    return value + (side != wanted), d_y, d_size, d_shape, d_noise


@internal
def given_counts(given: Any, spares: Any, kind: int, y: float, shape: float, s: float) -> None:
    """Fill in a case's probability given each count n, over n!, as far as it is above zero."""
    terms, top, n = given.terms, 0.0, 0
    given.y, given.shape, given.noise = y, shape, s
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
                spares[0], kind, y - _LOG_COUNT[n], float(n), 1.0 / shape, s, _FIXED
            )
        else:
            own = spares[1 + (n - 1) // LANES]
            if i == 0:
                for lane in range(LANES):
                    own.t[lane], own.size[lane] = y - _LOG_COUNT[n + lane], n + lane
                _densities(own, 1.0 / shape, s, _FIXED)
            value, d_y = own.value[i], own.g_y[i]
            d_shape, d_noise = own.g_shape[i], own.g_noise[i]
        scale, top = _INVERSE_FACTORIAL[n], max(top, value)
        terms[n, 0], terms[n, 1] = scale * value, scale * d_y
        terms[n, 2], terms[n, 3] = scale * d_shape, scale * d_noise
        if _LOG_COUNT[n] > y and value <= 1e-7 * top:
            break
    given.last = n
    for more in range(n + 1, n + _AT_ONCE):
        terms[more, 0] = terms[more, 1] = terms[more, 2] = terms[more, 3] = 0.0


@inline
def _row(terms: Any, n: int) -> tuple[float, float, float, float, float]:
    return terms[n, 0], terms[n, 1], terms[n, 2], terms[n, 3], n * terms[n, 0]


@internal
def _sum_counts(work: Any, given: Any) -> None:
    """Replace the law by its sum over counts, wherever molecules are few."""
    for i in range(LANES):
        work.power[i] = work.empty[i]
        work.few[i] = work.few_y[i] = work.few_size[i] = 0.0
        work.few_shape[i] = work.few_noise[i] = 0.0
    terms = given.terms
    for n in range(0, given.last + 1, _AT_ONCE):
        t0, t1, t2, t3 = _row(terms, n), _row(terms, n + 1), _row(terms, n + 2), _row(terms, n + 3)
        for i in range(work.lanes):
            lam, p0 = work.lam[i], work.power[i]
            p1, p2 = p0 * lam, p0 * (lam * lam)
            p3, work.power[i] = p2 * lam, p2 * (lam * lam)
            work.few[i] += p0 * t0[0] + p1 * t1[0] + p2 * t2[0] + p3 * t3[0]
            work.few_y[i] += p0 * t0[1] + p1 * t1[1] + p2 * t2[1] + p3 * t3[1]
            work.few_shape[i] += p0 * t0[2] + p1 * t1[2] + p2 * t2[2] + p3 * t3[2]
            work.few_noise[i] += p0 * t0[3] + p1 * t1[3] + p2 * t2[3] + p3 * t3[3]
            work.few_size[i] += p0 * t0[4] + p1 * t1[4] + p2 * t2[4] + p3 * t3[4]
    for i in range(LANES):
        if work.lam[i] <= _FEW:
            work.value[i], work.g_y[i] = work.few[i], work.few_y[i]
            work.g_size[i] = work.few_size[i] - work.lam[i] * work.few[i]
            work.g_shape[i], work.g_noise[i] = work.few_shape[i], work.few_noise[i]


@inline
def is_counted(state: Any, kind: int, y: float) -> bool:
    """Tell whether a case needs `given_counts`: whether few molecules can explain it.

    With much noise they can explain an early Ct too, where Laplace's method would overstate it.
    """
    return state.family == POISSON and (kind != OBSERVED or y < log(_FEW) + 0.6 * state.noise**2)


@internal
def sound(work: Any, spare: Any, given: Any, state: Any, kind: int, y: float) -> None:
    """Write the probability of a well that neither fails nor strays, at each of `work.lam`."""
    a, s, poisson = 1.0 / state.shape, state.noise, state.family != FIXED
    counted = is_counted(state, kind, y)
    if state.family == NORMAL:
        for i in range(LANES):
            above = work.log_lam[i] - state.shape
            logp, d_y, d_s, d_logit = real_wells.normal(
                kind, y - work.log_lam[i], s, state.slope * above
            )
            work.value[i] = value = exp(logp)
            work.g_y[i], work.g_size[i] = value * d_y, value * (d_logit * state.slope - d_y)
            work.g_shape[i], work.g_noise[i] = -value * d_logit * state.slope, value * d_s * s
            work.g_slope[i] = value * d_logit * above
    elif kind != OBSERVED:
        for i in range(LANES):
            if not counted or work.lam[i] > _FEW:
                found = _tail(spare, kind, y - work.log_lam[i], work.lam[i], a, s, poisson)
                empty = work.empty[i] * poisson * (1.0 if kind == RIGHT_CENSORED else -1.0)
                empty *= y < work.log_lam[i]  # the late tail, if it was integrated, lacks these
                work.value[i], work.g_y[i] = found[0] + empty, found[1]
                work.g_size[i] = found[2] - empty * work.lam[i]
                work.g_shape[i], work.g_noise[i] = found[3], found[4]
    elif not counted or work.lam[LANES - 1] > _FEW:
        for i in range(LANES):
            work.t[i], work.size[i] = y - work.log_lam[i], work.lam[i]
        _densities(work, a, s, poisson)
    if counted and work.lam[0] <= _FEW:
        _sum_counts(work, given)
