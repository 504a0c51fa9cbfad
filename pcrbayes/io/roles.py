"""Give a role to each row whose source states none, from its quantity or its sample's name."""

import re

import numpy as np
import pandas as pd

from pcrbayes.io.checks import check_quantities
from pcrbayes.io.draft import refuse
from pcrbayes.io.notes import Notes, listing
from pcrbayes.io.table import map_distinct
from pcrbayes.io.words import (
    NEGATIVE_NAME,
    NO_RT_MARK,
    NUMBERED_NO_RT,
    STANDARD_NAME,
    is_blank_name,
)

# A negative control is seldom earlier than this Ct, or has more positive partitions than this.
LATE_CT, FEW_POSITIVES = 33, 5

_WITH_RT = re.compile(r"(?i)[ _(]*(\+ ?rt|(?<![a-z])rt ?\+)\)?$")


def settle_roles(wells: pd.DataFrame, notes: Notes) -> None:
    """Fill in the missing roles in place, and keep a quantity only for the standards."""
    quantity, sample, unstated = wells["quantity"], wells["sample"], wells["role"] == ""
    refuse(wells, quantity < 0, "quantity {quantity} is negative.")
    has_quantity = unstated & (quantity > 0)
    check_quantities(wells[has_quantity], notes)

    named_as_blank, named_as_no_rt = _named_as_controls(wells, unstated & ~has_quantity)
    named_as_standard = unstated & map_distinct(sample, lambda x: bool(STANDARD_NAME.match(x)))
    zero_standard = (quantity == 0) & (
        (wells["role"] == "standard") | named_as_standard | (unstated & (sample == ""))
    )
    # The first condition that holds decides.
    wells["role"] = np.select(
        [has_quantity, named_as_blank | zero_standard, named_as_no_rt, unstated],
        ["standard", "blank", "no_rt", "unknown"],
        wells["role"],
    )
    standard = wells["role"] == "standard"
    wells["quantity"] = quantity.where(standard)

    remarks = {
        "Taken as standards, since they have a quantity": has_quantity,
        "Taken as blanks, from their names": named_as_blank,
        "Taken as no-RT controls, from their names": named_as_no_rt,
        "Taken as blanks, since their quantity is 0": zero_standard,
        "Taken as unknowns in spite of their names, since they have no quantity": (
            named_as_standard & (wells["role"] == "unknown")
        ),
        "Quantities ignored, since only a standard's is known": ~standard & (quantity > 0),
    }
    for remark, rows in remarks.items():
        if rows.any():
            names = sample.mask(sample == "", "well " + wells["well"])
            notes.add(f"{remark}: {listing(names[rows])}.")
    _pair_no_rt(wells, notes)


def preview_roles(wells: pd.DataFrame) -> pd.Series:
    """Return the roles that `settle_roles` would give, and change nothing."""
    settle_roles(preview := wells.copy(), Notes())
    return preview["role"]


def _named_as_controls(wells: pd.DataFrame, candidates: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Mark the candidates whose names are those of blanks, and those of no-RT controls."""
    blank = map_distinct(wells["sample"], is_blank_name)
    no_rt = map_distinct(wells["sample"], lambda name: bool(NO_RT_MARK.search(name)))
    no_rt = (no_rt | _silent_like(wells, NUMBERED_NO_RT)) & ~blank
    return candidates & (blank | _silent_like(wells, NEGATIVE_NAME)), candidates & no_rt


def _silent_like(wells: pd.DataFrame, pattern: re.Pattern[str]) -> pd.Series:
    """Mark the samples with such a name that amplify late or never, as negative controls do."""
    named = map_distinct(wells["sample"], lambda name: bool(pattern.fullmatch(name)))
    if not named.any():
        return named
    silent = (wells["ct"].fillna(np.inf) >= LATE_CT) & ~(wells["positives"] > FEW_POSITIVES)
    return named & (silent.groupby(wells["sample"]).transform("mean") > 0.5)


def _pair_no_rt(wells: pd.DataFrame, notes: Notes) -> None:
    """Give the control "liver -RT" the name of its sample, "liver" or "liver +RT"."""
    controls = wells["sample"][wells["role"] == "no_rt"]
    if not len(controls):
        return
    samples = wells["sample"][wells["role"] == "unknown"].unique()
    known = {_WITH_RT.sub("", name): name for name in samples if name}
    names = controls.map(lambda name: known.get(NO_RT_MARK.sub("", name).strip(" _-"), name))
    if (paired := names != controls).any():
        wells.loc[names.index, "sample"] = names
        notes.add(
            f"The no-RT controls {listing(controls[paired])} were given the names of the samples "
            "that they belong to."
        )
