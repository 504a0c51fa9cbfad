"""Where a well's negatives end, where its positives begin, and the threshold between them."""

import numpy as np
from numpy.typing import NDArray

from pcrbayes.signals.amplitudes.calls import Lines
from pcrbayes.signals.amplitudes.clusters import Cluster
from pcrbayes.signals.amplitudes.flags import Flag
from pcrbayes.signals.amplitudes.levels import LEAST_GAIN, Levels

# The threshold, as a part of the step. Rain that thickens towards the positives is template that
# amplified late, so it is below half, but above the quarter that long tails of negatives come near.
THRESHOLD = 1 / 3
# What is within this part of the step from a cluster belongs to it, however tight the cluster is.
MARGIN = 0.15
# A normal cluster of 20,000 has less than one partition beyond this many standard deviations.
CLUSTER_SDS = 4.0
# Without positives to compare with, a partition must be this many standard deviations above the
# negatives to count. Real blanks have strays as far as 10.
STRAY_SDS = 12.0
# A tail is followed no further than this many standard deviations, which bounds the histogram.
LONGEST_TAIL = 40


def _tail_end(values: NDArray, cluster: Cluster, limit: float) -> float:
    """Follow a cluster's upper tail, in bins of its width, until it sinks into the rain."""
    bins = int(np.clip((limit - cluster.centre) / cluster.sd, 1, LONGEST_TAIL))
    edges = cluster.centre + cluster.sd * np.arange(bins + 1)
    counts = np.diff(np.searchsorted(values, edges))
    rain = np.sort(counts)[bins // 4]
    return float(edges[np.argmax(counts <= rain + np.sqrt(rain))])


def _with_hidden_rain(values: NDArray, base: float, low: float, high: float) -> float:
    """Lower a line past as many partitions as even rain would have put between `base` and it."""
    first, last = np.searchsorted(values, [low, high], side="right")
    # Less its counting error, so that a stray or two is not taken for rain.
    seen = max(last - first - np.sqrt(last - first), 0)
    hidden = min(int(seen * (low - base) / (high - low)), first - 1) if seen else 0
    return max(float(values[first - hidden - 1]), base) if hidden > 0 else low


def _between_clusters(values: NDArray, levels: Levels, positive: Cluster) -> Lines:
    base, step = levels.negative.centre, levels.step
    last = (levels.negative, *levels.twins)[-1]
    end = _tail_end(values, last, positive.centre)
    low = max(end, base + MARGIN * step)
    halves = np.searchsorted(values, [low, base + step / 2, positive.centre - (low - base)])
    lower, upper = np.diff(halves)
    part = THRESHOLD if lower < upper else 0.5
    threshold = max(base + part * step, min(end + last.sd, (end + positive.centre) / 2))
    for cluster in levels.between:
        reach = CLUSTER_SDS * cluster.sd
        if cluster.centre < base + step / 2 and abs(cluster.centre - threshold) < reach:
            threshold = min(cluster.centre + reach, (cluster.centre + positive.centre) / 2)
    high = positive.centre - max(CLUSTER_SDS * positive.sd, MARGIN * step)
    high = max(high, min(threshold + MARGIN * step, (threshold + positive.centre) / 2))
    low, high = min(low, threshold), max(high, threshold)
    return Lines(_with_hidden_rain(values, base, low, (threshold + high) / 2), threshold, high)


def _above_negatives(values: NDArray, levels: Levels) -> Lines:
    """Count what is twice as far out as the tail goes, and call all between uncertain."""
    last = (levels.negative, *levels.twins, *levels.between)[-1]
    tail = max(_tail_end(values, last, np.inf) - last.centre, CLUSTER_SDS * last.sd)
    amplitude = max(2 * tail, STRAY_SDS * last.sd, (LEAST_GAIN - 1) * last.centre)
    strays = values[values > last.centre + amplitude] - last.centre
    if len(strays):
        amplitude = max(amplitude, THRESHOLD * strays[(len(strays) - 1) // 2])
    return Lines(
        last.centre + tail + last.sd, last.centre + amplitude, last.centre + amplitude + tail
    )


def draw_lines(values: NDArray, levels: Levels) -> Lines:
    """Place the lines in a well's sorted amplitudes.

    The threshold is a third of the way from the negatives to the positives if the rain thickens
    towards the positives, and else half way, and always beyond the negatives' tail. What lies
    between the two clusters is uncertain. Rain goes on under the negatives, so as many of their
    brightest as it would hide there are uncertain too.
    """
    if levels.positive:
        lines = _between_clusters(values, levels, levels.positive)
    else:
        lines = _above_negatives(values, levels)
    if Flag.CANNOT_TELL not in levels.flags:
        return lines
    if levels.positive and levels.positive.share:
        return Lines(lines.low, lines.threshold, np.inf)
    if not levels.between:
        return Lines(-np.inf, lines.threshold, lines.high)
    sure, last = (levels.negative, *levels.twins)[-1], levels.between[-1]
    threshold = max(lines.threshold, last.centre + CLUSTER_SDS * last.sd)
    low = min((sure.centre + levels.between[0].centre) / 2, lines.low)
    return Lines(low, threshold, max(lines.high, threshold))
