"""Use an internal amplification control to find inhibited tubes and failed wells.

The same amount of the control is spiked into every reaction. So in an uninhibited tube, it has the
same Ct as in the plate's standards and blanks. A tube's delay is its difference from that Ct.
"""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from pcrbayes.design.indexing import REASON, is_digital
from pcrbayes.errors import InputError
from pcrbayes.io.notes import count, listing

# The columns that are added to the wells, and the reasons for which wells can be excluded.
DELAY, PROBABILITY = "control_delay", "inhibition_probability"
CONTROL, LATE, FAILED = "control", "control late", "control failed"

# A tube is inhibited if its delay exceeds both this many cycles and this many SDs of the delay in
# uninhibited tubes.
_MIN_DELAY, _MIN_SDS = 1.0, 2.2
# The estimate of that SD is shrunk towards this value, with the weight of this many tubes.
_PRIOR_SD, _PRIOR_TUBES = 0.3, 2
# A target whose Ct is this much earlier than the control's can delay it by competing for reagents.
_COMPETITION_CYCLES = 3.0
# If the control's Ct has a wider interquartile range than this among the standards, they hold a
# dilution series of the control, and not a constant spike.
_MAX_SPIKE_IQR = 2.0
_REFERENCE = ["standard", "blank"]


def judge(wells: pd.DataFrame, control: str, strict: bool) -> tuple[pd.DataFrame, list[str]]:
    """Return the wells, with the control's columns and exclusions, and a list of warnings.

    A detection in an inhibited tube is kept as a lower bound, unless an uninhibited tube of the
    same sample has a detection too. If `strict` is set, as when samples are compared, every
    inhibited tube is excluded.
    """
    rows, spikes = _paired(wells, control)
    if rows.empty or not (spikes.status != "undetected").any():
        raise InputError(
            f"The control {control!r} must amplify in some qPCR well, and the data must also have "
            f"another target. Check its name. The targets are: {listing(wells.target, 12)}."
        )
    tubes, notes = _delays(spikes)
    probability = rows.tube.map(tubes.probability).where(~rows.role.isin(_REFERENCE))
    inhibited, detected = probability > 0.5, rows.status != "undetected"
    failed = _failed(rows, spikes, tubes) & ~(inhibited & detected)
    detected_elsewhere = (
        (detected & ~inhibited & ~failed).groupby([rows.target, rows["sample"]]).transform("any")
    )
    late = inhibited & (
        strict | detected_elsewhere | ~detected.groupby([rows.target, rows.tube]).transform("any")
    )

    wells = wells.assign(
        **{
            REASON: wells.get(REASON, ""),
            DELAY: rows.tube.map(tubes.delay),
            PROBABILITY: probability,
        }
    )
    for reason, index in (
        (CONTROL, spikes.index),
        (LATE, late[late].index),
        (FAILED, failed[failed].index),
    ):
        wells.loc[index, ["status", REASON]] = "excluded", reason
    if inhibited.any():
        notes.append(
            f"The internal control {control} shows inhibition in "
            f"{count(rows.tube[inhibited].nunique(), 'set')} of replicate wells: "
            f"{listing(rows['sample'][inhibited])}. Those wells are excluded, or give only a "
            "lower bound. Dilute or clean those extracts, and run them again."
        )
    if failed.any():
        notes.append(
            f"Excluded as invalid: {count(int(failed.sum()), 'well')} in which the internal "
            f"control failed. Run these samples again: {listing(rows['sample'][failed])}."
        )
    if (unchecked := probability.isna() & (rows.role == "unknown")).any():
        notes.append(
            f"No well has the control {control} for {listing(rows['sample'][unchecked])}, so "
            "those samples were not checked for inhibition."
        )
    return wells, notes


