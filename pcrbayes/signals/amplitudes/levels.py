"""Which of each well's clusters are its negatives and its positives, judged across the plate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pcrbayes.signals.amplitudes.clusters import Cluster
from pcrbayes.signals.amplitudes.flags import Flag

# Clusters are apart when this many of the lower's and the upper's standard deviations fit between
# them. For equal widths that is a resolution of 2, the usual mark of a workable assay.
APART_SDS = (6.0, 2.0)
# Or, where blanks show that the upper cluster comes with the template, this many.
DISTINCT_SDS = (3.0, 1.5)
# Amplifying raises a partition's amplitude by more than this factor; a jump of the baseline by
# less. The test is waived at FAR_SDS, since an instrument may add an offset.
LEAST_GAIN = 1.3
FAR_SDS = 20.0
# Of a well, debris makes up less than MOST_DEBRIS, unfilled partitions less than MAIN_SHARE, and
# dust and merged droplets less than SOLID_SHARE.
MOST_DEBRIS = 0.25
MAIN_SHARE = 0.1
SOLID_SHARE = 0.01
# Negatives are no wider than positives, but for the error in measuring both. Debris is.
WIDER = 1.5
# Debris is also about half as bright as the negatives: above this part of them.
DEBRIS = 0.4
# Amplitudes as parts of the positives': a second negative cluster is lower than TWIN, and positives
# that compete with another target stay above DIM.
TWIN = 0.25
DIM = 0.45
# Two wells' levels match within this part of a step, which leaves a fifth between the levels
# that matches neither.
NEAR = 0.4


@dataclass(frozen=True)
class Levels:
    """Where a well's negatives and positives lie. Either may be borrowed from other wells.

    `twins` are further clusters of negatives, and `between` those that may be either. Where
    `CANNOT_TELL` is flagged and there are none, what is uncertain is the well's main cluster.
    """

    negative: Cluster
    positive: Cluster | None = None
    twins: tuple[Cluster, ...] = ()
    between: tuple[Cluster, ...] = ()
    flags: frozenset[Flag] = frozenset()

    @property
    def step(self) -> float:
        """The amplitude of the positives above the negatives, or 0 if it is not known."""
        return self.positive.centre - self.negative.centre if self.positive else 0.0

    def flagged(self, *flags: Flag) -> "Levels":
        """Return a copy with more flags."""
        return replace(self, flags=self.flags.union(flags))


def apart(lower: Cluster, upper: Cluster, sds: tuple[float, float] = APART_SDS) -> bool:
    """Say whether two clusters are as far apart as negatives and positives are."""
    amplitude = upper.centre - lower.centre
    bright = upper.centre > LEAST_GAIN * lower.centre or amplitude > FAR_SDS * lower.sd
    return bright and amplitude > sds[0] * lower.sd + sds[1] * upper.sd


def main_cluster(clusters: Sequence[Cluster]) -> Cluster:
    """Return the lowest cluster that is too large or too tight to be debris."""
    largest = max(clusters, key=lambda cluster: cluster.share)
    return next(
        cluster
        for cluster in clusters
        if cluster is largest
        or cluster.share > (MAIN_SHARE if cluster.sd < WIDER * largest.sd else MOST_DEBRIS)
    )


def _thin_negatives(clusters: Sequence[Cluster]) -> Cluster | None:
    """Return a tight cluster beneath the main one that would make the main one positive."""
    main, top = main_cluster(clusters), clusters[-1]
    beneath = [
        cluster
        for cluster in clusters
        if cluster.sd < WIDER * main.sd
        and apart(cluster, main)
        and main.centre - cluster.centre > DIM * (top.centre - cluster.centre)
    ]
    return min(beneath, key=lambda cluster: cluster.sd, default=None)


def _sort_clusters(
    clusters: Sequence[Cluster],
    negative: Cluster,
    twins: Sequence[Cluster],
    sds: tuple[float, float],
) -> Levels:
    """Take as positives the largest cluster about as high as the highest, if it is apart."""
    above = [
        cluster for cluster in clusters if cluster.centre > negative.centre and cluster not in twins
    ]
    levels = Levels(negative, twins=tuple(twins))
    if twins:
        levels = levels.flagged(Flag.EXTRA_CLOUD)
    if not above:
        return levels
    least = negative.centre + DIM * (above[-1].centre - negative.centre)
    positive = max((c for c in above if c.centre > least), key=lambda cluster: cluster.share)
    if not apart(negative, positive, sds):
        return replace(levels, between=tuple(above)).flagged(Flag.CANNOT_TELL)
    between = tuple(cluster for cluster in above if cluster.centre < positive.centre)
    levels = replace(levels, positive=positive, between=between)
    amplitude = (above[-1].centre - negative.centre) / levels.step
    return levels.flagged(Flag.EXTRA_CLOUD) if between or amplitude > WIDER else levels


def peers(centre: float, witnesses: Sequence[Levels]) -> list[Levels]:
    """Return the wells whose negatives lie at this level."""
    return [w for w in witnesses if abs(w.negative.centre - centre) < NEAR * w.step]


def _twin_amplitudes(alone: Sequence[Levels], blanks: Sequence[bool]) -> list[tuple[float, float]]:
    """Return the base and amplitude of each cluster that blanks or positives show to be idle."""
    tallest = max(well.step for well in alone)
    twins = []
    for well, blank in zip(alone, blanks, strict=True):
        base = well.negative.centre
        solid = well.positive is not None and well.positive.share > SOLID_SHARE
        for cluster in (*well.between, *filter(None, [well.positive])):
            amplitude = cluster.centre - base
            in_blank = blank and cluster.share > SOLID_SHARE
            idle = amplitude < DIM * tallest or not apart(well.negative, cluster)
            if (solid and amplitude < TWIN * well.step) or (in_blank and idle):
                twins.append((base, amplitude))
    return twins


def _twins(
    clusters: Sequence[Cluster],
    negative: Cluster,
    known: Sequence[tuple[float, float]],
    step: float,
) -> list[Cluster]:
    """Return the clusters that hug the negatives, or stand where other wells' idle clusters do."""

    def is_twin(cluster: Cluster) -> bool:
        amplitude = cluster.centre - negative.centre
        if amplitude < TWIN * step and not apart(negative, cluster):
            return True
        return any(
            abs(amplitude - other) < TWIN * other
            and abs(base - negative.centre) < max(NEAR * step, other)
            for base, other in known
        )

    return [
        cluster for cluster in clusters if cluster.centre > negative.centre and is_twin(cluster)
    ]


