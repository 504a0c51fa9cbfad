"""What an internal control says of each tube: whether it was inhibited, and which wells failed.

The control is spiked into every reaction alike, so in sound tubes it has the Ct that it has in the
plate's standards and blanks.
"""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from pcrbayes.design.indexing import REASON, is_digital
from pcrbayes.errors import InputError
from pcrbayes.io.notes import count, listing

# Columns that the wells gain, and the reasons for which some are then excluded.
DELAY, PROBABILITY = "control_delay", "inhibition_probability"
CONTROL, LATE, FAILED = "control", "control late", "control failed"

# A tube is inhibited if its delay is over this many cycles, and over this many SDs of sound tubes.
_LEAST_DELAY, _LEAST_SDS = 1.0, 2.2
# That SD is taken to be about this, until more than a few tubes show otherwise.
_USUAL_SD, _USUAL_TUBES = 0.3, 2
# A target that is this many cycles ahead of the control can starve it.
_LEAD = 3.0
# Standards whose control has a wider interquartile range hold a series of it, and not the spike.
_SERIES = 2.0
_REFERENCE = ["standard", "blank"]


def judge(wells: pd.DataFrame, control: str, strict: bool) -> tuple[pd.DataFrame, list[str]]:
    """Return the wells with the control's verdicts, and what to warn of.

    A detection in an inhibited tube stays, as a lower bound, unless a sound tube of its sample has
    one too. If `strict`, as where samples are compared, no inhibited tube stays.
    """
    rows, spikes = _paired(wells, control)
    if rows.empty or not (spikes.status != "undetected").any():
        raise InputError(
            f"The control {control!r} must amplify in some qPCR well, beside another target. "
            f"The targets are: {listing(wells.target, 12)}."
        )
    tubes, notes = _delays(spikes)
    probability = rows.tube.map(tubes.probability).where(~rows.role.isin(_REFERENCE))
    marked, seen = probability > 0.5, rows.status != "undetected"
    failed = _failed(rows, spikes, tubes) & ~(marked & seen)
    elsewhere = (seen & ~marked & ~failed).groupby([rows.target, rows["sample"]]).transform("any")
    late = marked & (strict | elsewhere | ~seen.groupby([rows.target, rows.tube]).transform("any"))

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
    if marked.any():
        notes.append(
            f"The control {control} shows {count(rows.tube[marked].nunique(), 'tube')} to be "
            f"inhibited: {listing(rows['sample'][marked])}. Each is left out, or gives a lower "
            "bound. Dilute or clean those extracts, and run them again."
        )
    if failed.any():
        notes.append(
            f"Excluded as invalid: {count(int(failed.sum()), 'well')} whose control failed, of "
            f"{listing(rows['sample'][failed])}."
        )
    if (unchecked := probability.isna() & (rows.role == "unknown")).any():
        notes.append(
            f"No well has the control {control} for {listing(rows['sample'][unchecked])}, so "
            "inhibition there is unchecked."
        )
    return wells, notes


