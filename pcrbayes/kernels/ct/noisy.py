"""The noisy Ct laws, in terms of y = ln x − z(Ct) = ln U + s ε.

U is Gamma(N/φ, scale φ) and ε is standard normal. A later Ct is a lower y, so a well is `PENDING`
with the probability of the lower tail. Values are good to about 1e-6, and partials to 1e-5.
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

# A panel of 16 nodes is good to 1e-9 where the integrand falls by e²⁶ along it.
_LANES = 16
_NODES, _WEIGHTS = (np.array(leggauss(_LANES)) + np.array([[1.0], [0.0]])) / 2
_PANEL_FALL = 26.0
# Noise below this changes no digit of the result, and the saddlepoint form divides by it.
_LEAST_NOISE = 1e-30
# A second peak of the sum over counts is dropped when it is this much lower, in logs.
_MINOR_PEAK = 30.0
# Arguments that need more terms than this are far outside the laws' stated range.
_MOST_TERMS = 20_000
# e³⁰⁰ molecules: beyond, intermediate values overflow.
_FARTHEST = 300.0
_LEAST_AMOUNT = 1e-100
# A tail's partial in lam is good to NEGLIGIBLE / _RARE, or better.
_RARE = 0.01
_TABLED = 64
_COUNT = np.arange(1.0, _TABLED + 1)
_LOG_COUNT = np.log(_COUNT)
_LOG_FACTORIAL = np.cumsum(_LOG_COUNT)


@jit
def _smooth_density(t: float, lam: float, a: float, s: float) -> tuple[Term, float]:
    """Return the saddlepoint density and its curvature, or NaN where it does not hold."""
    low, peak = saddlepoint.modes(t, lam, a, s)
    count, precision = saddlepoint.count_precision(peak, lam, a, s)
    if low != peak or saddlepoint.trust(peak, count, precision, a, s) < 1.0:
        return FAILED, nan
    return saddlepoint.density(t, peak, lam, a, s), 1.0 / (s * s + (1.0 + 1.0 / a) / count)


@inline
def _count_node(d: float, k: float, remainder: tuple, s: float, orders: int) -> tuple[Term, float]:
    """Return one count's density at the y whose mode is d, and dy/dd."""
    excess = expm1mx(d)
    stretch = 1.0 + s * s * k * max(1.0 + d + excess, 0.0)
    return yields.density(d, excess, k, remainder, s, orders), stretch


@vectorised
def _count_panel(
    edge: float, span: float, height: float, k: float, remainder: tuple, s: float, orders: int
) -> Term:
    sums = (height, 0.0, 0.0, 0.0, 0.0, 0.0)
    for i in range(_LANES):
        term, stretch = _count_node(edge + span * _NODES[i], k, remainder, s, orders)
        sums = weigh(sums, _WEIGHTS[i] * stretch * term[1] * plain_exp(term[0] - height), term)
    return from_sums(sums)


@jit
def _half_line(x: float, side: float, lam: float, a: float, s: float, beside: float) -> Term:
    """Integrate a density from x outwards, on a `side` (±1) where it falls.

    With lam > 0 this is the saddlepoint density, and x is t. Otherwise it is the density for one
    count, of shape `a`, and x is its mode, in terms of which it is explicit. What is negligible
    next to exp(`beside`) is left out.
    """
    remainder, orders = stirling(a), yields.orders_for(s)
    total, start = ZERO, x
    for _ in range(100):
        if lam > 0.0:
            (edge, curvature), stretch = _smooth_density(x, lam, a, s), 1.0
        else:
            edge, stretch = _count_node(x, a, remainder, s, orders)
            curvature = a * plain_exp(x) * stretch
        # The edge sets the panel's length, within the distance over which the curvature changes.
        fall = max(-side * edge[2] * stretch, 0.0)
        length = 2.0 * _PANEL_FALL / (fall + sqrt(fall * fall + 2.0 * _PANEL_FALL * curvature))
        length = min(length, 2.0 if side > 0.0 else 4.0 + start - x)
        bound = edge[1] * stretch * (length if fall * length < 4.0 else 4.0 / fall)
        if np.isnan(edge[0]):
            return FAILED
        if bound < NEGLIGIBLE * (
            total[1] * plain_exp(total[0] - edge[0]) + plain_exp(beside - edge[0])
        ):
            break
        panel = ZERO
        if lam > 0.0:
            for i in range(_LANES):
                term = _smooth_density(x + side * length * _NODES[i], lam, a, s)[0]
                panel = add(panel, scaled(term, _WEIGHTS[i]))[0]
        elif orders == 4:  # the usual case, compiled apart so that it is vectorised
            panel = _count_panel(x, side * length, edge[0], a, remainder, s, 4)
        else:
            panel = _count_panel(x, side * length, edge[0], a, remainder, s, orders)
        if not panel[1] > 0.0:
            return FAILED
        total = add(total, scaled(panel, length))[0]
        x += side * length
    return total


