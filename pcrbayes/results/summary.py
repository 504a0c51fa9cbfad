"""The table of `Fit.summary`: each sample's estimate, call and flags."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from pcrbayes.design import control
from pcrbayes.design.external_curves import given_curves, standard_levels
from pcrbayes.design.indexing import NO_RT, REASON, Design, Measurements
from pcrbayes.design.other_products import are_modelled
from pcrbayes.design.screening import left_out
from pcrbayes.kernels.censoring import OBSERVED, RIGHT_CENSORED
from pcrbayes.results import blank_comparison, flags
from pcrbayes.results.checks import poorly_fitted
from pcrbayes.results.integrals import log_volume
from pcrbayes.results.limits import off_the_curve
from pcrbayes.results.plausibility import artefact_probabilities, assay_flags
from pcrbayes.results.posterior import Posterior, column, intervals
from pcrbayes.results.presence import SURE, calls, presence
from pcrbayes.signals.amplitudes.flags import DOUBTFUL, is_heavy_rain

# A well is flagged above this outlier probability. It is below one half, because each of two wells
# that disagree is the outlier with probability one half.
OUTLIER_FROM = 1 / 3

# A no-RT control should come at least five cycles after its sample.
_GENOMIC_SHARE = 2.0**-5

# Maps each flag to a mask of the rows that have it.
type Raised = dict[str, Any]


def summary_table(
    posterior: Posterior,
    calibration: Design,
    outliers: np.ndarray,
    limits: pd.DataFrame,
    prob: float,
) -> pd.DataFrame:
    """Return a row for each target and sample.

    `outliers` has each distinct observation's probability of being an outlier, and `limits` has the
    limits for one well. `calibration` is the design that holds the standards.
    """
    design = posterior.design
    samples = design.samples
    wells = pd.concat([_detections(design, part) for part in design.parts])
    groups = wells.groupby("sample_id")
    table = pd.concat(
        [samples[["target", "sample", "role"]], intervals(sample_quantities(posterior), prob)],
        axis=1,
    )
    table = table.assign(
        unit=design.targets.unit.to_numpy()[samples.target_id],
        wells=groups.size(),
        detected=groups.detected.sum(),
    )

    raised: Raised = defaultdict(bool, {"not detected": table.detected == 0})
    raised["blank amplified"] = (samples.role == "blank") & (table.detected > 0)
    if len(screened := left_out(design.wells)):
        names = pd.MultiIndex.from_frame(table[["target", "sample"]])
        raised["wells left out"] = names.isin(screened.set_index(["target", "sample"]).index)
    if design.qpcr is not None:
        _flag_qpcr(raised, posterior, table, outliers)
        _flag_standards(raised, posterior, calibration, table)
        if not design.early_format:  # An earlier version's fit keeps the flags that it had.
            _flag_plates(raised, design, len(table))
            raised["poor fit"] = poorly_fitted(posterior) & ~raised["not replicates"]
        _flag_genomic_dna(raised, posterior, table, prob)
        _flag_by_control(raised, posterior, table)
        table.loc[np.broadcast_to(raised["lower bound"], len(table)), "upper"] = np.inf
    if design.digital is not None:
        _flag_digital(raised, posterior, table)
        table.loc[raised["saturated"], "upper"] = np.inf
        if design.kind != "joint" and posterior.options.likelihood is not None:
            table["standard_estimate"] = _poisson_estimates(design.digital.tubes)
    measured = samples.role.isin(["unknown", "positive"]) & (table.detected > 0)
    measured_by_none = samples.role.isin(["unknown", "positive"]) & ~measured
    in_well = table.estimate / groups.dilution.min()
    lod, loq = (
        table.target.map(limits[limits.limit == name].set_index("target").estimate)
        for name in ("lod", "loq")
    )
    impossible = limits.target[flags.has_flag(limits, "implausible LoD")]
    raised["implausible LoD"] = table.target.isin(impossible)
    raised["below LoD"] = measured & (in_well < lod)
    raised["below LoQ"] = measured & (in_well < loq) & ~raised["below LoD"]
    table["presence"] = _presence(raised, posterior, table, design is calibration)
    table.loc[raised["other product"] & measured_by_none, "presence"] = np.nan
    # A weak standard gets no flag, since its quantity is known, but the same call as a sample.
    weak = raised["below LoQ"] | ((in_well < loq) & (not design.early_format))
    table["call"] = calls(posterior, table, raised | {"below LoQ": weak})
    return _with_excluded(posterior, table.assign(flags=flags.join(raised, len(table))))


def _detections(design: Design, part: Measurements) -> pd.DataFrame:
    """Return each well's sample and dilution, and whether it was positive."""
    if part is design.digital:
        return part.tubes[["sample_id", "dilution"]].assign(detected=part.tubes.positives > 0)
    detected = (part.rows.status != "undetected") & ~part.rows.other_product
    return part.rows[["sample_id", "dilution"]].assign(detected=detected)


