"""The likelihood of one tube's wells, as a function of its log amount."""

from math import log, log1p, sqrt
from typing import Any

from pcrbayes.kernels.censoring import LEFT_CENSORED, OBSERVED, RIGHT_CENSORED
from pcrbayes.kernels.ct.real_wells import NEAR_OUTLIER_SHARE, OUTLIER_SCALE
from pcrbayes.kernels.jit import inline, internal
from pcrbayes.kernels.quadrature import inliers
from pcrbayes.kernels.quadrature.records import FIXED, LANES, MOST_BLOCKS, NORMAL, POISSON
from pcrbayes.kernels.special import plain_exp, plain_log

# The laws divide by the noise, of which the paper's has none.
_LEAST_NOISE = 1e-9


@internal
def prepare(state: Any, tube: Any, observations: Any, values: Any, memory: Any) -> float:
    """Look up a tube's parameters, and find roughly where its likelihood lies, and how sharply.

    Return the sum of the log rates that turn its densities into ones per cycle.
    """
    given, tails, spare = memory.given[state.place :], memory.tails, memory.work[1:]
    state.family, state.partitions = tube.family, tube.partitions
    state.offset, state.error = tube.log_volume + values[tube.offset], values[tube.error]
    state.noise, state.shape = max(values[tube.noise], _LEAST_NOISE), values[tube.shape]
    state.slope, state.background = values[tube.slope], values[tube.background]
    state.outlier, state.failure = values[tube.outlier], values[tube.failure] * tube.can_fail
    counting = 0.0 if tube.family == NORMAL else state.shape + (tube.family == POISSON)

    timed = crossed = pending = precision = need = sharpness = log_rates = 0.0
    for i in range(len(observations)):
        kind, y, count = observations[i].kind, values[observations[i].y], observations[i].count
        each = 1.0 / (state.noise**2 + counting * plain_exp(-max(y, 0.0)))
        if kind == OBSERVED:
            timed, precision = timed + count, precision + count * each
            log_rates += count * log(values[observations[i].rate])
        else:
            crossed += count * (kind == LEFT_CENSORED)
            pending += count * (kind != LEFT_CENSORED)
            need, sharpness = max(need, y), max(sharpness, each if y > -3.0 else 0.0)
        if inliers.is_counted(state, kind, y):
            # The non-detects of a plate are all alike, and their tails are costly.
            found = given[i] if kind == OBSERVED else tails[kind - 1]
            same = (found.y, found.shape, found.noise) == (y, state.shape, state.noise)
            if kind == OBSERVED or not same:
                inliers.given_counts(found, spare, kind, y, state.shape, state.noise)
            if kind != OBSERVED:
                given[i] = found
        given[i].odds = plain_exp(min(y, 300.0) / OUTLIER_SCALE)

    # What the share of positive wells says, less any false positives.
    positive, wells = timed + crossed, timed + crossed + pending
    lam = log1p((positive + 0.5) / (pending + 0.5))
    signal = max(lam - state.background, 0.0) + sqrt(positive + 1.0) / wells * (
        state.background > 0
    )
    state.thin = log(min(signal, lam)) + need
    if crossed + pending > 0.0:
        shares = (positive + 0.5) * (pending + 0.5) / (wells + 1.0) * (1.0 + lam) ** 2
        shares *= min(2.0 * signal / lam, 1.0) ** 2 * max(sharpness, 1.0)
        precision = max(precision, shares + (state.slope**2 if tube.family == NORMAL else 0.0))
    # The constant allows for the skew of a likelihood that rests on a molecule or two.
    state.precision, state.centre = precision + 1.5, state.thin
    state.firm = positive >= 2.0 + 3.0 * state.background * wells and timed + pending > 0.0
    if timed > 0.0:
        state.centre = implied(
            state, _consensus(observations, values, timed, 3.0 * sqrt(timed / state.precision))
        )
    return log_rates


@internal
def _consensus(observations: Any, values: Any, timed: float, reach: float) -> float:
    """Return the mean y of the Cts that are within `reach` of the middle one."""
    passed = middle = total = count = 0.0
    for i in range(len(observations)):
        if observations[i].kind == OBSERVED and 2.0 * passed <= timed:
            passed, middle = passed + observations[i].count, values[observations[i].y]
    for i in range(len(observations)):
        if observations[i].kind == OBSERVED and abs(values[observations[i].y] - middle) <= reach:
            total, count = (
                total + observations[i].count * values[observations[i].y],
                count + observations[i].count,
            )
    return total / count


@inline
def implied(state: Any, y: float) -> float:
    """Return the ln λ that a Ct suggests. For a molecule or two, the empty wells say more."""
    if state.family != POISSON:
        return y
    return y if y > 1.5 else min(max(y, 0.0) + min(state.thin, 0.0), 1.5) - 0.3


