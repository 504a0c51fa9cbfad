"""Find the tables of results and raw signals in a source, and give their columns our names."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from pcrbayes.errors import InputError
from pcrbayes.io.carried import DOUBLES, SIGNAL, Partitions
from pcrbayes.io.files import Documents, load_file
from pcrbayes.io.formats import agilent, digital, fluidigm, qpcr, smartchip
from pcrbayes.io.formats.amplitudes import find_partitions, quick_table, sheet_table
from pcrbayes.io.formats.clusters import find_clusters, holds_clusters, read_clusters
from pcrbayes.io.formats.curves import CurveTable, find_curves, looks_like_cts, recognise
from pcrbayes.io.formats.exports import find_exports, has, read_export, sections
from pcrbayes.io.formats.gaps import fill_down, leave_out_units, settle_gaps
from pcrbayes.io.formats.grids import find_grids
from pcrbayes.io.formats.headings import mentions_ct
from pcrbayes.io.formats.naming import name_columns
from pcrbayes.io.formats.plain import find_header, find_plain, has_results
from pcrbayes.io.formats.quadrants import carry_quadrants, settle_quadrants
from pcrbayes.io.formats.rdml import read_rdml
from pcrbayes.io.formats.refusals import NUMBERED, NoResults, no_results, wrong_export
from pcrbayes.io.formats.wide import lengthen
from pcrbayes.io.notes import Notes, listing
from pcrbayes.io.table import Sheet, Table, from_frame
from pcrbayes.io.text import split_text
from pcrbayes.io.words import is_wells_table, key, label

FORMATS = (
    *qpcr.FORMATS,
    agilent.AGILENT,
    smartchip.SMARTCHIP,
    *digital.FORMATS,
    fluidigm.BIOMARK,
)


@dataclass
class Contents:
    """What one source holds.

    Attributes
    ----------
    tables, curves : list of Table
        The results, and the curves that are not yet matched to any.
    partitions : list of Partitions
    renamed : set
        The headings that `columns` renamed.
    exported, clusters : bool
        Whether the results are an instrument's table of wells, or sums of its clusters.
    """

    tables: list[Table] = field(default_factory=list)
    curves: list[Table] = field(default_factory=list)
    partitions: list[Partitions] = field(default_factory=list)
    renamed: set[str] = field(default_factory=set)
    exported: bool = False
    clusters: bool = False

    def __post_init__(self) -> None:
        self.renamed |= {name for table in (*self.tables, *self.curves) for name in table.mapped}

    @property
    def unanalysed(self) -> bool:
        """Whether no result has a Ct, or a word for a non-detect."""
        return all("ct" in table and (table.text("ct") == "").all() for table in self.tables)


def file_contents(
    path: Path, columns: Mapping[str, str], ct_from: str | None, notes: Notes
) -> Contents:
    """Find a file's amplitudes, or else its results and curves."""
    content, terminated = load_file(path, notes), True
    if isinstance(content, Documents):
        return Contents(read_rdml(content, ct_from, notes), exported=True)
    if isinstance(content, str):
        terminated = content.endswith(("\r", "\n"))
        table = quick_table(content, path.name, columns)
        if table and (wells := find_partitions(table, notes, terminated=terminated)):
            return Contents(partitions=wells, renamed=set(table.mapped))
        content = [split_text(content, path.name)]
    sheets = [section for sheet in content for section in sections(sheet)]
    if raw := _digital(sheets, columns, notes, terminated=terminated):
        return raw

    curves = {i: found for i, sheet in enumerate(sheets) if (found := find_curves(sheet, columns))}
    taken = _surely_curves(list(curves.values()), ct_from)
    others = [sheet for i, sheet in enumerate(sheets) if curves.get(i) not in taken]
    exports = find_exports(sheets, FORMATS, columns, notes)
    tables = exports or _typed_tables(others, columns, notes)
    if not tables and curves:
        tables = qpcr.thermo_setup(others, notes)
    if not tables and not curves:
        headers = [header for sheet in sheets if (header := _header(sheet, columns))]
        raise no_results(path.name, sheets, headers)
    contents = _with_curves(tables, list(curves.values()), ct_from, notes)
    contents.exported = bool(exports)
    titles = {table.title for table in tables}
    if ct_from == "curves" or contents.unanalysed:
        titles |= {sheets[i].name for i in curves}
    if unread := [sheet.name for sheet in sheets if sheet.name and sheet.name not in titles]:
        notes.add(
            f"{path.name}: no wells were taken from the sheets or sections {listing(unread)}."
        )
    return contents


def frame_contents(
    frame: pd.DataFrame, source: str, columns: Mapping[str, str], ct_from: str | None, notes: Notes
) -> Contents:
    """Read a DataFrame as a file with the same header would be read."""
    table = from_frame(frame, source, columns)
    tables, curves = [], []
    if not is_wells_table(table.headings):
        if wells := find_partitions(table, notes):
            return Contents(partitions=wells, renamed=set(table.mapped))
        if holds_clusters(table.headings):
            return Contents([read_clusters(table, notes)], clusters=True)
        curves = [found] if (found := recognise(from_frame(frame, source, columns))) else []
        formats = [format_ for format_ in FORMATS if has(table.headings, format_.marks)]
        tables = [read_export(table, format_, notes) for format_ in formats[:1]]
    if not tables and not _surely_curves(curves, ct_from):
        tables = [long] if (long := _long_table(table, notes, may_infer=True)) else []
    if not tables and not curves:
        raise no_results(source, [Sheet(source, [tuple(table.headings)], [0])], [table.headings])
    return _with_curves(tables, curves, ct_from, notes)


