"""Reactions that cannot have run properly, judged from the wells alone.

Failure and inhibition only ever lower a reading. No scatter about the truth describes that, and one
that tried would blur every sample, with a mode in the posterior for each side of each conflict.
"""

from functools import reduce

import numpy as np
import pandas as pd

from pcrbayes.design import control, plug_in
from pcrbayes.design.indexing import REASON, UNLIKE, Design, Measurements
from pcrbayes.design.options import Options
from pcrbayes.errors import InputWarning, warn
from pcrbayes.io.notes import count, listing
from pcrbayes.shared_math.amount_prior import TYPICAL_RATE

# A digital well that should have this many positives has none less than once in a million.
_SURELY_POSITIVE = 14.0
# A tube must hold this many times too little, after allowing for chance.
_SHORTFALL = 4.0
# Allowances: for a plate without standards, in cycles; and for the rate, as a share of a Ct's span.
_UNKNOWN_SHIFT, _RATE_ERROR = 2.0, 0.1
# An interquartile range in cycles, which is 2.3 for single molecules in the paper's model.
_WIDEST_RANGE = 4.0
# Before this Ct a well holds many molecules, so that most replicates lie within this many cycles.
_MANY_MOLECULES, _ALIKE = 30.0, 2.0
# Where a third of the wells are empty, the others cannot be this many cycles ahead of a full tube.
_AHEAD = 3.0
# A series is flat if its slope is under this share of the usual one.
_FLAT = 0.2


def screened_design(wells: pd.DataFrame, options: Options) -> Design:
    """Index the wells, without those that a control or their replicates show to have failed.

    Each exclusion is warned of. A table that has the column of reasons has been screened already,
    and only a new control is applied to it.
    """
    screened = REASON in wells
    if options.control is not None and not (screened and control.PROBABILITY in wells):
        wells, notes = control.judge(wells, options.control, strict=options.compares)
        wells = reduce(noted, notes, wells)
    design = Design.from_wells(wells, options)
    if screened:
        return design
    if design.qpcr is not None and (flat := _flat_series(design.qpcr)):
        note = (
            f"The standards of {listing(flat)} do not come earlier with more DNA, so they give no "
            "curve and are taken as positive controls. That is right for an internal control. "
            "Otherwise, check their quantities."
        )
        wells = noted(wells, note)
        flat_rows = wells.target.isin(flat) & (wells.role == "standard")
        wells.loc[flat_rows, ["role", "quantity", "unit"]] = "positive", np.nan, "copies"
        design = Design.from_wells(wells, options)
    if design.qpcr is not None and (failed := _inhibited_tubes(design.qpcr)).any():
        tubes = design.qpcr.tubes[failed]
        names = tubes["sample"] + " at 1:" + tubes.dilution.map("{:g}".format)
        note = (
            f"Excluded as inhibited or failed: {count(int(tubes.rows.sum()), 'well')} with far "
            f"less than another dilution or plate of the sample implies: {listing(names)}. If that "
            "is unexpected, check the dilutions and sample names, and look for contamination."
        )
        wells = _excluded(wells, design.qpcr, failed, "inhibited", note)
    if design.digital is not None and (failed := _failed_digital_wells(design.digital)).any():
        tubes = design.digital.tubes[failed]
        names = tubes.well + " (" + tubes.target + ")"
        note = (
            f"Excluded as failed: {count(len(names), 'digital well')} with no positive partition, "
            f"whose replicates have many: {listing(names)}. If they are not replicates, give them "
            "sample names of their own."
        )
        wells = _excluded(wells, design.digital, failed, "failed", note)
    if design.qpcr is not None and (unlike := _unlike_replicates(design.qpcr)).any():
        part = design.qpcr
        unlike &= ~part.tubes.tube.isin(part.rows.tube[wells.status[part.rows.index] == "excluded"])
        wells = _one_of_each(wells, part, unlike) if unlike.any() else wells
    return design if wells is design.wells else Design.from_wells(wells, options)


