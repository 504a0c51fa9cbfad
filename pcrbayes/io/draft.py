"""Make a draft of the wells table from a table's columns.

A draft has every column, with "" or NaN where the source is silent, so that a layout can still
fill it. Each row remembers where it came from, for the errors that later stages raise.
"""

import math
import re
from collections.abc import Sequence

import pandas as pd

from pcrbayes.errors import InputError
from pcrbayes.io.carried import (
    CARRIED,
    CHANNEL,
    DOUBLES,
    FLAGS,
    HELD,
    JUDGED,
    PAIR_COLUMNS,
    UNCALLED,
    WAS_FROM_CURVE,
)
from pcrbayes.io.cells import NUMERIC, covariate, cts, dilutions, is_numeric, numbers, words
from pcrbayes.io.notes import Notes, count, listing, shorten
from pcrbayes.io.table import Table
from pcrbayes.io.words import (
    BOOLEANS,
    COLUMNS,
    POSITION,
    ROLES,
    STATUSES,
    TEXT_COLUMNS,
    is_wells_table,
    label,
    role_of_task,
)

PLACE, LINE, DYE, HAS_CT = "@place", "@line", "@dye", "@has_ct"
# Whether the row is from a table arranged by hand, and which row it was if that table was wide.
PLAIN, WIDE_ROW = "@plain", "@wide_row"
# Its source's name; whether that names no plates; and whether it is a wells table already.
SOURCE, UNPLATED, EARLIER = "@source", "@unplated", "@earlier"
PRIVATE = (
    PLACE,
    LINE,
    DYE,
    HAS_CT,
    PLAIN,
    WIDE_ROW,
    SOURCE,
    UNPLATED,
    EARLIER,
    *CARRIED,
    *HELD.values(),
)

_UNIT_IN_HEADING = re.compile(r"[(\[](?!SQ\))(.+)[)\]]", re.IGNORECASE)


def make_draft(table: Table, notes: Notes) -> pd.DataFrame:
    """Parse the columns of a table that carries our names."""
    draft = {name: table.text(name) for name in TEXT_COLUMNS}
    draft["role"] = _roles(table, notes)
    for name in NUMERIC:
        draft[name] = numbers(table, name)
    if "task" in table:
        # An instrument writes 0 for an amount that was not entered, or that it rounded away.
        draft["quantity"] = draft["quantity"].replace(0, math.nan)
    _check_thousands(table, draft["quantity"], notes)
    draft["dilution"] = _factors(table, notes)
    if "negatives" in table and "partitions" not in table:
        draft["partitions"] = draft["positives"] + numbers(table, "negatives")

    draft["ct"], implied = cts(table)
    stated = words(table, "status", STATUSES)
    draft["status"] = stated.where(
        (stated != "") & (implied == "") | (stated == "excluded"), implied
    )
    omitted = words(table, "omit", BOOLEANS) == "true"
    omitted |= words(table, "include", BOOLEANS) == "false"
    draft["status"] = draft["status"].mask(omitted, "excluded")
    if UNCALLED in table:
        table.put(UNCALLED, False, omitted | (implied == "excluded"))

    if unit := _UNIT_IN_HEADING.search(table.originals.get("quantity", "")):
        draft["unit"] = draft["unit"].replace("", unit[1].strip())

    for column, name in table.covariates.items():
        draft[name] = covariate(table, column)
    draft[PLACE] = table.place
    draft[LINE] = table.cells.index
    draft[DYE] = table.text("dye")
    draft[HAS_CT] = "ct" in table
    draft[PLAIN] = table.plain
    draft[UNPLATED] = draft["plate"] == ""
    draft[EARLIER] = is_wells_table(table.originals.values())
    draft[WIDE_ROW] = table.text(WIDE_ROW)
    frame = pd.DataFrame(draft, table.cells.index)
    _carry(table, frame)
    return frame.reset_index(drop=True)


def no_wells(table: Table) -> str:
    """Say why a table has no rows."""
    losses = "; ".join(table.losses)
    return f"{table.source} has a header, but " + (
        f"every row had to be left out ({losses})." if losses else "no wells."
    )


def source_draft(tables: Sequence[Table], name: str, notes: Notes) -> pd.DataFrame:
    """Parse the tables of one source. Each sheet or run is a plate."""
    filled = [table for table in tables if len(table.cells)]
    if not filled:
        raise InputError(no_wells(tables[0]))
    several = len({table.title for table in filled}) > 1
    drafts = []
    for table in filled:
        draft = make_draft(table, notes)
        missing = draft["plate"] == ""
        if missing.all():
            draft["plate"] = f"{name} {table.title}" if several else name
        else:
            refuse(
                draft, missing, "the row has no plate, though others have. Write it in each row."
            )
        drafts.append(draft)
    if several:
        notes.add(f"Each sheet or run of {name} is a plate: {listing(t.title for t in filled)}.")
    return pd.concat(drafts, ignore_index=True)


