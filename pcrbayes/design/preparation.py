"""From a wells table and the options to the design of a model, checked."""

from dataclasses import replace
from functools import reduce

import numpy as np
import pandas as pd

from pcrbayes.design import other_products, plate_checks, source
from pcrbayes.design.comparisons import baseline_samples, studied_samples
from pcrbayes.design.indexing import Design, kind_of
from pcrbayes.design.options import OPTIONS, Options, Section, check_choice, options_in
from pcrbayes.design.screening import noted, screened_design
from pcrbayes.errors import InputError
from pcrbayes.io import control_as_target, require_quantities

# The function of `pcrbayes.models` that builds each kind of design.
BUILDER_NAMES = {"qpcr": "qpcr", "counts": "dpcr", "partitions": "dpcr", "joint": "joint"}
# A prior for any of these asks for the correction of digital counts for late partitions.
_TIMING_PRIORS = {"rate", "efficiency", "threshold", "single_copy_ct"}


def prepare(wells: pd.DataFrame, options: Options) -> Design:
    """Screen and index the wells, and refuse options that do not suit them."""
    wells = wells.copy(deep=False)  # which gets the notes
    if options.control is not None:
        wells = control_as_target(wells, options.control)
    require_quantities(wells, options.control)
    kind = kind_of(wells)
    for name in options.given(Section.MODEL):
        if kind not in OPTIONS[name].kinds:
            known = [each for each in options_in(Section.MODEL) if kind in OPTIONS[each].kinds]
            raise InputError(
                f"{name} is not an option for these wells, whose model is {BUILDER_NAMES[kind]}. "
                f"Its options are: {', '.join(known)}."
            )
    _check_given_curve(options, kind)
    design = screened_design(wells, Options(**options.given(Section.MODEL, Section.SOURCE)))
    _check_standards(design)
    if options.compares and options.formula is None:
        compared = studied_samples(design, options.reference)[0]
        if options.baseline is not None:
            baseline_samples(design, compared, options.baseline)
    settled = replace(
        design.options, likelihood=_likelihood(design), template_volume=_template_volume(design)
    )
    volume = settled.template_volume if design.kind == "joint" else None
    design = replace(design, options=settled, template_volume=volume)
    if design.qpcr is not None:
        design = _noted(design, plate_checks.warnings_for(design.plate_checks))
        design = _noted(design, other_products.ceiling_warnings(design))
    if design.regression is None:
        return design
    # Here, because formulaic is slow to import, and most fits have no formula.
    from pcrbayes.design.cautions import warnings_for

    return _noted(design, warnings_for(design))


def _noted(design: Design, notes: list[str]) -> Design:
    """Warn, and keep the notes with the wells. Nothing that the design has computed changes."""
    design.wells.attrs = reduce(noted, notes, design.wells[:0]).attrs
    return design


def with_source(design: Design, options: Options) -> Design:
    """Add the options for concentrations, and raise now what their table would after sampling."""
    combined = replace(design.options, **options.given(Section.SOURCE))
    if combined != design.options:  # The model was built without them.
        built, design = (
            design.regression,
            replace(design, options=combined, wells=design.wells.copy(deep=False)),
        )
        if (
            built
            and design.regression
            and not np.allclose(built.log_sampled, design.regression.log_sampled)
        ):
            raise InputError(
                "These options change the amounts sampled, which the regression of the model that "
                "you supplied already uses. Put them in the wells table, and build the model from "
                "that table."
            )
    if not source.is_asked(design.wells, design.source_options):
        return design
    source.source_table(design, design.source_options)
    return _noted(design, source.input_warnings(design, design.source_options))


def _check_given_curve(options: Options, kind: str) -> None:
    """Refuse a slope or an intercept where Ct = intercept + slope · log10 quantity cannot hold."""
    names = set(options.priors)
    if not names & {"slope", "intercept"}:
        return
    if kind != "qpcr" and (kind != "joint" or "intercept" in names):
        raise InputError(
            "A slope and an intercept describe a qPCR standard curve, but these wells include "
            "digital ones, which need no standard curve. Fit the qPCR wells separately."
        )
    if options.phases > 1:
        raise InputError(
            "With several phases the standard curve is not a line, so it cannot be given by a "
            "slope and an intercept. Use one phase, or remove them from priors."
        )
    if "intercept" in names and not names & {"slope", "efficiency", "rate"}:
        raise InputError(
            "priors has the standard curve's intercept, and needs its slope too. Add slope or "
            "efficiency."
        )
    if {"intercept", "scale"} <= names:
        raise InputError(
            "priors has both intercept and scale, but each determines the other. Remove scale. If "
            "the curve is in true molecules, give its intercept as single_copy_ct too."
        )


def _check_standards(design: Design) -> None:
    if design.qpcr is None:
        return
    standards = design.qpcr.rows[design.qpcr.rows.role == "standard"]
    amplified = (standards.status != "undetected").groupby(standards.target).any()
    if not amplified.all():
        raise InputError(
            f"No standard of target {amplified.idxmin()!r} amplified, so there is no standard "
            "curve. Check the run, or exclude those wells to fit without standards."
        )


def _likelihood(design: Design) -> str | None:
    """Return the likelihood that was chosen, or the default for this kind of design."""
    chosen = design.options.likelihood
    if design.kind == "counts":
        check_choice("For counts of partitions, likelihood", chosen, ["paper", None])
        chosen = "paper" if _TIMING_PRIORS & set(design.options.priors) else chosen
    else:
        chosen = chosen or "noisy"
    if design.kind == "partitions":
        check_choice("likelihood", chosen, ["noisy", "paper"])
    if design.qpcr is None and chosen and design.parts[0].tubes.cycles.isna().any():
        raise InputError(
            "The correction for partitions that amplify too late to be counted needs the number "
            "of cycles run. Give --cycles, or a cycles column."
        )
    return chosen


def _template_volume(design: Design) -> float | None:
    """Return the µL of sample in each qPCR well, which a joint design must state somewhere."""
    volume = design.options.template_volume
    if design.qpcr is None or design.digital is None:
        return volume
    stated = design.wells.loc[design.qpcr.rows.index].get("template_volume")
    if volume is None and stated is not None and stated.nunique() == 1:
        volume = stated.dropna().tolist()[0]
    if volume is None:
        raise InputError(
            "A joint fit of qPCR and digital wells needs template_volume (--template-volume): the "
            "volume of sample in each qPCR well, in µL."
        )
    if set(design.qpcr.rows.sample_id).isdisjoint(design.digital.rows.sample_id):
        raise InputError(
            "No sample has both qPCR and digital wells of the same target, so a joint fit is not "
            "possible. Give matching samples and targets the same names, or fit the two tables "
            "separately."
        )
    return volume
