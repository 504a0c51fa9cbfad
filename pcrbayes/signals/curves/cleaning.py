"""Curves made ready to fit: scaled, with their noise measured and their jumps taken out."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter

from pcrbayes.signals.curves.groups import Floats, Mask

# Fewer readings leave none to check the model's seven parameters against.
MIN_CYCLES = 12
# No instrument's noise is a smaller share of a curve's range, though rounded readings can hide it.
LEAST_NOISE = 1e-4
# The mean |third difference| of unit normal noise, when capped at this many times its median.
NOISE_CAP, THIRD_DIFFERENCE = 3.0, 0.782 * np.sqrt(20)
# In SDs of an increment. Noise, whose SD is known only roughly, passes this in under 1% of wells.
JUMP_SDS = 5.5
# Noise grows with the signal. On real plateaus it reaches this share of the rise.
FLICKER = 0.005
# Product at most doubles in a cycle, so an increment exceeds its neighbour by at most that one.
STEP_MARGIN = 1.25
# A smooth curve has no increments that stray in opposite ways by this share of their size.
SPIKE_MARGIN = 0.3
# The first increments belong to the background's settling, and are not judged.
SETTLING_INCREMENTS = 2
# Readings that tie this often at the top of a curve this quiet have met the detector's ceiling.
CEILING_TIES, CEILING_NOISE = 3, 0.02
# Slopes are taken over about the width of a rise, which averages noise and keeps the rise.
SPAN = 3


@dataclass(frozen=True)
class Cleaned:
    """Curves in units of their own range, with a row for each well.

    The original is `origin + scale * (readings + steps)`, except at spikes. A shorter run is
    padded with its last value.
    """

    readings: Floats
    lengths: NDArray[np.intp]
    noise: Floats
    spikes: Mask
    steps: Floats
    origin: Floats
    scale: Floats

    @property
    def cycles(self) -> Floats:
        return np.arange(1.0, self.readings.shape[1] + 1)

    @property
    def present(self) -> Mask:
        return self.cycles <= self.lengths[:, None]

    @property
    def usable(self) -> Mask:
        """The readings to fit. The first is often far off, before lamp and dye have warmed."""
        return self.present & ~self.spikes & (self.cycles > 1)

    @property
    def saturated(self) -> Mask:
        """The readings at which the detector could go no higher."""
        top = self.present & (self.readings == self.readings.max(axis=1, keepdims=True))
        return top & ((top.sum(axis=1) >= CEILING_TIES) & (self.noise < CEILING_NOISE))[:, None]

    @property
    def slopes(self) -> Floats:
        """The mean increment over each `SPAN` cycles, or NaN past the end of the run."""
        slopes = (self.readings[:, SPAN:] - self.readings[:, :-SPAN]) / SPAN
        return np.where(self.present[:, SPAN:], slopes, np.nan)


def run_lengths(curves: Floats) -> NDArray[np.intp]:
    """Return the last cycle that has a reading, or zero."""
    return np.max(~np.isnan(curves) * np.arange(1, curves.shape[1] + 1), axis=1)


def unreadable(curves: Floats) -> dict[str, Mask]:
    """Find the wells that cannot be fitted, under their reasons."""
    lengths, finite = run_lengths(curves), np.isfinite(curves)
    return {
        "it has no readings": lengths == 0,
        "its readings have gaps": finite.sum(axis=1) < lengths,
        f"it has fewer than {MIN_CYCLES} cycles": lengths < MIN_CYCLES,
        "its readings are constant": np.all((curves == curves[:, :1]) | ~finite, axis=1),
    }


def clean(curves: Floats) -> Cleaned:
    """Scale readable curves, and take out their spikes and steps."""
    lengths = run_lengths(curves)
    readings, steps = np.empty_like(curves), np.zeros_like(curves)
    spikes, noise = np.zeros(curves.shape, bool), np.empty(len(curves))
    for length in np.unique(lengths):
        rows = lengths == length
        run = curves[rows, :length]
        noise[rows] = _noise(run)
        risen = median_filter(run - run.min(axis=1, keepdims=True), size=(1, 5), mode="nearest")
        chance = JUMP_SDS * np.sqrt(2) * np.hypot(noise[rows, None], FLICKER * risen[:, 1:])
        run, spikes[rows, :length] = _without_spikes(run, chance)
        steps[rows, :length] = _steps(run, chance)
        readings[rows, :length] = run - steps[rows, :length]
        readings[rows, length:] = readings[rows, length - 1, None]
    origin, scale = readings.min(axis=1), np.maximum(np.ptp(readings, axis=1), noise)
    readings, steps = (readings - origin[:, None]) / scale[:, None], steps / scale[:, None]
    return Cleaned(readings, lengths, noise / scale, spikes, steps, origin, scale)


def _noise(curves: Floats) -> Floats:
    """Estimate a reading's SD from third differences, which a smooth curve hardly touches."""
    sizes = np.ma.masked_equal(abs(np.diff(curves, 3)), 0)  # Clipped readings hide their noise.
    cap = NOISE_CAP * np.ma.median(sizes, axis=1, keepdims=True)
    rough = np.ma.minimum(sizes, cap).mean(axis=1).filled(0) / THIRD_DIFFERENCE
    # Readings that repeat were rounded, to no more than the smallest gap between two of them.
    gaps = np.diff(np.sort(curves))
    rounding = np.min(gaps, axis=1, where=gaps > 0, initial=np.inf) / np.sqrt(12)
    return np.max([rough, rounding, LEAST_NOISE * np.ptp(curves, axis=1)], axis=0)


def _increments(curves: Floats) -> tuple[Floats, Floats]:
    """Return the running median of the increments, and each one's excess over it."""
    increments = np.diff(curves)
    usual = median_filter(increments, size=(1, 5), mode="mirror")
    excess = increments - usual
    excess[:, :SETTLING_INCREMENTS] = 0
    return usual, excess


def _without_spikes(curves: Floats, chance: Floats) -> tuple[Floats, Mask]:
    """Replace each reading that leaves the curve and returns by the mean of its neighbours."""
    usual, excess = _increments(curves)
    odd = abs(excess) > chance + SPIKE_MARGIN * abs(usual)
    spikes = np.zeros(curves.shape, bool)
    spikes[:, 1:-1] = odd[:, :-1] & odd[:, 1:] & (excess[:, :-1] * excess[:, 1:] < 0)
    between = (np.roll(curves, 1, axis=1) + np.roll(curves, -1, axis=1)) / 2
    return np.where(spikes, between, curves), spikes


def _steps(curves: Floats, chance: Floats) -> Floats:
    """Return the running sum of the increments that no reaction could have made."""
    _, excess = _increments(curves)
    sizes = np.pad(abs(np.diff(curves)), ((0, 0), (1, 1)))
    neighbour = np.maximum(sizes[:, :-2], sizes[:, 2:])
    limit = np.hypot(chance, STEP_MARGIN * neighbour)
    return np.pad(np.cumsum(excess * (abs(excess) > limit), axis=1), ((0, 0), (1, 0)))