def _carry(table: Table, draft: pd.DataFrame) -> None:
    """Copy what is known of raw signals, and parse the columns that an earlier reading made."""
    for name in CARRIED:
        if name in table:
            draft[name] = table.cells[name].to_numpy()
    reserved = [name for name in table.headings if name not in table.covariates]
    for name in reserved:
        if name in HELD:
            draft[HELD[name]] = table.text(name) if HELD[name] == FLAGS else numbers(table, name)
    if "tm" in reserved:
        draft[JUDGED] = True
    if "delay" in reserved:
        draft[WAS_FROM_CURVE] = True
    suffixes = [
        name.removeprefix("partner") for name in reserved if re.match(r"partner(_\d+)?$", name)
    ]
    if suffixes:
        doubles: list[dict[str, tuple]] = [{} for _ in range(len(draft))]
        for suffix in suffixes:
            counts = zip(*(numbers(table, name + suffix) for name in PAIR_COLUMNS[1:]), strict=True)
            for row, name, each in zip(
                doubles, table.text("partner" + suffix), counts, strict=True
            ):
                if name and not math.isnan(each[0]):
                    row[name] = each
        draft[CHANNEL], draft[DOUBLES] = draft["target"], doubles


def marked(draft: pd.DataFrame, column: str) -> pd.Series:
    """Give a column of marks, which only some sources have."""
    return draft[column].eq(True) if column in draft else pd.Series(False, draft.index)


def release(draft: pd.DataFrame, rows: pd.Series, notes: Notes) -> None:
    """Let raw signals decide the rows that were excluded for want of the instrument's call."""
    draft.loc[rows & marked(draft, UNCALLED) & (draft["status"] == "excluded"), "status"] = ""
    for place in draft[PLACE][rows].unique():
        notes.withdraw(place)


def source_of(draft: pd.DataFrame) -> str:
    """Name the source of a draft's first row, and count any others."""
    first, *others = draft[PLACE].unique()
    return str(first).rpartition(",")[0] + f" (with {len(others)} more)" * bool(others)


def refuse(draft: pd.DataFrame, rows: pd.Series, problem: str) -> None:
    """Raise an error about the first of some rows, if any. `problem` may use its {columns}."""
    if rows.any():
        row = draft[rows].iloc[0]
        cells = {name: shorten(label(row[name])) for name in COLUMNS}
        raise InputError(f"{first_place(draft[rows])}: {problem.format_map(cells)}")


def first_place(draft: pd.DataFrame) -> str:
    """Say where the first row of a draft came from."""
    return f"{draft[PLACE].iloc[0]} {draft[LINE].iloc[0]}"


def is_anonymous(wells: pd.DataFrame) -> pd.Series:
    """Mark the unknowns that are named after their well, as `read` does for want of a name."""
    sample, well = wells["sample"], wells["well"]
    by_well = (sample == well) | (sample == wells["plate"] + " " + well)
    return by_well & (wells["role"] == "unknown") & well.str.fullmatch(POSITION.pattern)


def _check_thousands(table: Table, quantities: pd.Series, notes: Notes) -> None:
    """Warn where "10,000" was read as ten, though other quantities are written without decimals."""
    if "quantity" in table and not is_numeric(table.cells["quantity"]):
        cells = table.text("quantity")
        padded = cells.str.fullmatch(r"[1-9]\d{0,2}[.,]000") & (quantities < 1000)
        if padded.any() and cells.str.fullmatch(r"[1-9]\d*").any():
            notes.guess(
                f'{table.source}, {table.lines(padded)}: read quantity "{cells[padded].iloc[0]}" '
                f"as {quantities[padded].iloc[0]:g}, by the decimal mark of the other numbers. If "
                "it is thousands, write it without a separator."
            )


def _factors(table: Table, notes: Notes) -> pd.Series:
    """Parse dilutions, which may all be written as the fraction that is left."""
    factors = dilutions(table)
    if not (0 < factors.min() < 1 and factors.max() <= 1) or is_wells_table(table.originals):
        return factors
    notes.guess(
        f"{table.source}: no dilution is above 1, so they were read as fractions: "
        f"{factors.min():g} as 1:{1 / factors.min():.6g}. To leave no doubt, write 10 for 1:10."
    )
    return (1 / factors).round(9)


def _roles(table: Table, notes: Notes) -> pd.Series:
    """Take roles from the `role` column, or else from an instrument's word for them."""
    if "task" not in table:
        return words(table, "role", ROLES)
    tasks = table.map("task", role_of_task)
    if (strange := tasks.isna()).any():
        notes.add(
            f"{table.source}: {count(strange.sum(), 'well')} have a type that is not known "
            f"({listing(table.text('task')[strange])}), and are taken as unknowns."
        )
    tasks = tasks.fillna("unknown").astype("str")
    stated = words(table, "role", ROLES)
    others = stated.where(stated != "", tasks) != "standard"
    estimated = others & table.text("quantity").str.contains("[1-9]")
    table.put("quantity", "", others)
    if estimated.any():
        notes.add(
            f"{table.source}: ignored the quantities of {count(estimated.sum(), 'well')} not "
            "marked as standards, which are taken to be the instrument's own estimates."
        )
    # Instruments call every well unknown until told otherwise, so a name or layout may overrule it.
    return stated.where(stated != "", tasks.mask(tasks == "unknown", ""))
