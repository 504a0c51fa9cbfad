"""The distributions of the number of molecules X at integrated rate z, and of the fluorescence.

X is negative binomial from a fixed start, and Pólya–Aeppli from a Poisson start. Both are computed
from the Ct distributions in `pcrbayes.kernels.ct.exact`, and have their accuracy:

    P(X ≤ x at z) = P(z(Ct) > z, for the threshold x),
    P(X = x at z) = (the density of z(Ct) at z, for the threshold x) / x.

The paper gets the density of Y = background + gain · X by differentiating the count's cdf, which is
a step function unless it is smoothed. Here the count is convolved with a triangular density on (−1,
1). The density of Y is then the paper's pmf divided by `gain` at each whole count, and is linear in
between, so that it has a gradient. The mean is unchanged. An empty well is a count of 0 like any
other: a triangle of mass exp(−lam) on background ± gain, and not a point mass.

To draw from it:

1. N = n, or N ~ Poisson(lam).
2. X = N + Poisson(Gamma(N, scale=expm1(z))), and X = 0 where N = 0.
3. Y = background + gain · (X + U − V), with U and V independent and uniform on (0, 1).

For these kernels, the `kind` LEFT_CENSORED gives P(Y ≤ y), and RIGHT_CENSORED gives P(Y > y).
Arguments outside the domain, such as z < 0, give NaN.
"""

from math import exp, expm1, inf, log, nan

import numpy as np

from pcrbayes.kernels.censoring import LEFT_CENSORED, OBSERVED, RIGHT_CENSORED
from pcrbayes.kernels.ct import exact
from pcrbayes.kernels.ct.exact import FIXED, POISSON
from pcrbayes.kernels.ct.exact_sums import INVALID, ONE, ZERO, Log, add, subtract
from pcrbayes.kernels.jit import jit

type Partials = tuple[float, float, float, float, float, float]

# At z = 0 the count is the starting one. Its pmf is a limit of the Ct density, evaluated at this z.
_TINY_Z = 1e-200
# The rounding error of a log pmf, relative to its magnitude and to its sensitivity to z.
_ROUNDING = 1e-13
# A Poisson mean of 0 is also a limit, because the partial in it depends on the occupied wells.
_TINY_LAM = 1e-100


@jit
def _in_domain(start: np.bool_, z: float, amount: float) -> bool:
    return 0.0 <= z < inf and 0.0 <= amount < inf and (amount > 0.0 or bool(start))


@jit
def _count(start: np.bool_, kind: int, count: float, z: float, amount: float) -> Log:
    """Return ln P(X = count), P(X ≤ count) or P(X > count), and partials in z, amount, count."""
    if count != count or not _in_domain(start, z, amount):
        return INVALID
    if count < (0.0 if start else amount):
        return ONE if kind == RIGHT_CENSORED else ZERO
    if count == inf:
        return ONE if kind == LEFT_CENSORED else ZERO
    if count == 0.0:
        empty = (-amount, 0.0, -1.0, 0.0)
        return subtract(ONE, empty) if kind == RIGHT_CENSORED else empty
    if kind != OBSERVED:
        # X ≤ count exactly when that threshold has not yet been crossed, so the tails swap.
        kind = LEFT_CENSORED + RIGHT_CENSORED - kind
    elif start or count == amount:
        z = max(z, _TINY_Z)
    value, d_z, d_amount, d_count = (
        exact.poisson(kind, z, amount, count) if start else exact.fixed(kind, z, amount, count)
    )
    if kind == OBSERVED:
        # The threshold is crossed when any one of exactly `count` molecules replicates.
        return value - log(count), d_z, d_amount, d_count - 1.0 / count
    return value, d_z, d_amount, d_count


@jit
def fixed_count(kind: int, count: float, z: float, n: float) -> tuple[float, float, float, float]:
    """Return the count's log pmf or a log tail, for count − n whole, and its partials."""
    value, d_z, d_n, d_count = _count(FIXED, kind, count, z, n)
    return value, d_count, d_z, d_n


