"""What can be odd about a well's amplitudes in one channel."""

from enum import StrEnum
from typing import Any

import numpy as np

# Rain is heavy when the concentrations at its two extremes differ by more than this factor,
# which is twice the usual scatter of wells, and it is more than the counting error and a few
# strays.
HEAVY_RAIN = 1.05
STRAYS = 2


class Flag(StrEnum):
    """A warning about a count.

    Attributes
    ----------
    CANNOT_TELL
        A whole cluster may be negative or positive. Its partitions are uncertain, and the count is
        a guess. A threshold settles it.
    HEAVY_RAIN
        The partitions between the clusters could move the concentration by more than 5%.
    ASSUMED_NEGATIVE
        The well has one cluster, and the plate no blank or well with two. A saturated well would
        look the same.
    NO_POSITIVE_CLOUD
        No well shows where positives lie, so only partitions far above the negatives were
        counted. The channel may be unused.
    FEW_NEGATIVES
        The well was read as saturated or nearly so, on slight evidence: its one cluster is at other
        wells' positives, or its negatives are a thin cluster that no other well bears out.
    ODD_BASELINE
        The negatives lie far from those of every other well.
    DIM_POSITIVES
        The positives are less than half as far from the negatives as in other wells. This is
        another assay, an inhibited well or a side product.
    EXTRA_CLOUD
        There is a cluster besides the negatives and the positives.
    SPILL
        What looked like positives was put down to another channel's, and counted as negative.
    FEW_PARTITIONS
        There are too few partitions to be sure of finding the clusters.
    NO_SIGNAL
        The amplitudes are missing or all the same, so no partition was counted.
    """

    CANNOT_TELL = "cannot tell"
    HEAVY_RAIN = "heavy rain"
    ASSUMED_NEGATIVE = "assumed negative"
    NO_POSITIVE_CLOUD = "no positive cloud"
    FEW_NEGATIVES = "few negatives"
    ODD_BASELINE = "odd baseline"
    DIM_POSITIVES = "dim positives"
    EXTRA_CLOUD = "extra cloud"
    SPILL = "spill"
    FEW_PARTITIONS = "few partitions"
    NO_SIGNAL = "no signal"


# The count stands, but on an assumption that its interval does not allow for.
DOUBTFUL = (Flag.ASSUMED_NEGATIVE, Flag.FEW_NEGATIVES, Flag.SPILL, Flag.FEW_PARTITIONS)


def is_heavy_rain(fewest: Any, positives: Any, most: Any, partitions: Any) -> Any:
    """Tell whether the partitions that may be either are enough to flag, for counts or arrays."""
    # Half a partition keeps the concentration finite in an empty well and in a full one.
    low, high = -np.log1p(-(np.array([fewest, most]) + 0.5) / (partitions + 1))
    return (most - fewest > np.maximum(STRAYS, np.sqrt(positives))) & (high > HEAVY_RAIN * low)
