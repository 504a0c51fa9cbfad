"""Levels for the wells that have one cluster, from the wells that have two and from the blanks."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pcrbayes.signals.amplitudes.clusters import Cluster
from pcrbayes.signals.amplitudes.flags import Flag
from pcrbayes.signals.amplitudes.levels import (
    DEBRIS,
    NEAR,
    SOLID_SHARE,
    WIDER,
    Levels,
    apart,
    peers,
)

# A cluster's width varies between wells by less than this factor. Two clusters run together do not.
WIDTH_RANGE = 3.0
# With no positives to measure it against, a baseline may drift by up to this factor.
DRIFT = 1.7
# Levels are borrowed from this many of the nearest wells: enough to outvote an odd one, and few
# enough to be of one assay.
REFERENCE_WELLS = 5


def _positive_peers(centre: float, witnesses: Sequence[Levels]) -> list[Levels]:
    return [w for w in witnesses if abs(w.negative.centre + w.step - centre) < NEAR * w.step]


def _reference(
    cluster: Cluster, wells: Sequence[Levels], *, positive: bool
) -> tuple[Levels, Cluster]:
    """Return the well of median step among the most alike, and its matching cluster."""
    pairs = [(well, well.positive if positive else well.negative) for well in wells]
    nearest = sorted(
        ((well, match) for well, match in pairs if match),
        key=lambda pair: np.hypot(
            (pair[1].centre - cluster.centre) / (NEAR * pair[0].step),
            np.log(pair[1].sd / cluster.sd) / np.log(WIDTH_RANGE),
        ),
    )[:REFERENCE_WELLS]
    return sorted(nearest, key=lambda pair: pair[0].step)[(len(nearest) - 1) // 2]


def _as_negative(well: Levels, references: Sequence[Levels]) -> Levels:
    reference, _ = _reference(well.negative, references, positive=False)
    assert reference.positive is not None
    return replace(
        well, positive=Cluster(well.negative.centre + reference.step, reference.positive.sd)
    )


def _as_saturated(well: Levels, references: Sequence[Levels]) -> Levels:
    reference, _ = _reference(well.negative, references, positive=True)
    negative = Cluster(well.negative.centre - reference.step, reference.negative.sd)
    return Levels(negative, well.negative, flags=frozenset([Flag.FEW_NEGATIVES]))


def _width_misfit(cluster: Cluster, others: Sequence[Cluster]) -> float:
    """Return the factor between a cluster's width and the typical one of some others."""
    ratio = cluster.sd / float(np.median([other.sd for other in others]))
    return max(ratio, 1 / ratio)


def _matches(cluster: Cluster, controls: Sequence[Cluster]) -> list[Cluster]:
    """Return the blanks whose level is this cluster's, but for drift."""

    def drifted(lower: Cluster, upper: Cluster) -> bool:
        return upper.centre < DRIFT * lower.centre or not apart(lower, upper)

    return [blank for blank in controls if drifted(blank, cluster) and drifted(cluster, blank)]


def _by_witnesses(well: Levels, witnesses: Sequence[Levels], controls: Sequence[Cluster]) -> Levels:
    """Match a lone cluster to others by its level and, where that could be either, by its width."""
    cluster = well.negative
    below, above = peers(cluster.centre, witnesses), _positive_peers(cluster.centre, witnesses)
    negatives = [w.negative for w in below] or [
        blank for blank in _matches(cluster, controls) if not peers(blank.centre, above)
    ]
    positives = [w.positive for w in above if w.positive]
    empty = _as_negative(well, below or witnesses)
    if negatives and positives:
        misfit = _width_misfit(cluster, negatives) / _width_misfit(cluster, positives)
        best = empty if misfit <= 1 else _as_saturated(well, above)
        return best if max(misfit, 1 / misfit) > WIDER else best.flagged(Flag.CANNOT_TELL)
    if positives:
        # It may yet be another assay's negatives: if it is as narrow as negatives are, or if the
        # plate has several baselines and nothing in this well is near the one it would borrow.
        full = _as_saturated(well, above)
        narrow = WIDER * cluster.sd < np.median([other.sd for other in positives])
        mixed = len(peers(full.negative.centre, witnesses)) < len(witnesses)
        bare = cluster.darkest > full.negative.centre + NEAR * full.step
        return full.flagged(Flag.CANNOT_TELL) if narrow or (mixed and bare) else full
    if negatives:
        wide = cluster.sd > WIDTH_RANGE * np.median([other.sd for other in negatives])
        return empty.flagged(Flag.CANNOT_TELL) if wide else empty
    if cluster.centre < min(w.negative.centre for w in witnesses):
        return empty.flagged(Flag.ODD_BASELINE)
    return empty.flagged(Flag.CANNOT_TELL)


