"""The noisy Ct distributions, as distributions of y = ln x − z(Ct).

    y = ln U + s ε,        U | N ~ Gamma(shape N/φ, scale φ),        ε ~ Normal(0, 1).

Here x is the threshold, z is the integral of the rate, N is the starting number of molecules, φ is
the dispersion and s is the noise. U, the yield, is the effective starting number after the
randomness of the early cycles. A later Ct is a lower y, so right-censoring in Ct has the
probability of the lower tail of y. The code writes a = 1/φ.

For a fixed N, `yields` gives the density. For a Poisson N, it is Σₙ Poisson(n; λ) p(y | n), which
is summed directly for few molecules and replaced by `saddlepoint` for many. Tail probabilities
integrate the density by composite Gauss–Legendre quadrature, or use the series in `late_tail`. The
error is about 1e-6 in the log density or log probability, and 1e-5 in its partials.
"""

from math import exp, expm1, floor, inf, isfinite, log, nan, sqrt

import numpy as np
from numpy.polynomial.legendre import leggauss

from pcrbayes.kernels.censoring import LEFT_CENSORED, NONEMPTY, OBSERVED, RIGHT_CENSORED
from pcrbayes.kernels.ct import saddlepoint, yields
from pcrbayes.kernels.ct.late_tail import late_tail
from pcrbayes.kernels.ct.weighted import (
    FAILED,
    NEGLIGIBLE,
    ZERO,
    Term,
    add,
    from_sums,
    scaled,
    weigh,
)
from pcrbayes.kernels.jit import inline, jit, vectorised
from pcrbayes.kernels.special import HALF_LOG_2PI, expm1mx, log1mexp, logaddexp, plain_exp, stirling

type Result = tuple[float, float, float, float, float]

# A Gauss–Legendre panel of 16 nodes has an error of 1e-9 if the integrand falls by e²⁶ along it.
_LANES = 16
_NODES, _WEIGHTS = (np.array(leggauss(_LANES)) + np.array([[1.0], [0.0]])) / 2
_PANEL_LOG_DROP = 26.0
# Noise is raised to this, because the saddlepoint form divides by it. No digit of the result
# changes.
_MIN_NOISE = 1e-30
# A secondary mode of the sum over counts is ignored if its log is this far below the main mode's.
_SECONDARY_MODE_CUTOFF = 30.0
# Arguments that need more terms than this are far outside the documented range, and give NaN.
_MAX_TERMS = 20_000
# Beyond e³⁰⁰ molecules, intermediate values overflow.
_MAX_ABS_Y = 300.0
_MIN_AMOUNT = 1e-100
# The error of a tail probability's partial in lam is at most NEGLIGIBLE / _SMALL_LAM.
_SMALL_LAM = 0.01
_TABLE_SIZE = 64
_COUNT = np.arange(1.0, _TABLE_SIZE + 1)
_LOG_COUNT = np.log(_COUNT)
_LOG_FACTORIAL = np.cumsum(_LOG_COUNT)


@jit
def _saddlepoint_density(t: float, lam: float, a: float, s: float) -> tuple[Term, float]:
    """Return the saddlepoint density at t = y − ln λ, and the approximate curvature of its log.

    Both are NaN where the approximation is not accurate enough to be used alone.
    """
    lower_mode, mode = saddlepoint.modes(t, lam, a, s)
    count, precision = saddlepoint.count_precision(mode, lam, a, s)
    if lower_mode != mode or saddlepoint.blend_weight(mode, count, precision, a, s) < 1.0:
        return FAILED, nan
    return saddlepoint.density(t, mode, lam, a, s), 1.0 / (s * s + (1.0 + 1.0 / a) / count)


@inline
def _count_node(d: float, k: float, remainder: tuple, s: float, orders: int) -> tuple[Term, float]:
    """Return one count's density at the y whose `yields.mode` is d, and the Jacobian dy/dd."""
    excess = expm1mx(d)
    jacobian = 1.0 + s * s * k * max(1.0 + d + excess, 0.0)
    return yields.density(d, excess, k, remainder, s, orders), jacobian


