"""Levels for the wells that have one cloud, from the wells that have two and from the blanks."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pcrbayes.signals.amplitudes.clouds import Cloud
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

# A cloud's width varies between wells by less than this factor. Two clouds run together do not.
WIDTH_RANGE = 3.0
# With no positives to measure it against, a baseline may drift by up to this factor.
DRIFT = 1.7
# Levels are borrowed from this many of the nearest wells: enough to outvote an odd one, and few
# enough to be of one assay.
LENDERS = 5


def _positive_peers(centre: float, witnesses: Sequence[Levels]) -> list[Levels]:
    return [w for w in witnesses if abs(w.negative.centre + w.step - centre) < NEAR * w.step]


def _lender(cloud: Cloud, wells: Sequence[Levels], *, positive: bool) -> tuple[Levels, Cloud]:
    """Return the well of median step among the most alike, and its cloud that matches this one."""
    pairs = [(well, well.positive if positive else well.negative) for well in wells]
    nearest = sorted(
        ((well, match) for well, match in pairs if match),
        key=lambda pair: np.hypot(
            (pair[1].centre - cloud.centre) / (NEAR * pair[0].step),
            np.log(pair[1].sd / cloud.sd) / np.log(WIDTH_RANGE),
        ),
    )[:LENDERS]
    return sorted(nearest, key=lambda pair: pair[0].step)[(len(nearest) - 1) // 2]


def _as_negative(well: Levels, lenders: Sequence[Levels]) -> Levels:
    lender, _ = _lender(well.negative, lenders, positive=False)
    assert lender.positive is not None
    return replace(well, positive=Cloud(well.negative.centre + lender.step, lender.positive.sd))


def _as_saturated(well: Levels, lenders: Sequence[Levels]) -> Levels:
    lender, _ = _lender(well.negative, lenders, positive=True)
    negative = Cloud(well.negative.centre - lender.step, lender.negative.sd)
    return Levels(negative, well.negative, flags=frozenset([Flag.FEW_NEGATIVES]))


def _width_misfit(cloud: Cloud, others: Sequence[Cloud]) -> float:
    """Return the factor between a cloud's width and the typical one of some others."""
    ratio = cloud.sd / float(np.median([other.sd for other in others]))
    return max(ratio, 1 / ratio)


def _matches(cloud: Cloud, controls: Sequence[Cloud]) -> list[Cloud]:
    """Return the blanks whose level is this cloud's, but for drift."""

    def drifted(lower: Cloud, upper: Cloud) -> bool:
        return upper.centre < DRIFT * lower.centre or not apart(lower, upper)

    return [blank for blank in controls if drifted(blank, cloud) and drifted(cloud, blank)]


def _by_witnesses(well: Levels, witnesses: Sequence[Levels], controls: Sequence[Cloud]) -> Levels:
    """Match a lone cloud to others by its level and, where that could be either, by its width."""
    cloud = well.negative
    below, above = peers(cloud.centre, witnesses), _positive_peers(cloud.centre, witnesses)
    negatives = [w.negative for w in below] or [
        blank for blank in _matches(cloud, controls) if not peers(blank.centre, above)
    ]
    positives = [w.positive for w in above if w.positive]
    empty = _as_negative(well, below or witnesses)
    if negatives and positives:
        misfit = _width_misfit(cloud, negatives) / _width_misfit(cloud, positives)
        best = empty if misfit <= 1 else _as_saturated(well, above)
        return best if max(misfit, 1 / misfit) > WIDER else best.flagged(Flag.CANNOT_TELL)
    if positives:
        # It may yet be another assay's negatives: if it is as narrow as negatives are, or if the
        # plate has several baselines and nothing in this well is near the one it would borrow.
        full = _as_saturated(well, above)
        narrow = WIDER * cloud.sd < np.median([other.sd for other in positives])
        mixed = len(peers(full.negative.centre, witnesses)) < len(witnesses)
        bare = cloud.darkest > full.negative.centre + NEAR * full.step
        return full.flagged(Flag.CANNOT_TELL) if narrow or (mixed and bare) else full
    if negatives:
        wide = cloud.sd > WIDTH_RANGE * np.median([other.sd for other in negatives])
        return empty.flagged(Flag.CANNOT_TELL) if wide else empty
    if cloud.centre < min(w.negative.centre for w in witnesses):
        return empty.flagged(Flag.ODD_BASELINE)
    return empty.flagged(Flag.CANNOT_TELL)


def _by_blanks(well: Levels, controls: Sequence[Cloud]) -> Levels:
    """Take a lone cloud as negative if it is at a blank's level or beneath all of them."""
    cloud, lowest = well.negative, min(controls, key=lambda blank: blank.centre)
    if cloud.centre < lowest.centre or _matches(cloud, controls):
        return well
    if cloud.sd > WIDER * lowest.sd:
        well = Levels(lowest, cloud, flags=frozenset([Flag.FEW_NEGATIVES]))
    return well.flagged(Flag.CANNOT_TELL)


def _unaided(well: Levels, lowest: Cloud) -> Levels:
    """Let the plate's lowest cloud stand for a blank, but doubt one with partitions beneath it."""
    well = _by_blanks(well, [lowest])
    if well.positive:
        return well
    cloud = well.negative
    dark = cloud.darkest < DEBRIS * cloud.centre and apart(Cloud(cloud.darkest, cloud.sd), cloud)
    if dark or cloud.trail > SOLID_SHARE:
        return replace(well, twins=well.twins + well.between, between=()).flagged(Flag.CANNOT_TELL)
    return well if Flag.CANNOT_TELL in well.flags else well.flagged(Flag.ASSUMED_NEGATIVE)


def _checked(well: Levels, witnesses: Sequence[Levels], controls: Sequence[Cloud]) -> Levels:
    """Doubt negatives that are at other wells' positives: a saturated well may have two clouds."""
    cloud = well.negative
    above = [w for w in _positive_peers(cloud.centre, witnesses) if w is not well]
    if not above or any(abs(c.centre - cloud.centre) < NEAR * well.step for c in controls):
        return well
    shared = _positive_peers(cloud.centre + well.step, above)
    if shared and all(cloud.sd > WIDER * other.negative.sd for other in shared):
        return _as_saturated(well, shared).flagged(Flag.CANNOT_TELL)
    alone = all(other is well for other in peers(cloud.centre, witnesses))
    return well.flagged(Flag.ODD_BASELINE) if alone else well


def complete(wells: Sequence[Levels], blanks: Sequence[bool]) -> list[Levels]:
    """Decide whether each lone cloud is negative or saturated, and lend it the level it lacks."""
    controls = [well.negative for well, blank in zip(wells, blanks, strict=True) if blank]
    paired = [well for well in wells if well.positive]
    wells = [_checked(well, paired, controls) if well.positive else well for well in wells]
    witnesses = [well for well in wells if well.positive and well.negative.share]
    lowest = min((well.negative for well in wells), key=lambda cloud: cloud.centre)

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
