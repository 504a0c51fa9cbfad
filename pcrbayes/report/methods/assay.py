"""The sentences of the Methods on the standard curve, the efficiency and the limits."""

from collections.abc import Iterator

import pandas as pd

from pcrbayes.design.external_curves import calibrated_assays
from pcrbayes.io.notes import count, listing
from pcrbayes.report import facts
from pcrbayes.report.text import interval, interval_parts, span, value_range
from pcrbayes.results.analysis import Analysis

# With more targets than this, their figures are left to the tables.
_MOST_TARGETS = 3


def calibration(fit: Analysis) -> Iterator[str]:
    if fit.design.qpcr is None:
        return
    curves, assay = facts.standard_curves(fit), fit.assay()
    yield from _external_curves(fit)
    efficiencies = assay[assay.parameter.str.startswith("efficiency")]
    if len(fit.design.targets) <= _MOST_TARGETS:
        for target, target_rows in efficiencies.groupby("target", sort=False):
            yield from _assay_of(
                fit, target, target_rows, curves[curves.target == target] if len(curves) else curves
            )
    else:
        low, high = efficiencies.estimate.min(), efficiencies.estimate.max()
        yield f"Efficiencies ranged from {low:.1%} to {high:.1%} (tabulated with their intervals)."
        if assumed := efficiencies.target[
            facts.has_flag(efficiencies, "rests on the prior")
        ].nunique():
            yield (
                f"For {count(assumed, 'target')} the efficiency was determined mostly by its prior."
            )
        if not curves.empty:
            yield (
                f"Standard curves ({count(len(curves), 'target')}; {value_range(curves.levels)} "
                "levels) were fitted together with the samples, and are tabulated."
            )
    samples = facts.samples(fit)
    if bare := list(samples.target[facts.has_flag(samples, "no standards")].unique()):
        which = "" if len(bare) == len(fit.design.targets) else f" for {listing(bare)}"
        yield (
            f"There were no standards{which}, so absolute quantities and limits depend largely on "
            "the prior for the Ct of a single molecule."
        )


def _external_curves(fit: Analysis) -> Iterator[str]:
    if "intercept" in fit.options.priors:
        yield (
            "The standard curve was given by its slope and intercept, and each plate's curve was "
            "allowed to vary around it."
        )
    if assays := calibrated_assays(fit.options):
        which = "" if len(assays) == len(fit.design.targets) else f" of {listing(list(assays))}"
        yield (
            f"The prior for the assay parameters{which}, including the standard curve, was a "
            "multivariate normal approximation to their posterior in an earlier calibration."
        )
        if any(assay["one_plate"] for assay in assays.values()):
            yield (
                "That calibration was from one plate, so it did not measure how much plates differ."
            )


def _assay_of(
    fit: Analysis, target: str, efficiencies: pd.DataFrame, curve: pd.DataFrame
) -> Iterator[str]:
    stated = []
    for row in efficiencies.itertuples():
        phase = row.parameter.removeprefix("efficiency").replace("_", " in phase ")
        note = ", mostly from its prior" if "rests on the prior" in row.flags else ""
        note = ", as given" if "fixed" in row.flags else note
        stated.append(
            _stated(100 * row.estimate, 100 * row.lower, 100 * row.upper, "%") + phase + note
        )
    yield f"{_for(fit, target)} efficiency was {'; '.join(stated)}."
    for row in curve.itertuples():
        line = ""
        if fit.options.phases == 1:
            line = f", with slope {interval(*row.slope)} and intercept {interval(*row.intercept)}"
        fitness = "" if pd.isna(row.r_squared) else f"; least squares gave R² = {row.r_squared:.4f}"
        yield (
            f"The standard curve ({count(row.levels, 'level')}, {span(row.least, row.most)} "
            f"{row.unit} per reaction, {count(row.wells, 'well')}) was fitted jointly with any "
            f"samples{line}{fitness}."
        )


def limits(fit: Analysis) -> Iterator[str]:
    yield (
        f"The limit of detection (LoD) was defined as {lod_definition(fit)}. The limit of "
        "quantification (LoQ) was defined as the lowest quantity at which single wells have a CV "
        "of 35%. Both were computed from the fitted model."
    )
    if len(fit.design.targets) <= _MOST_TARGETS:
        for target, target_limits in fit.limits().groupby("target", sort=False):
            lod, loq = (
                _stated(row.estimate, row.lower, row.upper, f" {row.unit}")
                for row in target_limits.set_index("limit").loc[["lod", "loq"]].itertuples()
            )
            yield f"{_for(fit, target)} LoD was {lod} and the LoQ {loq}."
    limits = fit.limits()
    if assumed := list(limits.target[facts.has_flag(limits, "rests on the prior")].unique()):
        which = "" if len(assumed) == len(fit.design.targets) else f" for {listing(assumed)}"
        yield f"The limits{which} were determined mostly by the prior, and not by the standards."


def lod_definition(fit: Analysis) -> str:
    design = fit.design
    qpcr = "one qPCR well amplifies"
    digital = (
        "one digital well has more positive partitions than false positives explain (α = 0.05)"
    )
    if design.qpcr is None:
        event = digital
    elif design.qpcr.runs.target.nunique() < len(design.targets):
        event = f"{qpcr} or, for a target with no qPCR wells, {digital}"
    else:
        event = qpcr
    return f"the lowest quantity at which, 95% of the time, {event}"


def _for(fit: Analysis, target: str) -> str:
    return "The" if len(fit.design.targets) == 1 else f"For {target}, the"


def _stated(estimate: float, lower: float, upper: float, unit: str = "") -> str:
    value, ends = interval_parts(estimate, lower, upper)
    return value if value == "unreachable" else value + unit + (f" ({ends})" if ends else "")