def _digital(
    sheets: Sequence[Sheet], columns: Mapping[str, str], notes: Notes, *, terminated: bool
) -> Contents | None:
    """Find amplitudes or clusters."""
    tables = [table for sheet in sheets if (table := sheet_table(sheet, columns))]
    found = [(table, find_partitions(table, notes, terminated=terminated)) for table in tables]
    if found := [(table, wells) for table, wells in found if wells]:
        if len(found) > 1:
            raise InputError(
                f"{found[1][0].source} is a second sheet of amplitudes. Put them in one table with "
                "a column well, or give each well a file."
            )
        return Contents(partitions=found[0][1], renamed=set(found[0][0].mapped))
    clusters = [table for sheet in sheets if (table := find_clusters(sheet, columns, notes))]
    return Contents(clusters, clusters=True) if clusters else None


def _surely_curves(curves: Sequence[CurveTable], ct_from: str | None) -> list[CurveTable]:
    """Pick the tables in which no Cts are to be sought."""
    return [found for found in curves if not found.has_cts and (found.sure or ct_from == "curves")]


def _with_curves(
    tables: list[Table], curves: Sequence[CurveTable], ct_from: str | None, notes: Notes
) -> Contents:
    """Parse a source's curves. Beside Cts that are used, they raise nothing and note nothing."""
    contents = Contents(tables)
    needed = ct_from == "curves" or contents.unanalysed
    chosen = [found for found in curves if found.sure or found.has_cts]
    for found in chosen or (curves if needed else []):
        if not tables and ct_from != "curves" and looks_like_cts(found):
            raise NoResults(f"{found.table.source} {NUMBERED}")
        own = next((t for t in tables if found.has_cts and t.source == found.table.source), None)
        try:
            table = found.read(notes if needed and not own else Notes())
        except InputError:
            if needed:
                raise
            continue
        contents.renamed |= set(table.mapped)
        if own:
            _share_rows(own, table, notes, needed=needed)
        else:
            contents.curves.append(table)
    return contents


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


def _typed_tables(sheets: Sequence[Sheet], columns: Mapping[str, str], notes: Notes) -> list[Table]:
    for sheet in sheets:
        _refuse_plate_view(sheet)
    grids = find_grids(sheets, "ct", columns)
    if grids and has_results(grids.headings):
        notes.add(f"{grids.source} was read as grids of {listing(grids.headings[1:], most=12)}.")
        return [name_columns(grids, notes)]
    if tables := _plain_tables(sheets, columns, notes, may_infer=False):
        return tables
    # Beside a sheet that speaks of Cts, one with Ct-like numbers is a calculation or a sample list.
    speaking = [sheet for sheet in sheets if any(map(mentions_ct, _header(sheet, columns)))]
    return _plain_tables(speaking or sheets, columns, notes, may_infer=True)


def _plain_tables(
    sheets: Sequence[Sheet], columns: Mapping[str, str], notes: Notes, *, may_infer: bool
) -> list[Table]:
    tables = []
    for sheet in sheets:
        # What is noted about a sheet matters only if it turns out to hold results.
        pending = Notes()
        table = find_plain(sheet, columns, pending)
        if table and (long := _long_table(table, pending, may_infer=may_infer)):
            notes.add(f"{sheet.source} was read as a plain table.")
            notes.adopt(pending)
            tables.append(long)
    return tables


def _long_table(table: Table, notes: Notes, *, may_infer: bool) -> Table | None:
    table.plain = not is_wells_table(table.headings)
    if table.plain:
        leave_out_units(table, notes)
        fill_down(table, notes)
        table = carry_quadrants(table)
    long = lengthen(table, notes, may_infer=may_infer and wrong_export(table.headings) is None)
    if long:
        long = name_columns(long, notes)
        settle_gaps(long, notes)
        if "positives" in long:
            settle_quadrants(long, notes)
        else:
            long.cells = long.cells.drop(columns=DOUBLES, errors="ignore")
    return long


def _header(sheet: Sheet, columns: Mapping[str, str]) -> list[str]:
    header = find_header(sheet, columns)
    return [] if header is None else [label(cell) for cell in sheet.rows[header]]


def _refuse_plate_view(sheet: Sheet) -> None:
    """Refuse CFX's picture of the plate, in which each row of wells takes several lines."""
    captions = [key(row[1]) for row in sheet.rows[:200] if len(row) > 2]
    if "content" in captions and {"cq", "ct"} & set(captions):
        raise InputError(
            f"{sheet.source} is CFX's plate view, which does not name the targets. Export "
            "Quantification Cq Results instead."
        )
