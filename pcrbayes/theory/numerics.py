"""Root finding and quadrature, vectorised over arrays of problems."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from pcrbayes.theory.clock import Array

type Real = Array | float
type Cumulants = tuple[Array, Array, Array, Array]

# An interval is narrowed to where the log integrand is within _LOG_RANGE of its maximum, until that
# region fills _MIN_FILLED of it. 48 nodes then integrate a bell-shaped curve to 1e-12.
_LOG_RANGE = 36.0
_MIN_FILLED = 0.7
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)
_MAX_REFINEMENTS = 40


def bisect_floats(excess: Callable[[Array], Array], upper: Real) -> Array:
    """Return the least float in [0, upper] at which the increasing `excess` is ≥ 0, or else inf.

    Non-negative floats are in the same order as their bit patterns. Bisecting on those finds the
    exact float in 63 steps, whatever its magnitude, and whether `excess` is smooth or a step
    function.
    """

    def reached(value: Array) -> NDArray[np.bool_]:
        difference = excess(value)
        if np.isnan(difference).any():
            raise FloatingPointError("The parameters are too extreme for double precision.")
        return difference >= 0

    upper = np.asarray(upper, dtype=float)
    possible = reached(upper)
    high = np.array(np.broadcast_to(upper, possible.shape)).view(np.int64)
    low = np.full_like(high, -1)
    while (high - low > 1).any():
        middle = np.asarray(high - (high - low) // 2)
        hit = reached(middle.view(float))
        low, high = np.where(hit, low, middle), np.where(hit, middle, high)
    return np.where(possible, high.view(float), np.inf)


def gauss_legendre(low: Real, high: Real) -> tuple[Array, Array]:
    """Return nodes and weights from `low` to `high`, along a new first axis."""
    half = np.subtract(high, low) / 2
    return low + np.multiply.outer(1 + _NODES, half), np.multiply.outer(_WEIGHTS, half)


def adaptive_nodes(
    log_integrand: Callable[..., Array], low: Real, high: Real, *arguments: Real
) -> tuple[Array, Array]:
    """Return quadrature nodes, and the log of each one's term of the integral, on a new first axis.

    The integrand must be unimodal, but its mode may be far narrower than (low, high), or at an end.
    The method is 48-node Gauss–Legendre quadrature, repeated on narrower intervals around the mode.
    Its relative error is about 1e-12 for a bell-shaped integrand.
    """
    arrays = np.broadcast_arrays(low, high, *arguments)
    shape = (len(_NODES), *arrays[0].shape)
    left, right, *columns = (np.array(array, dtype=float).ravel() for array in arrays)
    nodes, log_terms = np.empty((2, len(_NODES), len(left)))
    unfinished = np.arange(len(left))
    for _ in range(_MAX_REFINEMENTS):
        points, weights = gauss_legendre(left, right)
        logs = log_integrand(points, *(column[unfinished] for column in columns))
        with np.errstate(divide="ignore"):
            nodes[:, unfinished], log_terms[:, unfinished] = points, logs + np.log(weights)
        significant = ~(logs < logs.max(axis=0) - _LOG_RANGE)
        edges, problem = np.vstack([left, points, right]), np.arange(len(unfinished))
        start = edges[significant.argmax(axis=0), problem]
        end = edges[-1 - significant[::-1].argmax(axis=0), problem]
        too_wide = end - start < _MIN_FILLED * (right - left)
        left, right, unfinished = start[too_wide], end[too_wide], unfinished[too_wide]
        if not len(unfinished):
            break
    return nodes.reshape(shape), log_terms.reshape(shape)


def log_integral(
    log_integrand: Callable[..., Array], low: Real, high: Real, *arguments: Real
) -> Array:
    """Return ln ∫ exp(log_integrand) from `low` to `high`, by `adaptive_nodes`."""
    return logsumexp(adaptive_nodes(log_integrand, low, high, *arguments)[1], axis=0)


def mixture_cumulants(
    weights: Array, means: Array, k2: Real = 0, k3: Real = 0, k4: Real = 0
) -> Cumulants:
    """Return four cumulants of a mixture, from those of its components along the first axis."""
    weights = weights / weights.sum(axis=0)
    mean = (weights * means).sum(axis=0)
    d = means - mean
    second = (weights * (d**2 + k2)).sum(axis=0)
    third = (weights * (d**3 + 3 * d * k2 + k3)).sum(axis=0)
    fourth = (weights * (d**4 + 6 * d**2 * k2 + 4 * d * k3 + 3 * k2**2 + k4)).sum(axis=0)
    return mean, second, third, fourth - 3 * second**2


def log_difference(larger: Real, smaller: Real) -> Array:
    """Return ln(exp(larger) − exp(smaller)), or −inf where that difference is not positive."""
    with np.errstate(divide="ignore", invalid="ignore"):
        gap = np.where(np.less_equal(larger, smaller), 0.0, np.subtract(smaller, larger))
        return larger + np.where(gap > -np.log(2), np.log(-np.expm1(gap)), np.log1p(-np.exp(gap)))