@vectorised
def _count_panel(
    edge: float, span: float, log_scale: float, k: float, remainder: tuple, s: float, orders: int
) -> Term:
    """Return one count's mean density over d from `edge` to `edge` + `span` (Gauss–Legendre)."""
    sums = (log_scale, 0.0, 0.0, 0.0, 0.0, 0.0)
    for i in range(_LANES):
        term, jacobian = _count_node(edge + span * _NODES[i], k, remainder, s, orders)
        sums = weigh(sums, _WEIGHTS[i] * jacobian * term[1] * plain_exp(term[0] - log_scale), term)
    return from_sums(sums)


@jit
def _integrate_tail(
    x: float, side: float, lam: float, a: float, s: float, log_reference: float
) -> Term:
    """Integrate a density from x to `side` · ∞, by composite Gauss–Legendre quadrature.

    The density must fall in that direction. With lam > 0 it is the saddlepoint density, and x is t.
    Otherwise it is the density for one count, with gamma shape `a`. The variable of integration is
    then the mode d of `yields`, in which that density is explicit. Panels are added until the rest
    is negligible beside the sum so far plus exp(`log_reference`).
    """
    remainder, orders = stirling(a), yields.orders_for(s)
    total, start = ZERO, x
    for _ in range(100):
        if lam > 0.0:
            (edge, curvature), jacobian = _saddlepoint_density(x, lam, a, s), 1.0
        else:
            edge, jacobian = _count_node(x, a, remainder, s, orders)
            curvature = a * plain_exp(x) * jacobian
        # The slope and curvature at the panel's start set its length. The length is capped at the
        # distance over which the curvature itself changes.
        decay = max(-side * edge[2] * jacobian, 0.0)
        length = (
            2.0
            * _PANEL_LOG_DROP
            / (decay + sqrt(decay * decay + 2.0 * _PANEL_LOG_DROP * curvature))
        )
        length = min(length, 2.0 if side > 0.0 else 4.0 + start - x)
        rest_bound = edge[1] * jacobian * (length if decay * length < 4.0 else 4.0 / decay)
        if np.isnan(edge[0]):
            return FAILED
        if rest_bound < NEGLIGIBLE * (
            total[1] * plain_exp(total[0] - edge[0]) + plain_exp(log_reference - edge[0])
        ):
            break
        panel = ZERO
        if lam > 0.0:
            for i in range(_LANES):
                term = _saddlepoint_density(x + side * length * _NODES[i], lam, a, s)[0]
                panel = add(panel, scaled(term, _WEIGHTS[i]))[0]
        elif orders == 4:  # the usual case: a literal lets the compiler vectorise it
            panel = _count_panel(x, side * length, edge[0], a, remainder, s, 4)
        else:
            panel = _count_panel(x, side * length, edge[0], a, remainder, s, orders)
        if not panel[1] > 0.0:
            return FAILED
        total = add(total, scaled(panel, length))[0]
        x += side * length
    return total


@jit
def _given_count(t: float, k: float, s: float, side: float, log_reference: float) -> Term:
    """Return the density or a tail probability for n molecules, at t = y − ln n, with k = n/φ.

    `side` is 0 for the density, 1 for the upper tail of y, and −1 for the lower tail. Only the
    smaller tail is integrated.
    """
    d, excess = yields.mode(t, k * s * s)
    if side == 0.0:
        return yields.density(d, excess, k, stirling(k), s, yields.orders_for(s))
    smaller_side = 1.0 if d > 0.0 else -1.0
    tail = _integrate_tail(d, smaller_side, 0.0, k, s, log_reference)
    return tail if smaller_side == side else _complement(tail)


@jit
def _complement(tail: Term) -> Term:
    """Return one minus a tail probability."""
    value = min(tail[0] + log(tail[1]), 0.0)
    odds = -1.0 / expm1(-value)
    return log1mexp(value), 1.0, odds * tail[2], odds * tail[3], odds * tail[4], odds * tail[5]


