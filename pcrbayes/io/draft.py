"""Parse a table's cells into a draft of the wells table.

A draft has every column, with "" or NaN where the source is silent, so that a layout can still
fill it. Each row remembers where it came from, for the errors that later stages raise.
"""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pcrbayes.errors import InputError
from pcrbayes.io import numerals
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
from pcrbayes.io.notes import Notes, count, flag, listing, shorten
from pcrbayes.io.table import Table
from pcrbayes.io.words import (
    BOOLEANS,
    COLUMNS,
    MISSING,
    NO_RESULT,
    NON_DETECT,
    POSITION,
    ROLES,
    STATUSES,
    TEXT_COLUMNS,
    is_wells_table,
    key,
    label,
    meaning,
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

_NUMERIC = ("quantity", "cycles", "positives", "partitions", "partition_volume")
_WHOLE = ("positives", "partitions", "negatives")
_BOUND = re.compile(r"([<≤>≥]?)=?\s*(.*)", re.DOTALL)
_RATIO = re.compile(r"0?1\s*(?::|/|in)\s*(.+)|(.+?)\s*(?:x|×|-?fold)", re.IGNORECASE)
_UNIT_IN_HEADING = re.compile(r"[(\[](?!SQ\))(.+)[)\]]", re.IGNORECASE)
# Enough distinct cells to show a table's decimal mark.
MARK_SAMPLE = 500

CT_ADVICE = (
    'Correct it, or write "Undetermined" for a non-detect and "omitted" for a well that failed or '
    "was not run."
)


def make_draft(table: Table, notes: Notes) -> pd.DataFrame:
    """Parse the columns of a table that carries our names."""
    draft = {name: table.text(name) for name in TEXT_COLUMNS}
    draft["role"] = _roles(table, notes)
    for name in _NUMERIC:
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
        draft[name] = _covariate(table, column)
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


def words(table: Table, column: str, vocabulary: Mapping[str, str]) -> pd.Series:
    """Translate a column into a fixed vocabulary."""
    if column not in table:
        return table.text(column)
    ours = table.map(column, lambda word: meaning(word, vocabulary))
    heading = table.originals.get(column, column)
    table.refuse(
        ours.isna(),
        column,
        f'{column} "{{}}" is not one of: {", ".join(vocabulary)}. Correct it or, if the column '
        f"means something else, rename it with {flag(heading, 'NAME')}.",
    )
    return ours.astype("str")


def numbers(table: Table, column: str) -> pd.Series:
    """Parse a column of numbers, with NaN for empty cells."""
    if column not in table:
        return pd.Series(math.nan, table.cells.index)
    if _is_numeric(table.cells[column]):
        values = table.cells[column].astype(float)
        table.refuse(np.isinf(values), column, f'{column} "{{}}" is not a finite number.')
        return values
    mark = _mark(table, column)
    values = table.map(column, lambda cell: _number(cell, mark))
    table.refuse(
        values == "ambiguous",
        column,
        f'{column} "{{}}" could have a decimal mark or a thousands separator, and no other number '
        "tells which. Write it without a separator, or with other than three decimals.",
    )
    table.refuse(
        values == "unreadable",
        column,
        f'{column} "{{}}" is not a number. Correct it, or leave the cell empty.',
    )
    return values.astype(float)


def dilution_factor(cell: object) -> object:
    """Take the number out of a dilution that is written as 1:10, 1/10, 10x or neat."""
    if ratio := _RATIO.fullmatch(cell) if isinstance(cell, str) else None:
        return ratio[1] or ratio[2]
    return 1.0 if key(cell) in ("neat", "undiluted") else cell


def dilutions(table: Table) -> pd.Series:
    """Parse the column of dilutions."""
    if "dilution" not in table:
        return numbers(table, "dilution")
    cells = table.cells.assign(dilution=table.map("dilution", dilution_factor))
    return numbers(replace(table, cells=cells), "dilution")


def cts(table: Table) -> tuple[pd.Series, pd.Series]:
    """Parse the Ct column into values, and the statuses that cells such as ">40" imply."""
    if "ct" in table and _is_numeric(table.cells["ct"]):
        return table.cells["ct"].astype(float), pd.Series("", table.cells.index, dtype="str")
    parsed = table.map("ct", parse_ct)
    statuses = pd.Series([status for _, status in parsed], parsed.index, dtype="str")
    table.refuse(
        statuses == "unreadable",
        "ct",
        f'Ct "{{}}" is not a number. {CT_ADVICE}',
    )
    return pd.Series([value for value, _ in parsed], parsed.index, dtype=float), statuses


def parse_ct(cell: object) -> tuple[float, str]:
    """Read one Ct cell as a value and, unless it is a plain number or empty, a status.

    Examples
    --------
    >>> [parse_ct(cell) for cell in ("25,125", ">35", "No Ct", "3O.2")]
    [(25.125, ''), (35.0, 'late'), (nan, 'undetected'), (nan, 'unreadable')]
    """
    text = label(cell)
    if not text:
        return math.nan, ""
    bound, digits = _BOUND.findall(text)[0]
    # A Ct has no thousands, so either mark is a decimal one.
    if (value := numerals.parse(digits.replace(",", "."), ".")) is not None:
        return value, "" if not bound else "late" if bound in ">≥" else "early"
    if MISSING.fullmatch(text) or NON_DETECT.fullmatch(key(text)):
        return math.nan, "undetected"
    return math.nan, "excluded" if NO_RESULT.fullmatch(key(text)) else "unreadable"


def _check_thousands(table: Table, quantities: pd.Series, notes: Notes) -> None:
    """Warn where "10,000" was read as ten, though other quantities are written without decimals."""
    if "quantity" in table and not _is_numeric(table.cells["quantity"]):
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


def _is_numeric(cells: pd.Series) -> bool:
    return pd.api.types.is_any_real_numeric_dtype(cells)


def _number(cell: object, mark: str | None) -> float | str:
    if isinstance(cell, float) and math.isfinite(cell):
        return cell
    if MISSING.fullmatch(text := label(cell)):
        return math.nan
    options = numerals.readings(text)
    if len(set(options.values())) == 2:
        return options[mark] if mark else "ambiguous"
    return next(iter(options.values()), "unreadable")


def _mark(table: Table, column: str) -> str | None:
    """Decide how a column's "1,250" or "1.250" is to be read."""

    def sample(name: str) -> list[object]:
        return table.cells[name].unique()[:MARK_SAMPLE].tolist() if name in table else []

    cells = sample(column)
    others = [cell for name in (*_NUMERIC, "vendor_concentration") for cell in sample(name)]
    # More than three decimals keep a Ct such as 25,125 from looking like thousands.
    others += [f"{cell}0000" for cell in sample("ct") if isinstance(cell, str)]
    if mark := numerals.decimal_mark(cells) or numerals.decimal_mark(others):
        return mark
    has_comma = any(isinstance(cell, str) and "," in cell for cell in cells)
    if column in _WHOLE and (has_comma or table.delimiter != ","):
        return "." if has_comma else ","
    if has_comma:
        # Numbers that a workbook or DataFrame holds as such say nothing about those typed as text.
        return None
    return None if table.delimiter == ";" else "."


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


def _covariate(table: Table, column: str) -> pd.Series:
    cells = table.cells[column]
    if table.typed:
        return cells
    mark = _mark(table, column)
    values = table.map(column, lambda cell: _number(cell, mark))
    if _is_numeric(values):
        return values.astype(float)
    text = table.text(column)
    return text.mask(text == "")
