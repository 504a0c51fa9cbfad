"""The binomial likelihood of a digital PCR well's count, on either NumPy or PyTensor."""

from typing import Any

from pcrbayes.kernels.arrays import Backend
from pcrbayes.kernels.censoring import LEFT_CENSORED, RIGHT_CENSORED
from pcrbayes.kernels.ct import exact, noisy


def log_outcomes(
    backend: Backend,
    lam: Any,
    rate: Any = None,
    threshold: Any = None,
    cycles: Any = None,
    dispersion: Any = None,
) -> list[Any]:
    """Return the log probabilities that a partition is positive, and that it is negative.

    Without `rate`, P(positive) = 1 − exp(−lam). With it, P(positive) = P(Ct ≤ `cycles`) for a
    Poisson start. That uses the paper's exact distribution or, given `dispersion`, the noisy one
    with s = 0.
    """
    xp = backend.xp
    if rate is None:
        # Zero must not reach the logarithm, even in a branch not taken: its gradient is 0 / 0.
        blank = xp.equal(lam, 0)
        occupied = -xp.expm1(-xp.where(blank, 1.0, lam))
        return [xp.where(blank, -float("inf"), xp.log(occupied)), -lam]
    if dispersion is None:
        arguments = (rate * cycles, lam, threshold)
        return [
            backend.kernel(exact.poisson, kind, *arguments)
            for kind in (LEFT_CENSORED, RIGHT_CENSORED)
        ]
    y = xp.log(threshold) - rate * cycles
    return [
        backend.kernel(noisy.poisson, kind, y, lam, dispersion, 0.0)
        for kind in (LEFT_CENSORED, RIGHT_CENSORED)
    ]


def log_binomial(xp: Any, positives: Any, total: Any, log_positive: Any, log_negative: Any) -> Any:
    """Return the binomial log probability without its coefficient, taking 0 · ln 0 as 0."""
    return positives * xp.where(positives > 0, log_positive, 0.0) + (total - positives) * xp.where(
        positives < total, log_negative, 0.0
    )
