"""The likelihood of one tube's wells, as a function of its log amount.

    ln L(λ) = Σᵢ countᵢ · ln pᵢ(λ),
    pᵢ = (1 − π − f) · inlierᵢ + π · outlierᵢ + f · [i is right-censored].

The sum is over distinct observations, π is the outlier probability, and f is the probability that a
well fails. This is a compiled copy of `WellDistribution.log_probability` in
`pcrbayes.shared_math.ct_likelihood`, which defines the outliers' distribution.
"""

from math import log, log1p, sqrt
from typing import Any

from pcrbayes.kernels.censoring import LEFT_CENSORED, OBSERVED, RIGHT_CENSORED
from pcrbayes.kernels.ct.real_wells import NEAR_OUTLIER_SHARE, OUTLIER_SCALE
from pcrbayes.kernels.jit import inline, internal
from pcrbayes.kernels.quadrature import inliers, other_products
from pcrbayes.kernels.quadrature.records import (
    FIXED,
    LANES,
    MOST_BLOCKS,
    NORMAL,
    OTHER_PARAMETERS,
    POISSON,
)
from pcrbayes.kernels.special import plain_exp, plain_log

# The densities divide by the noise, which is zero in the paper's model.
_MIN_NOISE = 1e-9


@internal
def prepare(state: Any, tube: Any, observations: Any, values: Any, memory: Any) -> float:
    """Fill in a tube's `state`, and precompute the terms that do not depend on its amount.

    The approximate mode and curvature of its likelihood only place the grid. A Ct has a variance in
    y of about s² + (1 + φ)/λ, or s² + φ/λ with a fixed start. The fraction of positive wells gives
    the Poisson estimate λ = −ln(1 − fraction), with half a well added to keep it finite.

    Return Σ count · ln rate over the observed Cts. This log Jacobian turns densities in y into
    densities in cycles.
    """
    conditionals = memory.conditionals[state.first_observation :]
    tails = memory.tails
    scratch = memory.work[1:]
    state.family, state.partitions = tube.family, tube.partitions
    state.offset, state.error = tube.log_volume + values[tube.offset], values[tube.error]
    state.noise, state.shape = max(values[tube.noise], _MIN_NOISE), values[tube.shape]
    state.slope, state.background = values[tube.slope], values[tube.background]
    state.outlier, state.failure = values[tube.outlier], values[tube.failure] * tube.can_fail
    for k in range(OTHER_PARAMETERS):
        state.other[k] = values[tube.other[k]]
    count_variance = 0.0 if tube.family == NORMAL else state.shape + (tube.family == POISSON)

    n_observed = n_left_censored = n_right_censored = 0.0
    precision = censoring_y = censoring_precision = log_rates = 0.0
    for i in range(len(observations)):
        kind, y, count = observations[i].kind, values[observations[i].y], observations[i].count
        well_precision = 1.0 / (state.noise**2 + count_variance * plain_exp(-max(y, 0.0)))
        if kind == OBSERVED:
            n_observed, precision = n_observed + count, precision + count * well_precision
            log_rates += count * log(values[observations[i].rate])
        else:
            n_left_censored += count * (kind == LEFT_CENSORED)
            n_right_censored += count * (kind != LEFT_CENSORED)
            censoring_y = max(censoring_y, y)
            censoring_precision = max(censoring_precision, well_precision if y > -3.0 else 0.0)
        if inliers.needs_count_series(state, kind, y):
            # Tail probabilities are costly, and a plate's non-detects share one, so cache it.
            conditional = conditionals[i] if kind == OBSERVED else tails[kind - 1]
            cached_for = (conditional.y, conditional.shape, conditional.noise)
            is_cached = cached_for == (y, state.shape, state.noise)
            if kind == OBSERVED or not is_cached:
                inliers.condition_on_counts(conditional, scratch, kind, y, state.shape, state.noise)
            if kind != OBSERVED:
                conditionals[i] = conditional
        conditionals[i].outlier_odds = plain_exp(min(y, 300.0) / OUTLIER_SCALE)

    # Estimate λ from the fraction of positive wells, less any false positives.
    positive, wells = n_observed + n_left_censored, n_observed + n_left_censored + n_right_censored
    lam = log1p((positive + 0.5) / (n_right_censored + 0.5))
    signal = max(lam - state.background, 0.0) + sqrt(positive + 1.0) / wells * (
        state.background > 0
    )
    state.poisson_estimate = log(min(signal, lam)) + censoring_y
    if n_left_censored + n_right_censored > 0.0:
        binomial_precision = (
            (positive + 0.5) * (n_right_censored + 0.5) / (wells + 1.0) * (1.0 + lam) ** 2
        )
        binomial_precision *= min(2.0 * signal / lam, 1.0) ** 2 * max(censoring_precision, 1.0)
        precision = max(
            precision, binomial_precision + (state.slope**2 if tube.family == NORMAL else 0.0)
        )
    # Adding 1.5 shortens the step for the skewed likelihood of one or two molecules.
    state.precision, state.centre = precision + 1.5, state.poisson_estimate
    state.informative = (
        positive >= 2.0 + 3.0 * state.background * wells and n_observed + n_right_censored > 0.0
    )
    if n_observed > 0.0:
        state.centre = implied_log_lam(
            state,
            _trimmed_mean(
                observations, values, n_observed, 3.0 * sqrt(n_observed / state.precision)
            ),
        )
    return log_rates