def _any_by_sample(part: Measurements, size: int, tubes: Any) -> np.ndarray:
    """Reduce a mask of tubes to a mask of the `size` samples that have any such tube."""
    return np.bincount(part.tubes.sample_id, np.asarray(tubes, dtype=float), size) > 0


def sample_quantities(posterior: Posterior) -> np.ndarray:
    """Return draws of each sample's quantity.

    A standard's include its tubes' mean preparation error. A digital blank's are the false-positive
    rate, as a concentration. A qPCR blank's are what its Cts would imply, were they the target's.
    """
    design, draws = posterior.design, posterior["quantity"].copy()
    if design.qpcr is not None and "preparation" in posterior:
        tubes = design.qpcr.tubes
        for sample, sample_tubes in tubes[tubes.role == "standard"].groupby("sample_id"):
            draws[sample] *= np.exp(posterior["preparation"][sample_tubes.index].mean(axis=0))
    if are_modelled(design):
        _add_blanks_signal(posterior, draws)
    if design.digital is not None:
        tubes = design.digital.tubes[design.digital.tubes.role == "blank"]
        if design.qpcr is not None:
            tubes = tubes[~tubes.sample_id.isin(design.qpcr.tubes.sample_id)]
        for sample, sample_tubes in tubes.groupby("sample_id"):
            volume = (sample_tubes.partition_volume / sample_tubes.dilution).mean() / 1000
            draws[sample] = (
                posterior["false_positive_rate"][sample_tubes.target_id.iloc[0]] / volume
            )
    return draws


def _add_blanks_signal(posterior: Posterior, draws: np.ndarray) -> None:
    """Add Gamma(K, n) to the draws of each blank whose n wells imply K molecules in all."""
    design, part, rng = posterior.design, posterior.design.qpcr, np.random.default_rng(0)
    assert part is not None
    rows = part.observations.join(part.tubes[["sample_id", "role"]], on="tube")
    has_amount = design.other_products.negligible.to_numpy()[rows.target_id]
    for sample, blank in rows[(rows.role == "blank") & ~has_amount].groupby("sample_id"):
        if (amplified := blank[blank.kind != RIGHT_CENSORED]).empty:
            continue
        reaction, tube = posterior.reaction(amplified), part.tubes.loc[amplified.tube[:1]]
        y = reaction.log_threshold - posterior.distribution.clock(reaction)(column(amplified, "ct"))
        if reaction.noise is not None:
            y = y + reaction.noise * rng.normal(size=y.shape)
        molecules = (np.maximum(np.exp(y), 1.0) * column(amplified, "count")).sum(axis=0)
        per_unit = np.exp(log_volume(posterior, tube)[0])
        if design.digital is None:
            per_unit = per_unit * posterior["scale"][tube.target_id.iloc[0]]
        draws[sample] += rng.gamma(molecules) / blank["count"].sum() / per_unit


