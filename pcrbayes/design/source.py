"""From a sample's quantity in a reaction to its concentration in what was sampled."""

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pcrbayes.design.indexing import Design
from pcrbayes.design.options import MOST_RECOVERY
from pcrbayes.errors import InputError
from pcrbayes.io.notes import listing
from pcrbayes.io.words import key

NAMES = ("sample_amount", "sample_unit", "elution_volume", "template_volume", "recovery")
# The power of each in how much of the source reaches a well.
_POWERS = {"sample_amount": 1, "recovery": 1, "template_volume": 1, "elution_volume": -1}
_PER_VOLUME = re.compile(r"(.+?)\s*(?:/|\bper\b)\s*([uµμm])l", re.IGNORECASE)
_PER_REACTION = re.compile(r"\s*(?:/|\bper\b)\s*(reaction|rxn|well)$", re.IGNORECASE)
_NO_AMOUNT = re.compile(r".*(/|\bper\b).*|[munpfµμ]M")


def is_asked(wells: pd.DataFrame, given: Mapping[str, Any]) -> bool:
    """Tell whether concentrations are wanted. One such column alone may be a covariate."""
    return bool(given) or {"sample_amount", "elution_volume"} <= source_headings(wells).keys()


def source_table(design: Design, given: Mapping[str, Any]) -> pd.DataFrame:
    """Return the `factor` that turns a quantity into a concentration, and the `unit` of that.

    There is a row for each unknown, and for any control with a `sample_amount` of its own.
    """
    samples, headings = design.samples, source_headings(design.wells)
    values = pd.DataFrame({name: _by_sample(design, name, headings.get(name)) for name in NAMES})
    taken = samples.role.isin(["blank", "positive"]) & values.sample_amount.notna()
    wanted = samples.role == "unknown"
    if not design.early_format and (study := design.regression) is not None:
        # A calibrator or a pooled series has no covariates, and was not sampled either.
        stated = values.assign(**given)[["sample_amount", "elution_volume"]].notna().all(axis=1)
        wanted &= stated | ~samples["sample"].isin(study.left_out)
    samples = samples[wanted | taken]
    values = values.loc[samples.index].assign(**given)
    for name, usual in {"recovery": 1.0, "sample_unit": "unit of sample"}.items():
        values[name] = usual if values[name].isna().all() else values[name]

    units = {unit: _parsed(unit) for unit in design.targets.unit}
    target_units = design.targets.unit[samples.target_id].set_axis(samples.index)
    stated = target_units.map(lambda unit: units[unit][1]).astype(float)
    values["template_volume"] = stated.fillna(values.template_volume)
    if lacking := [
        f"{name} is missing for {listing(samples['sample'][missing], 40)}"
        for name, missing in values.isna().items()
        if missing.any()
    ]:
        raise InputError(
            f"Concentrations cannot be calculated: {'; '.join(lacking)}. Give each in a column of "
            "the table or the layout, or as an option for all samples. Volumes are in µL."
        )
    factor = values.elution_volume / values.template_volume / values.sample_amount / values.recovery
    amounts = target_units.map(lambda unit: units[unit][0])
    unit = [f"{one}/{other}" for one, other in zip(amounts, values.sample_unit, strict=True)]
    return values.assign(factor=factor.astype(float), unit=unit)


def sampled_columns(design: Design, covariates: Collection[str]) -> dict[str, str]:
    """Return the headings of the columns that make a regression one on concentration.

    A column that an option replaces is the same for all samples. One that is among the formula's
    `covariates` is left to the formula.
    """
    headings, given = source_headings(design.wells), design.source_options
    if design.early_format or not (given or "sample_amount" in headings):
        return {}
    return {
        name: heading
        for name, heading in headings.items()
        if name in _POWERS and name not in given and heading not in covariates
    }