@internal
def _trimmed_mean(observations: Any, values: Any, n_observed: float, radius: float) -> float:
    """Return the weighted mean y of the observed Cts that lie within `radius` of their median."""
    cumulative = median = total = count = 0.0
    for i in range(len(observations)):
        if observations[i].kind == OBSERVED and 2.0 * cumulative <= n_observed:
            cumulative, median = cumulative + observations[i].count, values[observations[i].y]
    for i in range(len(observations)):
        if observations[i].kind == OBSERVED and abs(values[observations[i].y] - median) <= radius:
            total, count = (
                total + observations[i].count * values[observations[i].y],
                count + observations[i].count,
            )
    return total / count


@inline
def implied_log_lam(state: Any, y: float) -> float:
    """Return a rough estimate of ln λ from one Ct, as a starting point for the grid.

    It is y itself, except for a Poisson start with a few molecules. There the fraction of empty
    wells is more informative, and lowers the estimate.
    """
    if state.family != POISSON:
        return y
    return y if y > 1.5 else min(max(y, 0.0) + min(state.poisson_estimate, 0.0), 1.5) - 0.3


@internal
def _add_mixture(work: Any, state: Any, observation: Any, odds: float, rate: float) -> None:
    """Add one observation's ln p, times its count, and the partials, to the sums in `work`.

    p is the mixture in the module's docstring, and `work.value` holds its inlier component. The
    censoring indicators are multipliers, so that the loop has no branches and can be vectorised.
    """
    count = observation.count
    outlier = state.outlier * observation.can_be_outlier
    failure = state.failure
    is_observed = 1.0 * (observation.kind == OBSERVED)
    is_right_censored = 1.0 * (observation.kind == RIGHT_CENSORED)
    side = is_right_censored - (observation.kind == LEFT_CENSORED)
    is_left_censored = 1.0 * (observation.kind == LEFT_CENSORED)
    # Densities here are per unit of y, so the uniform density per cycle is divided by the rate.
    uniform = (1.0 - NEAR_OUTLIER_SHARE) * observation.anywhere / (rate if is_observed else 1.0)
    uniform_if_empty = 0.0 if state.partitions else uniform
    p_outlier_if_empty = (
        is_right_censored if state.partitions else NEAR_OUTLIER_SHARE * is_right_censored + uniform
    )
    inlier_share, can_be_outlier = 1.0 - outlier - failure, observation.can_be_outlier
    for i in range(LANES):
        earlier = 1.0 / (1.0 + odds * work.outlier_factor[i])
        later = odds * work.outlier_factor[i] * earlier
        density = later * earlier * (1.0 / OUTLIER_SCALE)
        gain_if_occupied = (
            NEAR_OUTLIER_SHARE * (is_observed * density + side * later + is_left_censored)
            + uniform
            - p_outlier_if_empty
        )
        occupied, p_inlier = work.occupied[i], work.value[i]
        p_outlier = p_outlier_if_empty + occupied * gain_if_occupied
        p = max(
            inlier_share * p_inlier
            + outlier * p_outlier
            + (failure + work.empty_correction[i]) * is_right_censored,
            1e-300,
        )
        weight = count / p
        d_logistic = density * (is_observed * (earlier - later) * (1.0 / OUTLIER_SCALE) + side)
        d_logistic *= outlier * occupied * NEAR_OUTLIER_SHARE
        lam = work.lam[i]
        d_size_outlier = (
            outlier * gain_if_occupied * lam * (1.0 - occupied) - d_logistic * work.d_log1p_lam[i]
        )
        work.log_value[i] += count * plain_log(p)
        work.inlier_weight[i] = weight * inlier_share
        work.d_size[i] += weight * (inlier_share * work.g_size[i] + d_size_outlier)
        work.d_noise[i] += weight * inlier_share * work.g_noise[i]
        work.d_shape[i] += weight * inlier_share * work.g_shape[i]
        work.d_slope[i] += weight * inlier_share * work.g_slope[i]
        work.d_outlier[i] += weight * can_be_outlier * (p_outlier - p_inlier)
        work.d_failure[i] += weight * (is_right_censored - p_inlier)
        work.d_correction[i] += weight * is_right_censored
        work.d_y[i] = weight * (inlier_share * work.g_y[i] + d_logistic)
        work.d_rate[i] = count - weight * outlier * (
            uniform_if_empty + occupied * (uniform - uniform_if_empty)
        )


