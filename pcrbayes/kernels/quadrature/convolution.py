"""A tube's error, which is Student's t with four degrees of freedom, as weights on a lattice.

`scale` is the error's, in steps of the lattice. Where it is under a step, the density at the nodes
has neither the right mass nor the right variance. The weights of the three middle nodes restore
both, so that the sum is exact in the limit of no error.
"""

from math import acos, cos, sqrt
from typing import Any

from pcrbayes.kernels.jit import inline, internal
from pcrbayes.kernels.quadrature.records import LANES
from pcrbayes.kernels.special import plain_log

# The closed forms in this file hold for these degrees of freedom alone. An error with any other
# distribution is not integrated out, but left to the sampler.
DEGREES_OF_FREEDOM = 4.0
# From this scale, the density at the nodes is right to 1e-5.
_RESOLVED = 1.5
_TERMS = 8


@inline
def _density(lag: float, scale: float) -> tuple[float, float]:
    """Return the density, and its partial in the log scale."""
    q = 4.0 * scale * scale / (4.0 * scale * scale + lag * lag)
    value = 0.375 / scale * q * q * sqrt(q)
    return value, value * (4.0 - 5.0 * q)


@inline
def upper_tail(x: float) -> float:
    w = x / sqrt(4.0 + x * x)
    return 0.25 * (1.0 - w) ** 2 * (2.0 + w)


@internal
def upper_quantile(p: float) -> float:
    root = sqrt(max(4.0 * p * (1.0 - p), 1e-300))
    return (2.0 if p < 0.5 else -2.0) * sqrt(max(cos(acos(root) / 3.0) / root - 1.0, 0.0))


@inline
def _middle_weights(scale: float) -> tuple[float, float, float, float]:
    """Return the weights at lags of 0 and 1, and their partials in the log scale."""
    if scale >= _RESOLVED:
        (same, d_same), (next, d_next) = _density(0.0, scale), _density(1.0, scale)
        return same, next, d_same, d_next
    # One side's mass and variance beyond the terms summed, by the midpoint rule and its correction.
    edge = _TERMS + 1.5
    w = edge / sqrt(4.0 * scale * scale + edge * edge)
    at_edge = _density(edge, scale)[0]
    mass, variance = 0.25 * (1.0 - w) ** 2 * (2.0 + w), scale * scale * (1.0 - w**3)
    d_mass, d_variance = edge * at_edge, 2.0 * variance + edge**3 * at_edge
    variance -= edge * at_edge / 8.0
    d_variance -= edge * at_edge / 2.0
    for lag in range(2, _TERMS + 2):
        value, slope = _density(float(lag), scale)
        mass, variance = mass + value, variance + lag * lag * value
        d_mass, d_variance = d_mass + slope, d_variance + lag * lag * slope
    next, d_next = scale * scale - variance, 2.0 * scale * scale - d_variance
    return 1.0 - 2.0 * (next + mass), next, -2.0 * (d_next + d_mass), d_next


@internal
def set_scale(state: Any, scale: float) -> None:
    state.scale, middle = scale, state.middle
    if scale > 0.0:
        middle[0], middle[1], middle[2], middle[3] = _middle_weights(scale)


@inline
def _weight(lag: float, scale: float, middle: tuple) -> tuple[float, float]:
    value, slope = _density(lag, scale)
    value, slope = (middle[1], middle[3]) if abs(lag) == 1.0 else (value, slope)
    return (middle[0], middle[2]) if lag == 0.0 else (value, slope)


@internal
def blur(message: Any, amounts: Any, node: int, stride: int, state: Any, blocks: Any) -> None:
    """Average a tube's likelihood over its error, and multiply a block of amounts by that.

    The `message` is that average, and its partial in the log scale.
    """
    scale, middle = (
        state.scale,
        (state.middle[0], state.middle[1], state.middle[2], state.middle[3]),
    )
    for i in range(LANES):
        message.value[i], message.d_scale[i] = 1e-300, 0.0
    for b in range(state.blocks):
        block = blocks[b]
        first = LANES * block.index - node
        for k in range(LANES):
            value, lag = block.value[k], float(first + k)
            if scale > 0.0:
                for i in range(amounts.lanes if value > 0.0 else 0):
                    weight, slope = _weight(lag - stride * i, scale, middle)
                    message.value[i] += value * weight
                    message.d_scale[i] += value * slope
            elif 0 <= first + k < LANES * stride and (first + k) % stride == 0:
                message.value[(first + k) // stride] += value
    for i in range(amounts.lanes):
        amounts.height[i] += plain_log(message.value[i])


@internal
def share_out(message: Any, amounts: Any, node: int, stride: int, state: Any, blocks: Any) -> float:
    """Pass the amounts' posterior `weight` to a tube's nodes. Return the partial in its error."""
    scale, middle = (
        state.scale,
        (state.middle[0], state.middle[1], state.middle[2], state.middle[3]),
    )
    d_scale = 0.0
    for i in range(LANES):
        share, here = amounts.weight[i] / message.value[i], node + stride * i
        d_scale += share * message.d_scale[i]
        for b in range(state.blocks if amounts.weight[i] > 1e-6 else 0):
            block = blocks[b]
            if scale > 0.0:
                first = float(LANES * block.index - here)
                for k in range(block.lanes):
                    block.weight[k] += share * block.value[k] * _weight(first + k, scale, middle)[0]
            elif block.index == here // LANES:
                block.weight[here % LANES] += share * block.value[here % LANES]
    return d_scale / state.error if scale > 0.0 else 0.0
