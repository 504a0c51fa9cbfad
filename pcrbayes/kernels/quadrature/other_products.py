"""The terms that non-specific product and late artefacts add to a well's likelihood.

This is a compiled copy of `pcrbayes.shared_math.nonspecific`, which gives the formulas and the
notation, with their partials. It serves a Poisson start.
"""

from math import erfc, sqrt
from typing import Any

from pcrbayes.kernels.censoring import OBSERVED, RIGHT_CENSORED
from pcrbayes.kernels.jit import inline, internal
from pcrbayes.kernels.quadrature.records import (
    ARTEFACT_DELAY,
    ARTEFACT_RATIO,
    ARTEFACT_SHARE,
    LANES,
    LOG_YIELD,
    OTHER_PARAMETERS,
    SD,
    SHARE,
)
from pcrbayes.kernels.special import HALF_LOG_2PI, plain_exp, plain_log

# A probability is taken to be zero below exp(−200). Products of smaller ones would be subnormal
# numbers, which some processors handle a hundred times slower.
_NEGLIGIBLE = 200.0


@internal
def start_block(work: Any, state: Any) -> bool:
    """Compute what all of a tube's observations share. Return whether the terms can matter."""
    parameters = state.other
    has_artefacts = parameters[ARTEFACT_SHARE] > 0.0 and work.lam[0] < _NEGLIGIBLE
    if not (has_artefacts or parameters[SHARE] > 0.0):
        return False
    for k in range(OTHER_PARAMETERS):
        for i in range(LANES):
            work.d_other[k, i] = work.g_other[k, i] = 0.0
    ratio, median = parameters[ARTEFACT_RATIO], plain_exp(min(parameters[LOG_YIELD], 100.0))
    for i in range(work.lanes):
        work.no_rise[i] = plain_exp(-min(ratio * work.lam[i], _NEGLIGIBLE))
        work.rarely_empty[i] = work.empty[i] if work.lam[i] < _NEGLIGIBLE else 0.0
    variance, shape, noise = parameters[SD] ** 2, state.shape, state.noise
    for i in range(work.lanes if parameters[SHARE] > 0.0 else 0):
        mean = work.lam[i] / work.occupied[i]
        work.count_variance[i] = count_variance = 1.0 - mean * work.rarely_empty[i]
        work.squared_cv[i] = c = (shape + count_variance) / mean
        work.inverse_mean[i] = 1.0 / mean
        work.other_fraction[i] = w = median / (median + mean)
        work.sum_mean[i] = plain_log(median + mean) + (1 - w) * (w * variance - (1 - w) * c) / 2
        work.sum_sd[i] = sqrt((1 - w) ** 2 * c + w * w * variance + noise * noise)
    return True


@internal
def _add_artefacts(work: Any, parameters: Any, kind: int, y: float) -> None:
    share, ratio = parameters[ARTEFACT_SHARE], parameters[ARTEFACT_RATIO]
    delay = parameters[ARTEFACT_DELAY]
    hazard = plain_exp(min(2.0 + 2.0 * y / delay, 5.0))
    term = plain_exp(-hazard)
    if kind == OBSERVED:
        term *= 2.0 / delay * hazard
        d_y = term * (1.0 - hazard) * 2.0 / delay
        d_delay = -(d_y * y + term) / delay
    else:
        term *= -1.0 if kind == RIGHT_CENSORED else 1.0
        d_y = -term * hazard * 2.0 / delay
        d_delay = -d_y * y / delay
    for i in range(LANES):
        empty, lam, none = work.rarely_empty[i], work.lam[i], (1.0 - share) * work.no_rise[i]
        late = empty * (1.0 - none)
        work.value[i] += late * term
        work.g_y[i] += late * d_y
        work.g_size[i] += lam * (empty * none * ratio - late) * term
        work.g_other[ARTEFACT_SHARE, i] = empty * work.no_rise[i] * term
        work.g_other[ARTEFACT_RATIO, i] = empty * none * lam * term
        work.g_other[ARTEFACT_DELAY, i] = late * d_delay