def _paired(wells: pd.DataFrame, control: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the other targets' rows and the control's, each with its `tube`.

    Exports give a control's rows roles of their own, so those come from the others of their well,
    or else of their sample. `lead` is the earliest Ct of another target in the well.
    """
    used = wells[~is_digital(wells) & (wells.status != "excluded")]
    used = used.reindex(
        columns=["plate", "well", "sample", "target", "role", "dilution", "status", "ct", "cycles"]
    )
    used["tube"] = used.groupby(["plate", "sample", "dilution"]).ngroup()
    rows, spikes = used[used.target != control], used[used.target == control].copy()
    spikes["role"] = spikes.tube.map(rows.groupby("tube").role.first()).fillna(spikes.role)
    beside = rows.groupby(["plate", "well"]).agg(
        tube=("tube", "first"), role=("role", "first"), lead=("ct", "min")
    )
    beside = spikes[["plate", "well"]].join(beside, on=["plate", "well"])
    return rows, spikes.assign(
        tube=beside.tube.fillna(spikes.tube).astype(int),
        role=beside.role.fillna(spikes.role),
        lead=beside.lead.fillna(np.inf),
        ct=spikes.ct.fillna(spikes.cycles),
    )


def _delays(spikes: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """Return each tube's `delay`, how much of it is `excused`, and its chance of inhibition."""
    tubes = spikes.groupby("tube").agg(
        plate=("plate", "first"),
        role=("role", "first"),
        ct=("ct", "median"),
        lead=("lead", "median"),
    )
    tubes = tubes.assign(delay=np.nan, excused=0.0, reference=False)
    bare = []
    for plate, own in spikes.groupby("plate", sort=False):
        here, sound = tubes.plate == plate, _reference(own)
        amplified = own.ct[own.status != "undetected"]
        if sound.empty:
            bare.append(plate)
        usual = sound.ct.median() if len(sound) else amplified.quantile(0.25)
        tubes.loc[here, "delay"] = tubes.ct[here] - (usual if len(amplified) else 0.0)
        tubes.loc[here, "excused"] = _competition(tubes[here], usual)
        tubes.loc[sound.tube.unique(), "reference"] = True
    # No inhibitor makes a control early, so early tubes show the scatter of sound ones.
    scatter = tubes.delay[tubes.reference | (tubes.delay < 0)]
    scatter = scatter[scatter.abs() < _LEAD]
    sd = np.sqrt(((scatter**2).sum() + _USUAL_TUBES * _USUAL_SD**2) / (len(scatter) + _USUAL_TUBES))
    excess = tubes.delay - tubes.excused - max(_LEAST_DELAY, _LEAST_SDS * sd)
    note = (
        f"No standard or blank of plate {listing(bare)} has the control, so its samples were "
        "compared with one another. Inhibition that most of them share would not show."
    )
    return tubes.assign(probability=ndtr(excess / sd)), [note] * bool(bare)


def _reference(spikes: pd.DataFrame) -> pd.DataFrame:
    """Return a plate's standards and blanks that show the control's usual Ct."""
    sound = spikes[spikes.role.isin(_REFERENCE) & (spikes.status == "detected")]
    if (fed := sound.lead > sound.ct - _LEAD).sum() > 2:
        sound = sound[fed]
    standards = sound.ct[sound.role == "standard"]
    series = standards.quantile(0.75) - standards.quantile(0.25) > _SERIES
    return sound[sound.role == "blank"] if series else sound


def _competition(tubes: pd.DataFrame, usual: float) -> np.ndarray:
    """Return for each tube the delay that a standard with as much target shows."""
    strong = tubes[(tubes.role == "standard") & (tubes.lead < usual - _LEAD)].sort_values("lead")
    weaker = tubes.delay[(tubes.role == "standard") & ~tubes.index.isin(strong.index)]
    # Standards that are late however weak they are had no spike.
    if strong.empty or weaker.min() > _LEAST_DELAY:
        return np.zeros(len(tubes))
    delays = np.minimum.accumulate(strong.delay.to_numpy())
    stronger = (np.searchsorted(strong.lead, tubes.lead, "right") - 1).clip(min=0)
    return np.where(
        (tubes.lead < usual - _LEAD) & (delays[stronger] > _LEAST_DELAY), delays[stronger], 0
    )


def _failed(rows: pd.DataFrame, spikes: pd.DataFrame, tubes: pd.DataFrame) -> pd.Series:
    """Mark the rows in whose well the control should have amplified, and did not."""
    missing = spikes.status == "undetected"
    spiked = missing.groupby([spikes.plate, spikes.role]).transform("mean") <= 0.5
    failed = missing & (spiked | (spikes.role == "unknown")) & (spikes.tube.map(tubes.excused) == 0)
    places = pd.MultiIndex.from_frame(spikes.loc[failed, ["plate", "well"]])
    here = pd.MultiIndex.from_frame(rows[["plate", "well"]]).isin(places)
    return here & ((rows.role == "unknown") | (rows.status == "undetected"))
