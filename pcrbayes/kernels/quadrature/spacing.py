"""Where a sample's nodes go. Node m is at the log amount ``origin + m · step``."""

from math import floor, inf, sqrt
from typing import Any

from pcrbayes.kernels.censoring import OBSERVED
from pcrbayes.kernels.jit import internal
from pcrbayes.kernels.quadrature import frontier
from pcrbayes.kernels.quadrature.records import LANES
from pcrbayes.kernels.quadrature.tube import implied

# Steps, in SDs of the integrand. The first leaves an error of 1e-5 in the sum of a normal curve.
# The second is for a tube whose error is too small for the lattice to resolve.
_STEP, _FINE_STEP = 1.25, 0.9
# Up to this many Cts, any may be the one sound well.
_FEW_WELLS = 6


@internal
def lay(grid: Any, states: Any) -> None:
    """Choose steps that resolve every tube, and a `stride` of them that resolves the amount."""
    sd, step, sharpest = grid.sd, inf, states[0]
    precision = 1.0 / (sd * sd) if sd > 0.0 else 0.0
    for j in range(grid.tubes):
        width, error = 1.0 / sqrt(states[j].precision), states[j].error
        step = min(step, width * (_FINE_STEP if 0.0 < error < width else _STEP))
        # Student's t has a sharper peak than a normal curve of its scale.
        precision += 1.0 / (width * width + 0.6 * error * error)
        if states[j].precision > sharpest.precision:
            sharpest = states[j]
    coarse = _STEP / sqrt(precision) if sd > 0.0 else step
    grid.step = step = min(step, coarse)
    grid.origin = sharpest.centre - sharpest.offset - (LANES - 1) / 2 * step
    grid.known = floor((grid.centre - grid.origin) / step + 0.5)
    if sd == 0.0:
        grid.origin = grid.centre - grid.known * step
    grid.stride = max(floor(min(coarse / step, 1e6)), 1)
    grid.base = LANES // 2 * (1 - grid.stride)


@internal
def others(grid: Any, states: Any, own: int) -> tuple[float, float]:
    """Return where the prior and the other tubes put the amount, and the variance, if they do."""
    precision = 1.0 / (grid.sd * grid.sd + 1e-12)
    total = precision * grid.centre
    for j in range(grid.tubes):
        state = states[j]
        if j != own and state.firm:
            each = 1.0 / (1.0 / state.precision + state.error * state.error)
            precision, total = precision + each, total + each * (state.centre - state.offset)
    return (total / precision, 1.0 / precision) if precision > 0.0 else (0.0, inf)


@internal
def seed(queue: Any, grid: Any, state: Any, observations: Any, values: Any) -> None:
    """Ask for each place at which a tube's likelihood may have a peak, its consensus first."""
    origin, count, timed = grid.origin + state.offset, len(observations), 0
    for i in range(count):
        timed += observations[i].kind == OBSERVED
    few = timed <= _FEW_WELLS
    frontier.push(queue, (state.centre - origin) / grid.step)
    if few and timed < count:
        frontier.push(queue, (state.thin - origin) / grid.step)
    # Without noise, as in the paper's law, the wells of a large tube form many small clusters.
    if few or state.noise < 1e-3:
        for i in range(count):
            if observations[i].kind == OBSERVED:
                frontier.push(
                    queue, (implied(state, values[observations[i].y]) - origin) / grid.step
                )