@jit
def _summand(
    n: float, y: float, lam: float, a: float, s: float, side: float, log_reference: float
) -> Term:
    """Return Poisson(n; lam) times `_given_count`."""
    log_n = log(n)
    log_poisson = -n * expm1mx(log(lam) - log_n) - 0.5 * log_n - HALF_LOG_2PI - stirling(n)[0]
    term = _given_count(y - log_n, a * n, s, side, log_reference - log_poisson)
    return term[0] + log_poisson, term[1], term[2], n - lam, term[4], term[5]


@jit
def _sum_over_counts(
    y: float,
    lam: float,
    a: float,
    s: float,
    side: float,
    log_reference: float,
    low: float,
    high: float,
) -> Term:
    """Sum `_summand` over n, outwards from its modes. `low` and `high` are `saddlepoint.modes`.

    Where the summand is wide, only every `stride`-th count is evaluated: the sum is treated as an
    integral, by the trapezoid rule.
    """
    first, precision = saddlepoint.count_precision(low, lam, a, s)
    first = last = max(np.rint(first), 1.0)
    if low != high:
        last, high_precision = saddlepoint.count_precision(high, lam, a, s)
        last = max(np.rint(last), 1.0)
        log_ratio = (
            _summand(last, y, lam, a, s, 0.0, -inf)[0] - _summand(first, y, lam, a, s, 0.0, -inf)[0]
        )
        if log_ratio > _SECONDARY_MODE_CUTOFF:
            first, precision = last, high_precision
        elif log_ratio < -_SECONDARY_MODE_CUTOFF:
            last = first
    # A stride of 0.6 SD keeps the trapezoid rule's error under 1e-9, allowing for skew.
    stride = max(floor(min(0.6 / sqrt(precision), 1e15)), 1)
    total, n, step = ZERO, first, float(stride)
    for _ in range(_MAX_TERMS):
        total, share = add(total, _summand(n, y, lam, a, s, side, log_reference))
        if side != 0.0:
            log_reference = max(log_reference, total[0] + log(total[1]))
        if not share >= NEGLIGIBLE and (step < 0.0 or n > last):
            if step < 0.0:
                return scaled(total, stride)
            n, step = first, -step
        n += step
        if n < 1.0:
            return scaled(total, stride)
    return FAILED


@inline
def _tabulated_summand(
    i: np.uint64, y: float, lam: float, log_lam: float, a: float, s: float
) -> tuple:
    """Return the density's term for i + 1 molecules, its partials, and the last Halley step.

    The mode gets exactly two Halley steps, so that the loop can be vectorised. The square of the
    last step estimates the error that remains.
    """
    n, t = _COUNT[i], y - _LOG_COUNT[i]
    c = a * n * s * s
    d = yields.first_mode(t, c)
    d += yields.halley_step(d, expm1mx(d), t, c)
    step = yields.halley_step(d, expm1mx(d), t, c)
    term = yields.density(d + step, expm1mx(d + step), a * n, stirling(a * n), s, 4)
    weight = term[1] * plain_exp(term[0] + n * log_lam - lam - _LOG_FACTORIAL[i])
    return weight, (0.0, 0.0, term[2], n - lam, term[4], term[5]), step


@vectorised
def _few_molecules(y: float, lam: float, a: float, s: float, count: float) -> Term:
    """Sum the density over 16 or 32 counts around `count`, with vector instructions.

    This is the fast path of `_sum_over_counts`. It returns FAILED unless the terms at both ends are
    negligible, the modes have converged, and the sum has not underflowed.
    """
    log_lam = log(lam)
    first = max(int(count) - _LANES, 0)
    sums, first_term, mode_error = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0), 0.0, 0.0
    for block in range(2):
        last_term = 0.0
        for lane in range(_LANES):
            i = np.uint64(first + block * _LANES + lane)
            weight, term, step = _tabulated_summand(i, y, lam, log_lam, a, s)
            sums = weigh(sums, weight, term)
            mode_error += weight * step * step
            first_term += weight if (i == first) & (first > 0) else 0.0
            last_term += weight if lane == _LANES - 1 else 0.0
        if first_term + last_term < NEGLIGIBLE * sums[1]:
            return from_sums(sums) if mode_error < 1e-6 * sums[1] and sums[1] > 1e-200 else FAILED
    return FAILED


