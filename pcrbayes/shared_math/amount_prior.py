"""The soft log-uniform prior, which is the default for a sample's log amount.

With σ the logistic function, v the log amount, and x = v − start when `stretch` is 1,

    p(v) = (√σ(x + depth) − √σ(x − width)) / (width + depth).

This is the density of a uniform variable on (−depth, width) plus a variable whose cdf is √σ.
`start` is the log amount that puts one molecule in a well. The density is nearly flat for `width`
above it. Below the flat part it falls as the square root of the amount. That is the Jeffreys prior
for a Poisson mean, and gives a sample with no detection the Jeffreys upper bound.

A prior that was flat in the log amount at every amplification rate would favour high rates, by a
factor of the rate for each sample. One sample's result would then depend on how many others there
are. So the flat part is rescaled by `stretch` = rate / TYPICAL_RATE, which holds the prior of the
expected Ct fixed. The density gains the Jacobian of

    x = (v − start) + (1 / stretch − 1) · softplus(v − start − STRETCH_ONSET).

For a similar reason, the flat part can continue for `depth` below `start`. Under the square root,
each sample near one molecule would count as evidence that wells hold more molecules than they seem
to. `pcrbayes.shared_math.half_molecule` restores the Jeffreys prior for such a sample.

The functions run on either NumPy or PyTensor.
"""

from typing import Any

from pcrbayes.kernels.arrays import Backend
from pcrbayes.kernels.ct.real_wells import STRETCH_ONSET
from pcrbayes.kernels.ct.real_wells import TYPICAL_RATE as TYPICAL_RATE

# The flat part extends up to e²⁷ = 5e11 molecules, which is a Ct near zero.
QPCR_WIDTH = 27.0
# It extends down to e⁻⁵ = 1/150 of a molecule, in all of a sample's wells together.
DEPTH = 5.0
# The log amount of a sample that holds nothing.
NOTHING = -200.0


def _rescale(backend: Backend, x: Any, stretch: Any) -> tuple[Any, Any]:
    """Return the x of the module's docstring for a log amount above `start`, and the Jacobian."""
    gain = 1 / stretch - 1
    return x + gain * backend.softplus(x - STRETCH_ONSET), 1 + gain * backend.sigmoid(
        x - STRETCH_ONSET
    )


def log_density(
    backend: Backend, value: Any, start: Any, width: Any, stretch: Any, depth: Any = 0.0
) -> Any:
    """Return the log density at the log amount `value`."""
    xp = backend.xp
    x, jacobian = _rescale(backend, value - start, stretch)
    rising, falling = backend.softplus(-x - depth) / 2, backend.softplus(width - x) / 2
    return xp.log(-xp.expm1(rising - falling) * jacobian / (width + depth)) - rising


def draw(
    backend: Backend, rng: Any, size: Any, start: Any, width: Any, stretch: Any, depth: Any
) -> Any:
    """Draw log amounts: draw x exactly, and invert its rescaling by three Newton steps."""
    xp = backend.xp
    square = rng.uniform(size=size) ** 2
    uniform = (width + depth) * rng.uniform(size=size) - depth
    value = target = uniform + xp.log(square) - xp.log1p(-square)
    for _ in range(3):
        x, jacobian = _rescale(backend, value, stretch)
        value = value - (x - target) / jacobian
    return start + value
