"""Every format that can be read, whether of Cts, counts or signals, in the order they are tried.

A reader takes the sheets that it knows from a `Book`, and adds what they hold to the `Contents`.
What none of them takes is accounted for in `unused`.
"""

from collections.abc import Callable

from pcrbayes.errors import InputError
from pcrbayes.io.files import Documents
from pcrbayes.io.formats import agilent, digital, fluidigm, mic, qpcr, qtower, smartchip
from pcrbayes.io.formats.amplitudes import find_partitions, sheet_table
from pcrbayes.io.formats.clusters import find_clusters
from pcrbayes.io.formats.contents import Book, Contents
from pcrbayes.io.formats.curves import find_curves
from pcrbayes.io.formats.eds import read_eds
from pcrbayes.io.formats.exports import find_exports
from pcrbayes.io.formats.melts import find_melts
from pcrbayes.io.formats.rdml import read_rdml
from pcrbayes.io.formats.typed import add_curves, surely_curves, typed_tables
from pcrbayes.io.notes import Notes
from pcrbayes.io.words import key

# Instruments' tables of wells, each described by its headings.
EXPORTS = (
    *qpcr.FORMATS,
    mic.MIC,
    qtower.QTOWER,
    agilent.AGILENT,
    smartchip.SMARTCHIP,
    *digital.FORMATS,
    fluidigm.BIOMARK,
)
# Archives of documents, by the kind that their members show.
ARCHIVES: dict[str, Callable[[Documents, str | None, Notes], Contents]] = {
    "eds": read_eds,
    "xml": read_rdml,
}


def _amplitudes(book: Book, contents: Contents) -> None:
    for sheet in book.free():
        table = sheet_table(sheet, book.columns)
        if table and (wells := find_partitions(table, book.notes, terminated=book.terminated)):
            if contents.partitions:
                raise InputError(
                    f"{table.source} is a second sheet of amplitudes. Put them in one table with "
                    "a column well, or give each well a file."
                )
            contents.partitions = wells
            contents.renamed |= set(table.mapped)
            book.take([sheet.name], "amplitudes")


def _clusters(book: Book, contents: Contents) -> None:
    for sheet in book.free():
        if table := find_clusters(sheet, book.columns, book.notes):
            contents.clusters.append(table)
            book.take([sheet.name], "clusters")


def _exports(book: Book, contents: Contents) -> None:
    for sheet, table in find_exports(book.free(), book.sheets, EXPORTS, book.columns, book.notes):
        contents.tables.append(table)
        contents.exported = True
        book.take([sheet.name, *table.consulted], "results")


def _melts(book: Book, contents: Contents) -> None:
    for sheet in book.free():
        table, shared = find_melts(sheet, book.sheets, book.columns)
        if table:
            contents.melts.append(table)
            book.take([sheet.name], "signals" if shared else "melts")
    if contents.melts:
        regions = (sheet.name for sheet in book.sheets if key(sheet.name).startswith("meltregion"))
        book.take(regions, "melts")


def _curves_and_typed_tables(book: Book, contents: Contents) -> None:
    """Read these two together, for numbered columns may be either cycles or samples."""
    if contents.partitions or contents.clusters:
        return
    sheets = book.free("results", "signals")
    curves = {s.name: table for s in sheets if (table := find_curves(s, book.columns))}
    certain = surely_curves(list(curves.values()), book.ct_from)
    others = [sheet for sheet in book.free() if curves.get(sheet.name) not in certain]
    if not contents.tables:
        contents.tables, names = typed_tables(others, book, spare=bool(curves or contents.melts))
        book.take(names, "results")
    if not contents.tables and curves:
        contents.tables = qpcr.thermo_setup(others, book.notes)
        book.take((table.title for table in contents.tables), "results")
    read = add_curves(contents, list(curves.values()), book.ct_from, book.notes)
    book.take((name for name, table in curves.items() if table in read), "curves")


READERS: tuple[Callable[[Book, Contents], None], ...] = (
    _amplitudes,
    _clusters,
    _exports,
    _melts,
    _curves_and_typed_tables,
)