@jit
def _joint_with_nonempty(
    y: float, lam: float, a: float, s: float, side: float, log_reference: float
) -> Term:
    """Return the density (`side` 0) or a tail probability of y, jointly with N ≥ 1.

    This chooses between the saddlepoint approximation and the sum over counts. The density blends
    the two where their ranges meet, so that it stays smooth for a gradient-based sampler.
    """
    t = y - log(lam)
    low, high = saddlepoint.modes(t, lam, a, s)
    count, precision = saddlepoint.count_precision(high, lam, a, s)
    weight = saddlepoint.blend_weight(high, count, precision, a, s) if low == high else 0.0
    approximation = summed = FAILED
    if weight > 0.0 and side == 0.0:
        approximation = saddlepoint.density(t, high, lam, a, s)
    elif weight == 1.0:
        approximation = _integrate_tail(t, side, lam, a, s, -inf)
    if not isfinite(approximation[0]):
        weight = 0.0
    if weight == 1.0:
        return approximation
    if (
        side == 0.0
        and low == high
        and yields.orders_for(s) == 4
        and count < _TABLE_SIZE - 2 * _LANES
    ):
        summed = _few_molecules(y, lam, a, s, count)
    elif side < 0.0 and low == high and count < _LANES:
        summed = late_tail(y, lam, a, s, log_reference)
    if np.isnan(summed[0]):
        summed = _sum_over_counts(y, lam, a, s, side, log_reference, low, high)
    return (
        summed
        if weight == 0.0
        else add(scaled(summed, 1.0 - weight), scaled(approximation, weight))[0]
    )


@jit
def _result(term: Term, amount: float, dispersion: float, s: float) -> Result:
    """Convert a `Term` to a log value, with partials in the parameters instead of their logs."""
    return term[0] + log(term[1]), term[2], term[3] / amount, term[4] / dispersion, term[5] / s


@jit
def _extreme_y_limit(kind: int, y: float, log_empty: float) -> Result:
    """Return the limit as y → ±∞, where an occupied well has surely crossed, or surely has not."""
    if kind == OBSERVED or (kind == LEFT_CENSORED and y > 0.0):
        return -inf, 0.0, 0.0, 0.0, 0.0
    if y > 0.0:
        return 0.0, 0.0, 0.0, 0.0, 0.0
    slope = 0.0 if log_empty == -inf else -1.0
    if kind == RIGHT_CENSORED:
        return log_empty, 0.0, slope, 0.0, 0.0
    return log1mexp(log_empty), 0.0, -slope / expm1(-log_empty), 0.0, 0.0


@jit
def _in_range(y: float, amount: float, dispersion: float, noise: float) -> bool:
    # NUTS diverges if it reaches these bounds, so they are far outside any prior's range.
    valid_scatter = 1e-8 < dispersion < 1e8 and 0.0 <= noise < 100.0
    return _MIN_AMOUNT <= amount < 1e100 and valid_scatter and y == y


@jit
def fixed(kind: int, y: float, n: float, dispersion: float, noise: float) -> Result:
    """Return the log density or log tail probability for a start from exactly n molecules.

    The partials in y, n, the dispersion and the noise follow it.
    """
    kind &= ~NONEMPTY
    if not _in_range(y, n, dispersion, noise):
        return nan, nan, nan, nan, nan
    if abs(y) > _MAX_ABS_Y:
        return _extreme_y_limit(kind, y, -inf)
    s = max(noise, _MIN_NOISE)
    side = 0.0 if kind == OBSERVED else 1.0 if kind == LEFT_CENSORED else -1.0
    return _result(_given_count(y - log(n), n / dispersion, s, side, -inf), n, dispersion, s)


