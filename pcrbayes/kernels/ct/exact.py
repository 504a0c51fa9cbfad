"""The paper's distributions of z(Ct), the integrated rate at Ct, exact at every threshold x.

From n molecules, w = exp(−z) at Ct is Beta(n, x − n + 1). A Poisson start mixes this over n, and
has two point masses: N = 0 never crosses the threshold, and N ≥ x + 1 has crossed it at z = 0. To
draw from it, draw N, and set z = ∞ or z = 0 for those two. Otherwise

    z = ln(1 + Gamma(x − N + 1) / Gamma(N)).

Tail probabilities are incomplete beta functions, or Poisson mixtures of them. The smaller tail is
found by composite Gauss–Legendre quadrature of the density in y = logit(w), with a relative error
of 2e-10, and the other is its complement. Unlike the usual continued fraction, this has a cost that
does not grow with the counts, and gives the partials as means over the same nodes. Arguments
outside the domain give NaN.
"""

from math import exp, expm1, inf, log, sqrt

import numpy as np

from pcrbayes.kernels.censoring import LEFT_CENSORED, NONEMPTY, OBSERVED, RIGHT_CENSORED
from pcrbayes.kernels.ct.exact_density import Point, beta, mixture
from pcrbayes.kernels.ct.exact_sums import INVALID, ONE, ZERO, Log, add, divide, subtract
from pcrbayes.kernels.jit import jit
from pcrbayes.kernels.special import log1mexp

# These are NumPy booleans, because numba compiles a function again for each Python literal.
FIXED, POISSON = np.False_, np.True_

# A panel ends where a quadratic approximation to the log density has fallen by _PANEL_LOG_DROP.
# Where the density may still steepen, it is no wider than _MAX_PANEL_WIDTH. With these limits, 20
# Gauss–Legendre nodes give an error of 2e-10.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(20)
_PANEL_LOG_DROP = 34.0
_MAX_PANEL_WIDTH = 2.5
# The integral ends once the fraction that remains is below this.
_TRUNCATION_ERROR = 1e-13
# Only a start far below one molecule, or counts beyond 1e20, can use up the panels.
_MAX_PANELS = 100
# Below this log density, rounding error swamps the differences between nodes. The asymptotic form,
# tail = density / |slope of the log density|, then has a relative error of 1e-12 in logs.
_ASYMPTOTIC_BELOW = -1e12
# The complement of a log tail probability above this would lose more than three digits.
_MAX_COMPLEMENTED = log(0.999)
# Beta(n, b) is Gamma(n) / b to working precision, when b is this many times the other counts.
_GAMMA_LIMIT = 1e20
_LOG_HALF = log(0.5)
# Below this Poisson mean, the probability of a non-detect is linear in the mean.
_TINY_LAM = 1e-100


@jit
def _point(start: np.bool_, y: float, amount: float, x: float) -> Point:
    """Evaluate the log density of y = logit(w), for a FIXED or a POISSON `start`."""
    return mixture(y, amount, x) if start else beta(y, amount, x)


@jit
def _tail(start: np.bool_, y: float, amount: float, x: float, edge: Point, side: float) -> Log:
    """Return the log integral of the density from y to side · ∞, and partials in y, amount and x.

    `edge` is the density at y, and it must fall towards that side.
    """
    if edge.value < _ASYMPTOTIC_BELOW:
        return edge.value - log(abs(edge.slope)), edge.slope, edge.d_amount, edge.d_x
    mass, d_y, d_amount, d_x = 0.0, 0.0, 0.0, 0.0
    point, distance = edge, 0.0
    for _ in range(_MAX_PANELS):
        decay, curvature = abs(point.slope), max(point.curvature, 0.0)
        width = (
            2.0
            * _PANEL_LOG_DROP
            / (decay + sqrt(decay * decay + 2.0 * _PANEL_LOG_DROP * curvature))
        )
        # Moving away from y = 0, the log density becomes linear, so the panels can widen.
        flattening = side * y + distance > 0.0
        width = min(width, _MAX_PANEL_WIDTH + 3.0 * distance if flattening else _MAX_PANEL_WIDTH)
        for i in range(len(_NODES)):
            point = _point(start, y + side * (distance + width * (1 + _NODES[i]) / 2), amount, x)
            relative_density = exp(point.value - edge.value)
            weight = relative_density * width * _WEIGHTS[i] / 2
            mass += weight
            d_y += weight * point.slope
            d_amount += weight * point.d_amount
            d_x += weight * point.d_x
        distance += width
        if not relative_density >= _TRUNCATION_ERROR * mass * -side * point.slope:
            return edge.value + log(mass), d_y / mass, d_amount / mass, d_x / mass
        if not 0.0 < mass < inf:
            break
    return INVALID


