"""What partitions that may be either do to a well's λ, written once for NumPy and for PyTensor.

A sample has one standard normal z, since the rain of its replicates is of one kind and does not
average away. The best count is right at z = 0, the fewest at −1 and the most at 1. The ends are one
SD out so that a 95% interval holds even where all of the rain is of one kind.
"""

from typing import Any

import numpy as np

from pcrbayes.kernels.arrays import Backend

# Rain under this share of a sample's counting error costs its interval less than 1% of coverage.
NEGLIGIBLE = 0.25
# The two sides of z join smoothly, within about the inverse of this.
_SHARPNESS = 16.0


def matters(uncertain: Any, positives: Any, partitions: Any) -> Any:
    """Tell whether a sample has enough uncertain partitions to be given a z."""
    return uncertain > NEGLIGIBLE * np.sqrt(positives * (1 - positives / partitions))


def log_lam(positives: Any, partitions: Any) -> Any:
    """Return ln λ by Laplace's rule, which is finite for an empty well and for a full one."""
    return np.log(-np.log1p(-(positives + 1) / (partitions + 2)))


def sides(backend: Backend, z: Any) -> tuple[Any, Any]:
    """Return how far z has gone towards the fewest positives, and towards the most."""
    above = backend.softplus(_SHARPNESS * z) / _SHARPNESS
    return above - z, above


def log_miscount(backend: Backend, z: Any, fall: Any, rise: Any) -> Any:
    """Return the log of the λ that was counted over the true one.

    The true ln λ is lower by `fall` at the fewest positives, and higher by `rise` at the most. It
    falls geometrically, to stay above zero, and rises in a straight line.

    Examples
    --------
    >>> from pcrbayes.kernels.arrays import NUMPY
    >>> true = 100 / np.exp(log_miscount(NUMPY, np.array([-1, 1]), np.log(2), np.log(1.3)))
    >>> true.round(1).tolist()
    [50.0, 130.0]
    """
    below, above = sides(backend, z)
    return fall * below - backend.xp.log1p(backend.xp.expm1(rise) * above)
