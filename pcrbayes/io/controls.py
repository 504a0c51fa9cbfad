"""An internal control whose Cts stand in a column, beside those of the target."""

import numpy as np
import pandas as pd

from pcrbayes.errors import InputError
from pcrbayes.io.carried import own_columns
from pcrbayes.io.cells import CT_ADVICE, parse_ct
from pcrbayes.io.notes import count, flag, listing, shorten
from pcrbayes.io.results import MOST_CYCLES, PLACEHOLDERS
from pcrbayes.io.table import map_distinct
from pcrbayes.io.words import COLUMNS, MISSING, key, label


def control_as_target(wells: pd.DataFrame, column: object) -> pd.DataFrame:
    """Turn a column of an internal control's Cts into rows of a target with the column's name.

    An empty cell is a non-detect, unless the column writes those out. It is then a well without
    the control, and gets no row.

    Parameters
    ----------
    wells : DataFrame
        As `read` returns it.
    column : str
        The column's name. If that is already the name of a target, nothing is changed.

    Returns
    -------
    DataFrame
        The wells table without the column, and with a row for each well's control at its end.

    Raises
    ------
    InputError
        If there is no such target or column, or the column does not hold one Ct for each well.

    Examples
    --------
    >>> from pcrbayes.io import read
    >>> wells = read(pd.DataFrame({"sample": ["bog"], "Cq": [31.2], "IC Cq": [26.5]}))
    >>> control_as_target(wells, "IC Cq")[["well", "sample", "target", "ct"]]
      well sample  target    ct
    0    1    bog  target  31.2
    1    1    bog   IC Cq  26.5
    """
    name = label(column)
    if name in set(wells["target"]):
        return wells
    derived = own_columns(list(wells))
    covariates = [heading for heading in wells if heading not in (*COLUMNS, *derived)]
    alike = [heading for heading in covariates if key(heading) == key(name) != ""]
    if name not in covariates and len(alike) != 1:
        raise InputError(
            f"The control {shorten(name)!r} is neither a target nor a column. The targets are: "
            f"{listing(wells['target'], 12)}. The other columns are: "
            f"{listing(covariates, 12) or 'none'}. To keep a column of an instrument's export, "
            f"give {flag(name, name)}."
        )
    heading = name if name in covariates else alike[0]
    qpcr = wells["positives"].isna() if "positives" in wells else pd.Series(True, wells.index)
    rows = _one_row_a_well(wells[qpcr], heading)
    control = _parse(rows, heading)
    rows = rows.loc[control.index].assign(target=name, quantity=np.nan, unit="copies", **control)
    for signal in derived:
        rows[signal] = np.nan if rows[signal].dtype.kind == "f" else ""
    table = pd.concat([wells, rows.astype(wells.dtypes)], ignore_index=True).drop(columns=heading)
    note = (
        f"Took the control's Cts in {count(len(rows), 'well')} from the column {shorten(heading)}."
    )
    table.attrs = wells.attrs | {"notes": [*wells.attrs.get("notes", []), note]}
    return table


def _refuse(rows: pd.DataFrame, faulty: pd.Series, heading: str, problem: str) -> None:
    if faulty.any():
        row = rows[faulty].iloc[0]
        raise InputError(
            f"Plate {row['plate']}, well {row['well']}: {shorten(heading)} "
            f'"{shorten(label(row[heading]))}" {problem}'
        )


def _one_row_a_well(wells: pd.DataFrame, heading: str) -> pd.DataFrame:
    """In a multiplex the control's Ct stands beside each target, or beside only one."""
    wells = wells.reset_index(drop=True)
    cells, places = map_distinct(wells[heading], label), [wells["plate"], wells["well"]]
    several = cells.mask(cells == "").groupby(places).transform("nunique") > 1
    _refuse(
        wells, several, heading, "is one of several in that well, but a well has only one control."
    )
    omitted = (wells["status"] == "excluded").groupby(places).transform("all")
    wells = wells.assign(status=np.where(omitted, "excluded", ""))
    filled_first = wells.loc[(cells == "").sort_values(kind="stable").index]
    return filled_first.drop_duplicates(["plate", "well"]).sort_index()


def _parse(rows: pd.DataFrame, heading: str) -> pd.DataFrame:
    """Give the Ct, status and cycles of the rows that have the control."""
    cells = map_distinct(rows[heading], label)
    parsed = pd.DataFrame(map(parse_ct, cells), rows.index, ["ct", "status"])
    ct, status = parsed["ct"].astype(float), parsed["status"]
    _refuse(rows, status == "unreadable", heading, f"is not a number. {CT_ADVICE}")
    placeholder = ct.isin(PLACEHOLDERS)
    _refuse(rows, ~placeholder & ((ct < 0) | (ct > MOST_CYCLES)), heading, "is not a possible Ct.")
    empty = map_distinct(cells, lambda cell: bool(MISSING.fullmatch(cell)))
    written = ((status == "undetected") & ~empty).any()
    ct = ct.mask(placeholder | (ct >= rows["cycles"]))
    status = status.where(status.isin(["late", "early"]), "detected").where(
        ct.notna(), "undetected"
    )
    status = status.mask(
        (parsed["status"] == "excluded") | (rows["status"] == "excluded"), "excluded"
    )
    return pd.DataFrame({"ct": ct, "status": status})[~(empty & written)]
