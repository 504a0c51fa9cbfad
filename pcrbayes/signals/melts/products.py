"""Tell which wells of one target hold another product, by comparing their melts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from pcrbayes.signals.melts.peaks import Melt

OTHER_PRODUCT = "other product"

# °C. One amplicon melts within about 0.5 °C across a block, and CFX reports in steps of 0.5 °C.
TOLERANCE = 1.25
# The tolerance grows to this many robust SDs of the reference wells' Tm, where that is more.
TOLERANCE_SDS = 3.5
# °C. Variants of an amplicon, and other master mixes, move its peak by no more than this.
VARIANT_SHIFT = 3.0
# °C. An amplicon's peak has returned to the background this far from its top.
REACH = 3.0
# A well is flagged if this share of its product is foreign, beyond the reference wells' share.
# A fifth brings the Ct forward by log2(5/4) = 0.3 cycles, which is more than replicates scatter.
FOREIGN_SHARE = 0.2
# The same for an instrument's heights of peaks, which include the background.
FOREIGN_HEIGHT = 0.35
# Cycles. Primer dimers seldom come before the first, and an earlier Ct than the second is noise.
ARTEFACT_CT, EARLIEST_CT = 28.0, 5.0
# Cycles. Strong wells are within this of the second earliest, and so hold at least a tenth of it.
STRONG_SPAN = 3.0
# Fewer wells than this do not show how much Tm varies.
FEWEST_WELLS = 6
# Under this share of the reference wells' product is a trace, too little to have given a Ct.
TRACE = 0.02
# °C. A broader or cooler peak is that of a probe, whose Ct does not depend on other products.
WIDEST_PEAK, COOLEST_AMPLICON = 8.0, 65.0


@dataclass(frozen=True, eq=False)
class Products:
    """What the melts of one target show.

    Attributes
    ----------
    tm, other : ndarray
        Each well's melting temperature, and whether its product is not the target's.
    expected : ndarray
        The target's Tm on each well's plate, or NaN if no well shows it.
    mixture : ndarray
        Whether the well is on a plate whose samples hold many variants of the amplicon, as with
        16S rRNA. All within `VARIANT_SHIFT` then count as the target's.
    unproven : ndarray
        Whether it is on a plate whose reference wells are late and have two products, so that
        either may be the target's.
    """

    tm: NDArray
    other: NDArray
    expected: NDArray
    mixture: NDArray
    unproven: NDArray


@dataclass(frozen=True)
class _Reference:
    """The product of some wells: where it melts, and how much of it melts elsewhere."""

    tm: float
    tolerance: float
    ct: float
    wells: NDArray


def call_products(
    melts: Sequence[Melt], cts: NDArray, *, standard: NDArray, control: NDArray, plates: NDArray
) -> Products:
    """Compare each well's melt with that of the standards, or else of the strong wells.

    Parameters
    ----------
    melts : sequence of Melt
        Those of one target.
    cts : ndarray
        NaN for a well that is not to be judged, such as a non-detect.
    standard, control : ndarray of bool
        The standards, and the negative controls, which never show the target's product.
    plates : ndarray
        Each well's plate. One that has no strong wells is compared with the others.

    Examples
    --------
    >>> melts = [Melt.from_peaks([tm]) for tm in (84.1, 84.3, 76.0, 76.4, 75.8)]
    >>> none = np.zeros(5, bool)
    >>> cts = np.array([22.0, 23.1, 33.5, 34.0, 34.2])
    >>> call_products(melts, cts, standard=none, control=none, plates=np.zeros(5)).other
    array([False, False,  True,  True,  True])
    """
    tms = np.array([melt.tm for melt in melts])
    other, mixture, unproven = np.zeros((3, len(melts)), bool)
    expected = np.full(len(melts), np.nan)
    usable = np.isfinite(tms) & (cts > EARLIEST_CT) & ~control
    standards, samples = np.flatnonzero(usable & standard), np.flatnonzero(usable & ~standard)
    overall = _reference(tms, cts, standards) or _reference(tms, cts, samples)
    if overall is None or not _is_amplicon(melts, overall):
        return Products(tms, other, expected, mixture, unproven)

    _, numbers = np.unique(plates, return_inverse=True)
    order = np.argsort(numbers, kind="stable")
    for wells in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1):
        known = _reference(tms, cts, wells[(usable & standard)[wells]])
        strong = _reference(tms, cts, wells[(usable & ~standard)[wells]])
        # A plate whose only standards are weak may show a dimer, and so gives way to the others.
        if known and known.ct >= ARTEFACT_CT and abs(known.tm - overall.tm) > VARIANT_SHIFT:
            known = None
        reference = known or overall
        if strong and not known:
            # Plates differ a little, and without standards nothing overrules an early product.
            early = strong.ct < ARTEFACT_CT and len(strong.wells) > 1
            reach = (VARIANT_SHIFT if standards.size else np.inf) if early else overall.tolerance
            reference = strong if abs(strong.tm - overall.tm) <= reach else overall
        if _is_mixture(tms[wells[(usable & ~standard & (cts < ARTEFACT_CT))[wells]]], reference):
            reference = replace(reference, tolerance=max(reference.tolerance, VARIANT_SHIFT))
            mixture[wells] = True
        expected[wells] = reference.tm
        late = reference.ct >= ARTEFACT_CT
        unproven[wells] = late and _usual_share(melts, reference) > FOREIGN_HEIGHT
        judged = wells[np.isfinite(cts[wells])]
        other[judged] = _differ(melts, tms, judged, reference)
        floor = TRACE * _area(melts, reference)
        tms[[i for i in wells if not melts[i].peaks.size and melts[i].area < floor]] = np.nan
    return Products(tms, other, expected, mixture, unproven)


def _reference(tms: NDArray, cts: NDArray, wells: NDArray) -> _Reference | None:
    """Find the commonest Tm among the strongest of some wells."""
    if not wells.size:
        return None
    wells = wells[np.argsort(cts[wells], kind="stable")]
    ranked = cts[wells]
    # A lone early well may be an artefact, so strength is measured from the second.
    near = ranked[1 if len(wells) > 2 else 0] + STRONG_SPAN
    limit = max(near, min(np.quantile(ranked, 0.25), ARTEFACT_CT))
    strong = wells[ranked <= min(limit, max(np.median(ranked), ARTEFACT_CT))]
    ordered = np.sort(tms[strong])
    ends = (np.searchsorted(ordered, tms[strong] + side * TOLERANCE / 2) for side in (1, -1))
    mode = tms[strong][np.argmax(np.subtract(*ends))]
    members = strong[np.abs(tms[strong] - mode) <= VARIANT_SHIFT]
    tm = float(np.median(tms[members]))
    # A third of Gaussian errors are within 0.431 SDs, whatever else two thirds of the wells hold.
    early = np.union1d(members, wells[ranked < ARTEFACT_CT])
    sd = np.quantile(np.abs(tms[early] - tm), 1 / 3) / 0.431 if len(early) >= FEWEST_WELLS else 0
    tolerance = float(np.clip(TOLERANCE_SDS * sd, TOLERANCE, VARIANT_SHIFT + 1))
    members = members[np.abs(tms[members] - tm) <= tolerance]
    return _Reference(tm, tolerance, float(np.median(cts[members])), members)


def _is_mixture(tms: NDArray, reference: _Reference) -> bool:
    """Tell whether most early wells melt a little off the reference, and on both sides of it."""
    shifts = tms[np.abs(tms - reference.tm) <= VARIANT_SHIFT] - reference.tm
    cooler, warmer = (np.count_nonzero(side * shifts > TOLERANCE / 2) for side in (-1, 1))
    most = cooler + warmer > len(tms) / 2
    return bool(len(shifts) >= FEWEST_WELLS and min(cooler, warmer) > 1 and most)


def _area(melts: Sequence[Melt], reference: _Reference) -> float:
    return float(np.median([melts[i].area for i in reference.wells]))


def _usual_share(melts: Sequence[Melt], reference: _Reference) -> float:
    """Give what the cleaner reference wells have besides the main peak, such as a second domain."""
    reach = max(REACH, reference.tolerance)
    shares = [melts[i].share_outside(reference.tm, reach) for i in reference.wells]
    return float(np.quantile(shares, 0.25))


def _is_amplicon(melts: Sequence[Melt], reference: _Reference) -> bool:
    width = np.median([melts[i].width for i in reference.wells])
    return bool(reference.tm >= COOLEST_AMPLICON and width <= WIDEST_PEAK)


def _differ(melts: Sequence[Melt], tms: NDArray, wells: NDArray, reference: _Reference) -> NDArray:
    """Mark the wells whose main peak is elsewhere, or that have much besides the main peak."""
    tm, reach = reference.tm, max(REACH, reference.tolerance)
    usual = _usual_share(melts, reference)
    floor = TRACE * _area(melts, reference)

    def differs(i: int) -> bool:
        melt = melts[i]
        if np.isnan(tms[i]) or (not melt.peaks.size and melt.area < floor):
            return False
        limit = FOREIGN_SHARE if melt.derivative.size else FOREIGN_HEIGHT
        trace = melt.derivative.size and melt.area < floor
        if not trace and melt.share_outside(tm, reach) - usual > limit * (1 - usual):
            return True
        if abs(tms[i] - tm) <= reference.tolerance:
            return False
        domain = [_has_peak(melts[j], tms[i], reference.tolerance) for j in reference.wells]
        return not (np.mean(domain) > 0.5 and _has_peak(melt, tm, reference.tolerance))

    return np.array([differs(i) for i in wells], bool)


def _has_peak(melt: Melt, tm: float, tolerance: float) -> bool:
    """Tell whether a melt has a peak near `tm` that is at least half as tall as its tallest."""
    if melt.peaks.size:
        tall = ~(melt.heights < melt.heights[0] / 2)
        return bool((np.abs(melt.peaks[tall] - tm) <= tolerance).any())
    values = melt.excess
    tops = (values[1:-1] >= values[:-2]) & (values[1:-1] > values[2:])
    tops &= values[1:-1] >= values.max(initial=0) / 2
    return bool((np.abs(melt.temperatures[1:-1][tops] - tm) <= tolerance).any())