@jit
def _split(start: np.bool_, y: float, amount: float, x: float, mass: Log) -> tuple[Log, Log]:
    """Split `mass`, the density's total integral, into the parts above and below y."""
    edge = _point(start, y, amount, x)
    side = -1.0 if edge.slope > 0.0 else 1.0
    tail = _tail(start, y, amount, x, edge, side)
    if amount < 1.0 and not start and tail[0] > _MAX_COMPLEMENTED:
        side = -side
        tail = _tail(start, y, amount, x, edge, side)
    rest = subtract(mass, tail)
    return (tail, rest) if side > 0.0 else (rest, tail)


@jit
def _split_clock(start: np.bool_, z: float, amount: float, x: float, mass: Log) -> tuple[Log, Log]:
    """Split `mass` into the parts in which the threshold is crossed before and after z."""
    if z <= 0.0:
        return ZERO, mass
    if z == inf:
        return mass, ZERO
    early, late = _split(start, -z - log1mexp(-z), amount, x, mass)
    dy_dz = 1.0 / expm1(-z)
    return (
        (early[0], early[1] * dy_dz, early[2], early[3]),
        (late[0], late[1] * dy_dz, late[2], late[3]),
    )


@jit
def _density(start: np.bool_, z: float, amount: float, x: float) -> Log:
    """Return the log density of z, which is that of y times the Jacobian 1 / (1 − w)."""
    if z <= 0.0 or z == inf:
        return ZERO
    log_rest = log1mexp(-z)
    point = _point(start, -z - log_rest, amount, x)
    return point.value - log_rest, point.d_clock, point.d_amount, point.d_x


@jit
def _poisson_split(count: float, lam: float) -> tuple[Log, Log]:
    """Return ln P(N < count) and ln P(N ≥ count), which are tails of Gamma(count) at lam."""
    x = _GAMMA_LIMIT * max(count, lam)
    fewer, more = _split(FIXED, log(lam) - log(x), count, x, ONE)
    return (fewer[0], 0.0, fewer[1] / lam, 0.0), (more[0], 0.0, more[1] / lam, 0.0)


@jit
def fixed(kind: int, z: float, n: float, x: float) -> Log:
    """Return the log density or a log tail of z from n molecules, and its partials in z, n, x."""
    if z != z or not 0.0 < n <= x < inf:
        return INVALID
    kind &= ~NONEMPTY
    if kind == OBSERVED:
        return _density(FIXED, z, n, x)
    log_cdf, log_survival = _split_clock(FIXED, z, n, x, ONE)
    return log_cdf if kind == LEFT_CENSORED else log_survival


@jit
def poisson(kind: int, z: float, lam: float, x: float) -> Log:
    """Return the log density or a log tail of z from Poisson(lam), and partials in z, lam, x."""
    if z != z or not (0.0 <= lam < inf and 0.0 < x < inf):
        return INVALID
    nonempty = kind & NONEMPTY
    kind &= ~NONEMPTY
    if lam < _TINY_LAM and kind == RIGHT_CENSORED and not nonempty:
        # A fraction lam of the wells hold one molecule, which may have crossed the threshold.
        p_crossed = exp(x * log1mexp(-z)) if z > 0.0 else 0.0
        return 0.0 - lam * p_crossed, 0.0, -p_crossed, 0.0
    if lam == 0.0:
        return INVALID if nonempty else ZERO
    log_condition = (log1mexp(-lam), 0.0, 1.0 / expm1(lam), 0.0) if nonempty else ONE
    if kind == OBSERVED:
        return divide(_density(POISSON, z, lam, x), log_condition)
    if z < 0.0:
        return ZERO if kind == LEFT_CENSORED else ONE

    empty = (-lam, 0.0, -1.0, 0.0)
    below_threshold, above_threshold = _poisson_split(np.ceil(x) + 1.0, lam)
    early, late = _split_clock(POISSON, z, lam, x, subtract(below_threshold, empty))
    log_cdf = divide(add(above_threshold, early), log_condition)
    log_survival = divide(late, log_condition) if nonempty else add(empty, late)
    requested, other = (log_cdf, log_survival) if kind == LEFT_CENSORED else (log_survival, log_cdf)
    # A log probability near 0 keeps its relative accuracy only as the complement of the small tail.
    return subtract(ONE, other) if requested[0] > _LOG_HALF else requested
