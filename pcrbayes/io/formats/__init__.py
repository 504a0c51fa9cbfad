"""Find the results and raw signals in a source, and give their columns our names.

All that is known of vendors is in this package, and `registry` lists it.
"""

from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from pcrbayes.io.cells import cts
from pcrbayes.io.files import Documents, load_file
from pcrbayes.io.formats.amplitudes import find_partitions, quick_table
from pcrbayes.io.formats.clusters import holds_clusters, read_clusters
from pcrbayes.io.formats.contents import Book, Contents
from pcrbayes.io.formats.curves import recognise
from pcrbayes.io.formats.exports import has, read_export, sections
from pcrbayes.io.formats.melts import frame_melts
from pcrbayes.io.formats.refusals import NoResults, no_results
from pcrbayes.io.formats.registry import ARCHIVES, EXPORTS, READERS
from pcrbayes.io.formats.typed import add_curves, header_of, long_table, surely_curves
from pcrbayes.io.formats.unused import account_for_sheets, looks_relevant
from pcrbayes.io.notes import Notes
from pcrbayes.io.table import Sheet, from_frame
from pcrbayes.io.text import split_text
from pcrbayes.io.words import is_wells_table, key


def file_contents(
    path: Path, source: str, columns: Mapping[str, str], ct_from: str | None, notes: Notes
) -> Contents:
    """Offer a file to every reader, and account for what none of them takes."""
    content, terminated = load_file(path, source, notes), True
    if isinstance(content, Documents):
        return ARCHIVES[content.kind](content, ct_from, notes)
    if isinstance(content, str):
        terminated = content.endswith(("\r", "\n"))
        table = quick_table(content, source, columns)
        if table and (wells := find_partitions(table, notes, terminated=terminated)):
            return Contents(partitions=wells, renamed=set(table.mapped))
        content = [split_text(content, source)]
    sheets = [section for sheet in content for section in sections(sheet)]
    book, contents = Book(source, sheets, columns, ct_from, notes, terminated), Contents()
    try:
        for reader in READERS:
            reader(book, contents)
        if not contents:
            headers = [header for sheet in sheets if (header := header_of(sheet, columns))]
            raise no_results(source, sheets, headers)
    except NoResults as error:
        error.relevant = error.recognised or looks_relevant(sheets, columns)
        raise
    for table in contents.parts:
        # A study's files are all open at once, and most of their cells are no longer needed.
        table.sheets = ()
    if _is_melt_run(contents):
        return Contents(melts=contents.melts)
    account_for_sheets(book, contents)
    return contents


def _is_melt_run(contents: Contents) -> bool:
    """Tell a run without cycling, whose other sheets call every well undetermined."""
    melted = any(key(table.title) == "results" for table in contents.melts)
    detected = any("ct" not in table or cts(table)[0].notna().any() for table in contents.tables)
    return melted and not detected and not contents.curves


def frame_contents(
    frame: pd.DataFrame, source: str, columns: Mapping[str, str], ct_from: str | None, notes: Notes
) -> Contents:
    """Read a DataFrame as a file with the same header would be read."""
    table = from_frame(frame, source, columns)
    contents, curves = Contents(), []
    if not is_wells_table(table.headings):
        if wells := find_partitions(table, notes):
            return Contents(partitions=wells, renamed=set(table.mapped))
        if holds_clusters(table.headings):
            return Contents(clusters=[read_clusters(table, notes)])
        if melts := frame_melts(table):
            return Contents(melts=[melts])
        curves = [curve] if (curve := recognise(from_frame(frame, source, columns))) else []
        formats = [format_ for format_ in EXPORTS if has(table.headings, format_.marks)]
        contents.tables = [read_export(table, format_, notes) for format_ in formats[:1]]
    if not contents.tables and not surely_curves(curves, ct_from):
        contents.tables = [long] if (long := long_table(table, notes, may_infer=True)) else []
    if not contents.tables and not curves:
        raise no_results(source, [Sheet(source, [tuple(table.headings)], [0])], [table.headings])
    add_curves(contents, curves, ct_from, notes)
    return contents