@jit
def _given_count(t: float, k: float, s: float, side: float, beside: float) -> Term:
    """Return the density (`side` 0) or a tail for one count, of shape k, at t = y − ln n."""
    d, excess = yields.mode(t, k * s * s)
    if side == 0.0:
        return yields.density(d, excess, k, stirling(k), s, yields.orders_for(s))
    falling = 1.0 if d > 0.0 else -1.0
    tail = _half_line(d, falling, 0.0, k, s, beside)
    return tail if falling == side else _complement(tail)


@jit
def _complement(tail: Term) -> Term:
    """Return one minus a tail."""
    value = min(tail[0] + log(tail[1]), 0.0)
    odds = -1.0 / expm1(-value)
    return log1mexp(value), 1.0, odds * tail[2], odds * tail[3], odds * tail[4], odds * tail[5]


@jit
def _summand(
    n: float, y: float, lam: float, a: float, s: float, side: float, beside: float
) -> Term:
    log_n = log(n)
    log_poisson = -n * expm1mx(log(lam) - log_n) - 0.5 * log_n - HALF_LOG_2PI - stirling(n)[0]
    term = _given_count(y - log_n, a * n, s, side, beside - log_poisson)
    return term[0] + log_poisson, term[1], term[2], n - lam, term[4], term[5]


@jit
def _sum_over_counts(
    y: float, lam: float, a: float, s: float, side: float, beside: float, low: float, high: float
) -> Term:
    """Sum outwards from the summand's peaks, in strides that its width allows."""
    first, precision = saddlepoint.count_precision(low, lam, a, s)
    first = last = max(np.rint(first), 1.0)
    if low != high:
        last, high_precision = saddlepoint.count_precision(high, lam, a, s)
        last = max(np.rint(last), 1.0)
        lead = (
            _summand(last, y, lam, a, s, 0.0, -inf)[0] - _summand(first, y, lam, a, s, 0.0, -inf)[0]
        )
        if lead > _MINOR_PEAK:
            first, precision = last, high_precision
        elif lead < -_MINOR_PEAK:
            last = first
    # Strides of 0.6 SD keep the trapezoid rule's error under 1e-9, skew included.
    stride = max(floor(min(0.6 / sqrt(precision), 1e15)), 1)
    total, n, step = ZERO, first, float(stride)
    for _ in range(_MOST_TERMS):
        total, share = add(total, _summand(n, y, lam, a, s, side, beside))
        if side != 0.0:
            beside = max(beside, total[0] + log(total[1]))
        if not share >= NEGLIGIBLE and (step < 0.0 or n > last):
            if step < 0.0:
                return scaled(total, stride)
            n, step = first, -step
        n += step
        if n < 1.0:
            return scaled(total, stride)
    return FAILED


@inline
def _tabled_summand(
    i: np.uint64, y: float, lam: float, log_lam: float, a: float, s: float
) -> tuple:
    """Return the density's term for the count i + 1, and the mode's last step: its error's root."""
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
    """The usual case of that sum, 16 counts at a time. It fails unless it can vouch for itself."""
    log_lam = log(lam)
    first = max(int(count) - _LANES, 0)
    sums, ends, unsettled = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0), 0.0, 0.0
    for block in range(2):
        top = 0.0
        for lane in range(_LANES):
            i = np.uint64(first + block * _LANES + lane)
            weight, term, step = _tabled_summand(i, y, lam, log_lam, a, s)
            sums = weigh(sums, weight, term)
            unsettled += weight * step * step
            ends += weight if (i == first) & (first > 0) else 0.0
            top += weight if lane == _LANES - 1 else 0.0
        if ends + top < NEGLIGIBLE * sums[1]:
            return from_sums(sums) if unsettled < 1e-6 * sums[1] and sums[1] > 1e-200 else FAILED
    return FAILED


@jit
def _occupied(y: float, lam: float, a: float, s: float, side: float, beside: float) -> Term:
    """Return the density (`side` 0) or a tail of y, jointly with the well's not being empty."""
    t = y - log(lam)
    low, high = saddlepoint.modes(t, lam, a, s)
    count, precision = saddlepoint.count_precision(high, lam, a, s)
    trust = saddlepoint.trust(high, count, precision, a, s) if low == high else 0.0
    smooth = summed = FAILED
    if trust > 0.0 and side == 0.0:
        smooth = saddlepoint.density(t, high, lam, a, s)
    elif trust == 1.0:
        smooth = _half_line(t, side, lam, a, s, -inf)
    if not isfinite(smooth[0]):
        trust = 0.0
    if trust == 1.0:
        return smooth
    if side == 0.0 and low == high and yields.orders_for(s) == 4 and count < _TABLED - 2 * _LANES:
        summed = _few_molecules(y, lam, a, s, count)
    elif side < 0.0 and low == high and count < _LANES:
        summed = late_tail(y, lam, a, s, beside)
    if np.isnan(summed[0]):
        summed = _sum_over_counts(y, lam, a, s, side, beside, low, high)
    return summed if trust == 0.0 else add(scaled(summed, 1.0 - trust), scaled(smooth, trust))[0]


