"""The default prior of a sample's log amount, written once for NumPy and for PyTensor.

It is flat for `width` above `start`, the amount that puts one molecule in a well. Below, it falls
as the square root of the amount, which gives a sample with no detection Jeffreys's upper bound.

A prior that was flat in the log amount at every rate would favour high rates, by a factor of the
rate for each sample, and an answer would then depend on the number of its neighbours. So the flat
part is stretched in proportion to the rate: it is the prior of the expected Ct that is fixed.

For a like reason, the flat part can go on for a `depth` below `start`. Under the square root, each
sample near one molecule counts as evidence that wells hold more than they seem to. Such a sample
gets Jeffreys's prior back by `pcrbayes.shared_math.hierarchy.half_molecules`.
"""

from typing import Any

from pcrbayes.kernels.arrays import Backend
from pcrbayes.kernels.ct.real_wells import STRETCH_ONSET
from pcrbayes.kernels.ct.real_wells import TYPICAL_RATE as TYPICAL_RATE

# Up to 5e11 molecules, which is a Ct near zero.
QPCR_WIDTH = 27.0
# Down to a 150th of a molecule, in all of a sample's wells together.
DEPTH = 5.0


def _unstretch(backend: Backend, x: Any, stretch: Any) -> tuple[Any, Any]:
    gain = 1 / stretch - 1
    return x + gain * backend.softplus(x - STRETCH_ONSET), 1 + gain * backend.sigmoid(
        x - STRETCH_ONSET
    )


def log_density(
    backend: Backend, value: Any, start: Any, width: Any, stretch: Any, depth: Any = 0.0
) -> Any:
    """Return the log density: that of a uniform plus a variable with cdf √sigmoid."""
    xp = backend.xp
    x, slope = _unstretch(backend, value - start, stretch)
    rising, falling = backend.softplus(-x - depth) / 2, backend.softplus(width - x) / 2
    return xp.log(-xp.expm1(rising - falling) * slope / (width + depth)) - rising


def draw(
    backend: Backend, rng: Any, size: Any, start: Any, width: Any, stretch: Any, depth: Any
) -> Any:
    xp = backend.xp
    square = rng.uniform(size=size) ** 2
    flat = (width + depth) * rng.uniform(size=size) - depth
    value = goal = flat + xp.log(square) - xp.log1p(-square)
    for _ in range(3):
        x, slope = _unstretch(backend, value, stretch)
        value = value - (x - goal) / slope
    return start + value