def _by_blanks(well: Levels, controls: Sequence[Cluster]) -> Levels:
    """Take a lone cluster as negative if it is at a blank's level or beneath all of them."""
    cluster, lowest = well.negative, min(controls, key=lambda blank: blank.centre)
    if cluster.centre < lowest.centre or _matches(cluster, controls):
        return well
    if cluster.sd > WIDER * lowest.sd:
        well = Levels(lowest, cluster, flags=frozenset([Flag.FEW_NEGATIVES]))
    return well.flagged(Flag.CANNOT_TELL)


def _unaided(well: Levels, lowest: Cluster) -> Levels:
    """Let the plate's lowest cluster stand for a blank, but flag one with partitions beneath it."""
    well = _by_blanks(well, [lowest])
    if well.positive:
        return well
    cluster = well.negative
    dark = cluster.darkest < DEBRIS * cluster.centre and apart(
        Cluster(cluster.darkest, cluster.sd), cluster
    )
    if dark or cluster.trail > SOLID_SHARE:
        return replace(well, twins=well.twins + well.between, between=()).flagged(Flag.CANNOT_TELL)
    return well if Flag.CANNOT_TELL in well.flags else well.flagged(Flag.ASSUMED_NEGATIVE)


def _checked(well: Levels, witnesses: Sequence[Levels], controls: Sequence[Cluster]) -> Levels:
    """Flag negatives that are at other wells' positives: a saturated well may have two clusters."""
    cluster = well.negative
    above = [w for w in _positive_peers(cluster.centre, witnesses) if w is not well]
    if not above or any(abs(c.centre - cluster.centre) < NEAR * well.step for c in controls):
        return well
    shared = _positive_peers(cluster.centre + well.step, above)
    if shared and all(cluster.sd > WIDER * other.negative.sd for other in shared):
        return _as_saturated(well, shared).flagged(Flag.CANNOT_TELL)
    alone = all(other is well for other in peers(cluster.centre, witnesses))
    return well.flagged(Flag.ODD_BASELINE) if alone else well


def impute_levels(wells: Sequence[Levels], blanks: Sequence[bool]) -> list[Levels]:
    """Decide whether each lone cluster is negative or saturated, and impute its other level."""
    controls = [well.negative for well, blank in zip(wells, blanks, strict=True) if blank]
    paired = [well for well in wells if well.positive]
    wells = [_checked(well, paired, controls) if well.positive else well for well in wells]
    witnesses = [well for well in wells if well.positive and well.negative.share]
    lowest = min((well.negative for well in wells), key=lambda cluster: cluster.centre)

    def settle(well: Levels, blank: bool) -> Levels:
        if well.positive:
            return well
        if not witnesses:
            well = _by_blanks(well, controls) if controls else _unaided(well, lowest)
            return well if well.positive else well.flagged(Flag.NO_POSITIVE_CLOUD)
        if blank:
            return _as_negative(well, peers(well.negative.centre, witnesses) or witnesses)
        return _by_witnesses(well, witnesses, controls)

    return [settle(well, blank) for well, blank in zip(wells, blanks, strict=True)]
