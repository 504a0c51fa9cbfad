"""The samples' covariates: their one value for each sample, their levels, and dates as days."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pcrbayes.design.indexing import Design
from pcrbayes.errors import InputError
from pcrbayes.io.words import label

# A group with one of these names is the baseline, whatever the order of the rows.
_BASELINES = {"control", "ctrl", "untreated", "vehicle", "mock", "wt", "wild type", "wildtype"}
_BASELINES |= {"none", "no", "false", "baseline", "calibrator"}
_DAY_FIRST, _MONTH_FIRST = "%d/%m/%Y", "%m/%d/%Y"


def values_by_sample(design: Design, name: str) -> pd.core.groupby.SeriesGroupBy:
    """Return a column's values in the unknowns' wells, grouped by the samples' names."""
    rows = pd.concat([part.rows[["sample", "role"]] for part in design.parts])
    rows = rows[rows.role == "unknown"]
    return (
        design.wells.loc[rows.index, name].replace("", np.nan).groupby(rows["sample"], sort=False)
    )


def covariate(design: Design, samples: pd.Series, name: str) -> pd.Series:
    """Return a column's one value for each of some samples' names, or NaN where it has none."""
    if name not in design.wells:
        raise InputError(
            f"The formula names {name!r}, which is not a column. "
            f"The columns are: {', '.join(design.wells.columns)}."
        )
    values = values_by_sample(design, name)
    counts = values.nunique()[samples.unique()]
    if (counts > 1).any():
        sample = counts.idxmax()
        seen = ", ".join(map(str, values.get_group(sample).dropna().unique()))
        raise InputError(
            f"Covariate {name!r} varies within sample {sample!r}: {seen}. A covariate describes a "
            "sample, so give different samples different names."
        )
    return values.first().reindex(samples).set_axis(samples.index)


def with_levels(column: pd.Series, baseline: str | None) -> pd.Series:
    """Make a column of text categorical, with its baseline level first. Numbers are kept."""
    if pd.api.types.is_numeric_dtype(column):
        return column
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = list(column.cat.remove_unused_categories().cat.categories)
    else:
        levels = sorted(column.unique(), key=lambda x: (str(x).lower() not in _BASELINES, str(x)))
    levels.sort(key=lambda level: label(level) != baseline)
    return column.astype(object).astype(pd.CategoricalDtype(levels))


def is_number(column: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column)


def days(column: Any) -> pd.Series | None:
    """Return dates as days since 1970, or None if the column does not hold dates.

    Raises
    ------
    ValueError
        If the dates can be read with the day first or with the month first.
    """
    if not isinstance(column, pd.Series) or pd.api.types.is_numeric_dtype(column):
        return None
    text = column.astype(str).str.strip()
    year_first = text.str.match(r"\d{4}[-/]\d\d?[-/]\d\d?")
    parse = partial(pd.to_datetime, errors="coerce", utc=True)
    known = parse(text.where(year_first).str.replace("/", "-"), format="ISO8601")
    # Dates with full stops have the day first wherever they are used.
    has_stops = text[~year_first].str.contains(".", regex=False).all()
    text = text.str.replace(r"[.-]", "/", regex=True)
    forms = [_DAY_FIRST] if has_stops else [_DAY_FIRST, _MONTH_FIRST]
    epoch, day = pd.Timestamp(0, tz="UTC"), pd.Timedelta(days=1)
    options = [
        ((known - epoch) / day).where(year_first, (parse(text, format=form) - epoch) / day)
        for form in forms
    ]
    options = [dates for dates in options if dates.notna().all()]
    if len(options) > 1 and not options[0].equals(options[1]):
        raise ValueError(
            f"a date such as {column.iloc[0]} may have the day or the month first. Write the dates "
            "as 2024-03-31"
        )
    return options[0] if options else None


def is_constant_within(values: Any, clusters: Any) -> bool:
    """Tell whether some values differ between clusters, but never within one."""
    values = pd.Series(np.asarray(values))
    return values.nunique() > 1 and bool(
        (values.groupby(np.asarray(clusters)).nunique() == 1).all()
    )
