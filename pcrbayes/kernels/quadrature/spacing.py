"""The step, origin and starting points of a sample's quadrature grid.

Node m is at the log amount ``origin + m · step``. For a normal integrand with SD σ, the trapezoid
rule with step h has a relative error of about 2 exp(−2π²σ²/h²).
"""

from math import floor, inf, sqrt
from typing import Any

from pcrbayes.kernels.censoring import OBSERVED
from pcrbayes.kernels.jit import internal
from pcrbayes.kernels.quadrature import frontier
from pcrbayes.kernels.quadrature.records import LANES
from pcrbayes.kernels.quadrature.tube import implied_log_lam

# Grid steps, in SDs of the integrand. The first gives an error of 1e-5 for a normal integrand. The
# second is for a tube whose error is too small for the grid to resolve.
_STEP, _FINE_STEP = 1.25, 0.9
# In a tube with at most this many Cts, any one may be the only inlier, and so give a mode.
_FEW_WELLS = 6


@internal
def choose_grid(grid: Any, states: Any) -> None:
    """Choose a step that resolves every tube's likelihood, and a stride for the amount's grid.

    The amount's posterior can be much wider than a tube's likelihood, because of the tube's error,
    so its integral uses only every `stride`-th node. The first block is centred on the most precise
    tube. A known amount falls exactly on a node.
    """
    sd, step, sharpest = grid.sd, inf, states[0]
    precision = 1.0 / (sd * sd) if sd > 0.0 else 0.0
    for j in range(grid.tubes):
        width, error = 1.0 / sqrt(states[j].precision), states[j].error
        step = min(step, width * (_FINE_STEP if 0.0 < error < width else _STEP))
        # The factor is below 1 because t₄ is more curved at its mode than a normal of its scale.
        precision += 1.0 / (width * width + 0.6 * error * error)
        if states[j].precision > sharpest.precision:
            sharpest = states[j]
    coarse = _STEP / sqrt(precision) if sd > 0.0 else step
    grid.step = step = min(step, coarse)
    grid.origin = sharpest.centre - sharpest.offset - (LANES - 1) / 2 * step
    grid.centre_node = floor((grid.centre - grid.origin) / step + 0.5)
    if sd == 0.0:
        grid.origin = grid.centre - grid.centre_node * step
    grid.stride = max(floor(min(coarse / step, 1e6)), 1)
    grid.base = LANES // 2 * (1 - grid.stride)


@internal
def cavity_moments(grid: Any, states: Any, left_out: int) -> tuple[float, float]:
    """Return the approximate mean and variance of the log amount, given all tubes but one.

    This is the cavity distribution of expectation propagation: the precision-weighted combination
    of the prior and normal approximations to the other informative tubes. The variance is infinite
    if none of these locates the amount.
    """
    precision = 1.0 / (grid.sd * grid.sd + 1e-12)
    total = precision * grid.centre
    for j in range(grid.tubes):
        state = states[j]
        if j != left_out and state.informative:
            tube_precision = 1.0 / (1.0 / state.precision + state.error * state.error)
            precision = precision + tube_precision
            total = total + tube_precision * (state.centre - state.offset)
    return (total / precision, 1.0 / precision) if precision > 0.0 else (0.0, inf)


@internal
def push_modes(queue: Any, grid: Any, state: Any, observations: Any, values: Any) -> None:
    """Queue every point at which a tube's likelihood may have a mode.

    The main estimate comes first. Outliers can make further modes: at the estimate from the
    fraction of positive wells, and at the amount that each single Ct implies.
    """
    origin, count, n_observed = grid.origin + state.offset, len(observations), 0
    for i in range(count):
        n_observed += observations[i].kind == OBSERVED
    few_cts = n_observed <= _FEW_WELLS
    frontier.push(queue, (state.centre - origin) / grid.step)
    if few_cts and n_observed < count:
        frontier.push(queue, (state.poisson_estimate - origin) / grid.step)
    # Without noise, as in the paper's model, the Cts of a large tube form many small clusters.
    if few_cts or state.noise < 1e-3:
        for i in range(count):
            if observations[i].kind == OBSERVED:
                frontier.push(
                    queue, (implied_log_lam(state, values[observations[i].y]) - origin) / grid.step
                )
