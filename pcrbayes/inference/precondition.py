"""Laplace preconditioning: coordinates in which a density is nearly a standard normal.

The mode is found by L-BFGS from several starts. The whitening matrix is H^(−½), where H is minus
the Hessian there, from central differences of the gradient. NUTS then has next to nothing to tune.

That takes several gradients for each coordinate, which a large density cannot afford. Most of its
coordinates b fall into blocks that are independent given the others, s. The whitening is then
block triangular, so that each of a block's axes moves only that block, and needs only its terms:

    x_s = S^(−½) z_s,    x_b = H_bb^(−½) z_b − H_bb⁻¹ H_bs x_s,    S = H_ss − H_sb H_bb⁻¹ H_bs
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.optimize import lsq_linear, minimize
from scipy.special import ndtr, softmax

from pcrbayes.inference.tape.program import IDENTITY, Density, transform_basis

# In log density: a mode this far below the highest is ignored, and two modes are the same unless
# the point midway between them is this much lower.
_NEGLIGIBLE, _VALLEY = 8.0, 0.1
# Beyond this many coordinates, a dense whitening matrix would cost more than it saves.
MOST_COORDINATES = 1500
# Where the log density is flat or convex, its SD is taken to be at most this.
_WIDEST = 3.0
# Three SDs out, a normal log density has fallen by 4.5. Within this range, an axis is left as it
# is.
_NORMAL_FALL = 3.3, 6.5
# A marginal transform's slope stays above this, which keeps every value in reach.
_LEAST_SLOPE = 0.15
# Where the density is evaluated along an axis, and the normal scores to which a transform is
# fitted.
_ALONG, _SCORES = 2 * np.sinh(np.linspace(-3, 3, 21)), np.linspace(-3.5, 3.5, 15)

# Blocks that are independent given the other coordinates. Each has its coordinates, and the terms
# that depend on them, or None if it is known to be about a standard normal already.
type Separable = Sequence[tuple[np.ndarray, Density | None]]


def find_modes(
    density: Density,
    offsets: list[np.ndarray],
    blocks: list[np.ndarray],
    separable: Separable,
    threads: int,
) -> tuple[Density, list[list[np.ndarray]]]:
    """Optimise from the density's centre and from `offsets` to it, and keep each block's best.

    Return the density about that point, whitened there, and for each block its secondary modes.
    A higher mode does not replace the first if it is so narrow that it has next to no mass. In
    many dimensions, a small error of the reparameterisation far from x₀ can make such a mode.
    """

    def optimised(start: np.ndarray, whitening: np.ndarray | None = None) -> np.ndarray:
        about = density.about(start, whitening)
        return about.coordinates(_mode(about))

    def whitening_at(point: np.ndarray) -> np.ndarray:
        with ThreadPoolExecutor(threads) as pool:
            return _whitening(density.about(point), separable, 1e-2, _WIDEST, pool.map)

    def logp(point: np.ndarray, block: Any = slice(None), other: Any = None) -> float:
        """Return the log density at a point, with a block of it taken from another."""
        point = point.copy()
        point[block] = (point if other is None else other)[block]
        return density(point - density.centre)[0]

    def log_mass(point: np.ndarray, whitening: np.ndarray) -> float:
        """Return the Laplace approximation to a mode's log mass, up to a constant."""
        return logp(point) + np.linalg.slogdet(whitening).logabsdet

    first = optimised(density.centre)
    whitening = whitening_at(first)
    first = optimised(first, whitening)
    with ThreadPoolExecutor(threads) as pool:
        starts = (np.where(offset, density.centre + offset, first) for offset in offsets)
        modes = [first, *pool.map(partial(optimised, whitening=whitening), starts)]
    best, secondary = max(modes, key=logp).copy(), []
    for block in blocks:
        at_modes = np.array([logp(best, block, mode) for mode in modes])
        best[block] = modes[at_modes.argmax()][block]
        midway = np.array([logp(best, block, (best + mode) / 2) for mode in modes])
        distinct = (at_modes > at_modes.max() - _NEGLIGIBLE) & (midway < at_modes - _VALLEY)
        secondary.append([mode for mode, kept in zip(modes, distinct, strict=True) if kept])
    if np.abs(np.linalg.solve(whitening, best - first)).max() > 1:
        least, at_best = log_mass(first, whitening) - _NEGLIGIBLE, whitening_at(best)
        best = optimised(best, at_best)
        if log_mass(best, at_best) < least:
            return density.about(first, whitening), [[] for _ in blocks]
        whitening = at_best
    return density.about(best, whitening), secondary