def log_sampled(
    design: Design, samples: pd.DataFrame, references: np.ndarray, covariates: Collection[str]
) -> np.ndarray:
    """Return ln(sample_amount × recovery × template_volume / elution_volume), from the columns.

    With `references` it is relative to theirs, so that an amount which they share cancels.
    """
    total, ids = np.zeros(len(design.samples)), np.c_[samples.index, references]
    per_well = design.targets.unit.map(lambda unit: not _PER_VOLUME.fullmatch(unit))
    columns = sampled_columns(design, covariates)
    for name, heading in columns.items():
        values = _by_sample(design, name, heading).astype(float)
        if name == "template_volume":
            values = values.where(per_well.to_numpy()[design.samples.target_id], 1.0)
        missing = values.isna().to_numpy()[ids].any(axis=1)
        if missing.any() and not missing.all():
            raise InputError(
                f"{name} is missing for {listing(samples['sample'][missing], 40)}, but the "
                "regression is on concentration. Give it, or leave those samples out."
            )
        total += _POWERS[name] * np.log(values.fillna(1.0).to_numpy())
    if (
        "sample_amount" in columns
        and not references.size
        and "sample_unit" not in design.source_options
    ):
        units = _by_sample(design, "sample_unit", source_headings(design.wells).get("sample_unit"))
        if len(units := units[samples.index].dropna().unique()) > 1:
            raise InputError(
                f"The samples' amounts are in {listing(units)}, so their concentrations cannot be "
                "in one regression. Convert them to one unit."
            )
    return total[samples.index] - (total[references].mean(axis=1) if references.size else 0.0)


def on_concentration(design: Design) -> bool:
    """Tell whether a regression allows for how much was sampled."""
    stated = "sample_amount" in design.source_options or "sample_amount" in source_headings(
        design.wells
    )
    return stated and not design.early_format


def regression_units(design: Design) -> pd.DataFrame:
    """Return, for each target of a regression, its means' `unit` and the `log_factor` to that.

    The regression itself is on ln quantity less `log_sampled`.
    """
    study = design.regression
    assert study is not None
    first = study.samples.assign(row=range(len(study.samples))).drop_duplicates("target_id")
    unit, log_factor = design.targets.unit[first.target_id].to_numpy(), np.zeros(len(first))
    columns = sampled_columns(design, study.covariates.columns)
    in_formula = set(source_headings(design.wells).values()) & set(study.covariates.columns)
    if references := design.options.reference:
        unit = f"ratio to {' and '.join(references)}"
    elif (
        not design.early_format and not in_formula and is_asked(design.wells, design.source_options)
    ):
        source = source_table(design, design.source_options).loc[first.index]
        unit, log_factor = (
            source.unit.to_numpy(),
            np.log(source.factor.to_numpy()) + study.log_sampled[first.row],
        )
    elif "sample_amount" in columns:
        unit = [f"{each} per unit of {columns['sample_amount']}" for each in unit]
    return pd.DataFrame({"unit": unit, "log_factor": log_factor})


def input_warnings(design: Design, given: Mapping[str, Any]) -> list[str]:
    """Say where concentrations may not be what was meant, and refuse volumes that cannot be.

    This is for new fits. A saved one keeps its results, and so `source_table` refuses none of it.
    """
    notes, headings = [], source_headings(design.wells)
    volumes = pd.DataFrame(
        {
            name: given.get(name) or _by_sample(design, name, headings.get(name)).astype(float)
            for name in ("elution_volume", "template_volume")
        },
        design.samples.index,
    )
    for name in sorted(given.keys() & headings.keys()):
        if (_by_sample(design, name, headings[name]).dropna() != given[name]).any():
            notes.append(
                f"The option {name} replaces the different values that are in the column of that "
                "name. Leave out the option to use the column."
            )
    if design.qpcr is not None:
        _check_extract_suffices(design.qpcr.tubes.join(volumes, on="sample_id"))
    elif design.digital is not None:
        wells = design.digital.tubes.join(volumes, on="sample_id")
        neat = (wells.role == "unknown") & (wells.dilution == 1)
        advice = "Give that step in `dilution`: 10 for 2 µL in 20."
        if (stated := neat & wells.template_volume.notna()).any():
            raise InputError(
                "A digital well measures the reaction mix, so template_volume alone cannot give "
                f"the concentrations of {listing(wells['sample'][stated])}. They also need the "
                f"volume of the reaction into which the extract was diluted. {advice}"
            )
        if neat.any():
            notes.append(
                "A digital well measures the reaction mix, and template_volume is not used. The "
                f"concentrations of {listing(wells['sample'][neat])} assume that the extract was "
                f"not diluted into that mix. {advice}"
            )
    return notes


