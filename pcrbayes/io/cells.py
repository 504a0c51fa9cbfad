"""Parse a column's cells as numbers, Cts, dilutions or the words of a fixed vocabulary."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from pcrbayes.io import numerals
from pcrbayes.io.notes import flag
from pcrbayes.io.table import Table
from pcrbayes.io.words import MISSING, NO_RESULT, NON_DETECT, key, label, meaning

NUMERIC = ("quantity", "cycles", "positives", "partitions", "partition_volume")
_WHOLE = ("positives", "partitions", "negatives")
_BOUND = re.compile(r"([<≤>≥]?)=?\s*(.*)", re.DOTALL)
_RATIO = re.compile(r"0?1\s*(?::|/|in)\s*(.+)|(.+?)\s*(?:x|×|-?fold)", re.IGNORECASE)
# Enough distinct cells to show a table's decimal mark.
MARK_SAMPLE = 500

CT_ADVICE = (
    'Correct it, or write "Undetermined" for a non-detect and "omitted" for a well that failed or '
    "was not run."
)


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
    if is_numeric(table.cells[column]):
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
    if "ct" in table and is_numeric(table.cells["ct"]):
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


def covariate(table: Table, column: str) -> pd.Series:
    cells = table.cells[column]
    if table.typed:
        return cells
    mark = _mark(table, column)
    values = table.map(column, lambda cell: _number(cell, mark))
    if is_numeric(values):
        return values.astype(float)
    text = table.text(column)
    return text.mask(text == "")


def is_numeric(cells: pd.Series) -> bool:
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
    others = [cell for name in (*NUMERIC, "vendor_concentration") for cell in sample(name)]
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