@jit
def _result(term: Term, amount: float, dispersion: float, s: float) -> Result:
    return term[0] + log(term[1]), term[2], term[3] / amount, term[4] / dispersion, term[5] / s


@jit
def _limit(kind: int, y: float, log_empty: float) -> Result:
    """Return the value where y is so far out that the well has surely crossed, or surely not."""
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
    # A sampler that meets these bounds diverges, so they lie far beyond any prior's reach.
    spread = 1e-8 < dispersion < 1e8 and 0.0 <= noise < 100.0
    return _LEAST_AMOUNT <= amount < 1e100 and spread and y == y


@jit
def fixed(kind: int, y: float, n: float, dispersion: float, noise: float) -> Result:
    """The kernel for a start from exactly n molecules."""
    kind &= ~NONEMPTY
    if not _in_range(y, n, dispersion, noise):
        return nan, nan, nan, nan, nan
    if abs(y) > _FARTHEST:
        return _limit(kind, y, -inf)
    s = max(noise, _LEAST_NOISE)
    side = 0.0 if kind == OBSERVED else 1.0 if kind == LEFT_CENSORED else -1.0
    return _result(_given_count(y - log(n), n / dispersion, s, side, -inf), n, dispersion, s)


@jit
def _from_joint(kind: int, nonempty: bool, term: Term, side: float, lam: float) -> Term:
    """Return what is asked for, given the result of `_occupied`."""
    log_occupied, d_occupied = log1mexp(-lam), lam / expm1(lam)
    term = (term[0] - log_occupied, term[1], term[2], term[3] - d_occupied, term[4], term[5])
    if side == (-1.0 if kind == LEFT_CENSORED or not nonempty else 1.0) and kind != OBSERVED:
        crossed = _complement(term)
    else:
        crossed = term
    if nonempty:
        return crossed
    exponent, factor, d_y, d_lam, d_dispersion, d_s = crossed
    crossed = (exponent + log_occupied, factor, d_y, d_lam + d_occupied, d_dispersion, d_s)
    if kind == LEFT_CENSORED:
        return crossed
    if side > 0.0 or lam < 1.0:
        return _complement(crossed)
    # Most occupied wells have crossed, so add the few that have not to the empty ones.
    value = term[0] + log(term[1]) + log_occupied
    pending = logaddexp(value, -lam)
    share = exp(value - pending)
    d_lam = share * (term[3] + d_occupied) - exp(-lam - pending) * lam
    return pending, 1.0, share * term[2], d_lam, share * term[4], share * term[5]


@jit
def _thinned(kind: int, least: Result, lam: float) -> Result:
    """Carry a Poisson start's result from `_LEAST_AMOUNT` down to `lam`, which may be 0.

    Down there an occupied well holds one molecule, so its probabilities are proportional to lam.
    """
    value, d_y, d_lam, d_dispersion, d_noise = least
    share = lam / _LEAST_AMOUNT
    if kind == RIGHT_CENSORED:
        return share * value, share * d_y, d_lam, share * d_dispersion, share * d_noise
    if lam == 0.0:
        return -inf, 0.0, 0.0, 0.0, 0.0
    if d_lam * _LEAST_AMOUNT > 1.0 + NEGLIGIBLE:  # so early a Ct that it takes more molecules
        return nan, nan, nan, nan, nan
    return value + log(share), d_y, d_lam / share, d_dispersion, d_noise


@jit
def poisson(kind: int, y: float, lam: float, dispersion: float, noise: float) -> Result:
    """The kernel for a start from a Poisson number of molecules, with mean `lam`."""
    nonempty = (kind & NONEMPTY) != 0
    kind &= ~NONEMPTY
    asked, thin = lam, 0.0 <= lam < _LEAST_AMOUNT and not nonempty
    if thin:
        lam = _LEAST_AMOUNT
    if not _in_range(y, lam, dispersion, noise):
        return nan, nan, nan, nan, nan
    if abs(y) > _FARTHEST:
        result = _limit(kind, y, -inf if nonempty else -lam)
    else:
        s = max(noise, _LEAST_NOISE)
        # Only the smaller tail is summed: the larger follows from it without loss.
        side = 0.0 if kind == OBSERVED else 1.0 if y > log(max(lam, 1.0)) else -1.0
        beside = -inf
        if kind == RIGHT_CENSORED and side < 0.0 and not nonempty:
            # The partial in a small lam rests on the occupied wells, however few they are.
            beside = -lam if lam > _RARE else log(lam / _RARE)
        term = _occupied(y, lam, 1.0 / dispersion, s, side, beside)
        if kind != OBSERVED or nonempty:
            term = _from_joint(kind, nonempty, term, side, lam)
        result = _result(term, lam, dispersion, s)
    return _thinned(kind, result, asked) if thin else result