def _one_of_each(wells: pd.DataFrame, part: Measurements, unlike: pd.Series) -> pd.DataFrame:
    """Keep each tube's middle Ct. The design gives it an error that spans the other wells."""
    tubes = part.tubes[unlike]
    plates = ", plate " + tubes.plate.str.removeprefix("plate ")
    places = tubes.target + plates if part.tubes.plate.nunique() > 1 else tubes.target
    note = (
        f"The wells of {listing(tubes['sample'] + ' (' + places + ')')} differ by too much to be "
        "replicates. If they are dilutions or different samples, say so with --layout, or with "
        "the columns dilution and sample. Until then each such set counts as one very uncertain "
        "measurement, which spans its wells."
    )
    seen = part.rows[part.rows.tube.isin(tubes.tube) & (part.rows.status == "detected")]
    middle = (
        (seen.ct - seen.groupby("tube").ct.transform("median")).abs().groupby(seen.tube).idxmin()
    )
    wells = _excluded(wells, part, unlike, UNLIKE, note)
    wells.loc[middle, ["status", REASON]] = "detected", ""
    return wells


def left_out(wells: pd.DataFrame) -> pd.DataFrame:
    """Return the rows that screening excluded."""
    return wells[wells[REASON].isin(["inhibited", "failed"])] if REASON in wells else wells[:0]


def noted(wells: pd.DataFrame, note: str) -> pd.DataFrame:
    """Warn, and return the wells with that among their notes."""
    warn(note, InputWarning)
    wells = wells.copy()
    for name in ("notes", "warnings"):
        wells.attrs[name] = [*dict.fromkeys([*wells.attrs.get(name, []), note])]
    return wells


def _flat_series(part: Measurements) -> list[str]:
    """Name the targets whose Cts all but ignore three or more wholly positive levels."""
    rows = part.rows[part.rows.role == "standard"]
    rows = rows[(rows.status == "detected").groupby(rows.tube).transform("all")]
    flat = []
    for target, target_rows in rows.groupby("target", sort=False):
        cts = target_rows.ct.groupby(np.log(target_rows.quantity / target_rows.dilution)).median()
        # With single wells, those that happen to amplify near one molecule are flat too.
        replicated = len(target_rows) > len(cts) and len(cts) > 2 and np.ptp(cts.index) > np.log(20)
        if replicated and -np.polyfit(cts.index, cts, 1)[0] * TYPICAL_RATE < _FLAT:
            flat.append(str(target))
    return flat


def _unlike_replicates(part: Measurements) -> pd.Series:
    """Find the tubes whose Cts have no majority that agrees."""
    rows = part.rows[(part.rows.status == "detected") & (part.rows.role != "blank")]
    rows = rows.sort_values("ct")
    cts = rows.groupby("tube").ct
    wells, wide = cts.size(), cts.max() - cts.min() > _ALIKE
    spread = cts.quantile(0.75, interpolation="lower") - cts.quantile(0.25, interpolation="higher")
    unlike = (spread > _WIDEST_RANGE) & (wells > 5)
    full = (wells > 2) & (wells == part.tubes.rows[wells.index]) & (cts.median() < _MANY_MOLECULES)
    for tube in wells.index[full & wide]:
        tube_cts, half = cts.get_group(tube).to_numpy(), wells[tube] // 2
        unlike[tube] |= (tube_cts[half:] - tube_cts[:-half]).min() > _ALIKE
    return part.tubes.tube.isin(wells.index[unlike].union(_split_tubes(part, cts.median())))


def _split_tubes(part: Measurements, cts: pd.Series) -> pd.Index:
    """Find the tubes of which many wells are empty, and many hold far more than a molecule."""
    rows = part.rows
    empty, seen = ((rows.status == s).groupby(rows.tube).sum() for s in ("undetected", "detected"))
    cts = cts.reindex(seen.index)
    latest = cts.where((empty == 0) & (seen > 5)).groupby(part.tubes.run).transform("max")
    return seen.index[(empty > 2) & (seen > 2) & (2 * empty >= seen) & (cts < latest - _AHEAD)]