@jit
def _from_joint(kind: int, nonempty: bool, term: Term, side: float, lam: float) -> Term:
    """Convert the result of `_joint_with_nonempty` to the probability that `kind` asks for.

    That may mean conditioning on N ≥ 1, taking the other tail, or adding the empty wells.
    """
    log_occupied, d_occupied = log1mexp(-lam), lam / expm1(lam)
    term = (term[0] - log_occupied, term[1], term[2], term[3] - d_occupied, term[4], term[5])
    if side == (-1.0 if kind == LEFT_CENSORED or not nonempty else 1.0) and kind != OBSERVED:
        result = _complement(term)
    else:
        result = term
    if nonempty:
        return result
    exponent, factor, d_y, d_lam, d_dispersion, d_s = result
    result = (exponent + log_occupied, factor, d_y, d_lam + d_occupied, d_dispersion, d_s)
    if kind == LEFT_CENSORED:
        return result
    if side > 0.0 or lam < 1.0:
        return _complement(result)
    # Most occupied wells have crossed, so add the few that have not to the empty ones.
    value = term[0] + log(term[1]) + log_occupied
    log_survival = logaddexp(value, -lam)
    share = exp(value - log_survival)
    d_lam = share * (term[3] + d_occupied) - exp(-lam - log_survival) * lam
    return log_survival, 1.0, share * term[2], d_lam, share * term[4], share * term[5]


@jit
def _extrapolate_to_tiny_lam(kind: int, at_minimum: Result, lam: float) -> Result:
    """Extrapolate the result at `_MIN_AMOUNT` down to `lam`, which may be 0.

    At such a mean an occupied well holds one molecule, so its probabilities are proportional to
    lam.
    """
    value, d_y, d_lam, d_dispersion, d_noise = at_minimum
    ratio = lam / _MIN_AMOUNT
    if kind == RIGHT_CENSORED:
        return ratio * value, ratio * d_y, d_lam, ratio * d_dispersion, ratio * d_noise
    if lam == 0.0:
        return -inf, 0.0, 0.0, 0.0, 0.0
    if d_lam * _MIN_AMOUNT > 1.0 + NEGLIGIBLE:  # so early a Ct needs more than one molecule
        return nan, nan, nan, nan, nan
    return value + log(ratio), d_y, d_lam / ratio, d_dispersion, d_noise


@jit
def poisson(kind: int, y: float, lam: float, dispersion: float, noise: float) -> Result:
    """Return the log density or log tail probability for a start from Poisson(`lam`) molecules.

    The partials in y, lam, the dispersion and the noise follow it.
    """
    nonempty = (kind & NONEMPTY) != 0
    kind &= ~NONEMPTY
    requested_lam, is_tiny = lam, 0.0 <= lam < _MIN_AMOUNT and not nonempty
    if is_tiny:
        lam = _MIN_AMOUNT
    if not _in_range(y, lam, dispersion, noise):
        return nan, nan, nan, nan, nan
    if abs(y) > _MAX_ABS_Y:
        result = _extreme_y_limit(kind, y, -inf if nonempty else -lam)
    else:
        s = max(noise, _MIN_NOISE)
        # Only the smaller tail is summed. The larger is its complement, which loses no precision.
        side = 0.0 if kind == OBSERVED else 1.0 if y > log(max(lam, 1.0)) else -1.0
        log_reference = -inf
        if kind == RIGHT_CENSORED and side < 0.0 and not nonempty:
            # For a small lam, the partial in lam depends on the occupied wells, however rare.
            log_reference = -lam if lam > _SMALL_LAM else log(lam / _SMALL_LAM)
        term = _joint_with_nonempty(y, lam, 1.0 / dispersion, s, side, log_reference)
        if kind != OBSERVED or nonempty:
            term = _from_joint(kind, nonempty, term, side, lam)
        result = _result(term, lam, dispersion, s)
    return _extrapolate_to_tiny_lam(kind, result, requested_lam) if is_tiny else result
