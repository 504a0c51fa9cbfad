"""A normal approximation to a density. Along its axes, NUTS has next to nothing left to tune."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.optimize import lsq_linear, minimize
from scipy.special import ndtr, softmax

from pcrbayes.inference.density.native import STRAIGHT, Density, warp_terms

# In logs: a peak this far below the highest is left out, and one without such a valley is the same.
_NEGLIGIBLE, _VALLEY = 8.0, 0.1
# Beyond this many coordinates, the axes would cost more than they save.
_MOST_COORDINATES = 1500
# Where the density is flat or curves upwards, its SD is taken to be at most this.
_WIDEST = 3.0
# Three SDs out, a normal density has fallen by 4.5 in logs. Within this range, no warp is needed.
_NORMAL_FALL = 3.3, 6.5
# A warp's slope stays above this, which keeps every value in reach.
_LEAST_SLOPE = 0.15
# Where the density is looked at along an axis, and the normal scores to which its warp is fitted.
_ALONG, _SCORES = 2 * np.sinh(np.linspace(-3, 3, 21)), np.linspace(-3.5, 3.5, 15)


def highest_peak(
    density: Density, offsets: list[np.ndarray], blocks: list[np.ndarray], threads: int
) -> tuple[Density, list[list[np.ndarray]]]:
    """Search from the density's centre, and from `offsets` to it, for the best of each block.

    Return the density about that point, and for each block the other peaks that are nearly as high.
    """

    def climb(start: np.ndarray) -> np.ndarray:
        return start + _mode(density.about(start))

    def height(point: np.ndarray, block: Any = slice(None), other: Any = None) -> float:
        point = point.copy()
        point[block] = (point if other is None else other)[block]
        return density(point - density.centre)[0]

    first = climb(density.centre)
    with ThreadPoolExecutor(threads) as pool:
        starts = (np.where(offset, density.centre + offset, first) for offset in offsets)
        peaks = [first, *pool.map(climb, starts)]
    best, rivals = max(peaks, key=height).copy(), []
    for block in blocks:
        heights = np.array([height(best, block, peak) for peak in peaks])
        best[block] = peaks[heights.argmax()][block]
        valleys = np.array([height(best, block, (best + peak) / 2) for peak in peaks])
        apart = (heights > heights.max() - _NEGLIGIBLE) & (valleys < heights - _VALLEY)
        rivals.append([peak for peak, own in zip(peaks, apart, strict=True) if own])
    return density.about(best), rivals


def normal_draws(
    density: Density, block: np.ndarray, peak: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw a block from the normal approximation at another `peak` of its own."""
    centre = density.centre.copy()
    centre[block] = peak[block]
    axes = _axes(density.about(centre), 0.1, _WIDEST, map, block)
    return peak[block] + rng.normal(size=(count, len(block))) @ axes


def standardised(density: Density, threads: int) -> Density:
    """Given a density about its mode, return it in coordinates that make it nearly normal."""
    if density.size > _MOST_COORDINATES:
        return density
    with ThreadPoolExecutor(threads) as pool:
        axes = _axes(density, 1e-2, _WIDEST, pool.map)
        density = density.about(density.centre, axes)
        density = density.about(density.place(_mode(density)), axes)
        # Differences over a whole SD see the density's bulk, and not only its peak.
        density = density.about(density.centre, _axes(density, 1.0, 1.5, pool.map) @ axes)
        peak = density(np.zeros(density.size))[0]
        warps = pool.map(partial(_warp, density, peak), np.eye(density.size))
        return replace(density, warps=np.array(list(warps)))


def _mode(density: Density) -> np.ndarray:
    start = np.zeros(density.size)

    def cost(point: np.ndarray) -> tuple[float, np.ndarray]:
        logp, gradient = density(point)
        # The search gives up on an infinite value, but steps back from a large one.
        return (-logp, -gradient) if np.isfinite(logp) else (worst, np.zeros_like(point))

    worst = 2 * abs(density(start)[0]) + 100
    options = {"maxfun": 100 + 4 * density.size, "ftol": 0, "gtol": 0.05, "maxcor": 20, "maxls": 10}
    return minimize(cost, start, jac=True, method="L-BFGS-B", options=options).x


def _axes(
    density: Density, step: float, widest: float, each: Callable, block: Any = slice(None)
) -> np.ndarray:
    """Return the inverse square root of the curvature at zero, from differences of the gradient."""

    def row(unit: np.ndarray) -> np.ndarray:
        (high, above), (low, below) = density(step * unit), density(-step * unit)
        return (below - above) / (2 * step) if np.isfinite(high + low) else unit

    rows = np.array(list(each(row, np.eye(density.size)[block])))[:, block]
    values, vectors = np.linalg.eigh((rows + rows.T) / 2)
    return vectors / np.sqrt(np.maximum(np.abs(values), widest**-2)) @ vectors.T


def _warp(density: Density, peak: float, axis: np.ndarray) -> np.ndarray:
    """Return the warp that makes the density along an axis nearly normal.

    The single-copy Ct, above all, has a cliff on one side and Student's tail on the other.
    """
    falls = peak - density.heights(np.outer([-3, 3], axis))
    if all(_NORMAL_FALL[0] < fall < _NORMAL_FALL[1] for fall in falls):
        return STRAIGHT
    logs = density.heights(np.outer(_ALONG, axis)).clip(min=peak - 200)
    fine = np.linspace(_ALONG[0], _ALONG[-1], 2000)
    cdf = softmax(PchipInterpolator(_ALONG, logs)(fine)).cumsum()
    quantiles = np.interp(ndtr(_SCORES), cdf, fine)
    # Errors count in proportion to the local spread.
    spread = np.gradient(quantiles, _SCORES)
    if spread.min() <= 0:  # The mass lies beyond the axis's end, which no warp can make up for.
        return STRAIGHT
    weight = 1 / spread / (1 + (_SCORES / 3) ** 2)
    bounds = [-np.inf, _LEAST_SLOPE, _LEAST_SLOPE], np.inf
    return lsq_linear(warp_terms(_SCORES) * weight[:, None], quantiles * weight, bounds).x
