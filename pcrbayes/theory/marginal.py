"""The density of Ct, marginalised over a prior on the phase lengths τ.

    p(t) = ∫ p(t | τ) Πᵢ p(τᵢ) dτ.

Each length is integrated on the scale of its prior's cdf, by the tanh-sinh rule (Takahasi and Mori
1974, Publ. RIMS 9, 721). The nodes are doubled until two results agree to a relative 1e-6.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, logsumexp

from pcrbayes.errors import InputError
from pcrbayes.theory import checks
from pcrbayes.theory.clock import Array
from pcrbayes.theory.crossing import CtDistribution, ct, poisson_ct

# With this limit, the rule leaves out a probability of 2e-14 at each end of a prior.
_TANH_SINH_LIMIT = 3.0
_FIRST_NODES = 32
_MAX_NODES = 1_200_000
# Two successive grids must agree to this. It is relative, so that two grids that both miss a narrow
# mode, and give tiny values, do not count as agreeing.
_TOLERANCE = 1e-6


def _grid(t: float, priors: Sequence[Any], nodes: int) -> tuple[Array, Array]:
    """Return rows of phase lengths and their prior weights, for the density at `t`."""
    steps, step = np.linspace(-_TANH_SINH_LIMIT, _TANH_SINH_LIMIT, nodes + 1, retstep=True)
    logits = np.pi * np.sinh(steps)
    quantile_levels = expit(logits)
    widths = step * np.pi * np.cosh(steps) * quantile_levels * expit(-logits)
    lengths, weights = np.empty((1, 0)), np.ones(1)
    for prior in priors:
        # The density jumps where this phase ends at t. Every longer phase gives the same value.
        remaining = t - lengths.sum(axis=1, keepdims=True)
        p_ended = prior.cdf(remaining)
        length = np.hstack([prior.ppf(p_ended * quantile_levels), np.maximum(remaining, 0) + 1])
        weight = weights[:, None] * np.hstack([p_ended * widths, prior.sf(remaining)])
        row, column = np.nonzero(weight)
        lengths, weights = np.column_stack([lengths[row], length[row, column]]), weight[row, column]
    return lengths, weights


def _average(t: float, distribution: Callable[..., CtDistribution], priors: Sequence[Any]) -> float:
    if not 0 < t < np.inf:
        return np.nan if np.isnan(t) else 0.0
    nodes, previous = _FIRST_NODES, np.nan
    while nodes ** len(priors) < _MAX_NODES:
        lengths, weights = _grid(t, priors, nodes)
        logs = distribution(phase_lengths=lengths).logpdf(t)
        value = logsumexp(logs + np.log(weights))
        if value == previous or abs(value - previous) < _TOLERANCE:
            return np.exp(value)
        nodes, previous = 2 * nodes, value
    raise InputError(
        f"The average over these priors did not settle at t = {t:g}. Pass draws from them as "
        "phase_lengths to ct or poisson_ct, and take the mean of the pdf."
    )


def marginal_ct_pdf(
    t: ArrayLike,
    *,
    n: ArrayLike | None = None,
    lam: ArrayLike | None = None,
    rate: ArrayLike,
    threshold: ArrayLike,
    priors: Sequence[Any],
    nonempty: bool = False,
    last_phase: bool = False,
) -> Array:
    """Return the density of Ct, averaged over the phase lengths (equations 73 and 112).

    The integral is refined to a relative error of about 1e-6. An error is raised if that fails,
    which is common from four phases on. Then, or for a prior known by its draws, use
    ``ct(..., phase_lengths=draws).pdf(t).mean()``.

    Parameters
    ----------
    t : array_like
        Cycles at which to evaluate the density.
    n, lam : array_like
        One of them: the starting molecules, or their Poisson mean.
    rate : array_like
        The rate of each phase, along the last axis.
    priors : sequence of frozen SciPy distributions
        Independent continuous priors, one for the length of each phase but the last.
    threshold, nonempty, last_phase
        As for `ct` and `poisson_ct`.

    Examples
    --------
    >>> from scipy.stats import uniform
    >>> slow_start = {"rate": [0.4, 0.69], "priors": [uniform(2, 4)]}
    >>> marginal_ct_pdf([31, 33], n=10, threshold=1e10, **slow_start).round(3)
    array([0.336, 0.123])
    """
    amount, x = checks.either_start(n, lam), checks.threshold(threshold)
    t, rates = checks.numbers("t", t), np.atleast_1d(checks.positive("rate", rate))
    if not isinstance(priors, Sequence) or not 0 < len(priors) == rates.shape[-1] - 1:
        raise InputError("priors must be a list, with one for each phase in rate but the last.")
    for prior in priors:
        if not (hasattr(prior, "pdf") and np.shape(prior.cdf(0)) == () and prior.cdf(0) == 0):
            raise InputError("priors must be continuous distributions of one positive length each.")
    checks.common_shape(t=t.shape, start=amount.shape, rate=rates.shape[:-1], threshold=x.shape)
    distribution = ct if lam is None else partial(poisson_ct, nonempty=nonempty)

    def density(t: float, amount: float, rates: Array, x: float) -> float:
        return _average(t, partial(distribution, amount, rates, x, last_phase=last_phase), priors)

    vectorised = np.vectorize(density, otypes=[float], signature="(),(),(p),()->()")
    return vectorised(t, amount, rates, x)[()]