@inline
def _normal(kind: int, residual: float, sd: float) -> tuple[float, float, float]:
    """Return a normal density or tail probability, and its partials in y and in the variance."""
    z = residual / sd
    density = plain_exp(-min(0.5 * z * z, _NEGLIGIBLE) - HALF_LOG_2PI) / sd
    if kind == OBSERVED:
        return density, -z * density / sd, density * (z * z - 1.0) / (2.0 * sd * sd)
    side = 1.0 if kind == RIGHT_CENSORED else -1.0
    return (
        0.5 * erfc(min(-side * z / sqrt(2.0), 14.0)),
        side * density,
        -side * z * density / (2.0 * sd),
    )


@internal
def _add_nonspecific(work: Any, state: Any, kind: int, y: float) -> None:
    share, sd, noise = state.other[SHARE], state.other[SD], state.noise
    variance, rest = sd * sd, 1.0 - share
    g, g_y, g_variance = _normal(kind, y - state.other[LOG_YIELD], sqrt(variance + noise * noise))
    # The densities have a loop of their own, which has no branch and can be vectorised.
    for i in range(work.lanes if kind == OBSERVED else 0):
        work.h[i], work.h_y[i], work.h_variance[i] = _normal(
            OBSERVED, y - work.sum_mean[i], work.sum_sd[i]
        )
    for i in range(0 if kind == OBSERVED else LANES):
        work.h[i], work.h_y[i], work.h_variance[i] = _normal(
            kind, y - work.sum_mean[i], work.sum_sd[i]
        )
    for k in range(ARTEFACT_SHARE, OTHER_PARAMETERS):
        for i in range(LANES):
            work.g_other[k, i] *= rest
    shape = state.shape
    for i in range(work.lanes):
        h, h_y, h_variance = work.h[i], work.h_y[i], work.h_variance[i]
        empty, occupied = work.rarely_empty[i], work.occupied[i]
        w, c, count_variance = work.other_fraction[i], work.squared_cv[i], work.count_variance[i]
        u = 1.0 - w
        # The partials of h in w, c, ln λ, m and κ.
        h_w = 2.0 * h_variance * (w * variance - u * c) - h_y * ((0.5 - w) * variance + u * c)
        h_c = u * u * (h_variance + 0.5 * h_y)
        h_size = h_c * (occupied - count_variance * (1.0 + c))
        h_size -= u * count_variance * (h_y + h_w * w)
        h_yield = w * (h_w * u - h_y)
        h_sd = w * sd * (2.0 * w * h_variance - u * h_y)

        other = empty * g + occupied * h
        work.g_other[SHARE, i] = other - work.value[i]
        work.g_other[LOG_YIELD, i] = share * (occupied * h_yield - empty * g_y)
        work.g_other[SD, i] = share * (occupied * h_sd + 2.0 * sd * empty * g_variance)
        work.value[i] = rest * work.value[i] + share * other
        work.g_y[i] = rest * work.g_y[i] + share * (empty * g_y + occupied * h_y)
        d_size = work.lam[i] * empty * (h - g) + occupied * h_size
        work.g_size[i] = rest * work.g_size[i] + share * d_size
        d_shape = occupied * h_c * shape * work.inverse_mean[i]
        work.g_shape[i] = rest * work.g_shape[i] + share * d_shape
        d_noise = 2.0 * noise * noise * (empty * g_variance + occupied * h_variance)
        work.g_noise[i] = rest * work.g_noise[i] + share * d_noise


@internal
def add(work: Any, state: Any, kind: int, y: float) -> None:
    """Turn the target's own probability in `work.value` into p, and its partials into p's."""
    if state.other[ARTEFACT_SHARE] > 0.0:
        _add_artefacts(work, state.other, kind, y)
    if state.other[SHARE] > 0.0:
        _add_nonspecific(work, state, kind, y)


@internal
def accumulate(work: Any) -> None:
    """Add the last observation's partials to those of the tube's log likelihood."""
    for k in range(OTHER_PARAMETERS):
        for i in range(LANES):
            work.d_other[k, i] += work.inlier_weight[i] * work.g_other[k, i]
