"""Whether a well amplified, stayed flat, or is too odd to call."""

from dataclasses import dataclass

import numpy as np

from pcrbayes.signals.curves import growth
from pcrbayes.signals.curves.cleaning import SETTLING_INCREMENTS, SPAN, Cleaned
from pcrbayes.signals.curves.fitting import MODEL_ERROR, SingleFit, best_background
from pcrbayes.signals.curves.groups import Floats, Groups, Mask

# A rise must beat the best curved background by this many SDs. Noise gets many tries at it.
RISE_SDS = 6.0
# Wandering and smoothed backgrounds make bumps up to this many SDs high.
BUMP_SDS = 15.0
# A well can be judged against the flat ones of its group if there are more than this many.
FEW_BLANKS = 3
# A rise this many SDs high is no accident of the background, however small beside its neighbours.
CLEAR_SDS = 100.0
# A background misses most flat curves by less than the first of these, as a root mean square in
# SDs, and all by less than the second.
QUIET_SDS, FLAT_SDS = 1.4, 3.0
# Light from other wells and dyes makes rises of a few percent of real ones, or of the background.
LEAK = 0.05
# A rise with less than this share of its group's amplitude is a failed reaction or a false product.
WEAK = 0.1
# A background settles by less than this share of a real rise after its first cycles.
SETTLING = 0.3
# Cycles from the Ct to the steepest point. Doubling gives about 3, and 30% a cycle about 8.
SHORTEST_LEAD, LONGEST_LEAD = 1.2, 9.0
# A curve is finished once it is seen this many cycles past its steepest point, which fixes its Ct.
FINISH = 2.0
# With an earlier Ct, no reading is background alone.
EARLIEST_CT = 4.0
# A fit that misses a reading by more than this share of the rise has not described the curve.
MISFIT = 0.08
# A curve only falls if its steepest rise is less than this share of its steepest fall.
FALLING = 0.25
# A melt's fall comes to be at least this many times as steep as it began.
PLUNGE = 2.0
# A group is melt data if this share of the wells that move look so, and they are more than few.
MELT_SHARE, FEW = 0.75, 0.1
# A peak has gone if less than this share of it is left at the end.
GONE = 0.1
# More spikes and steps than this are no accident, and their repair is a guess.
MOST_JUMPS = 3
TOO_EARLY = "it rises before its background can be seen"


@dataclass(frozen=True)
class Calls:
    """The verdict on each well. An excluded well is neither amplified nor finished."""

    amplified: Mask
    finished: Mask
    excluded: Mask
    exclusions: dict[str, Mask]


def call(curves: Cleaned, single: SingleFit, groups: Groups) -> Calls:
    """Call each well from its own fit, and from the size of its rise beside its group's.

    A well rises if the model beats a background alone. Drift does not, however far it goes. A rise
    is then amplification unless it is too faint, or has a form that no PCR makes. A well that does
    not rise is flat only if a background does describe it.
    """
    lead, amplitude = growth.lead(single.parameters), np.max(single.signal * single.window, axis=1)
    sds, size = amplitude / single.noise, amplitude * curves.scale
    ended = single.parameters[:, growth.STEEPEST] + FINISH <= curves.lengths
    ended &= np.nanargmax(curves.slopes, axis=1) < curves.lengths - SPAN - 1  # Seen to slacken.
    wander = np.sqrt(_off_background(curves, curves.usable) / curves.lengths)
    falls, plunges = _falling(curves)
    # A background can mimic the foot of an early rise, but not the whole run.
    plausible = ended & (sds > RISE_SDS) & (wander > QUIET_SDS * curves.noise)
    rises = ~falls & (_beats_background(curves, single) | (plausible & _quickens(curves, single)))

    # Where most wells are flat, they show how far a background wanders by itself.
    mostly_flat = groups.count(~rises) > np.maximum(groups.count(rises), FEW_BLANKS)
    blank = np.where(mostly_flat, groups.quantile(wander * curves.scale, ~rises), 0) / curves.scale
    leaked = (sds < CLEAR_SDS) & (size < LEAK * abs(curves.origin))
    faint = (amplitude < BUMP_SDS * np.maximum(single.noise, blank)) | leaked
    # NaN where the group has no real rise. Comparisons with it are then false.
    usual = _usual_size(size, rises & ended & ~faint, groups) / curves.scale
    trivial = (sds < CLEAR_SDS) & (amplitude < np.fmax(LEAK * usual, RISE_SDS * blank))
    rises &= ~(ended & trivial)

    restless = (wander > FLAT_SDS * curves.noise) | (plausible & ~leaked & ~trivial)
    strays = ~rises & restless & ~(wander < LEAK * usual)
    settling = np.where(np.isnan(usual), CLEAR_SDS * single.noise, SETTLING * usual)
    started = _head_start(curves) > np.maximum(settling, BUMP_SDS * np.minimum(blank, single.noise))
    melts, peaks = strays & falls & plunges, rises & ended & _peak_has_gone(curves, single)
    jumps = curves.spikes.sum(axis=1) + np.count_nonzero(np.diff(curves.steps), axis=1)
    longest = groups.quantile(curves.lengths.astype(float), curves.lengths > 0, 1.0)
    exclusions = {
        "it falls, as a melt curve does": melts,
        "its group looks like melt curves": _melted(melts | peaks, melts | rises, groups),
        "its readings jump too often": jumps > MOST_JUMPS,
        TOO_EARLY: np.where(rises, growth.ct(single.parameters) < EARLIEST_CT, started),
        "its readings stop before those of its group": ~rises & (curves.lengths < longest),
        "it is neither flat nor a rise": strays & ~falls,
        "its rise is too weak to call": rises & ended & (faint | (amplitude < WEAK * usual)),
        "its rise is too sudden for PCR": rises & (lead < SHORTEST_LEAD),
        "its rise is too gradual for PCR": rises & (lead > LONGEST_LEAD),
        "its rise is irregular": rises & _misfits(curves, single, amplitude),
    }
    excluded = np.any(list(exclusions.values()), axis=0)
    amplified = rises & ~excluded
    return Calls(amplified, amplified & ended, excluded, exclusions)


