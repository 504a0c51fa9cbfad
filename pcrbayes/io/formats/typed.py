"""Find the plain tables and grids of a file, and the curves that stand among them."""

from collections.abc import Mapping, Sequence

from pcrbayes.errors import InputError
from pcrbayes.io.carried import DOUBLES, SIGNAL
from pcrbayes.io.cells import cts, parse_ct
from pcrbayes.io.formats.contents import Book, Contents
from pcrbayes.io.formats.curves import CurveTable, looks_like_cts
from pcrbayes.io.formats.gaps import fill_down, leave_out_units, settle_gaps
from pcrbayes.io.formats.grids import find_grids
from pcrbayes.io.formats.headings import mentions_ct
from pcrbayes.io.formats.naming import name_columns
from pcrbayes.io.formats.peaks import carry_peaks
from pcrbayes.io.formats.plain import find_header, find_plain, has_results
from pcrbayes.io.formats.quadrants import carry_quadrants, settle_quadrants
from pcrbayes.io.formats.refusals import NUMBERED, NoResults, wrong_export
from pcrbayes.io.formats.wide import lengthen
from pcrbayes.io.notes import Notes, listing
from pcrbayes.io.table import Sheet, Table
from pcrbayes.io.words import is_wells_table, key, label


def surely_curves(curves: Sequence[CurveTable], ct_from: str | None) -> list[CurveTable]:
    """Pick the tables in which no Cts are to be sought."""
    return [
        candidate
        for candidate in curves
        if not candidate.has_cts and (candidate.sure or ct_from == "curves")
    ]


def add_curves(
    contents: Contents, curves: Sequence[CurveTable], ct_from: str | None, notes: Notes
) -> list[CurveTable]:
    """Parse a source's curves, and give those that could be. Beside Cts, they raise nothing."""
    tables, read = contents.tables, []
    needed = ct_from == "curves" or contents.unanalysed
    chosen = [candidate for candidate in curves if candidate.sure or candidate.has_cts]
    for candidate in chosen or (curves if needed else []):
        if not tables and ct_from != "curves" and looks_like_cts(candidate):
            raise NoResults(f"{candidate.table.source} {NUMBERED}")
        results = next(
            (t for t in tables if candidate.has_cts and t.source == candidate.table.source), None
        )
        try:
            table = candidate.read(notes if needed and not results else Notes())
        except InputError:
            if needed:
                raise
            continue
        contents.renamed |= set(table.mapped)
        read.append(candidate)
        if results:
            _share_rows(results, table, notes, needed=needed)
        else:
            contents.curves.append(table)
    return read


def _share_rows(results: Table, curves: Table, notes: Notes, *, needed: bool) -> None:
    """Match results and curves that stand in the same rows of one table."""
    if not (results.cells.index.is_unique and curves.cells.index.is_unique):
        if needed:
            raise InputError(
                f"{results.source} has several Cts or curves in a row, or rows with one index, so "
                "they cannot be matched. Give a row to each curve."
            )
        return
    results.cells[SIGNAL] = curves.cells[SIGNAL].reindex(results.cells.index)
    if needed:
        # A long table repeats a well's Ct with each of its readings.
        results.cells = results.cells[results.cells[SIGNAL].notna()]
        kept = set(curves.covariates.values())
        results.covariates = {old: new for old, new in results.covariates.items() if new in kept}
        notes.add(f"{results.source} has the readings of its curves beside their Cts.")


