"""The uncertainty in a digital well's λ that comes from rain, on either NumPy or PyTensor.

Rain is the partitions whose fluorescence lies between the negative and the positive cluster, so
that they could be either. Each sample has one standard normal variable z for it. Its replicates
share z, because their rain has a common cause and does not average out.

The best estimate of the count is the true one at z = 0, the lowest plausible count at z = −1, and
the highest at z = 1. The extremes are only one SD out so that a 95% interval covers the truth even
if all of the rain is positive, or all of it negative.
"""

from typing import Any

import numpy as np

from pcrbayes.kernels.arrays import Backend

# Ignoring rain below this fraction of the count's binomial SD costs less than 1% of coverage.
NEGLIGIBLE = 0.25
# The formulas for negative and positive z are joined smoothly, over about 1 / _SHARPNESS.
_SHARPNESS = 16.0


def matters(uncertain: Any, positives: Any, partitions: Any) -> Any:
    """Return whether a sample has enough uncertain partitions to need a variable z."""
    return uncertain > NEGLIGIBLE * np.sqrt(positives * (1 - positives / partitions))


def log_lam(positives: Any, partitions: Any) -> Any:
    """Return ln λ = ln(−ln(1 − p)), with p = (positives + 1) / (partitions + 2).

    This p, from Laplace's rule of succession, keeps the result finite for an empty or saturated
    well.
    """
    return np.log(-np.log1p(-(positives + 1) / (partitions + 2)))


def sides(backend: Backend, z: Any) -> tuple[Any, Any]:
    """Return smooth versions of max(−z, 0) and max(z, 0)."""
    above = backend.softplus(_SHARPNESS * z) / _SHARPNESS
    return above - z, above


def log_miscount(backend: Backend, z: Any, fall: Any, rise: Any) -> Any:
    """Return ln(counted λ / true λ) = fall · z⁻ − ln(1 + (exp(rise) − 1) · z⁺).

    z⁻ and z⁺ are the two `sides`. The true ln λ is lower by `fall` at the lowest plausible count,
    and higher by `rise` at the highest. So the true λ falls exponentially in z, which keeps it
    positive, and rises linearly.

    Examples
    --------
    >>> from pcrbayes.kernels.arrays import NUMPY
    >>> true = 100 / np.exp(log_miscount(NUMPY, np.array([-1, 1]), np.log(2), np.log(1.3)))
    >>> true.round(1).tolist()
    [50.0, 130.0]
    """
    below, above = sides(backend, z)
    return fall * below - backend.xp.log1p(backend.xp.expm1(rise) * above)