def _melted(melting: Mask, moving: Mask, groups: Groups) -> Mask:
    """Find the groups of melt data, whose other wells must not pass for non-detects."""
    count = groups.count(melting)
    return (count > MELT_SHARE * groups.count(moving)) & (count > FEW * groups.size)


def _off_background(curves: Cleaned, window: Floats | Mask) -> Floats:
    residuals = curves.readings - best_background(curves, window)
    return np.sum(window * residuals**2, axis=1)


def _beats_background(curves: Cleaned, single: SingleFit) -> Mask:
    off_model = np.sum(single.window * single.residuals**2, axis=1)
    advantage = _off_background(curves, single.window) - off_model
    return advantage > (RISE_SDS * single.noise) ** 2


def _quickens(curves: Cleaned, single: SingleFit) -> Mask:
    """Check that the readings gain the fitted slope, which a falling drift could have cancelled."""
    slopes = curves.slopes
    gained = np.nanmax(slopes - np.minimum.accumulate(slopes, axis=1), axis=1)
    sd = 2 * curves.noise / SPAN
    return gained > np.maximum(RISE_SDS * sd, growth.slope(single.parameters) / 2)


def _usual_size(size: Floats, among: Mask, groups: Groups) -> Floats:
    """Return the median rise of the wells near the tallest, since bumps may outnumber those."""
    return groups.quantile(size, among & (size > WEAK * groups.quantile(size, among, 1.0)))


def _falling(curves: Cleaned) -> tuple[Mask, Mask]:
    """Find the curves that only fall, and those whose fall quickens, as bleaching does not."""
    slopes = curves.slopes[:, SETTLING_INCREMENTS:]
    steepest_fall = np.nanmin(slopes, axis=1)
    return np.nanmax(slopes, axis=1) < -FALLING * steepest_fall, steepest_fall < PLUNGE * slopes[
        :, 0
    ]


def _head_start(curves: Cleaned) -> Floats:
    """Return how far the second reading lies below the line through the last half of the run."""
    rows, last, middle = np.arange(len(curves.lengths)), curves.lengths - 1, curves.lengths // 2
    halfway = curves.readings[rows, middle]
    drift = (curves.readings[rows, last] - halfway) / (last - middle)
    return halfway - drift * (middle - 1) - curves.readings[:, 1]


def _peak_has_gone(curves: Cleaned, single: SingleFit) -> Mask:
    """Find the curves that end where they began to rise, as the derivative of a melt does."""
    foot = growth.ct(single.parameters) - growth.lead(single.parameters)
    start = np.clip(foot, 0, curves.lengths - 1).astype(int)[:, None]
    risen = curves.readings - np.take_along_axis(curves.readings, start, axis=1)
    peak = np.max(risen * (curves.cycles > start), axis=1)
    return risen[:, -1] < GONE * peak


def _misfits(curves: Cleaned, single: SingleFit, amplitude: Floats) -> Mask:
    expected = RISE_SDS * np.hypot(curves.noise[:, None], MODEL_ERROR * single.signal)
    limit = np.maximum(expected, MISFIT * amplitude[:, None])
    return np.any((single.window * abs(single.residuals) > limit)[:, SETTLING_INCREMENTS:], axis=1)
