"""What all instruments' tables share: how they are described, found and cut out."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from pcrbayes.io.carried import CARRIED, MELT
from pcrbayes.io.formats.columns import (
    account_for_columns,
    control_columns,
    prefer_filled,
    run_columns,
)
from pcrbayes.io.formats.peaks import carry_peaks, peak_columns
from pcrbayes.io.notes import Notes
from pcrbayes.io.table import Row, Sheet, Table, check_last_row, check_row_lengths, cut, rename
from pcrbayes.io.words import ALIASES, COLUMNS, find_columns, is_wells_table, key, label

# Columns that people add to an export by hand.
ADDED = {
    name: ALIASES[name]
    for name in ("plate", "sample", "target", "role", "unit", "dilution", "cycles")
} | {"quantity": "quantity", "partition_volume": ALIASES["partition_volume"]}

# No instrument begins a heading with a digit within its first columns, while most data rows do.
WORDY_COLUMNS = 7

_WELL = re.compile(r"[A-Za-z0-9:_-]*\d")
_WORKSHEET = re.compile(r"(?i)start worksheet - (?:analysis - )?(.+)")
_GROUP = re.compile(r"average|mean|pooled")


@dataclass(frozen=True)
class Format:
    """A family of exports.

    Attributes
    ----------
    name : str
        What the notes call it.
    marks : str
        Patterns, separated by spaces, that must each match the `key` of some heading.
    columns : mapping
        Our name for each column that is needed, and patterns for its heading, the best first.
    refine : callable
        Applies the family's conventions to the selected columns, in place.
    unfold : callable
        Rearranges a table whose headings alone do not identify its columns.
    ragged : bool
        Whether the software writes rows that are longer than the header.
    keeps_others : bool
        Whether its other columns are kept as covariates, as those of a plain table are.
    unfolded : str
        A pattern for the headings that are read in some other way than by `columns`.
    """

    name: str
    marks: str
    columns: Mapping[str, str]
    refine: Callable[[Table, Notes], None]
    unfold: Callable[[Table], Table] = lambda table: table
    ragged: bool = False
    keeps_others: bool = False
    unfolded: str = "(?!)"


def has(headings: Sequence[object], marks: str) -> bool:
    """Tell whether every pattern matches some heading.

    Examples
    --------
    >>> has(["Well", "Cq Mean"], "well cq|ct"), has(["Well", "Cq"], "well cq|ct")
    (False, True)
    """
    keys = "\n".join(map(key, headings))
    return all(re.search(f"^({mark})$", keys, re.MULTILINE) for mark in marks.split())


def could_be_header(row: Row) -> bool:
    """Rule out most rows of data quickly."""
    start = row[:WORDY_COLUMNS]
    return any(start) and all(isinstance(cell, str) and not cell[:1].isdigit() for cell in start)


def sections(sheet: Sheet) -> Iterator[Sheet]:
    """Split a text export at lines such as "[Results]", or Mic's "Start Worksheet - Samples"."""
    names = {0: sheet.name}
    for i, row in enumerate(sheet.rows):
        if row and isinstance(row[0], str) and row[0][:1] in "[Ss" and not any(row[1:]):
            if row[0][:1] + row[0][-1:] == "[]":
                names[i] = row[0][1:-1]
            elif title := _WORKSHEET.fullmatch(row[0]):
                names[i] = title[1]
    known = {"results", "amplificationdata", "meltcurverawdata", "samples"}
    if not known & set(map(key, names.values())) or key(sheet.name) in known:
        yield sheet
        return
    for start, end in pairwise([*names, len(sheet.rows)]):
        rows, lines = sheet.rows[start:end], sheet.lines[start:end]
        yield replace(sheet, rows=rows, lines=lines, name=names[start])


def find_table(sheet: Sheet, marks: str) -> Table | None:
    """Cut out the first table of a sheet that has these headings."""
    for i, row in enumerate(sheet.rows[:200]):
        if could_be_header(row) and has(row, marks):
            return cut(sheet, i, _body(sheet, i, len(sheet.rows)), {})
    return None


def find_exports(
    free: Sequence[Sheet],
    sheets: Sequence[Sheet],
    formats: Sequence[Format],
    columns: Mapping[str, str],
    notes: Notes,
) -> list[tuple[Sheet, Table]]:
    """Read every table in the `free` sheets of a file that is in one of the formats."""
    headed = [(sheet, _headers(sheet, formats, columns)) for sheet in free]
    headed = [(sheet, headers) for sheet, headers in headed if headers]
    # Applied Biosystems' other sheets repeat the wells of this one.
    headed = [pair for pair in headed if key(pair[0].name) == "results"] or headed
    tables = []
    for sheet, headers in headed:
        for header, end in pairwise([*headers, len(sheet.rows)]):
            format_, body = headers[header], _body(sheet, header, end)
            table = replace(cut(sheet, header, body, columns), sheets=sheets)
            places = find_columns(table.headings, format_.columns)
            if not format_.ragged:
                check_row_lengths(sheet, header, body)
            tables.append((sheet, read_export(table, format_, notes)))
            if results := [places[name] for name in ("ct", "positives") if name in places]:
                check_last_row(sheet, body, needed=max(results) + 1)
    return tables


