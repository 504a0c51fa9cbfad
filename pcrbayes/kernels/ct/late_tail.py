"""The chance that a well with a few molecules has still not crossed, long after one usually would.

Most non-detects need this. With x = eʸ/φ and shape k = n/φ, the gamma law's lower tail is
``Σⱼ (−1)ʲ xᵐ / (Γ(k) j! m)`` with m = k + j, and the noise multiplies each term by exp(m²s²/2). The
series then diverges in the end, but a partial sum is always within its next term of the truth.
"""

from math import exp, inf, log

from pcrbayes.kernels.ct.weighted import FAILED, NEGLIGIBLE, ZERO, Term, add
from pcrbayes.kernels.jit import jit
from pcrbayes.kernels.special import HALF_LOG_2PI, stirling

_MOST_COUNTS, _MOST_TERMS = 32, 24
# Terms that grow faster than this would lose digits by cancelling.
_STEEPEST = 4.0


@jit
def _alternating(x: float, k: float, variance: float) -> tuple[float, float, float, float]:
    """Return the series over xᵏ exp(k²s²/2) / Γ(k), and its terms' means of m, m² and 1/m."""
    total = first = second = inverse = 0.0
    power, ratio, growth = 1.0, x * exp((k + 0.5) * variance), exp(variance)
    for j in range(_MOST_TERMS):
        m = k + j
        total += power / m
        first += power
        second += power * m
        inverse += power / (m * m)
        if abs(power) < 0.1 * NEGLIGIBLE * total * k:
            return total, first / total, second / total, inverse / total
        if ratio > _STEEPEST * (j + 1):
            break
        power *= -ratio / (j + 1)
        ratio *= growth
    return 0.0, 0.0, 0.0, 0.0


@jit
def late_tail(y: float, lam: float, a: float, s: float, beside: float) -> Term:
    """Sum the tail over counts, whose terms must have one peak. Fail unless each series settles.

    `a` is 1/φ. What is negligible next to exp(`beside`) is left out.
    """
    log_a, log_lam, variance = log(a), log(lam), s * s
    log_x = y + log_a
    x, total, log_poisson, previous = exp(log_x), ZERO, -lam, -inf
    for n in range(1, _MOST_COUNTS):
        k, log_n = a * n, log(n)
        log_poisson += log_lam - log_n
        remainder, slope = stirling(k)
        log_k = log_a + log_n
        log_gamma = (k - 0.5) * log_k - k + HALF_LOG_2PI + remainder
        exponent = log_poisson + k * (log_x + 0.5 * k * variance) - log_gamma
        # The series' first term bounds it from above.
        if exponent - log_k < min(previous, beside + log(NEGLIGIBLE)):
            return total
        series, mean, square, inverse = _alternating(x, k, variance)
        if series == 0.0:
            break
        d_a = mean + k * (log_x + mean * variance - inverse - slope - log_k) + 0.5
        total = add(total, (exponent, series, mean, n - lam, -d_a, square * variance))[0]
        previous = exponent + log(series)
        beside = max(beside, previous)
    return FAILED
