"""Account for the sheets that no reader took, and warn of those that look as if they matter."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from pcrbayes.errors import InputError
from pcrbayes.io.cells import parse_ct
from pcrbayes.io.formats.contents import Book, Contents
from pcrbayes.io.formats.evidence import Column
from pcrbayes.io.formats.grids import find_grids
from pcrbayes.io.formats.headings import ct_heading, mentions_ct
from pcrbayes.io.formats.plain import find_header
from pcrbayes.io.formats.refusals import wrong_export
from pcrbayes.io.notes import flag, listing, shorten
from pcrbayes.io.table import PEEKED_ROWS, Sheet, Table, cut
from pcrbayes.io.words import ALIASES, find_columns, key

# Cycles. The error of a Ct that was copied with two decimals.
ROUNDING = 0.0051


def account_for_sheets(book: Book, contents: Contents) -> None:
    """List the sheets that were not used, with a warning for each that has results or names."""
    quiet = []
    for sheet in (sheet for sheet in book.free() if sheet.name):
        table = peek_table(sheet, book.columns)
        concern = table and (_results(table, contents.tables) or _names(table, contents.tables))
        if concern := concern or _plate_map(sheet, contents.tables):
            advice = concern.replace("{file}", book.source)
            sentence = f"{book.source}: did not use {shorten(sheet.name)}, though {advice}"
            # The warning is taken back if the file is given as the layout too.
            book.notes.warn(
                book.notes.provisional(book.source, sentence) if "--layout" in concern else sentence
            )
        else:
            quiet.append(sheet.name)
    if quiet:
        book.notes.add(
            f"{book.source}: no wells were taken from the sheets or sections "
            f"{listing(quiet, most=24)}."
        )


def looks_relevant(sheets: Sequence[Sheet], columns: Mapping[str, str]) -> bool:
    """Tell whether a file without results has anything like them, or names of wells or samples."""
    for table in filter(None, (peek_table(sheet, columns) for sheet in sheets)):
        named = {"well", "sample", "target", "ct"} & set(find_columns(table.headings, ALIASES))
        if sum(map(bool, table.headings)) > 1 and (named or any(map(mentions_ct, table.headings))):
            return True
        if has_ct_like_column(table):
            return True
    return any(_grids(sheet) for sheet in sheets)


def has_ct_like_column(table: Table) -> bool:
    """Tell whether some column has values like the Cts of wells, whatever its heading."""
    columns = (Column.at(table, i) for i in range(len(table.headings)))
    return any(column.suggests_cts and _differs_by_well(column) for column in columns)


def _differs_by_well(column: Column) -> bool:
    return column.measured.nunique() > 0.75 * len(column.measured)


def peek_table(sheet: Sheet, columns: Mapping[str, str]) -> Table | None:
    """Cut out enough of a sheet's table to show what it holds."""
    if (header := find_header(sheet, columns)) is None:
        return None
    end = min(header + 1 + PEEKED_ROWS, len(sheet.rows))
    body = [i for i in range(header + 1, end) if any(sheet.rows[i])]
    return cut(sheet, header, body, columns) if body else None


def _are_new(values: pd.Series, tables: Sequence[Table], column: str) -> bool:
    """Tell whether most of some results are missing from the tables that were used."""
    cells = {cell for table in tables for cell in table.column(column).unique()}
    known = np.sort([-np.inf, np.inf, *(v for cell in cells if (v := parse_ct(cell)[0]) >= 0)])
    nearest = known[np.searchsorted(known, values.to_numpy() - ROUNDING)]
    return bool(len(values) and np.mean(nearest > values + ROUNDING) > 0.25)


def _results(table: Table, used: Sequence[Table]) -> str:
    """Say why a sheet seems to hold results that were not read, if it does."""
    headings, places = table.headings, find_columns(table.headings, ALIASES)
    if "positives" in places and _are_new(
        Column.at(table, places["positives"]).numbers.dropna(), used, "positives"
    ):
        return "it has counts that no other sheet has. To use them, save it as a file of its own."
    headed = [i for i, name in enumerate(headings) if i == places.get("ct") or ct_heading(name)]
    for i in headed:
        # Beside samples alone, a column such as "IL6 Ct" is most often a mean.
        by_well = "well" in places or not getattr(ct_heading(headings[i]), "name", "")
        column = Column.at(table, i)
        if by_well and column.resembles_cts and _are_new(column.measured, used, "ct"):
            return (
                f"it has Cts under {shorten(headings[i])} that no other sheet has. To use them, "
                "save it as a file of its own."
            )
    if wrong_export(headings):
        return ""
    shape = {key(name) for one in used for name in one.originals.values()}
    alike = "sample" in places and sum(key(name) not in shape for name in headings if name) <= 1
    replicated = "sample" in places and table.peek(places["sample"]).duplicated().mean() >= 0.5
    for i in (i for i in range(len(headings)) if i not in places.values()):
        column = Column.at(table, i)
        by_well = ("well" in places or replicated or alike) and _differs_by_well(column)
        likely = column.suggests_cts and (by_well or column.has_non_detects)
        if likely and _are_new(column.measured, used, "ct"):
            return f"{shorten(headings[i])} looks like Cts. If so, give {flag(headings[i], 'ct')}."
    return ""


def _new_names(names: pd.Series, used: Sequence[Table], column: str) -> list[str]:
    """Give some names, if most of them are missing from the tables that were used."""
    known = {key(name) for table in used for name in table.text(column).unique()}
    distinct = [name for name in names.unique() if name]
    new = [name for name in distinct if key(name) not in known]
    return new if used and 2 * len(new) > len(distinct) else []


def _names(table: Table, used: Sequence[Table]) -> str:
    places = find_columns(table.headings, ALIASES)
    for name in ("sample", "target") if "well" in places else ():
        if name in places and (new := _new_names(table.peek(places[name]), used, name)):
            return (
                f"it gives wells {name}s that the results do not have ({listing(new, most=3)}). "
                'To use it, give --layout "{file}" too.'
            )
    return ""


def _grids(sheet: Sheet) -> Table | None:
    try:
        return find_grids([sheet], "sample", {})
    except InputError:
        return None


def _plate_map(sheet: Sheet, used: Sequence[Table]) -> str:
    if (grids := _grids(sheet)) is None:
        return ""
    if concern := _results(grids, used):
        return concern
    unnamed = any((table.text("sample") == "").all() for table in used)
    return 'it looks like a plate map. To use it, give --layout "{file}" too.' * unnamed
