"""The paper's laws of the clock z at Ct, exact at every threshold x.

From n molecules, w = exp(−z) at Ct is Beta(n, x − n + 1). A Poisson start has two atoms besides:
N = 0 never crosses, and N ≥ x + 1 has crossed at z = 0. To draw from it, draw N, give those two
cases z = ∞ and z = 0, and the others z = ln(1 + Gamma(x − N + 1) / Gamma(N)).

A tail is the density integrated away from its mode, and the other tail is what remains. The cost
of that does not depend on the counts, as a continued fraction's does, and the partials are means
over the same nodes. Arguments outside a law's domain give NaN.
"""

from math import exp, expm1, inf, log, sqrt

import numpy as np

from pcrbayes.kernels.censoring import LEFT_CENSORED, NONEMPTY, OBSERVED, RIGHT_CENSORED
from pcrbayes.kernels.ct.exact_density import Point, beta, mixture
from pcrbayes.kernels.ct.exact_sums import INVALID, ONE, ZERO, Log, add, divide, subtract
from pcrbayes.kernels.jit import jit
from pcrbayes.kernels.special import log1mexp

# Plain True and False would have numba compile each function once for either.
FIXED, POISSON = np.False_, np.True_

# A panel ends where the log density should have fallen by _DROP, and is no wider than _WIDTH
# where the density may still steepen. These 20 Gauss–Legendre nodes then give 2e-10.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(20)
_DROP = 34.0
_WIDTH = 2.5
# The integral ends once the share left out is below this.
_LEFT_OUT = 1e-13
# Only a start far below one molecule, or counts beyond 1e20, can use up the panels.
_PANELS = 100
# Below this log density, rounding swamps the differences between nodes, and density / slope
# gives the log tail to 1e-12 of itself.
_REMOTE = -1e12
# Subtracting a tail above this from 1 would lose more than three digits.
_NEARLY_ALL = log(0.999)
# Beta(n, b) is Gamma(n) / b to working precision, when b is this many times the other counts.
_GAMMA_LIMIT = 1e20
_LOG_HALF = log(0.5)
# Below this Poisson mean, the chance of a non-detect is linear in it.
_TRACE = 1e-100


@jit
def _point(start: np.bool_, y: float, amount: float, x: float) -> Point:
    return mixture(y, amount, x) if start else beta(y, amount, x)


@jit
def _tail(start: np.bool_, y: float, amount: float, x: float, edge: Point, side: float) -> Log:
    """Integrate the density from y, where it is `edge`, to side · ∞. The first partial is in y."""
    if edge.value < _REMOTE:
        return edge.value - log(abs(edge.slope)), edge.slope, edge.d_amount, edge.d_x
    mass, d_y, d_amount, d_x = 0.0, 0.0, 0.0, 0.0
    point, travelled = edge, 0.0
    for _ in range(_PANELS):
        fall, bend = abs(point.slope), max(point.curvature, 0.0)
        width = 2.0 * _DROP / (fall + sqrt(fall * fall + 2.0 * _DROP * bend))
        # Heading away from y = 0 the log density straightens, so panels may grow.
        straightening = side * y + travelled > 0.0
        width = min(width, _WIDTH + 3.0 * travelled if straightening else _WIDTH)
        for i in range(len(_NODES)):
            point = _point(start, y + side * (travelled + width * (1 + _NODES[i]) / 2), amount, x)
            height = exp(point.value - edge.value)
            weight = height * width * _WEIGHTS[i] / 2
            mass += weight
            d_y += weight * point.slope
            d_amount += weight * point.d_amount
            d_x += weight * point.d_x
        travelled += width
        if not height >= _LEFT_OUT * mass * -side * point.slope:
            return edge.value + log(mass), d_y / mass, d_amount / mass, d_x / mass
        if not 0.0 < mass < inf:
            break
    return INVALID


@jit
def _split(start: np.bool_, y: float, amount: float, x: float, mass: Log) -> tuple[Log, Log]:
    """Divide `mass`, the density's whole integral, into the parts above and below y."""
    edge = _point(start, y, amount, x)
    side = -1.0 if edge.slope > 0.0 else 1.0
    tail = _tail(start, y, amount, x, edge, side)
    if amount < 1.0 and not start and tail[0] > _NEARLY_ALL:
        side = -side
        tail = _tail(start, y, amount, x, edge, side)
    rest = subtract(mass, tail)
    return (tail, rest) if side > 0.0 else (rest, tail)


@jit
def _split_clock(start: np.bool_, z: float, amount: float, x: float, mass: Log) -> tuple[Log, Log]:
    """Divide `mass` into the parts before and after z."""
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
    crossed, pending = _split_clock(FIXED, z, n, x, ONE)
    return crossed if kind == LEFT_CENSORED else pending


@jit
def poisson(kind: int, z: float, lam: float, x: float) -> Log:
    """Return the log density or a log tail of z from Poisson(lam), and partials in z, lam, x."""
    if z != z or not (0.0 <= lam < inf and 0.0 < x < inf):
        return INVALID
    nonempty = kind & NONEMPTY
    kind &= ~NONEMPTY
    if lam < _TRACE and kind == RIGHT_CENSORED and not nonempty:
        # A share lam of the wells hold one molecule, which may have crossed.
        lone = exp(x * log1mexp(-z)) if z > 0.0 else 0.0
        return 0.0 - lam * lone, 0.0, -lone, 0.0
    if lam == 0.0:
        return INVALID if nonempty else ZERO
    given = (log1mexp(-lam), 0.0, 1.0 / expm1(lam), 0.0) if nonempty else ONE
    if kind == OBSERVED:
        return divide(_density(POISSON, z, lam, x), given)
    if z < 0.0:
        return ZERO if kind == LEFT_CENSORED else ONE

    empty = (-lam, 0.0, -1.0, 0.0)
    under, over = _poisson_split(np.ceil(x) + 1.0, lam)
    early, late = _split_clock(POISSON, z, lam, x, subtract(under, empty))
    crossed = divide(add(over, early), given)
    pending = divide(late, given) if nonempty else add(empty, late)
    wanted, other = (crossed, pending) if kind == LEFT_CENSORED else (pending, crossed)
    # A logarithm near 0 keeps its relative accuracy only as the complement of the small tail.
    return subtract(ONE, other) if wanted[0] > _LOG_HALF else wanted
