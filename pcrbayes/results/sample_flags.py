"""The flags of each sample, from its wells, its plate and its standards."""

from typing import Any

import numpy as np
import pandas as pd

from pcrbayes.design import control
from pcrbayes.design.external_curves import given_curves, standard_levels
from pcrbayes.design.indexing import NO_RT, REASON, Design, Measurements
from pcrbayes.kernels.censoring import OBSERVED
from pcrbayes.results.limits import off_the_curve
from pcrbayes.results.plausibility import artefact_probabilities, assay_flags
from pcrbayes.results.posterior import Posterior, intervals
from pcrbayes.signals.amplitudes.flags import DOUBTFUL, is_heavy_rain

# A well is flagged above this outlier probability. It is below one half, because each of two wells
# that disagree is the outlier with probability one half.
OUTLIER_FROM = 1 / 3

# A no-RT control should come at least five cycles after its sample.
_GENOMIC_SHARE = 2.0**-5

# Maps each flag to a mask of the rows that have it.
type Raised = dict[str, Any]


def any_by_sample(part: Measurements, size: int, tubes: Any) -> np.ndarray:
    """Reduce a mask of tubes to a mask of the `size` samples that have any such tube."""
    return np.bincount(part.tubes.sample_id, np.asarray(tubes, dtype=float), size) > 0


def flag_qpcr(
    raised: Raised, posterior: Posterior, table: pd.DataFrame, outliers: np.ndarray
) -> None:
    """Add the flags that come from the qPCR wells to `raised`."""
    design, size = posterior.design, len(table)
    part, target = design.qpcr, design.samples.target_id.to_numpy()
    assert part is not None
    tubes, observations = part.tubes, part.observations
    has_qpcr = any_by_sample(part, size, np.ones(len(tubes)))
    raised["stray well"] = any_by_sample(
        part, size, np.bincount(observations.tube, outliers > OUTLIER_FROM)
    )
    raised["not replicates"] = any_by_sample(part, size, tubes.spread > 0)
    raised["inhibited"] = any_by_sample(part, size, tubes.slow)
    other_product = np.bincount(part.rows.tube, part.rows.other_product)
    raised["other product"] = any_by_sample(part, size, other_product)
    has_observed_ct = any_by_sample(
        part, size, np.bincount(observations.tube, observations.kind == OBSERVED)
    )
    raised["censored"] = has_qpcr & ~has_observed_ct & (table.detected > 0)
    for flag, of_target in assay_flags(posterior).items():
        raised[str(flag)] = has_qpcr & of_target.to_numpy()[target]
    raised["off the curve"] = any_by_sample(part, size, off_the_curve(posterior))
    is_artefact = artefact_probabilities(posterior) > 0.5
    raised["late artefact"] = any_by_sample(part, size, np.bincount(observations.tube, is_artefact))


def flag_genomic_dna(
    raised: Raised, posterior: Posterior, table: pd.DataFrame, prob: float
) -> None:
    """Add the share of each sample's quantity that its no-RT control holds, and flag a large one.

    A control with no sample's name stands for all the samples that have none of their own.
    """
    controls = table[table.role == "no_rt"]
    if controls.empty:
        return
    names = pd.MultiIndex.from_arrays([controls.target, controls["sample"].str.removesuffix(NO_RT)])
    named = pd.Series(controls.index, names)[controls["sample"].str.endswith(NO_RT).to_numpy()]
    general = controls.drop(named.to_numpy()).groupby("target").estimate.idxmax()
    samples = table[(table.role == "unknown") & (table.detected > 0)]
    control = named.reindex(pd.MultiIndex.from_frame(samples[["target", "sample"]]))
    control = (
        control.set_axis(samples.index).fillna(samples.target.map(general)).dropna().astype(int)
    )
    quantity = posterior["quantity"]
    shares = intervals(np.minimum(quantity[control] / quantity[control.index], 1.0), prob)
    shares = shares.set_axis(control.index).reindex(table.index)
    table["genomic_share"], table["genomic_share_upper"] = shares.estimate, shares.upper
    amplified = control.map(table.detected).reindex(table.index) > 0
    raised["genomic DNA"] = amplified & (shares.estimate > _GENOMIC_SHARE)


def flag_by_control(raised: Raised, posterior: Posterior, table: pd.DataFrame) -> None:
    """Add the internal control's flags, and each sample's highest probability of inhibition."""
    wells = posterior.design.wells
    if posterior.options.control is None or control.PROBABILITY not in wells:
        return
    inhibited = wells[control.PROBABILITY] > 0.5
    rows = {
        control.PROBABILITY: wells[control.PROBABILITY],
        "inhibited": inhibited,
        "lower bound": inhibited & (wells.status != "excluded"),
        "invalid": wells[REASON] == control.FAILED,
        "wells left out": wells[REASON] == control.LATE,
    }
    names = pd.MultiIndex.from_frame(table[["target", "sample"]])
    by_sample = pd.DataFrame(rows).groupby([wells.target, wells["sample"]]).max().reindex(names)
    table[control.PROBABILITY] = by_sample.pop(control.PROBABILITY).to_numpy()
    by_sample["wells left out"] = (
        by_sample["wells left out"].eq(True) & (table.wells > 0).to_numpy()
    )
    for flag, mask in by_sample.items():
        raised[flag] = raised[flag] | mask.eq(True).to_numpy()