@inline
def _occupied(lam: float, empty: float) -> float:
    """Return 1 − exp(−λ) given `empty` = exp(−λ), or λ where that difference would cancel."""
    return lam if lam < 1e-6 else 1.0 - empty


@internal
def _correct_for_crowding(work: Any, crowding: float, observations: Any) -> None:
    """Start the sums in `work` with the terms that correct for the crowding factor c.

    An occupied partition's Ct is distributed as if the mean were cλ, which `work.lam` holds, but a
    partition is empty with probability exp(−λ). With R = (1 − exp(−λ)) / (1 − exp(−cλ)),

        p = R · (p(cλ) + [right-censored] · (exp(−λ) / R − exp(−cλ))).

    This adds ln R for each partition, and stores the last bracket as `empty_correction`.
    """
    count = 0.0
    for j in range(len(observations)):
        count += observations[j].count
    for i in range(work.lanes):
        lam = work.lam[i] / crowding
        empty = plain_exp(-lam)
        ratio = _occupied(lam, empty) / work.occupied[i]
        work.empty_correction[i] = empty / ratio - work.empty[i]
        work.log_value[i] = count * plain_log(ratio)
        # These are the partials of ln R in ln λ and in ln cλ.
        d_true = lam * empty / _occupied(lam, empty)
        d_crowded = -work.lam[i] * work.empty[i] / work.occupied[i]
        work.d_size[i], work.d_slope[i] = count * d_crowded, count * d_true
        work.correction_by_true[i] = -empty / ratio * (lam + d_true)
        work.correction_by_crowded[i] = work.lam[i] * work.empty[i] - empty / ratio * d_crowded