def laplace_draws(
    density: Density, block: np.ndarray, mode: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw a block's coordinates from the Laplace approximation at one of its secondary modes."""
    centre = density.centre.copy()
    centre[block] = mode[block]
    about, units = density.about(centre), np.eye(density.size)[block]
    rows = [_hessian_row(0.1, about, unit)[block] for unit in units]
    whitening = _inverse_root(np.array(rows), _WIDEST)
    return mode[block] + rng.normal(size=(count, len(block))) @ whitening


def preconditioned(density: Density, separable: Separable, threads: int) -> Density:
    """Given the density that `find_modes` returns, refine its coordinates."""
    with ThreadPoolExecutor(threads) as pool:
        # Differences over a whole SD see the bulk of the density, and not only its mode.
        whitening = _whitening(density, separable, 1.0, 1.5, pool.map) @ density.whitening
        density = density.about(density.centre, whitening)
        transforms = pool.map(_marginal_transform, _along(density, separable), np.eye(density.size))
        return replace(density, transforms=np.array(list(transforms)))


def _mode(density: Density) -> np.ndarray:
    start = np.zeros(density.size)

    def cost(point: np.ndarray) -> tuple[float, np.ndarray]:
        logp, gradient = density(point)
        # The line search gives up on an infinite value, but steps back from a large one.
        return (-logp, -gradient) if np.isfinite(logp) else (worst, np.zeros_like(point))

    worst = 2 * abs(density(start)[0]) + 100
    options = {"maxfun": 100 + 4 * density.size, "ftol": 0, "gtol": 0.05, "maxcor": 20, "maxls": 10}
    return minimize(cost, start, jac=True, method="L-BFGS-B", options=options).x


def _along(density: Density, separable: Separable) -> list[Density | None]:
    """Return, for each axis, the cheapest density that varies along it as the whole one does."""
    cheapest: list[Density | None] = [density] * density.size
    for block, terms in separable:
        about = terms and terms.about(density.centre, density.whitening)
        for axis in block:
            cheapest[axis] = about
    return cheapest


def _hessian_row(step: float, density: Density | None, unit: np.ndarray) -> np.ndarray:
    """Return H·`unit` at the point zero. With no density, H is that of a standard normal."""
    if density is None:
        return unit
    (high, above), (low, below) = density(step * unit), density(-step * unit)
    return (below - above) / (2 * step) if np.isfinite(high + low) else unit


def _inverse_root(matrix: np.ndarray, widest: float) -> np.ndarray:
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return vectors / np.sqrt(np.maximum(np.abs(values), widest**-2)) @ vectors.T


def _whitening(
    density: Density, separable: Separable, step: float, widest: float, each: Callable
) -> np.ndarray:
    """Return the whitening matrix at the point zero. `each` is `map`, or a parallel one."""
    units = np.eye(density.size)
    hessian = np.array(list(each(partial(_hessian_row, step), _along(density, separable), units)))
    whitening, shared = np.zeros_like(hessian), np.arange(density.size)
    for block, _ in separable:
        whitening[np.ix_(block, block)] = _inverse_root(hessian[np.ix_(block, block)], widest)
        shared = np.setdiff1d(shared, block)
    coupling = hessian[shared] @ whitening
    root = _inverse_root(hessian[np.ix_(shared, shared)] - coupling @ coupling.T, widest)
    whitening[shared] = root @ (units[shared] - coupling @ whitening)
    return whitening


def _marginal_transform(density: Density | None, axis: np.ndarray) -> np.ndarray:
    """Return the transform that makes the density along an axis nearly normal.

    It is fitted by least squares to the quantiles along the axis, against their normal scores. The
    single-copy Ct needs one most: its density falls steeply on one side, and slowly on the other.
    """
    if density is None:
        return IDENTITY
    at_mode, *ends = density.logp(np.outer([0, -3, 3], axis))
    if all(_NORMAL_FALL[0] < at_mode - end < _NORMAL_FALL[1] for end in ends):
        return IDENTITY
    logs = density.logp(np.outer(_ALONG, axis)).clip(min=at_mode - 200)
    fine = np.linspace(_ALONG[0], _ALONG[-1], 2000)
    cdf = softmax(PchipInterpolator(_ALONG, logs)(fine)).cumsum()
    quantiles = np.interp(ndtr(_SCORES), cdf, fine)
    # Errors count in proportion to the local spread.
    spread = np.gradient(quantiles, _SCORES)
    if spread.min() <= 0:  # The mass lies beyond the axis's end, which no transform can mend.
        return IDENTITY
    weight = 1 / spread / (1 + (_SCORES / 3) ** 2)
    bounds = [-np.inf, _LEAST_SLOPE, _LEAST_SLOPE, 0.0], np.inf
    return lsq_linear(transform_basis(_SCORES) * weight[:, None], quantiles * weight, bounds).x
