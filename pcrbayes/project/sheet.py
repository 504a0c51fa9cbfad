"""The sample sheet: the covariates that the user typed, and those that the table then has."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pcrbayes.io import numerals
from pcrbayes.io.carried import own_columns
from pcrbayes.io.notes import Notes, listing
from pcrbayes.io.samples import ORIGINAL
from pcrbayes.io.table import map_distinct
from pcrbayes.io.words import ALIASES, COLUMNS, find_columns, label

# Covariates that describe a well, whatever their values.
_OF_WELLS = ("reason", "vendor_concentration", ORIGINAL)


@dataclass(frozen=True, eq=False)
class Sheet:
    """A row of text for each sample but the standards, and the cells whose wells disagree."""

    cells: pd.DataFrame
    mixed: pd.DataFrame
    roles: pd.Series


def is_reserved(name: str) -> bool:
    """Tell whether the reader would take a column of this name for one of its own.

    Examples
    --------
    >>> [is_reserved(name) for name in ("site", "Sample type", "Ct", "gene")]
    [False, False, True, True]
    """
    known = set(find_columns([name], ALIASES)) - {"task"}
    own = own_columns([name, "signal_flags", "cycles", "positives", "uncertain"])
    return bool(known) or name in (*COLUMNS, *_OF_WELLS, *own, "partner") or name.startswith("@")


def covariate_names(wells: pd.DataFrame) -> list[str]:
    others = {*COLUMNS, *_OF_WELLS, *own_columns(list(wells))}
    return [name for name in wells if name not in others]


def apply_sheet(
    wells: pd.DataFrame, sheet: Mapping[str, Mapping[str, str]], notes: Notes
) -> pd.DataFrame:
    """Give each sample's wells its typed cells, in place of what the files say."""
    wells = wells.copy(deep=False)
    for name, cells in sheet.items():
        if not cells or is_reserved(name):
            continue
        before = wells.get(name, pd.Series(np.nan, wells.index))
        text = wells["sample"].map(cells).fillna(map_distinct(before, label)).astype("str")
        numbers = map_distinct(text, lambda cell: numerals.parse(cell, ".")).astype(float)
        filled = text != ""
        # "1" and "01", or "1.1" and "1.10", are different labels.
        alike = numbers.nunique() < text[filled].nunique()
        were_numbers = before.dtype.kind == "f" and before.notna().any()
        if not filled.any():
            wells = wells.drop(columns=name, errors="ignore")
        elif numbers[filled].notna().all() and (were_numbers or not alike):
            wells[name] = numbers
        else:
            wells[name] = text.where(filled)
    typed = {sample for cells in sheet.values() for sample, cell in cells.items() if cell}
    if absent := sorted(typed - set(wells["sample"].unique())):
        notes.add(f"The sample sheet has entries for {listing(absent)}, which no well now holds.")
    return wells


def sheet_of(wells: pd.DataFrame, typed: Mapping[str, object]) -> Sheet:
    """Read the sheet off the wells table. Columns that mostly describe wells are left out."""
    names = [name for name in covariate_names(wells) if not is_reserved(name)]
    rows = wells.loc[wells["role"] != "standard", ["sample", "role", *names]]
    rows.attrs = {}
    # A no-RT control has the name of its sample.
    rows = rows[(rows["role"] == "unknown") | ~rows["sample"].isin(_unknowns(rows))]
    samples = rows.groupby("sample", sort=False)
    first, mixed = samples.first(), samples[names].nunique() > 1
    shown = [name for name in names if name in typed or not mixed[name].mean() > 0.5]
    cells = {name: map_distinct(first[name], label).astype("str") for name in shown}
    cells |= {name: "" for name in typed if name not in cells}
    table = pd.DataFrame(cells, first.index)
    mixed = mixed.reindex(columns=table.columns, fill_value=False)
    return Sheet(table.mask(mixed, ""), mixed, first["role"])


def _unknowns(rows: pd.DataFrame) -> pd.Series:
    return rows["sample"][rows["role"] == "unknown"].drop_duplicates()
