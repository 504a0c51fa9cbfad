"""A well's calls, and the counts that follow from them."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from pcrbayes.signals.amplitudes.flags import Flag


class Call(IntEnum):
    """What a partition is in one channel. Those that are there go in order of amplitude."""

    MISSING = -1
    NEGATIVE = 0
    MAYBE_NEGATIVE = 1
    MAYBE_POSITIVE = 2
    POSITIVE = 3


@dataclass(frozen=True)
class Lines:
    """Partitions above `threshold` count as positive, and those from `low` to `high` may be either.

    A line is infinite where the whole well is on one side of it.
    """

    low: float
    threshold: float
    high: float

    def call(self, amplitudes: NDArray) -> NDArray[np.int8]:
        """Return the `Call` of each amplitude, which is the number of lines beneath it."""
        calls = np.zeros(len(amplitudes), np.int8)
        for line in (self.low, self.threshold, self.high):
            calls += amplitudes > line
        calls[np.isnan(amplitudes)] = Call.MISSING
        return calls


@dataclass(frozen=True)
class Counts:
    """One channel of one well.

    Attributes
    ----------
    partitions : int
        Those with an amplitude in this channel.
    positives : int
        The best whole count.
    uncertain_positives, uncertain_negatives : int
        Partitions that may be either: those that are among `positives`, and those that are not.
    flags : tuple of Flag
    """

    partitions: int
    positives: int
    uncertain_positives: int
    uncertain_negatives: int
    flags: tuple[Flag, ...] = ()

    @property
    def uncertain(self) -> int:
        """The number of partitions that may be either."""
        return self.uncertain_positives + self.uncertain_negatives

    @property
    def fewest(self) -> int:
        """The positives if no uncertain partition is one."""
        return self.positives - self.uncertain_positives

    @property
    def most(self) -> int:
        """The positives if every uncertain partition is one."""
        return self.positives + self.uncertain_negatives


@dataclass(frozen=True, eq=False)
class WellCalls:
    """One well, classified.

    Attributes
    ----------
    counts : tuple of Counts
        By channel.
    calls : ndarray of int8, partitions by channels
        Each partition's `Call`, in the order given.
    lines : tuple of Lines
        By channel, for partitions that are negative in the other channels.
    crosstalk : ndarray, channels by channels
        How far the lines of the column's channel rise for each unit by which a partition is above
        the negatives in the row's.
    """

    counts: tuple[Counts, ...]
    calls: NDArray[np.int8]
    lines: tuple[Lines, ...]
    crosstalk: NDArray

    def clusters(
        self,
        first: int,
        second: int,
        *,
        least: tuple[Call, Call] = (Call.MAYBE_POSITIVE, Call.MAYBE_POSITIVE),
    ) -> NDArray[np.int64]:
        """Count the four clusters of two channels, among partitions that were read in both.

        Parameters
        ----------
        first, second : int
            The channels' columns.
        least : pair of Call
            The lowest call that counts as positive, in each channel. The default gives the best
            counts, `POSITIVE` the fewest and `MAYBE_NEGATIVE` the most.

        Returns
        -------
        ndarray, 2 by 2
            Row 1 is positive in `first`, and column 1 in `second`.
        """
        one, other = self.calls[:, first], self.calls[:, second]
        cluster = 2 * (one >= least[0]) + (other >= least[1])
        read = (one != Call.MISSING) & (other != Call.MISSING)
        return np.bincount(cluster[read], minlength=4).reshape(2, 2)