@jit
def poisson_count(
    kind: int, count: float, z: float, lam: float
) -> tuple[float, float, float, float]:
    """Return the count's log pmf or a log tail, for a whole count, and its partials."""
    value, d_z, d_lam, d_count = _count(POISSON, kind, count, z, lam)
    return value, d_count, d_z, d_lam


@jit
def _times(p: Log, factor: float) -> Log:
    return p[0] + log(factor), p[1], p[2], p[3]


@jit
def _slope(lower: Log, upper: Log, share: float, z: float) -> float:
    """Return the log density's slope, a fraction `share` of the way from one count to the next."""
    step = upper[0] - lower[0]
    # At 1e11 molecules, the difference of log pmfs is lost in rounding. The derivative is better.
    from_derivative = 0.5 * (lower[3] + upper[3])
    if abs(step - from_derivative) < _ROUNDING * (1.0 + abs(lower[0]) + abs(z * lower[1])) < inf:
        step = from_derivative
    if step > 0.0:
        return -expm1(-step) / (share + (1.0 - share) * exp(-step))
    return expm1(step) / (1.0 - share + share * exp(step))


@jit
def _fluorescence(
    start: np.bool_, kind: int, y: float, z: float, amount: float, gain: float, background: float
) -> Partials:
    smoothed_count = (y - background) / gain
    if smoothed_count != smoothed_count or not (0.0 < gain < inf and _in_domain(start, z, amount)):
        return nan, nan, nan, nan, nan, nan
    min_count = 0.0 if start else amount
    if not min_count - 1.0 < smoothed_count < inf:
        certain = kind == (LEFT_CENSORED if smoothed_count == inf else RIGHT_CENSORED)
        return 0.0 if certain else -inf, 0.0, 0.0, 0.0, 0.0, 0.0

    blank = amount == 0.0
    if blank:
        amount = _TINY_LAM
    whole = np.floor(smoothed_count - min_count)
    share = smoothed_count - min_count - whole
    lower = _count(start, OBSERVED, min_count + whole, z, amount)
    upper = _count(start, OBSERVED, min_count + (whole + 1.0), z, amount)
    result = add(_times(lower, 1.0 - share), _times(upper, share))
    log_density = result[0]
    if kind != OBSERVED:
        # These are the fractions of the two neighbouring counts' triangles that lie beyond y.
        beyond_lower, beyond_upper = 0.5 * (1.0 - share) ** 2, 0.5 * share**2
        if kind == LEFT_CENSORED:
            result = add(_times(lower, 1.0 - beyond_lower), _times(upper, beyond_upper))
        else:
            result = add(_times(lower, beyond_lower), _times(upper, 1.0 - beyond_upper))
        outer_count = min_count + (whole - 1.0 if kind == LEFT_CENSORED else whole + 1.0)
        result = add(result, _count(start, kind, outer_count, z, amount))

    value, d_z, d_amount, d_count = result
    # A probability that is proportional to _TINY_LAM is zero in the limit.
    if value == -inf or (blank and d_amount * _TINY_LAM > 0.5):
        return -inf, 0.0, 0.0, 0.0, 0.0, 0.0
    if kind == OBSERVED:
        d_smoothed = _slope(lower, upper, share, z)
        value, d_log_gain = value - log(gain), -1.0
    else:
        d_smoothed = exp(log_density - value) * (1.0 if kind == LEFT_CENSORED else -1.0)
        value, d_log_gain = min(value, 0.0), 0.0
    if not start:
        # The counts n, n + 1, … move with n.
        d_amount += d_count - d_smoothed
    d_y = d_smoothed / gain
    return value, d_y, d_z, d_amount, d_log_gain / gain - d_y * smoothed_count, -d_y


@jit
def fixed(kind: int, y: float, z: float, n: float, gain: float, background: float) -> Partials:
    """Return the log density or a log tail of Y from n molecules, and its five partials."""
    return _fluorescence(FIXED, kind, y, z, n, gain, background)


@jit
def poisson(kind: int, y: float, z: float, lam: float, gain: float, background: float) -> Partials:
    """Return the log density or a log tail of Y from Poisson(lam), and its five partials."""
    return _fluorescence(POISSON, kind, y, z, lam, gain, background)