def _flag_qpcr(
    raised: Raised, posterior: Posterior, table: pd.DataFrame, outliers: np.ndarray
) -> None:
    """Add the flags that come from the qPCR wells to `raised`."""
    design, size = posterior.design, len(table)
    part, target = design.qpcr, design.samples.target_id.to_numpy()
    assert part is not None
    tubes, observations = part.tubes, part.observations
    has_qpcr = _any_by_sample(part, size, np.ones(len(tubes)))
    raised["stray well"] = _any_by_sample(
        part, size, np.bincount(observations.tube, outliers > OUTLIER_FROM)
    )
    raised["not replicates"] = _any_by_sample(part, size, tubes.spread > 0)
    raised["inhibited"] = _any_by_sample(part, size, tubes.slow)
    other_product = np.bincount(part.rows.tube, part.rows.other_product)
    raised["other product"] = _any_by_sample(part, size, other_product)
    has_observed_ct = _any_by_sample(
        part, size, np.bincount(observations.tube, observations.kind == OBSERVED)
    )
    raised["censored"] = has_qpcr & ~has_observed_ct & (table.detected > 0)
    for flag, of_target in assay_flags(posterior).items():
        raised[str(flag)] = has_qpcr & of_target.to_numpy()[target]
    raised["off the curve"] = _any_by_sample(part, size, off_the_curve(posterior))
    is_artefact = artefact_probabilities(posterior) > 0.5
    raised["late artefact"] = _any_by_sample(
        part, size, np.bincount(observations.tube, is_artefact)
    )


