"""Arithmetic on logarithms that carry three partial derivatives each."""

from math import exp, inf, nan

from pcrbayes.kernels.jit import jit
from pcrbayes.kernels.special import log1mexp, logaddexp

type Log = tuple[float, float, float, float]

ZERO = (-inf, 0.0, 0.0, 0.0)
ONE = (0.0, 0.0, 0.0, 0.0)
INVALID = (nan, nan, nan, nan)
# A term this much smaller has a share of 0, and partials that may have overflowed.
_UNDERFLOW = 750.0


@jit
def _blend(value: float, p: Log, p_share: float, q: Log, q_share: float) -> Log:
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
    # The shares come from the gap, so that they sum to 1 however large the logarithms are.
    gap = p[0] - q[0]
    return _blend(logaddexp(p[0], q[0]), p, 1.0 / (1.0 + exp(-gap)), q, 1.0 / (1.0 + exp(gap)))


@jit
def subtract(p: Log, q: Log) -> Log:
    """Return ln(eᵖ − eᵠ), or `ZERO` where rounding has left nothing."""
    if q[0] >= p[0]:
        return ZERO
    kept = log1mexp(q[0] - p[0])
    return _blend(p[0] + kept, p, exp(-kept), q, -exp(q[0] - p[0] - kept))


@jit
def divide(p: Log, q: Log) -> Log:
    """Return p − q."""
    return ZERO if p[0] == -inf else _blend(p[0] - q[0], p, 1.0, q, -1.0)
