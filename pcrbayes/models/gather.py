"""What qPCR and digital wells each know of the samples, brought together."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pcrbayes.design.independence import empty_samples, untied_samples
from pcrbayes.design.indexing import Design
from pcrbayes.design.options import Options
from pcrbayes.laws.plateau import DEPTH, QPCR_WIDTH, TYPICAL_RATE
from pcrbayes.models.curve import Curve
from pcrbayes.models.digital import Droplets
from pcrbayes.models.parts import Evidence, data, index, spread_over
from pcrbayes.models.samples import Samples

# When no well of a sample is positive, this many detections are typical of its posterior.
_NONE_SEEN = 0.4


def gather_samples(
    design: Design, options: Options, curve: Curve | None, wells: Droplets | None
) -> Samples:
    table = design.samples.assign(background=False, unseen=empty_samples(design, options))
    zeros = data(np.zeros(len(table)))
    stretch, log_unit, known, lateness = zeros + 1, zeros, zeros, zeros
    found, ranges = [], []
    if curve is not None:
        tubes = curve.tubes
        volume, unseen = (
            np.log(options.template / tubes.dilution),
            table.unseen.to_numpy()[tubes.sample_id],
        )
        found.append((_qpcr_evidence(curve, unseen).shift(-data(volume)), tubes))
        events = tubes.detected.where(tubes.detected < tubes.wells, np.inf)
        ranges.append(tubes.assign(start=-volume, end=QPCR_WIDTH - volume, events=events))
        first = tubes.drop_duplicates("sample_id")
        lateness = _lateness(curve, first[unseen[first.index]])
        # The rate where a sample's first tube crosses; digital wells pin an amount at any rate.
        first = first[~unseen[first.index]]
        if wells is not None:
            first = first[~first.sample_id.isin(wells.tubes.sample_id)]
        rate = curve.clock.rate_at(data(tubes.ct))
        if "tube_speed" in curve.variables:
            rate *= curve.variables["tube_speed"]
        rate = rate[index(first.index)]
        stretch = stretch[index(first.sample_id)].set(rate / TYPICAL_RATE)
        log_scale = curve.log_scale[index(table.target_id)]
        nominal = np.log(table.quantity.where(table.nominal, 1.0) / options.template)
        known = (log_scale + data(nominal)) * data(table.nominal)
        log_unit = log_scale if wells is None else zeros
    if wells is not None:
        evidence = wells.evidence.shift(-wells.log_volume)
        found.append(
            (evidence if wells.well_sd is None else evidence.widen(wells.well_sd**2), wells.tubes)
        )
        ranges.append(_digital_ranges(wells))
        # A blank with digital wells alone measures false positives, and has no amount.
        table["background"] = table.role == "blank"
        if curve is not None:
            table["background"] &= ~table.index.isin(curve.tubes.sample_id)

    evidences, tables = zip(*found, strict=True)
    owner = index(np.concatenate([tubes.sample_id for tubes in tables]))
    evidence = Evidence(*map(pt.concatenate, zip(*evidences, strict=True)))
    groups = pd.concat(ranges).groupby("sample_id")
    table = table.assign(
        start=groups.start.min(),
        width=groups.end.max() - groups.start.min(),
        depth=DEPTH * (untied_samples(design, options) & ~table.unseen),
        all_detected=np.isinf(groups.events.sum()),
        # Few molecules leave a long tail downwards, and saturation one upwards.
        skew=(1 / (3 * np.sqrt(groups.events.sum(min_count=1) + 0.45))).fillna(-0.4),
    )
    return Samples(table, evidence.pool(owner, "target_sample"), stretch, log_unit, known, lateness)


def _qpcr_evidence(curve: Curve, unseen: np.ndarray) -> Evidence:
    tubes, evidence = curve.tubes, curve.evidence
    if curve.preparation_sd is not None:
        evidence = evidence.widen(curve.preparation_sd**2 * data(tubes.prepared))
    sample, seen = tubes.groupby("sample_id"), data(~unseen)
    exposure = (tubes.wells / tubes.dilution).groupby(tubes.sample_id).transform("sum")
    return Evidence(
        evidence.estimate * seen + data(unseen * np.log(_NONE_SEEN / exposure / tubes.dilution)),
        evidence.precision * seen + data(unseen * _NONE_SEEN / sample.tube.transform("size")),
    )


def _lateness(curve: Curve, tubes: pd.DataFrame) -> TensorVariable:
    """Return roughly how far, in log amount, too short a run raises these empty samples."""
    need = (curve.threshold - curve.reading)[index(tubes.index)]
    late = pt.softplus(2 * (need + data(np.log(_NONE_SEEN * tubes.wells)))) / 2
    return spread_over("target_sample", tubes.sample_id, late)


def _digital_ranges(wells: Droplets) -> pd.DataFrame:
    """From one molecule in the well to one empty partition in it; further if some are missed."""
    tubes = wells.tubes
    full = np.log(tubes.partitions + 2) if wells.law is None else 1e6
    return tubes.assign(
        start=-np.log(tubes.volume * tubes.partitions),
        end=np.log(full / tubes.volume),
        events=(1 / tubes.variance).where(~tubes.saturated, np.nan),
    )