def _paired(wells: pd.DataFrame, control: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the rows of the other targets and those of the control, each with its `tube`.

    Instruments export the control's rows with roles of their own. These are replaced by the role of
    the other targets in the same well, or else in the same sample. `target_ct` is the earliest Ct
    of another target in the well.
    """
    used = wells[~is_digital(wells) & (wells.status != "excluded")]
    used = used.reindex(
        columns=["plate", "well", "sample", "target", "role", "dilution", "status", "ct", "cycles"]
    )
    used["tube"] = used.groupby(["plate", "sample", "dilution"]).ngroup()
    rows, spikes = used[used.target != control], used[used.target == control].copy()
    spikes["role"] = spikes.tube.map(rows.groupby("tube").role.first()).fillna(spikes.role)
    same_well = rows.groupby(["plate", "well"]).agg(
        tube=("tube", "first"), role=("role", "first"), target_ct=("ct", "min")
    )
    same_well = spikes[["plate", "well"]].join(same_well, on=["plate", "well"])
    return rows, spikes.assign(
        tube=same_well.tube.fillna(spikes.tube).astype(int),
        role=same_well.role.fillna(spikes.role),
        target_ct=same_well.target_ct.fillna(np.inf),
        ct=spikes.ct.fillna(spikes.cycles),
    )


def _delays(spikes: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """Return each tube's `delay`, `competition_delay` and probability of inhibition, and warnings.

        probability = Φ((delay − competition_delay − max(_MIN_DELAY, _MIN_SDS · sd)) / sd).

    On a plate with no reference wells, delays are measured from the lower quartile of the control's
    Cts.
    """
    tubes = spikes.groupby("tube").agg(
        plate=("plate", "first"),
        role=("role", "first"),
        ct=("ct", "median"),
        target_ct=("target_ct", "median"),
    )
    tubes = tubes.assign(delay=np.nan, competition_delay=0.0, reference=False)
    lacking = []  # the plates with no reference wells
    for plate, plate_spikes in spikes.groupby("plate", sort=False):
        on_plate, reference = tubes.plate == plate, _reference(plate_spikes)
        amplified = plate_spikes.ct[plate_spikes.status != "undetected"]
        if reference.empty:
            lacking.append(plate)
        reference_ct = reference.ct.median() if len(reference) else amplified.quantile(0.25)
        tubes.loc[on_plate, "delay"] = tubes.ct[on_plate] - (
            reference_ct if len(amplified) else 0.0
        )
        tubes.loc[on_plate, "competition_delay"] = _competition(tubes[on_plate], reference_ct)
        tubes.loc[reference.tube.unique(), "reference"] = True
    # Inhibition cannot make a control early, so early tubes also show the variation without it.
    null_delays = tubes.delay[tubes.reference | (tubes.delay < 0)]
    null_delays = null_delays[null_delays.abs() < _COMPETITION_CYCLES]
    sd = np.sqrt(
        ((null_delays**2).sum() + _PRIOR_TUBES * _PRIOR_SD**2) / (len(null_delays) + _PRIOR_TUBES)
    )
    excess = tubes.delay - tubes.competition_delay - max(_MIN_DELAY, _MIN_SDS * sd)
    note = (
        f"No standard or blank of plate {listing(lacking)} has the internal control, so its "
        "samples were compared with one another. Inhibition that affects most of them would not "
        "be detected."
    )
    return tubes.assign(probability=ndtr(excess / sd)), [note] * bool(lacking)


def _reference(spikes: pd.DataFrame) -> pd.DataFrame:
    """Return the standard and blank wells of a plate that show the control's usual Ct."""
    reference = spikes[spikes.role.isin(_REFERENCE) & (spikes.status == "detected")]
    if (uncontested := reference.target_ct > reference.ct - _COMPETITION_CYCLES).sum() > 2:
        reference = reference[uncontested]
    standards = reference.ct[reference.role == "standard"]
    is_series = standards.quantile(0.75) - standards.quantile(0.25) > _MAX_SPIKE_IQR
    return reference[reference.role == "blank"] if is_series else reference


def _competition(tubes: pd.DataFrame, reference_ct: float) -> np.ndarray:
    """Return each tube's delay from competition: that of a standard with as much target."""
    strong = tubes[
        (tubes.role == "standard") & (tubes.target_ct < reference_ct - _COMPETITION_CYCLES)
    ].sort_values("target_ct")
    weaker = tubes.delay[(tubes.role == "standard") & ~tubes.index.isin(strong.index)]
    # If even the weak standards are late, then the standards were not spiked.
    if strong.empty or weaker.min() > _MIN_DELAY:
        return np.zeros(len(tubes))
    delays = np.minimum.accumulate(strong.delay.to_numpy())
    stronger = (np.searchsorted(strong.target_ct, tubes.target_ct, "right") - 1).clip(min=0)
    return np.where(
        (tubes.target_ct < reference_ct - _COMPETITION_CYCLES) & (delays[stronger] > _MIN_DELAY),
        delays[stronger],
        0,
    )


def _failed(rows: pd.DataFrame, spikes: pd.DataFrame, tubes: pd.DataFrame) -> pd.Series:
    """Return a mask of the rows in whose well the control should have amplified, and did not."""
    missing = spikes.status == "undetected"
    spiked = missing.groupby([spikes.plate, spikes.role]).transform("mean") <= 0.5
    failed = (
        missing
        & (spiked | (spikes.role == "unknown"))
        & (spikes.tube.map(tubes.competition_delay) == 0)
    )
    failed_wells = pd.MultiIndex.from_frame(spikes.loc[failed, ["plate", "well"]])
    in_failed_well = pd.MultiIndex.from_frame(rows[["plate", "well"]]).isin(failed_wells)
    return in_failed_well & ((rows.role == "unknown") | (rows.status == "undetected"))