def read_export(table: Table, format_: Format, notes: Notes) -> Table:
    """Select and interpret the columns of an instrument's table."""
    notes.add(f"{table.source} was read as an export of {format_.name}.")
    table = format_.unfold(table)
    vendors = find_columns(table.headings, format_.columns)
    if not table.chosen("well") and "wellposition" in format_.columns.get("well", ""):
        # In lower case, the column of running numbers would pass for our own "well".
        vendors |= find_columns(list(map(str.upper, table.headings)), {"well": "wellposition"})
    table = carry_peaks(table) if "ct" in vendors else table
    added = {
        name: i
        for name, i in find_columns(table.headings, ADDED).items()
        if i not in vendors.values()
    }
    asked = {name: i for i, name in enumerate(table.headings) if table.chosen(name)}
    carried = {name: i for i, name in enumerate(table.headings) if name in CARRIED}
    places = added | vendors | asked | carried
    prefer_filled(table, places, notes)
    peaks = {i for pair in peak_columns(table.headings).items() for i in pair if i is not None}
    spare = run_columns(table, places) | control_columns(table, places)
    spare |= {
        name: i
        for i, name in enumerate(table.headings)
        if format_.keeps_others and name and i not in places.values() and name not in COLUMNS
    }
    spent = {
        i for i, name in enumerate(table.headings) if re.fullmatch(format_.unfolded, key(name))
    }
    spent |= {*spare.values()} | (peaks if MELT in table else set())
    weakly_named = "sample" not in places or key(table.headings[places["sample"]]) == "name"
    nameless = weakly_named and "sample" not in vendors
    account_for_columns(table, places, spent, notes, nameless=nameless)
    table = table.select(places | {f"@{name}": i for name, i in spare.items()})
    table.covariates = {name: name for name in asked if name not in ALIASES}
    table.covariates |= {f"@{name}": name for name in spare}

    table.cells["well"] = table.whole("well")
    measured = table.text("ct" if "ct" in table else "positives").str.contains(r"\d")
    groups = table.map("well", lambda well: bool(_GROUP.fullmatch(key(well))))
    others = ~groups & ~table.map("well", lambda well: bool(_WELL.fullmatch(label(well))))
    named = (table.text("sample") != "") | (table.text("target") != "")
    table.refuse(others & measured & named, "well", '"{}" is not a well, yet the row has a result.')
    table.leave_out(groups, "totals over several wells", notes)
    table.leave_out(others[~groups.to_numpy()], "not wells", notes)
    format_.refine(table, notes)
    return table


def split_samples(table: Table, column: str, notes: Notes) -> None:
    """Keep apart the wells that share a sample's name but differ in another column."""
    samples, kinds = table.text("sample"), table.text(column)
    mixed = (samples != "") & (kinds.groupby(samples.to_numpy()).transform("nunique") > 1)
    if (mixed := mixed & (kinds != "")).any():
        table.put("sample", samples + " (" + kinds + ")", mixed)
        notes.add(
            f"{table.source}: wells that share a sample name but not their "
            f"{table.originals[column]} are not replicates, so that was added to the name."
        )


def _headers(
    sheet: Sheet, formats: Sequence[Format], columns: Mapping[str, str]
) -> dict[int, Format]:
    headers = {}
    for i, row in enumerate(sheet.rows):
        if len(row) > 2 and could_be_header(row):
            if is_wells_table(row):
                break  # A wells table, whatever its covariates are called.
            renamed = rename([label(cell) for cell in row], columns)[0] if columns else []
            for format_ in formats:
                if has([*row, *renamed], format_.marks):
                    headers[i] = format_
                    break
    return headers


def _body(sheet: Sheet, header: int, end: int) -> list[int]:
    """Give the rows up to the next table, which begins with the same heading as this one."""
    column, first = next((j, cell) for j, cell in enumerate(sheet.rows[header]) if cell)
    body = []
    for i in range(header + 1, end):
        row = sheet.rows[i]
        if len(row) > column and row[column] == first and could_be_header(row):
            break
        if any(row):
            body.append(i)
    return body
