"""Arithmetic on log probabilities, with forward-mode differentiation.

A `Log` is a logarithm followed by its three partial derivatives.
"""

from math import exp, inf, nan

from pcrbayes.kernels.jit import jit
from pcrbayes.kernels.special import log1mexp, logaddexp

type Log = tuple[float, float, float, float]

ZERO = (-inf, 0.0, 0.0, 0.0)
ONE = (0.0, 0.0, 0.0, 0.0)
INVALID = (nan, nan, nan, nan)
# A term whose log is this much smaller has a weight of 0, and its partials may have overflowed.
_UNDERFLOW = 750.0


@jit
def _with_partials(value: float, p: Log, p_share: float, q: Log, q_share: float) -> Log:
    """Return `value`, with partials that are a linear combination of those of p and q."""
    return (
        value,
        p_share * p[1] + q_share * q[1],
        p_share * p[2] + q_share * q[2],
        p_share * p[3] + q_share * q[3],
    )


@jit
def add(p: Log, q: Log) -> Log:
    """Return ln(eᵖ + eᵠ)."""
    if q[0] <= p[0] - _UNDERFLOW:
        return p
    if p[0] <= q[0] - _UNDERFLOW:
        return q
    # The weights come from the difference, so that they sum to 1 however large the logarithms are.
    gap = p[0] - q[0]
    return _with_partials(
        logaddexp(p[0], q[0]), p, 1.0 / (1.0 + exp(-gap)), q, 1.0 / (1.0 + exp(gap))
    )


@jit
def subtract(p: Log, q: Log) -> Log:
    """Return ln(eᵖ − eᵠ), or `ZERO` where rounding has left nothing."""
    if q[0] >= p[0]:
        return ZERO
    kept = log1mexp(q[0] - p[0])
    return _with_partials(p[0] + kept, p, exp(-kept), q, -exp(q[0] - p[0] - kept))


@jit
def divide(p: Log, q: Log) -> Log:
    """Return p − q."""
    return ZERO if p[0] == -inf else _with_partials(p[0] - q[0], p, 1.0, q, -1.0)
