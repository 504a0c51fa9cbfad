"""The table of `Fit.summary`: each sample's estimate, call and flags."""

from collections import defaultdict

import numpy as np
import pandas as pd

from pcrbayes.design.indexing import Design, Measurements
from pcrbayes.design.other_products import are_modelled
from pcrbayes.design.screening import left_out
from pcrbayes.results import blank_comparison, flags
from pcrbayes.results.checks import poorly_fitted
from pcrbayes.results.posterior import Posterior, intervals
from pcrbayes.results.presence import SURE, calls, presence
from pcrbayes.results.quantities import sample_quantities
from pcrbayes.results.sample_flags import (
    Raised,
    any_by_sample,
    flag_by_control,
    flag_digital,
    flag_genomic_dna,
    flag_plates,
    flag_qpcr,
    flag_standards,
)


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
        flag_qpcr(raised, posterior, table, outliers)
        flag_standards(raised, posterior, calibration, table)
        if not design.early_format:  # An earlier version's fit keeps the flags that it had.
            flag_plates(raised, design, len(table))
            raised["poor fit"] = poorly_fitted(posterior) & ~raised["not replicates"]
        flag_genomic_dna(raised, posterior, table, prob)
        flag_by_control(raised, posterior, table)
        table.loc[np.broadcast_to(raised["lower bound"], len(table)), "upper"] = np.inf
    if design.digital is not None:
        flag_digital(raised, posterior, table)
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
        doubtful |= any_by_sample(part, len(table), tubes)
        if by_model:  # A calibration knows nothing of a later plate's contamination.
            lower = np.minimum(probability, blank_comparison.presence(posterior))
            probability = np.where(exposed, lower, probability)
    raised["indistinguishable from blank"] |= doubtful & (table.detected > 0)
    return probability


def _has_qpcr_detection(part: Measurements, size: int) -> np.ndarray:
    return np.bincount(part.rows.sample_id, part.rows.status != "undetected", size) > 0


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
    flag_by_control(raised, posterior, rows)
    return pd.concat([table, rows.assign(flags=flags.join(raised, len(rows)))], ignore_index=True)