def _choose_negatives(wells: Sequence[Sequence[Cluster]], blanks: Sequence[bool]) -> list[Cluster]:
    """Take each main cluster, or a thin one beneath it, unless the plate shows that is dark."""
    mains = [main_cluster(clusters) for clusters in wells]
    thin = [None if b else _thin_negatives(c) for c, b in zip(wells, blanks, strict=True)]
    firm = [
        (_sort_clusters(clusters, main, (), APART_SDS), blank)
        for clusters, main, under, blank in zip(wells, mains, thin, blanks, strict=True)
        if under is None
    ]
    known = np.array([well.negative.centre for well, blank in firm if blank or well.positive])

    def choose(main: Cluster, under: Cluster | None) -> Cluster:
        if under is None:
            return main
        reach = NEAR * (main.centre - under.centre)
        for_main, for_thin = ((abs(known - c.centre) < reach).any() for c in (main, under))
        like_debris = WIDER * under.sd > main.sd and under.centre > DEBRIS * main.centre
        in_rain = under.trail > under.share
        return under if for_thin or not (for_main or like_debris or in_rain) else main

    return [choose(main, under) for main, under in zip(mains, thin, strict=True)]


def own_levels(wells: Sequence[Sequence[Cluster]], blanks: Sequence[bool]) -> list[Levels]:
    """Sort each well's clusters. A well with no cluster of positives is left to borrow its levels.

    Each well is read alone first. That shows how high real positives stand and which low clusters
    go with the negatives, and each is then read again in that light.
    """
    negatives = _choose_negatives(wells, blanks)
    alone = [_sort_clusters(c, n, (), APART_SDS) for c, n in zip(wells, negatives, strict=True)]
    known = _twin_amplitudes(alone, blanks)
    controls = [well for well, blank in zip(alone, blanks, strict=True) if blank]
    # Blanks that all have a large cluster of positives are either spoilt or double.
    spoilt = bool(controls) and all(w.positive and w.positive.share > MAIN_SHARE for w in controls)
    resolved = []
    for clusters, negative in zip(wells, negatives, strict=True):
        step = max((well.step for well in peers(negative.centre, alone)), default=0.0)
        twins = _twins(clusters, negative, known, step)
        well = _sort_clusters(clusters, negative, twins, DISTINCT_SDS if controls else APART_SDS)
        if well.positive and well.step < DIM * step:
            well = well.flagged(Flag.DIM_POSITIVES)
        if well.positive and (
            (well.step < TWIN * step and not apart(negative, well.positive, (FAR_SDS, 0)))
            or (spoilt and any(abs(w.step - well.step) < TWIN * w.step for w in controls))
        ):
            well = Levels(negative, None, well.twins, (*well.between, well.positive), well.flags)
            well = well.flagged(Flag.CANNOT_TELL)
        backed = any(w.negative.share > MAIN_SHARE for w in peers(negative.centre, alone))
        if well.positive and negative is not main_cluster(clusters) and not backed:
            well = well.flagged(Flag.FEW_NEGATIVES)
        resolved.append(well)
    return resolved
