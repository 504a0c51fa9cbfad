"""The probability that a well with a few molecules has not crossed long after its expected Ct.

Most non-detects need this. Write x = eʸ/φ, k = n/φ and m = k + j. The power series of the lower
incomplete gamma function (NIST DLMF, 8.7.1), averaged term by term over the normal noise, gives

    P(Y ≤ y | n) = Σⱼ (−1)ʲ xᵐ exp(m²s²/2) / (Γ(k) j! m).

With noise the series is asymptotic: it diverges in the end, but the error of a partial sum is
always less than the next term. It is summed until that is negligible (`weighted.NEGLIGIBLE`).
"""

from math import exp, inf, log

from pcrbayes.kernels.ct.weighted import FAILED, NEGLIGIBLE, ZERO, Term, add
from pcrbayes.kernels.jit import jit
from pcrbayes.kernels.special import HALF_LOG_2PI, stirling

_MAX_COUNTS, _MAX_TERMS = 32, 24
# If successive terms grew by more than this factor, their cancellation would lose digits.
_MAX_TERM_RATIO = 4.0


@jit
def _alternating(x: float, k: float, variance: float) -> tuple[float, float, float, float]:
    """Return the series divided by xᵏ exp(k²s²/2) / Γ(k), and its weighted means of m, m² and 1/m.

    Return zeros if it does not reach the required accuracy.
    """
    total = first = second = inverse = 0.0
    power, ratio, growth = 1.0, x * exp((k + 0.5) * variance), exp(variance)
    for j in range(_MAX_TERMS):
        m = k + j
        total += power / m
        first += power
        second += power * m
        inverse += power / (m * m)
        if abs(power) < 0.1 * NEGLIGIBLE * total * k:
            return total, first / total, second / total, inverse / total
        if ratio > _MAX_TERM_RATIO * (j + 1):
            break
        power *= -ratio / (j + 1)
        ratio *= growth
    return 0.0, 0.0, 0.0, 0.0


@jit
def late_tail(y: float, lam: float, a: float, s: float, log_reference: float) -> Term:
    """Return Σₙ Poisson(n; lam) P(Y ≤ y | n) over n ≥ 1, or FAILED if any series is inaccurate.

    The terms must be unimodal in n, and `a` is 1/φ. Terms that are negligible beside
    exp(`log_reference`) are left out.
    """
    log_a, log_lam, variance = log(a), log(lam), s * s
    log_x = y + log_a
    x, total, log_poisson, previous = exp(log_x), ZERO, -lam, -inf
    for n in range(1, _MAX_COUNTS):
        k, log_n = a * n, log(n)
        log_poisson += log_lam - log_n
        remainder, slope = stirling(k)
        log_k = log_a + log_n
        log_gamma = (k - 0.5) * log_k - k + HALF_LOG_2PI + remainder
        exponent = log_poisson + k * (log_x + 0.5 * k * variance) - log_gamma
        # The first term of the series is an upper bound on its sum.
        if exponent - log_k < min(previous, log_reference + log(NEGLIGIBLE)):
            return total
        series, mean, square, inverse = _alternating(x, k, variance)
        if series == 0.0:
            break
        d_a = mean + k * (log_x + mean * variance - inverse - slope - log_k) + 0.5
        total = add(total, (exponent, series, mean, n - lam, -d_a, square * variance))[0]
        previous = exponent + log(series)
        log_reference = max(log_reference, previous)
    return FAILED