@internal
def evaluate(
    block: Any, start: float, step: float, state: Any, observations: Any, values: Any, memory: Any
) -> None:
    """Write a tube's log likelihood and its partials to `block`.

    The nodes are at the log amounts `start` + i · `step`. The partials in each observation's y and
    rate go to `memory.partials`.
    """
    conditionals = memory.conditionals[state.first_observation :]
    work = memory.work[0]
    scratch = memory.work[1]
    partials = memory.partials[
        state.first_observation * MOST_BLOCKS + state.blocks * len(observations) :
    ]
    first, background, fixed = start + state.offset, state.background, 1.0 * (state.family == FIXED)
    crowding = state.slope if state.partitions else 0.0
    factor = crowding if crowding else 1.0
    for i in range(work.lanes):
        work.log_lam[i] = log_lam = min(max(first + step * i, -200.0), 100.0)
        work.lam[i] = (plain_exp(log_lam) + background) * factor
    for i in range(work.lanes if background + crowding > 0.0 else 0):
        work.log_lam[i] = plain_log(work.lam[i])
    for i in range(work.lanes):
        lam = work.lam[i]
        work.empty[i] = empty = plain_exp(-lam)
        work.occupied[i] = max(_occupied(lam, empty), fixed)
        work.outlier_factor[i] = plain_exp(plain_log(1.0 + lam) * (-1.0 / OUTLIER_SCALE))
        work.d_log1p_lam[i] = lam / (1.0 + lam)
        work.log_value[i] = work.d_size[i] = work.d_noise[i] = work.d_shape[i] = 0.0
        work.d_slope[i] = work.g_slope[i] = work.d_outlier[i] = work.d_failure[i] = 0.0
        work.empty_correction[i] = work.d_correction[i] = 0.0
    if crowding:
        _correct_for_crowding(work, crowding, observations)
    block.has_other = other_products.start_block(work, state)
    for j in range(len(observations)):
        observation, partial = observations[j], partials[j]
        inliers.probability(
            work, scratch, conditionals[j], state, observation.kind, values[observation.y]
        )
        if block.has_other:
            other_products.add(work, state, observation.kind, values[observation.y])
        _add_mixture(
            work, state, observation, conditionals[j].outlier_odds, values[observation.rate]
        )
        if block.has_other:
            other_products.accumulate(work)
        for i in range(LANES):
            partial.d_y[i], partial.d_rate[i] = work.d_y[i], work.d_rate[i]
    for i in range(work.lanes if crowding else 0):
        d_crowded = work.d_size[i] + work.d_correction[i] * work.correction_by_crowded[i]
        d_true = work.d_slope[i] + work.d_correction[i] * work.correction_by_true[i]
        work.d_size[i], work.d_slope[i] = d_crowded + d_true, d_crowded / crowding
    for i in range(LANES):
        lam = work.lam[i] / factor
        block.log_value[i], block.d_background[i] = work.log_value[i], work.d_size[i] / lam
        block.d_offset[i] = block.d_background[i] * (lam - background)
        block.d_noise[i], block.d_shape[i] = work.d_noise[i], work.d_shape[i]
        block.d_slope[i], block.d_outlier[i] = work.d_slope[i], work.d_outlier[i]
        block.d_failure[i], block.weight[i] = work.d_failure[i], 0.0
    for k in range(OTHER_PARAMETERS if block.has_other else 0):
        for i in range(LANES):
            block.d_other[k, i] = work.d_other[k, i]


@internal
def add_gradient(
    gradient: Any, tube: Any, state: Any, blocks: Any, observations: Any, partials: Any, values: Any
) -> float:
    """Add the partials of a tube's log likelihood, averaged over its nodes' posterior weights.

    Return the averaged partial in the log amount, which is also that in the tube's offset.
    """
    d_offset = d_noise = d_shape = d_slope = d_outlier = d_failure = d_background = 0.0
    observations = observations[tube.first : tube.last]
    for b in range(state.blocks):
        block = blocks[b]
        for i in range(LANES):
            weight = block.weight[i]
            d_offset += weight * block.d_offset[i]
            d_noise += weight * block.d_noise[i]
            d_shape += weight * block.d_shape[i]
            d_slope += weight * block.d_slope[i]
            d_outlier += weight * block.d_outlier[i]
            d_failure += weight * block.d_failure[i]
            d_background += weight * block.d_background[i]
        for k in range(OTHER_PARAMETERS if block.has_other else 0):
            d_other = 0.0
            for i in range(LANES):
                d_other += block.weight[i] * block.d_other[k, i]
            gradient[tube.other[k]] += d_other
        for j in range(len(observations)):
            observation = observations[j]
            partial = partials[b * len(observations) + j]
            d_y = 0.0
            d_rate = 0.0
            for i in range(LANES):
                d_y += block.weight[i] * partial.d_y[i]
                d_rate += block.weight[i] * partial.d_rate[i]
            gradient[observation.y] += d_y
            if observation.kind == OBSERVED:
                gradient[observation.rate] += d_rate / values[observation.rate]
    gradient[tube.offset] += d_offset
    gradient[tube.noise] += d_noise / state.noise
    gradient[tube.shape] += d_shape / (1.0 if state.family == NORMAL else state.shape)
    gradient[tube.slope] += d_slope
    gradient[tube.outlier] += d_outlier
    gradient[tube.failure] += d_failure * tube.can_fail
    gradient[tube.background] += d_background
    return d_offset
