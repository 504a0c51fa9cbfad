"""A normal approximation to a density. Along its axes, NUTS has next to nothing left to tune."""

import numpy as np
from scipy.optimize import minimize

from pcrbayes.inference.native import Density

# Beyond this many coordinates, the axes would cost more than they save.
_MOST_COORDINATES = 1500
# Where the density is flat or curves upwards, its SD is taken to be at most this.
_WIDEST = 3.0


def standardised(density: Density, starts: list[np.ndarray]) -> Density:
    """Return the density about the highest mode that is found from any of the `starts`."""
    mode = max((_mode(density, start) for start in starts), key=lambda point: density(point)[0])
    density = density.along(density.place(mode))
    if density.size > _MOST_COORDINATES:
        return density
    axes = _axes(density, 1e-2, _WIDEST)
    # Differences over a whole SD see the density's bulk, and not only its peak.
    density = density.along(density.centre, axes)
    density = density.along(density.place(_mode(density, np.zeros(density.size))), axes)
    return density.along(density.centre, _axes(density, 1.0, 1.5) @ axes)


def _mode(density: Density, start: np.ndarray) -> np.ndarray:
    def cost(point: np.ndarray) -> tuple[float, np.ndarray]:
        logp, gradient = density(point)
        # The search gives up on an infinite value, but steps back from a large one.
        return (-logp, -gradient) if np.isfinite(logp) else (worst, np.zeros_like(point))

    worst = 2 * abs(density(start)[0]) + 100
    options = {"maxfun": 200, "ftol": 0, "gtol": 0.05, "maxcor": 20, "maxls": 10}
    return minimize(cost, start, jac=True, method="L-BFGS-B", options=options).x


def _axes(density: Density, step: float, widest: float) -> np.ndarray:
    """Return the inverse square root of the curvature at zero, from differences of the gradient."""
    rows = np.eye(density.size)
    for row in rows:
        (high, above), (low, below) = density(step * row), density(-step * row)
        row[:] = (below - above) / (2 * step) if np.isfinite(high + low) else row
    values, vectors = np.linalg.eigh((rows + rows.T) / 2)
    return vectors / np.sqrt(np.maximum(np.abs(values), widest**-2)) @ vectors.T