@internal
def _mix(work: Any, state: Any, case: Any, odds: float, rate: float) -> None:
    """Add a case's log probability and its partials, for wells that may also stray or fail."""
    count, outlier, failure = case.count, state.outlier * case.can_be_outlier, state.failure
    exact, pending = 1.0 * (case.kind == OBSERVED), 1.0 * (case.kind == RIGHT_CENSORED)
    side, base = pending - (case.kind == LEFT_CENSORED), 1.0 * (case.kind == LEFT_CENSORED)
    # A density is per unit of the clock here.
    anywhere = (1.0 - NEAR_OUTLIER_SHARE) * case.anywhere / (rate if exact else 1.0)
    spurious = 0.0 if state.partitions else anywhere
    empty = pending if state.partitions else NEAR_OUTLIER_SHARE * pending + anywhere
    sound, can_be_outlier = 1.0 - outlier - failure, case.can_be_outlier
    for i in range(LANES):
        earlier = 1.0 / (1.0 + odds * work.near[i])
        later = odds * work.near[i] * earlier
        density = later * earlier * (1.0 / OUTLIER_SCALE)
        gain = NEAR_OUTLIER_SHARE * (exact * density + side * later + base) + anywhere - empty
        occupied, law = work.occupied[i], work.value[i]
        strayed = empty + occupied * gain
        p = max(sound * law + outlier * strayed + (failure + work.extra[i]) * pending, 1e-300)
        weight = count / p
        d_near = density * (exact * (earlier - later) * (1.0 / OUTLIER_SCALE) + side)
        d_near *= outlier * occupied * NEAR_OUTLIER_SHARE
        lam = work.lam[i]
        d_strays = outlier * gain * lam * (1.0 - occupied) - d_near * work.crowded[i]
        work.log[i] += count * plain_log(p)
        work.d_size[i] += weight * (sound * work.g_size[i] + d_strays)
        work.d_noise[i] += weight * sound * work.g_noise[i]
        work.d_shape[i] += weight * sound * work.g_shape[i]
        work.d_slope[i] += weight * sound * work.g_slope[i]
        work.d_outlier[i] += weight * can_be_outlier * (strayed - law)
        work.d_failure[i] += weight * (pending - law)
        work.d_extra[i] += weight * pending
        work.d_y[i] = weight * (sound * work.g_y[i] + d_near)
        work.d_rate[i] = count - weight * outlier * (spurious + occupied * (anywhere - spurious))


@inline
def _occupied(lam: float, empty: float) -> float:
    return lam if lam < 1e-6 else 1.0 - empty


@internal
def _crowd(work: Any, crowding: float, observations: Any) -> None:
    """Give the empty partitions their chance without crowding, and rescale the rest."""
    count = 0.0
    for j in range(len(observations)):
        count += observations[j].count
    for i in range(work.lanes):
        lam = work.lam[i] / crowding
        empty = plain_exp(-lam)
        share = _occupied(lam, empty) / work.occupied[i]
        work.extra[i], work.log[i] = empty / share - work.empty[i], count * plain_log(share)
        # The partials of the log share, in the true ln λ and in the crowded one.
        true = lam * empty / _occupied(lam, empty)
        crowded = -work.lam[i] * work.empty[i] / work.occupied[i]
        work.d_size[i], work.d_slope[i] = count * crowded, count * true
        work.extra_true[i] = -empty / share * (lam + true)
        work.extra_crowded[i] = work.lam[i] * work.empty[i] - empty / share * crowded


@internal
def evaluate(
    block: Any, start: float, step: float, state: Any, observations: Any, values: Any, memory: Any
) -> None:
    """Fill in a block of a tube's log likelihood, at amounts from `start`, and its slopes."""
    given, work, spare = memory.given[state.place :], memory.work[0], memory.work[1]
    slopes = memory.slopes[state.place * MOST_BLOCKS + state.blocks * len(observations) :]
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
        work.near[i] = plain_exp(plain_log(1.0 + lam) * (-1.0 / OUTLIER_SCALE))
        work.crowded[i] = lam / (1.0 + lam)
        work.log[i] = work.d_size[i] = work.d_noise[i] = work.d_shape[i] = 0.0
        work.d_slope[i] = work.g_slope[i] = work.d_outlier[i] = work.d_failure[i] = 0.0
        work.extra[i] = work.d_extra[i] = 0.0
    if crowding:
        _crowd(work, crowding, observations)
    for j in range(len(observations)):
        case, own = observations[j], slopes[j]
        inliers.sound(work, spare, given[j], state, case.kind, values[case.y])
        _mix(work, state, case, given[j].odds, values[case.rate])
        for i in range(LANES):
            own.d_y[i], own.d_rate[i] = work.d_y[i], work.d_rate[i]
    for i in range(work.lanes if crowding else 0):
        crowded = work.d_size[i] + work.d_extra[i] * work.extra_crowded[i]
        true = work.d_slope[i] + work.d_extra[i] * work.extra_true[i]
        work.d_size[i], work.d_slope[i] = crowded + true, crowded / crowding
    for i in range(LANES):
        lam = work.lam[i] / factor
        block.log[i], block.d_background[i] = work.log[i], work.d_size[i] / lam
        block.d_offset[i] = block.d_background[i] * (lam - background)
        block.d_noise[i], block.d_shape[i] = work.d_noise[i], work.d_shape[i]
        block.d_slope[i], block.d_outlier[i] = work.d_slope[i], work.d_outlier[i]
        block.d_failure[i], block.weight[i] = work.d_failure[i], 0.0


@internal
def add_gradient(
    gradient: Any, tube: Any, state: Any, blocks: Any, observations: Any, slopes: Any, values: Any
) -> float:
    """Add a tube's gradient, by its nodes' posterior `weight`. Return that of the amount."""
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
        for j in range(len(observations)):
            case, own, d_y, d_rate = observations[j], slopes[b * len(observations) + j], 0.0, 0.0
            for i in range(LANES):
                d_y += block.weight[i] * own.d_y[i]
                d_rate += block.weight[i] * own.d_rate[i]
            gradient[case.y] += d_y
            if case.kind == OBSERVED:
                gradient[case.rate] += d_rate / values[case.rate]
    gradient[tube.offset] += d_offset
    gradient[tube.noise] += d_noise / state.noise
    gradient[tube.shape] += d_shape / (1.0 if state.family == NORMAL else state.shape)
    gradient[tube.slope] += d_slope
    gradient[tube.outlier] += d_outlier
    gradient[tube.failure] += d_failure * tube.can_fail
    gradient[tube.background] += d_background
    return d_offset
