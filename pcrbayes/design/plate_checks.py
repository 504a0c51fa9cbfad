"""Plates whose standards disagree with the other plates', judged before sampling.

A plate's standards may be late because its threshold is higher, which delays its samples too and is
harmless. Or they may have degraded, and then every sample on the plate would read too high. Only a
sample that is also on other plates can tell the two apart.
"""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pcrbayes.design import plug_in

if TYPE_CHECKING:
    from pcrbayes.design.indexing import Measurements

# Tubes with a later Ct hold too few molecules to locate a curve.
_LATEST_CT = 34.0
# A curve stands apart if it is so many cycles from the others' median, and so many of their SDs.
_LEAST_GAP, _SDS = 1.0, 4.5
# A few plates say little of that SD, so it is pooled with a typical one that has so many degrees of
# freedom. Two plates then stand apart from 1.8 cycles.
_TYPICAL_SD, _TYPICAL_FREEDOM = 0.4, 3
# Shared samples contradict a plate's standards from this many cycles, which is about 2.5 times the
# SD that pipetting and the instrument give.
_CONTRADICTION = 0.5


def compare_standards(part: "Measurements") -> pd.DataFrame:
    """Return `Measurements.runs`, with what is known of each one's standards.

    Returns
    -------
    DataFrame
        `gap` is how many cycles later they are than the other plates', and NaN if there are none.
        They are `overruled` if shared samples show that the rest of the plate has no such gap. The
        plate stands `apart` if the gap is unusual, and no shared sample explains it.
    """
    runs = part.runs.assign(gap=np.nan, overruled=False, apart=False)
    with_standards = part.tubes[part.tubes.role == "standard"].groupby("target_id").run.nunique()
    if (with_standards < 2).all():
        return runs
    tubes = plug_in.tube_estimates(part)
    tubes = tubes[(tubes.detected >= 0.6 * tubes.wells) & (tubes.ct < _LATEST_CT)]
    standards = tubes[tubes.role == "standard"]
    rate = np.exp(plug_in.log_rates(standards, "target_id", runs.target_id.max() + 1)[0])
    intercept = (
        standards.ct + np.log(standards.quantity / standards.dilution) / rate[standards.target_id]
    )
    for target, intercepts in intercept.groupby(standards.target_id):
        of_run = intercepts.groupby(standards.run).median()
        if len(of_run) < 2:
            continue
        gap, unusual = _gaps(of_run)
        error = _shown_by_shared_samples(tubes[tubes.target_id == target], of_run)
        # Without a gap of its own, the fault is more likely to be in the shared sample's tube.
        overruled = (error.abs() > _CONTRADICTION) & (gap / error > 0.5)
        runs.loc[of_run.index, "gap"], runs.loc[of_run.index, "overruled"] = gap, overruled
        runs.loc[of_run.index, "apart"] = unusual & error.isna()
    return runs


def _gaps(intercepts: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Return each plate's distance from the median of the others, and whether that is unusual."""
    values, size = intercepts.to_numpy(), len(intercepts)
    others = np.broadcast_to(values, (size, size))[~np.eye(size, dtype=bool)].reshape(size, -1)
    middle = np.median(others, axis=1)
    # The deviations are winsorised, so that one bad plate does not hide another.
    sd = np.sqrt((np.minimum(np.abs(others - middle[:, None]), _LEAST_GAP) ** 2).mean(axis=1))
    squares = (size - 2) * sd**2 + _TYPICAL_FREEDOM * _TYPICAL_SD**2
    gap, sd = intercepts - middle, np.sqrt(squares / (size - 2 + _TYPICAL_FREEDOM))
    return gap, gap.abs() > np.maximum(_LEAST_GAP, _SDS * sd)


def _shown_by_shared_samples(tubes: pd.DataFrame, intercepts: pd.Series) -> pd.Series:
    """Return how many cycles too late each plate's standards are, or NaN if no sample shows it."""
    tubes = tubes[tubes.role.isin(["unknown", "positive"]) & tubes.run.isin(intercepts.index)]
    calibrated = tubes.ct - tubes.run.map(intercepts)
    same = calibrated.groupby([tubes.sample_id, tubes.dilution])
    # Standards degrade, but do not grow. So of two plates, the one that reads lower is believed.
    plates = same.transform("size")
    usual = same.transform("median").where(plates > 2, same.transform("max"))
    return (usual - calibrated)[plates > 1].groupby(tubes.run).median().reindex(intercepts.index)


def warnings_for(runs: pd.DataFrame) -> list[str]:
    """Name each plate that `compare_standards` marked."""
    notes = []
    for run in runs[runs.overruled | runs.apart].itertuples():
        gap = float(run.gap)
        note = (
            f"The standards of {run.target} on plate {run.plate!r} are {abs(gap):.1f} cycles "
            f"{'later' if gap > 0 else 'earlier'} than those of the other plates"
        )
        if run.overruled:
            note += (
                ", but samples that the plates share are not. So those standards may have degraded "
                "or been made up wrongly, and the shared samples set that plate's curve instead."
            )
        else:
            note += (
                ". If its threshold differs, that is harmless. If they have degraded or were made "
                f"up wrongly, its samples read about {2 ** abs(gap):.1f} times too "
                f"{'high' if gap > 0 else 'low'}. A sample on several plates would tell which."
            )
        notes.append(note)
    return notes