def flag_plates(raised: Raised, design: Design, size: int) -> None:
    """Flag the samples of the plates whose standards disagree with the other plates'."""
    assert design.qpcr is not None
    tubes = design.qpcr.tubes
    for flag, name in (("plate stands apart", "apart"), ("standards overruled", "overruled")):
        on_plate = design.plate_checks[name].to_numpy()[tubes.run] & (tubes.role != "blank")
        raised[flag] = any_by_sample(design.qpcr, size, on_plate)


def flag_standards(
    raised: Raised, posterior: Posterior, calibration: Design, table: pd.DataFrame
) -> None:
    """Flag the estimates that the standards or digital wells of `calibration` do not support."""
    part, size = posterior.design.qpcr, len(table)
    assert part is not None and calibration.qpcr is not None
    tubes, calibration_rows = part.tubes, calibration.qpcr.rows
    calibrated_targets = set(calibration_rows.target[calibration_rows.role == "standard"])
    calibrated_targets |= set(calibration.targets.target[calibration.targets.calibrated])
    given = given_curves(calibration.targets, calibration.options)
    raised["curve given"] = any_by_sample(part, size, tubes.target.isin(given))
    if calibration.digital is not None:
        calibrated_targets |= set(
            calibration_rows.target[
                calibration_rows.sample_id.isin(calibration.digital.tubes.sample_id)
            ]
        )
    if not {"threshold", "single_copy_ct"} & set(posterior.options.priors):
        raised["no standards"] = any_by_sample(part, size, ~tubes.target.isin(calibrated_targets))

    standards = calibration_rows[
        (calibration_rows.role == "standard") & (calibration_rows.status != "undetected")
    ]
    levels = standard_levels(standards, calibration.options).drop(given, errors="ignore")
    levels = levels.groupby(level=0)
    raised["one standard level"] = any_by_sample(
        part, size, tubes.target.map(levels.nunique()) == 1
    )
    nominal = np.median(
        np.exp(posterior["log_molecules"]) / posterior["scale"][tubes.target_id], axis=1
    )
    low, high = (
        tubes.target.map(end).to_numpy(dtype=float) for end in (levels.min(), levels.max())
    )
    unknown = table.role.isin(["unknown", "positive"]) & (table.detected > 0)
    raised["outside the standards' range"] = (
        unknown
        & ~any_by_sample(part, size, ~((nominal < low) | (nominal > high)))
        & any_by_sample(part, size, low > 0)
    )
    if calibration is posterior.design:
        plate_lacks_standards = tubes.target.isin(standards.target) & ~tubes.run.isin(standards.run)
        raised["no standards on its plate"] = any_by_sample(part, size, plate_lacks_standards)
    else:
        label = posterior.design.samples.quantity
        raised["off the curve"] = (table.role == "standard") & (
            (label < table.lower) | (label > table.upper)
        )


def flag_digital(raised: Raised, posterior: Posterior, table: pd.DataFrame) -> None:
    """Add the flags that come from the digital wells to `raised`."""
    design, size = posterior.design, len(table)
    part = design.digital
    assert part is not None
    wells = part.tubes
    has_digital = any_by_sample(part, size, np.ones(len(wells)))
    measured = any_by_sample(part, size, wells.most_positives < wells.partitions)
    if design.qpcr is not None:
        measured |= any_by_sample(design.qpcr, size, np.ones(len(design.qpcr.tubes)))
    raised["saturated"] = has_digital & ~measured
    raised["stray well"] |= any_by_sample(part, size, digital_outliers(posterior) > 0.5)
    raised["heavy rain"] = any_by_sample(part, size, heavy_rain(wells))
    if "signal_flags" in design.wells and design.kind != "partitions":
        doubtful = design.wells.signal_flags[wells.row].str.contains("|".join(DOUBTFUL))
        raised["doubtful calls"] = any_by_sample(part, size, doubtful)
    false_positive_rate = posterior["false_positive_rate"][wells.target_id]
    has_positive_blank = wells.target_id.isin(
        wells.target_id[(wells.role == "blank") & (wells.positives > 0)]
    )
    above_background = any_by_sample(
        part,
        size,
        ~has_positive_blank | ((posterior["lam"] > 2 * false_positive_rate).mean(axis=1) >= 0.975),
    )
    raised["indistinguishable from blank"] |= (
        has_digital & ~above_background & (table.detected > 0) & (table.role != "blank")
    )
    if design.kind == "counts" and posterior.options.likelihood is not None:
        raised["correction rests on the prior"] = True


def heavy_rain(wells: pd.DataFrame) -> np.ndarray:
    """Return a mask of the digital wells with enough uncertain partitions to be flagged."""
    counts = wells[["fewest_positives", "positives", "most_positives", "partitions"]]
    return is_heavy_rain(*counts.to_numpy(dtype=float).T)


def digital_outliers(posterior: Posterior) -> np.ndarray:
    """Return the probability that each digital well's error exceeds four times its scale."""
    assert posterior.design.digital is not None
    target = posterior.design.digital.tubes.target_id
    if "well_effect" not in posterior:
        return np.zeros(len(target))
    return (np.abs(posterior["well_effect"]) > 4 * posterior["well_sd"][target]).mean(axis=1)