def typed_tables(
    sheets: Sequence[Sheet], book: Book, *, spare: bool
) -> tuple[list[Table], list[str]]:
    """Give the grids or plain tables of results, and the names of the sheets that they are on.

    `spare` says that the file holds something else to read, and so need have no such table.
    """
    columns, notes = book.columns, book.notes
    views = [sheet for sheet in sheets if _is_plate_view(sheet)]
    sheets = [sheet for sheet in sheets if not _is_plate_view(sheet)]
    if views and not sheets and not spare:
        raise _plate_view_error(views[0])
    grids = find_grids(sheets, "ct", columns)
    # A lone plate map beside a table of Cts has no heading to say that it holds none.
    if grids and has_results(grids.headings) and _has_numbers(name_columns(grids, Notes())):
        notes.add(f"{grids.source} was read as grids of {listing(grids.headings[1:], most=12)}.")
        names = [sheet.name for sheet in sheets if find_grids([sheet], "ct", columns)]
        return [name_columns(grids, notes)], names
    tables, wordy = _plain_tables(sheets, columns, notes, may_infer=False)
    if not tables:
        # Beside a sheet that speaks of Cts, one with Ct-like numbers is a calculation or a list.
        speaking = [sheet for sheet in sheets if any(map(mentions_ct, header_of(sheet, columns)))]
        try:
            tables, _ = _plain_tables(speaking or sheets, columns, notes, may_infer=True)
        except NoResults:
            if not spare:
                raise
    if not tables and not spare:
        if views:
            raise _plate_view_error(views[0])
        for table in wordy[:1]:
            _refuse_words(table)
    return tables, [table.title for table in tables]


def _has_numbers(table: Table) -> bool:
    """Tell results from words under a heading that only happens to have the word Ct."""
    if "ct" not in table or "positives" in table:
        return True
    statuses = table.map("ct", lambda cell: parse_ct(cell)[1] if label(cell) else "empty")
    words = (statuses == "unreadable").sum()
    return not words or 4 * (statuses == "").sum() + (statuses == "undetected").sum() >= words


def _refuse_words(table: Table) -> None:
    try:
        cts(table)
    except InputError as error:
        raise NoResults(str(error)) from None


def _plain_tables(
    sheets: Sequence[Sheet], columns: Mapping[str, str], notes: Notes, *, may_infer: bool
) -> tuple[list[Table], list[Table]]:
    """Give the tables of results, and those whose column of Cts holds little but words."""
    tables, wordy = [], []
    for sheet in sheets:
        # What is noted about a sheet matters only if it turns out to hold results.
        pending = Notes()
        table = find_plain(sheet, columns, pending)
        if table and (long := long_table(table, pending, may_infer=may_infer)):
            if not _has_numbers(long):
                wordy.append(long)
                continue
            notes.add(f"{sheet.source} was read as a plain table.")
            notes.adopt(pending)
            tables.append(long)
    return tables, wordy


def long_table(table: Table, notes: Notes, *, may_infer: bool) -> Table | None:
    """Give a plain table a row for each result and our names, or None if it has no results."""
    table.plain = not is_wells_table(table.headings)
    if table.plain:
        leave_out_units(table, notes)
        fill_down(table, notes)
        table = carry_quadrants(table)
    long = lengthen(table, notes, may_infer=may_infer and wrong_export(table.headings) is None)
    if long:
        # In a wide table, nothing says which of a row's Cts a Tm goes with.
        single = table.plain and len(long.cells) == len(table.cells)
        long = name_columns(
            carry_peaks(long) if single and "signal_flags" not in long else long, notes
        )
        settle_gaps(long, notes)
        if "positives" in long:
            settle_quadrants(long, notes)
        else:
            long.cells = long.cells.drop(columns=DOUBLES, errors="ignore")
    return long


def header_of(sheet: Sheet, columns: Mapping[str, str]) -> list[str]:
    """Give the headings of a sheet's plain table."""
    header = find_header(sheet, columns)
    return [] if header is None else [label(cell) for cell in sheet.rows[header]]


def _is_plate_view(sheet: Sheet) -> bool:
    """Tell CFX's picture of the plate, in which each row of wells takes several lines."""
    captions = {key(row[1]) for row in sheet.rows[:200] if len(row) > 2}
    return "content" in captions and bool({"cq", "ct", "peak1"} & captions)


def _plate_view_error(sheet: Sheet) -> NoResults:
    return NoResults(
        f"{sheet.source} is CFX's plate view, which does not name the targets. Export "
        "Quantification Cq Results instead.",
        recognised=True,
    )
