"""How much each channel's positives raise the amplitude in the other channels.

Leaking dye and a probe that binds the wrong allele look alike: partitions that are positive in
one channel have their own, higher, cluster of negatives in another. Linked targets can look the
same.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from itertools import permutations

import numpy as np
from numpy.typing import NDArray

from pcrbayes.signals.amplitudes.calls import Call
from pcrbayes.signals.amplitudes.clusters import (
    TAIL_SDS,
    Cluster,
    find_clusters,
    ordered,
    rounded_like,
)
from pcrbayes.signals.amplitudes.flags import Flag
from pcrbayes.signals.amplitudes.levels import DIM, SOLID_SHARE, TWIN, Levels

# Partitions on each side for a well to give its own slope, to within a third of a cluster's width.
ENOUGH = 20
# Negatives that are raised stay within this factor of their width. Rain does not.
WIDENING = 3.0
# Where a cluster follows another channel's and nothing brighter is seen, it is crosstalk up to the
# first of these slopes and a linked target from the second. Channels share a scale about so well.
SURE_SLOPE = 0.15
STEEPEST = 0.4
# This many partitions that are positive in one channel alone show that it has its own target.
SINGLES = 3


class Verdict(Enum):
    """What raises one channel's positives in another."""

    CROSSTALK = auto()  # and real positives lie above it
    WHOLE = auto()  # crosstalk, which had been taken for the positives
    LINKED = auto()
    UNCLEAR = auto()
    UNSEEN = auto()


@dataclass(frozen=True, eq=False)
class Reading:
    """A well as classified with no allowance for crosstalk. A dark channel has no levels."""

    amplitudes: NDArray
    calls: NDArray
    levels: Sequence[Levels | None]


def _lowest_cluster(amplitudes: NDArray) -> Cluster | None:
    """Return the lowest cluster that is not a stray few beside a tighter one, as debris is."""
    clusters = find_clusters(ordered(amplitudes))
    tightest = min((cluster.sd for cluster in clusters), default=0.0)
    return next((c for c in clusters if c.share > SOLID_SHARE and c.sd <= 2 * tightest), None)


def _singles(well: Reading, into: int, base: float, shift: float) -> int:
    """Count the partitions raised in one channel alone, less those of the tail or rain beneath."""
    alone = (np.delete(well.calls, into, axis=1) <= Call.NEGATIVE).all(axis=1)
    above_base = (well.amplitudes[alone, into] - base) / shift
    beneath, there = np.histogram(above_base, 1 + TWIN * np.array([-3, -1, 1]))[0]
    return int(there - beneath)


def _measure(well: Reading, source: int, into: int, tallest: float) -> tuple[Verdict, float]:
    """Compare the lowest clusters, in `into`, of the source's positives and of its negatives."""
    giver, taker = well.levels[source], well.levels[into]
    if not (giver and giver.positive and taker):
        return Verdict.UNSEEN, 0.0
    bright = well.calls[:, source] >= Call.MAYBE_POSITIVE
    # Debris is dark in every channel, which would pass for crosstalk.
    whole = well.amplitudes[:, source] > giver.negative.centre - TAIL_SDS * giver.negative.sd
    dark = whole & (well.calls[:, source] == Call.NEGATIVE)
    if min(bright.sum(), dark.sum()) < ENOUGH:
        return Verdict.UNSEEN, 0.0
    raised, base = (_lowest_cluster(well.amplitudes[:, into][side]) for side in (bright, dark))
    if raised is None or base is None or base.sd > WIDENING * raised.sd:
        return Verdict.UNSEEN, 0.0
    if taker.positive and base.centre > taker.negative.centre + DIM * taker.step:
        return Verdict.UNSEEN, 0.0  # there are no negatives to compare
    shift = raised.centre - base.centre
    slope = shift / giver.step
    step = taker.positive.centre - base.centre if taker.positive and taker.positive.share else 0.0
    tight = raised.sd < WIDENING * np.hypot(base.sd, slope * giver.positive.sd)
    if abs(shift) < max(DIM * step, WIDENING * base.sd):
        return (Verdict.CROSSTALK if tight else Verdict.UNSEEN), slope if abs(
            shift
        ) > base.sd else 0.0
    if shift < 0:
        # One or the other has no negatives, unless the instrument has taken off too much.
        return (Verdict.CROSSTALK if tight and -slope < SURE_SLOPE else Verdict.UNSEEN), slope
    if _singles(well, into, base.centre, shift) >= SINGLES:
        return Verdict.LINKED, slope
    if tight and slope < STEEPEST and (slope < SURE_SLOPE or shift < DIM * tallest):
        return Verdict.WHOLE, slope
    return (Verdict.UNCLEAR if slope < STEEPEST else Verdict.UNSEEN), slope


def _from_strays(wells: Sequence[Reading], source: int, into: int) -> float:
    """Return the slope shared by the plate's scattered positives, if it must be crosstalk."""
    slopes = [np.empty(0)]
    for well in wells:
        giver, taker = well.levels[source], well.levels[into]
        if giver and taker and not (taker.positive and taker.positive.share):
            bright = well.amplitudes[well.calls[:, source] == Call.POSITIVE]
            rise = bright[:, into] - taker.negative.centre
            slopes.append(rise / (bright[:, source] - giver.negative.centre))
    pooled = np.concatenate(slopes)
    shallow = pooled[np.abs(pooled) < SURE_SLOPE]
    return float(np.median(shallow)) if 2 * len(shallow) > sum(map(len, slopes)) else 0.0


def find_crosstalk(wells: Sequence[Reading]) -> tuple[NDArray, list[list[set[Flag]]]]:
    """Return the slopes by well, source and receiving channel, and flags by well and channel.

    A well that cannot show a slope takes the median of those that can.
    """
    channels = wells[0].amplitudes.shape[1]
    slopes = np.zeros((len(wells), channels, channels))
    flags: list[list[set[Flag]]] = [[set() for _ in range(channels)] for _ in wells]
    for source, into in permutations(range(channels), 2):
        tallest = max((levels.step for w in wells if (levels := w.levels[into])), default=0.0)
        verdicts, well_slopes = zip(
            *(_measure(w, source, into, tallest) for w in wells), strict=True
        )
        affected = np.array([verdict in (Verdict.CROSSTALK, Verdict.WHOLE) for verdict in verdicts])
        if affected.any():
            slopes[:, source, into] = np.where(
                affected, well_slopes, np.median(np.array(well_slopes)[affected])
            )
        elif Verdict.LINKED not in verdicts:
            slopes[:, source, into] = _from_strays(wells, source, into)
        has_target = Verdict.LINKED in verdicts or Verdict.CROSSTALK in verdicts
        for raised, verdict in zip(flags, verdicts, strict=True):
            if verdict is Verdict.WHOLE:
                raised[into].add(Flag.SPILL)
            elif verdict is Verdict.UNCLEAR and not has_target:
                raised[into].add(Flag.CANNOT_TELL)
    return slopes, flags


def unmix(well: Reading, slopes: NDArray) -> NDArray:
    """Return the amplitudes less their crosstalk. The negatives stay where they were."""
    base = np.array([levels.negative.centre if levels else 0.0 for levels in well.levels])
    above_base = well.amplitudes - base
    above_base[np.isnan(above_base)] = 0.0
    identity = np.eye(len(base))
    unmixed = well.amplitudes - above_base @ (identity - np.linalg.pinv(identity + slopes))
    # Coarse amplitudes that each moved a little would be a comb of tight clusters.
    return np.array(list(map(rounded_like, unmixed.T, well.amplitudes.T))).T