def _excluded(
    wells: pd.DataFrame, part: Measurements, tubes: pd.Series, reason: str, note: str
) -> pd.DataFrame:
    wells = wells.assign(**{REASON: wells.get(REASON, "")})
    rows = part.rows.index[tubes.to_numpy()[part.rows.tube]]
    wells.loc[rows, ["status", REASON]] = "excluded", reason
    return noted(wells, note)


def _failed_digital_wells(part: Measurements) -> pd.Series:
    """Find those with no positive. In the majority they stay: the others may be contaminated."""
    tubes = part.tubes
    empty = (tubes.positives == 0) & (tubes.role != "blank")
    lam = -np.log1p(-tubes.positives / (tubes.partitions + 1)).where(tubes.positives > 0)
    volume = tubes.partition_volume / tubes.dilution
    typical = (lam / volume).groupby(tubes.sample_id).transform("median")
    failed = empty & (typical * volume * tubes.partitions > _SURELY_POSITIVE)
    seen, missed = (flag.groupby(tubes.sample_id).transform("sum") for flag in (lam > 0, failed))
    return failed & (missed <= seen)


def _inhibited_tubes(part: Measurements) -> pd.Series:
    """Find unknowns' tubes that hold far less than a wholly positive witness implies.

    The witness is more dilute; or as dilute, if the tube has a negative well.
    """
    tubes = part.tubes
    repeated = (tubes.role == "unknown") & tubes.sample_id.duplicated(keep=False)
    if not repeated.any():
        return repeated
    bounds = _molecule_bounds(part)[repeated]
    witnesses = bounds[(bounds.detected == bounds.wells) & (bounds.wells > 1)]
    pairs = bounds.merge(witnesses, on="sample_id", suffixes=("", "_witness"))
    step = np.log(pairs.dilution_witness / pairs.dilution)
    unsure = (pairs.run != pairs.run_witness) & ~(pairs.calibrated & pairs.calibrated_witness)
    gap = np.log(pairs.least_witness / pairs.most) + (1 - _RATE_ERROR) * step
    gap -= unsure * _UNKNOWN_SHIFT * TYPICAL_RATE
    comparable = (step > 0) | ((step == 0) & (pairs.detected < pairs.wells))
    return tubes.tube.isin(pairs.tube[comparable & (gap > np.log(_SHORTFALL))])


def _molecule_bounds(part: Measurements) -> pd.DataFrame:
    """Return the tubes, with the `least` and the `most` molecules that a well of each may hold."""
    tubes, rows = plug_in.tube_estimates(part), part.rows
    targets = part.runs.target_id.max() + 1
    rate = np.exp(plug_in.log_rates(tubes[tubes.role == "standard"], "target_id", targets)[0])
    rate = rate[tubes.target_id]

    standards = (tubes.role == "standard") & (tubes.detected == tubes.wells)
    intercept = (tubes.ct + np.log(tubes.quantity / tubes.dilution) / rate).where(standards)
    intercept = intercept.groupby(tubes.run).transform("median")
    shift = (intercept - intercept.groupby(tubes.target_id).transform("median")).fillna(0.0)

    # Where most wells are empty, the others show the Ct of one molecule.
    single = (tubes.ct - shift).where(tubes.thin & (tubes.detected > 0)).groupby(tubes.target_id)
    single = single.transform("median").where(single.transform("count") > 2)
    single = single.fillna(plug_in.TYPICAL_SINGLE_COPY_CT - 2) + shift

    # A late well may hold as much as its limit implies, and an early one any amount.
    cts = rows.ct.mask(rows.status == "undetected", np.inf)
    middle = cts.mask(rows.status == "early", -np.inf).groupby(rows.tube)
    most, least = (
        np.maximum(np.exp(rate * (single - ct)), tubes.detected > 0)
        for ct in (middle.quantile(0.5, interpolation="lower"), cts.groupby(rows.tube).max())
    )
    return tubes.assign(
        calibrated=intercept.notna(),
        most=most + 3 / tubes.wells,
        least=least * np.exp(-2 / np.sqrt(np.maximum(least, 1.0) * tubes.wells)),
    )
