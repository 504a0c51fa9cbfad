"""The clusters of one well in one channel: the peaks in the density of its amplitudes."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

# The fewest partitions in a bin, for each of two histograms. The first shows a tight cluster of a
# dozen, and the second, being less noisy, a loose one of fifty.
SMALLEST_BINS = (4, 16)
# A peak must be this many times as dense as the valley that parts it from a denser one, so that
# neither a shoulder nor a swell in the rain is a cluster.
PEAK_RATIO = 1.5
# And by this many standard errors more. A plate has some 10^4 bins that could pass by chance.
PEAK_ERRORS = 4.0
NORMAL_IQR = 1.349
# A cluster's own tail is spent by this many standard deviations beneath it.
TAIL_SDS = 6.0


@dataclass(frozen=True)
class Cluster:
    """A cluster's median and robust standard deviation.

    `share` is the part of the well that is in it, which is 0 for a borrowed cluster, and `trail`
    the part that is far beneath it. `darkest` is the well's lowest amplitude.
    """

    centre: float
    sd: float
    share: float = 0.0
    trail: float = 0.0
    darkest: float = np.inf


def ordered(amplitudes: NDArray) -> NDArray:
    """Sort the amplitudes that are there. None are returned if they are all the same."""
    values = np.sort(amplitudes)
    values = values[: np.searchsorted(values, np.nan)]
    return values if len(values) and values[0] < values[-1] else values[:0]


def rounded_like(values: NDArray, original: NDArray) -> NDArray:
    """Put values back on the grid that the originals are on, if most of those are tied."""
    grid = ordered(original)
    gaps = np.diff(grid)
    if 2 * np.count_nonzero(gaps) >= len(gaps):
        return values
    step = np.median(gaps[gaps > 0])
    return grid[0] + step * np.round((values - grid[0]) / step)


def _untied(values: NDArray) -> NDArray:
    """Spread equal values over the step of their rounding, where they would make false peaks."""
    gaps = np.diff(values)
    if gaps.all():
        return values
    starts = np.r_[0, np.flatnonzero(gaps) + 1]
    sizes, steps = np.diff(starts, append=len(values)), gaps[starts[1:] - 1]
    room = np.minimum(np.minimum(np.r_[steps, np.inf], np.r_[np.inf, steps]), np.median(steps))
    middles = np.repeat(starts + (sizes - 1) / 2, sizes)
    return values + np.repeat(room / sizes, sizes) * (np.arange(len(values)) - middles)


def _precision(values: NDArray) -> float:
    """Return the least width that floating point can show: values that close can still tie."""
    return float(np.spacing(max(-values[0], values[-1])))


def _bin_ranks(count: int, smallest: int) -> NDArray[np.int64]:
    """Return the ranks that bound the bins: close at either end, and 1.6 √count apart mid-way."""
    angles = np.linspace(0, np.pi / 2, int(np.sqrt(count)) + 1)
    ranks = np.unique(np.round(np.sin(angles) ** 2 * (count - 1) / smallest)) * smallest
    return np.append(ranks[:-1], count - 1).astype(np.int64)


def _valleys(log_density: NDArray, sizes: NDArray) -> list[int]:
    """Return the lowest bin between each two peaks of a log density that stand clear of noise."""
    level, variance = log_density.tolist(), (1 / sizes).tolist()

    def clear(peak: int, valley: int) -> bool:
        error = (variance[peak] + variance[valley]) ** 0.5
        return level[peak] - level[valley] > least + PEAK_ERRORS * error

    least = float(np.log(PEAK_RATIO))
    valleys: list[int] = []
    peak, valley = 0, None
    for here in range(1, len(level)):
        if valley is None:
            if level[here] > level[peak]:
                peak = here
            elif clear(peak, here):
                valley = here
        elif level[here] < level[valley]:
            valley = here
        elif clear(here, valley):
            valleys.append(valley)
            peak, valley = here, None
    return valleys


def _describe(values: NDArray, ranks: NDArray, log_density: NDArray, floor: float) -> Cluster:
    """Measure the bins about the peak that are nearer to it in log density than to the floor."""
    peak = int(log_density.argmax())
    # Summing the excess carries the run past a bin that is low by chance.
    excess = np.r_[0, np.cumsum(log_density - (log_density[peak] + floor) / 2)]
    first = ranks[excess[: peak + 1].argmin()]
    last = ranks[peak + 1 + excess[peak + 1 :].argmax()]
    lower, centre, upper = values[first + np.round((last - first) * np.r_[1:4] / 4).astype(int)]
    sd = max((upper - lower) / NORMAL_IQR, _precision(values))
    trail = np.searchsorted(values, centre - TAIL_SDS * sd)
    shares = np.array([last - first + 1, trail]) / len(values)
    return Cluster(*map(float, (centre, sd, *shares, values[0])))


def _peaks(values: NDArray, smallest: int) -> list[Cluster]:
    ranks = _bin_ranks(len(values), smallest)
    sizes = np.diff(ranks)
    log_density = np.log(sizes / np.maximum(np.diff(values[ranks]), _precision(values)))
    valleys = _valleys(log_density, sizes)
    clusters = []
    for a, b in pairwise([0, *valleys, len(log_density) - 1]):
        floor = max(
            (log_density[end] for end in (a, b) if end in valleys), default=log_density.min()
        )
        clusters.append(_describe(values, ranks[a : b + 2], log_density[a : b + 1], floor))
    return clusters


def find_clusters(values: NDArray) -> list[Cluster]:
    """Return the clusters in amplitudes that are `ordered`, from the lowest up.

    The histogram's bins are set by rank, so it needs no scale, and serves a narrow cluster beside
    a wide one. They hold few partitions at either end, where a cluster of ten must show, and many
    in the middle. The log density of a bin of m has a variance near 1/m, which says what valleys
    are real. A few stray partitions are no cluster.
    """
    if not len(values):
        return []
    spread = _untied(values)
    candidates = [_peaks(spread, size) for size in SMALLEST_BINS if len(values) > 2 * size]
    if candidates:
        return max(candidates, key=len)
    return [Cluster(float(np.median(values)), max(float(values.std()), _precision(values)), 1.0)]
