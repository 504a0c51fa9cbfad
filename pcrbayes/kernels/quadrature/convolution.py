"""The discrete convolution of a tube's likelihood with the density of its error.

    m(i) = Σₖ w(k − i) L(k),        w(lag) = 3/(8σ) · (1 + lag² / 4σ²)^(−5/2).

Here i and k are grid nodes, and w is Student's t density with four degrees of freedom. Its scale σ,
called `scale`, is in grid steps. When σ is below about one step, the density sampled at the nodes
has neither the right mass nor the right variance. The weights at lags 0 and ±1 are then chosen to
restore both (moment matching), so that the sum is exact in the limit σ → 0.
"""

from math import acos, cos, sqrt
from typing import Any

from pcrbayes.kernels.jit import inline, internal
from pcrbayes.kernels.quadrature.records import LANES
from pcrbayes.kernels.special import plain_log

# The closed forms in this file hold for these degrees of freedom alone. An error with any other
# distribution is not integrated out, but left to the sampler.
DEGREES_OF_FREEDOM = 4.0
# From this scale upwards, the density at the nodes needs no correction: its error is 1e-5.
_MIN_RESOLVED_SCALE = 1.5
# Moment matching sums this many lags, from 2 on, and integrates the rest in closed form.
_SUMMED_LAGS = 8


@inline
def _density(lag: float, scale: float) -> tuple[float, float]:
    """Return the t₄ density at `lag`, and its partial in ln `scale`."""
    q = 4.0 * scale * scale / (4.0 * scale * scale + lag * lag)
    value = 0.375 / scale * q * q * sqrt(q)
    return value, value * (4.0 - 5.0 * q)


@inline
def upper_tail(x: float) -> float:
    """Return P(T > x) for a standard t₄ variable: (1 − w)² (2 + w) / 4, with w = x / √(4 + x²)."""
    w = x / sqrt(4.0 + x * x)
    return 0.25 * (1.0 - w) ** 2 * (2.0 + w)


@internal
def upper_quantile(p: float) -> float:
    """Invert `upper_tail`, by the closed form in Shaw (2006, J. Comput. Finance 9(4), 37).

    |x| = 2 √(cos(arccos(r) / 3) / r − 1),        r = √(4p(1 − p)).
    """
    root = sqrt(max(4.0 * p * (1.0 - p), 1e-300))
    return (2.0 if p < 0.5 else -2.0) * sqrt(max(cos(acos(root) / 3.0) / root - 1.0, 0.0))


@inline
def _central_weights(scale: float) -> tuple[float, float, float, float]:
    """Return the weights at lags 0 and 1, and their partials in ln `scale`.

    They solve Σ w(lag) = 1 and Σ lag² w(lag) = 2 · scale², the mass and variance of t₄.
    """
    if scale >= _MIN_RESOLVED_SCALE:
        (lag0, d_lag0), (lag1, d_lag1) = _density(0.0, scale), _density(1.0, scale)
        return lag0, lag1, d_lag0, d_lag1
    # The mass and variance of one tail beyond the summed lags are approximated by integrals (the
    # midpoint rule in reverse), with an Euler–Maclaurin correction to the variance.
    edge = _SUMMED_LAGS + 1.5
    w = edge / sqrt(4.0 * scale * scale + edge * edge)
    at_edge = _density(edge, scale)[0]
    mass, variance = 0.25 * (1.0 - w) ** 2 * (2.0 + w), scale * scale * (1.0 - w**3)
    d_mass, d_variance = edge * at_edge, 2.0 * variance + edge**3 * at_edge
    variance -= edge * at_edge / 8.0
    d_variance -= edge * at_edge / 2.0
    for lag in range(2, _SUMMED_LAGS + 2):
        value, slope = _density(float(lag), scale)
        mass, variance = mass + value, variance + lag * lag * value
        d_mass, d_variance = d_mass + slope, d_variance + lag * lag * slope
    lag1, d_lag1 = scale * scale - variance, 2.0 * scale * scale - d_variance
    return 1.0 - 2.0 * (lag1 + mass), lag1, -2.0 * (d_lag1 + d_mass), d_lag1


@internal
def set_error_scale(state: Any, scale: float) -> None:
    """Store the scale of a tube's error, in grid steps, and the central weights for it."""
    state.scale, central = scale, state.central_weights
    if scale > 0.0:
        central[0], central[1], central[2], central[3] = _central_weights(scale)


@inline
def _weight(lag: float, scale: float, central: tuple) -> tuple[float, float]:
    """Return the weight at any lag, and its partial in ln `scale`."""
    value, slope = _density(lag, scale)
    value, slope = (central[1], central[3]) if abs(lag) == 1.0 else (value, slope)
    return (central[0], central[2]) if lag == 0.0 else (value, slope)


@internal
def convolve(message: Any, amounts: Any, node: int, stride: int, state: Any, blocks: Any) -> None:
    """Compute m, the tube's likelihood averaged over its error, at one block of amounts.

    The amounts are at the nodes `node` + i · `stride`. Write m and its partial in ln scale to
    `message`, and add ln m to the amounts' log integrand. With no error, m is the likelihood
    itself.
    """
    scale = state.scale
    central = (
        state.central_weights[0],
        state.central_weights[1],
        state.central_weights[2],
        state.central_weights[3],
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
                    weight, slope = _weight(lag - stride * i, scale, central)
                    message.value[i] += value * weight
                    message.d_scale[i] += value * slope
            elif 0 <= first + k < LANES * stride and (first + k) % stride == 0:
                message.value[(first + k) // stride] += value
    for i in range(amounts.lanes):
        amounts.log_integrand[i] += plain_log(message.value[i])


@internal
def backpropagate(
    message: Any, amounts: Any, node: int, stride: int, state: Any, blocks: Any
) -> float:
    """Add one block of amounts' contribution to the posterior weights of a tube's nodes.

    This is the reverse pass of `convolve`. With P(i) the posterior weight of amount i,

        P(k) = Σᵢ P(i) · w(k − i) L(k) / m(i).

    Amounts with P(i) ≤ 1e-6 are skipped. Return the block's contribution to the partial of the log
    marginal likelihood in the error's scale.
    """
    scale = state.scale
    central = (
        state.central_weights[0],
        state.central_weights[1],
        state.central_weights[2],
        state.central_weights[3],
    )
    d_scale = 0.0
    for i in range(LANES):
        ratio, amount_node = amounts.weight[i] / message.value[i], node + stride * i
        d_scale += ratio * message.d_scale[i]
        for b in range(state.blocks if amounts.weight[i] > 1e-6 else 0):
            block = blocks[b]
            if scale > 0.0:
                first = float(LANES * block.index - amount_node)
                for k in range(block.lanes):
                    block.weight[k] += (
                        ratio * block.value[k] * _weight(first + k, scale, central)[0]
                    )
            elif block.index == amount_node // LANES:
                block.weight[amount_node % LANES] += ratio * block.value[amount_node % LANES]
    return d_scale / state.error if scale > 0.0 else 0.0