def _flag_genomic_dna(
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


def _flag_by_control(raised: Raised, posterior: Posterior, table: pd.DataFrame) -> None:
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


def _flag_plates(raised: Raised, design: Design, size: int) -> None:
    """Flag the samples of the plates whose standards disagree with the other plates'."""
    assert design.qpcr is not None
    tubes = design.qpcr.tubes
    for flag, name in (("plate stands apart", "apart"), ("standards overruled", "overruled")):
        on_plate = design.plate_checks[name].to_numpy()[tubes.run] & (tubes.role != "blank")
        raised[flag] = _any_by_sample(design.qpcr, size, on_plate)


def _presence(
    raised: Raised, posterior: Posterior, table: pd.DataFrame, blanks_were_fitted: bool
) -> np.ndarray:
    """Return each sample's presence, and flag those that amplified blanks put in doubt."""
    design, part = posterior.design, posterior.design.qpcr
    by_model = are_modelled(design) or (part is None and not design.early_format)
    probability = presence(posterior) if by_model else blank_comparison.presence(posterior)
    if part is None:
        return probability
    amplified = table.target[raised["blank amplified"] & _has_qpcr_detection(part, len(table))]
    exposed = table.target.isin(amplified) & (table.role != "blank")
    doubtful = (probability < SURE) & exposed & by_model
    if not by_model or (exposed.any() and not blanks_were_fitted):
        tubes = blank_comparison.indistinguishable_tubes(posterior.thin(400))
        doubtful |= _any_by_sample(part, len(table), tubes)
        if by_model:  # A calibration knows nothing of a later plate's contamination.
            lower = np.minimum(probability, blank_comparison.presence(posterior))
            probability = np.where(exposed, lower, probability)
    raised["indistinguishable from blank"] |= doubtful & (table.detected > 0)
    return probability


def _has_qpcr_detection(part: Measurements, size: int) -> np.ndarray:
    return np.bincount(part.rows.sample_id, part.rows.status != "undetected", size) > 0


def _flag_standards(
    raised: Raised, posterior: Posterior, calibration: Design, table: pd.DataFrame
) -> None:
    """Flag the estimates that the standards or digital wells of `calibration` do not support."""
    part, size = posterior.design.qpcr, len(table)
    assert part is not None and calibration.qpcr is not None
    tubes, calibration_rows = part.tubes, calibration.qpcr.rows
    calibrated_targets = set(calibration_rows.target[calibration_rows.role == "standard"])
    calibrated_targets |= set(calibration.targets.target[calibration.targets.calibrated])
    given = given_curves(calibration.targets, calibration.options)
    raised["curve given"] = _any_by_sample(part, size, tubes.target.isin(given))
    if calibration.digital is not None:
        calibrated_targets |= set(
            calibration_rows.target[
                calibration_rows.sample_id.isin(calibration.digital.tubes.sample_id)
            ]
        )
    if not {"threshold", "single_copy_ct"} & set(posterior.options.priors):
        raised["no standards"] = _any_by_sample(part, size, ~tubes.target.isin(calibrated_targets))

    standards = calibration_rows[
        (calibration_rows.role == "standard") & (calibration_rows.status != "undetected")
    ]
    levels = standard_levels(standards, calibration.options).drop(given, errors="ignore")
    levels = levels.groupby(level=0)
    raised["one standard level"] = _any_by_sample(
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
        & ~_any_by_sample(part, size, ~((nominal < low) | (nominal > high)))
        & _any_by_sample(part, size, low > 0)
    )
    if calibration is posterior.design:
        plate_lacks_standards = tubes.target.isin(standards.target) & ~tubes.run.isin(standards.run)
        raised["no standards on its plate"] = _any_by_sample(part, size, plate_lacks_standards)
    else:
        label = posterior.design.samples.quantity
        raised["off the curve"] = (table.role == "standard") & (
            (label < table.lower) | (label > table.upper)
        )


def _flag_digital(raised: Raised, posterior: Posterior, table: pd.DataFrame) -> None:
    """Add the flags that come from the digital wells to `raised`."""
    design, size = posterior.design, len(table)
    part = design.digital
    assert part is not None
    wells = part.tubes
    has_digital = _any_by_sample(part, size, np.ones(len(wells)))
    measured = _any_by_sample(part, size, wells.most_positives < wells.partitions)
    if design.qpcr is not None:
        measured |= _any_by_sample(design.qpcr, size, np.ones(len(design.qpcr.tubes)))
    raised["saturated"] = has_digital & ~measured
    raised["stray well"] |= _any_by_sample(part, size, digital_outliers(posterior) > 0.5)
    raised["heavy rain"] = _any_by_sample(part, size, heavy_rain(wells))
    if "signal_flags" in design.wells and design.kind != "partitions":
        doubtful = design.wells.signal_flags[wells.row].str.contains("|".join(DOUBTFUL))
        raised["doubtful calls"] = _any_by_sample(part, size, doubtful)
    false_positive_rate = posterior["false_positive_rate"][wells.target_id]
    has_positive_blank = wells.target_id.isin(
        wells.target_id[(wells.role == "blank") & (wells.positives > 0)]
    )
    above_background = _any_by_sample(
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


def _poisson_estimates(wells: pd.DataFrame) -> pd.Series:
    """Return each sample's standard Poisson estimate, with no corrections.

    That is Σ −partitions · ln(fraction negative) / Σ volume, over pools of wells with the same
    dilution and partition volume.
    """
    pools = (
        wells.groupby(["sample_id", "dilution", "partition_volume"])[["positives", "partitions"]]
        .sum()
        .reset_index()
    )
    with np.errstate(divide="ignore"):
        molecules = -pools.partitions * np.log1p(-pools.positives / pools.partitions)
    volume = pools.partitions * pools.partition_volume / 1000 / pools.dilution
    return molecules.groupby(pools.sample_id).sum() / volume.groupby(pools.sample_id).sum()


def _with_excluded(posterior: Posterior, table: pd.DataFrame) -> pd.DataFrame:
    """Add a row for each sample whose wells were all excluded."""
    wells = posterior.design.wells
    wells = wells[wells.target != posterior.options.control]
    all_excluded = (
        (wells.status == "excluded")
        .groupby([wells.target, wells["sample"]], sort=False)
        .transform("all")
    )
    rows = wells[all_excluded].drop_duplicates(["target", "sample"])[
        ["target", "sample", "role", "unit"]
    ]
    if rows.empty:
        return table
    rows = rows.assign(wells=0, detected=0, call="inconclusive").reset_index(drop=True)
    raised: Raised = defaultdict(bool, excluded=True)
    _flag_by_control(raised, posterior, rows)
    return pd.concat([table, rows.assign(flags=flags.join(raised, len(rows)))], ignore_index=True)