def _check_extract_suffices(tubes: pd.DataFrame) -> None:
    used = tubes.template_volume / tubes.dilution
    if len(wrong := tubes[(tubes.role == "unknown") & (used > tubes.elution_volume)]):
        first = wrong.iloc[0]
        raise InputError(
            f"A well of {listing(wrong['sample'])} cannot hold {first.template_volume:g} µL "
            f"(template_volume) of an extract of {first.elution_volume:g} µL (elution_volume). "
            "Check whether the two volumes were swapped."
        )


def source_headings(wells: pd.DataFrame) -> dict[str, str]:
    """Return the heading of each amount or volume that the table has as a column."""
    known = {
        key(name) + unit: name for name in NAMES for unit in ("", "ul")[: 1 + ("volume" in name)]
    }
    matched = {known[key(each)]: each for each in wells if key(each) in known}
    return matched | {name: name for name in NAMES if name in wells}


def _parsed(unit: str) -> tuple[str, float]:
    """Return what is counted and, for a quantity per volume of extract, in how many µL."""
    if match := _PER_VOLUME.fullmatch(unit):
        return match[1], 1000.0 if match[2].lower() == "m" else 1.0
    if _NO_AMOUNT.fullmatch(counted := _PER_REACTION.sub("", unit)):
        raise InputError(
            f"The standards are in {unit}, which cannot be turned into an amount in the source. "
            "Give them per reaction, or per µL."
        )
    return counted, np.nan


def _by_sample(design: Design, name: str, heading: str | None) -> pd.Series:
    """Return a column's one value for each sample: that of its target's wells, or of any."""
    if heading is None:
        return pd.Series(np.nan, design.samples.index)
    rows = pd.concat([part.rows[["sample_id", "sample", "role"]] for part in design.parts])
    rows = rows[rows.role != "standard"]
    values = design.wells[heading][rows.index].astype(object).replace("", np.nan)
    if name != "sample_unit":
        values = _numbers(values, rows, name, percent="%" in str(heading))
    counts = values.groupby(rows.sample_id).transform("nunique")
    if (mixed := (counts > 1) & (rows.role == "unknown")).any():
        raise InputError(
            f"{name} differs between the wells of {listing(rows['sample'][mixed])}. It describes a "
            "sample, so give different samples different names. A diluted extract needs `dilution`."
        )
    alike = values.groupby(rows["sample"]).transform("nunique") == 1
    values = values.where(
        counts > 0, values.groupby(rows["sample"]).transform("first").where(alike)
    )
    return values.where(counts < 2).groupby(rows.sample_id).first().reindex(design.samples.index)


def _numbers(cells: pd.Series, rows: pd.DataFrame, name: str, percent: bool) -> pd.Series:
    text = cells.astype("str").str.strip()
    percent = (percent | text.str.endswith("%")) & (name == "recovery")
    numbers = pd.to_numeric(text.mask(percent, text.str.rstrip("% ")), errors="coerce")
    numbers = numbers / np.where(percent, 100, 1)
    most = MOST_RECOVERY if name == "recovery" else np.inf
    # A control's zero says that nothing was sampled.
    bad = cells.notna() & ~((numbers > 0) & (numbers < most))
    if (wrong := bad & (rows.role == "unknown")).any():
        wanted = "a fraction, such as 0.35 for 35%" if name == "recovery" else "a number above zero"
        raise InputError(
            f"{name} of {listing(rows['sample'][wrong])} is {listing(text[wrong], 3)}, but must be "
            f"{wanted}."
        )
    return numbers.mask(bad)
