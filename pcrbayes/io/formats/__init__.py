"""Find the tables of results in a source, and give their columns our names."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd

from pcrbayes.errors import InputError
from pcrbayes.io.files import Documents, open_file
from pcrbayes.io.formats import agilent, digital, fluidigm, qpcr, smartchip
from pcrbayes.io.formats.exports import could_be_header, find_exports, has, read_export, sections
from pcrbayes.io.formats.gaps import fill_down, leave_out_units, settle_gaps
from pcrbayes.io.formats.grids import find_grids
from pcrbayes.io.formats.headings import mentions_ct
from pcrbayes.io.formats.naming import name_columns
from pcrbayes.io.formats.plain import find_header, find_plain, has_results
from pcrbayes.io.formats.rdml import read_rdml
from pcrbayes.io.formats.wide import lengthen
from pcrbayes.io.notes import Notes, listing
from pcrbayes.io.table import Sheet, Table, from_frame
from pcrbayes.io.words import POSITION, is_wells_table, key, label

FORMATS = (
    *qpcr.FORMATS,
    agilent.AGILENT,
    smartchip.SMARTCHIP,
    *digital.FORMATS,
    fluidigm.BIOMARK,
)

_CT_EXPORT = (
    "Export the table with one Ct for each well: Results (Applied Biosystems), Quantification Cq "
    "Results (Bio-Rad), the Cp table (Roche) or Quantitative analysis (Rotor-Gene)."
)
_MELTS = f"holds melt curves or raw readings, but no Ct values. {_CT_EXPORT}"
_CURVES = f"holds amplification curves, but no Ct values. {_CT_EXPORT}"
_NUMBERED = (
    f"has no Ct column, and its numbered columns look like the cycles of curves. {_CT_EXPORT} If "
    'they are the Cts of samples, add "Ct" to each number.'
)
# More than the columns of a plate, and fewer than the cycles of any run.
FEWEST_CYCLES = 25
# A temperature or a cycle alone may describe a sample, so wells or a signal must stand beside it.
_WELLS = "well(position|num|no)?|(sample)?pos|position|no"
_SIGNAL = r"derivative.*|fluorescence.*|rfu|(delta|d)?rn|prog"
# The headings of exports that hold no results, and what to say of each.
WRONG_EXPORTS = {
    rf"temp(erature)?c? {_WELLS} {_SIGNAL}": _MELTS,
    rf"tm\d?|tmproduct\d.*|peak\d|melt(ing)?temp(erature)? {_WELLS}": _MELTS,
    rf"cycle(no|num|number)? {_WELLS}|{_SIGNAL}": _CURVES,
    rf"cycles {_SIGNAL}": _CURVES,
    r"well target\d count clusterid|ch\dmean": (
        "holds the clusters of droplets. In QuantaSoft or QX Manager, export the table of wells, "
        "which has the columns Positives and Accepted Droplets."
    ),
    r"(ch|assay)\damplitude": (
        "holds the amplitudes of single droplets. Set the thresholds in QuantaSoft or QX Manager "
        "and export the table of wells, which has the columns Positives and Accepted Droplets."
    ),
    "channels count total": (
        "counts combinations of channels. Export the Absolute Q results with one row for each "
        "well, which have the columns Positives and Total."
    ),
}


def file_tables(path: Path, columns: Mapping[str, str], notes: Notes) -> list[Table]:
    """Find the tables of results in a file: an instrument's if there are any, else plain ones."""
    content = open_file(path, notes)
    if isinstance(content, Documents):
        return read_rdml(content, notes)
    sheets = [section for sheet in content for section in sections(sheet)]
    tables = find_exports(sheets, FORMATS, columns, notes) or _typed_tables(sheets, columns, notes)
    if not tables:
        raise _no_results(path.name, sheets, columns)
    titles = {table.title for table in tables}
    if unread := [sheet.name for sheet in sheets if sheet.name and sheet.name not in titles]:
        notes.add(
            f"{path.name}: no wells were taken from the sheets or sections {listing(unread)}."
        )
    return tables


def frame_table(
    frame: pd.DataFrame, source: str, columns: Mapping[str, str], notes: Notes
) -> Table:
    """Read a DataFrame as a file with the same header would be read."""
    table = from_frame(frame, source, columns)
    if not is_wells_table(table.headings):
        for format_ in FORMATS:
            if has(table.headings, format_.marks):
                return read_export(table, format_, notes)
    if long := _long_table(table, notes, may_infer=True):
        return long
    raise _no_results(source, [Sheet(source, [tuple(table.headings)], [0])], {})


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
    long = lengthen(table, notes, may_infer=may_infer and _wrong_export(table.headings) is None)
    if long:
        long = name_columns(long, notes)
        settle_gaps(long, notes)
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


def _wrong_export(headings: Sequence[object]) -> str | None:
    # With a column for each well or sample, curves are told by the column that leads them.
    first, *others = [name for name in map(key, headings) if name] or [""]
    if first in ("cycle", "cycles") and others and not has(others, "sample.*"):
        return _CURVES
    if first == "temperature" and others and all(map(POSITION.fullmatch, others)):
        return _MELTS
    if sum(bool(re.fullmatch(r"(cycle|x)?\d\d?", name)) for name in others) >= FEWEST_CYCLES:
        return _NUMBERED
    return next((text for marks, text in WRONG_EXPORTS.items() if has(headings, marks)), None)


def _no_results(source: str, sheets: Sequence[Sheet], columns: Mapping[str, str]) -> InputError:
    headers = [header for sheet in sheets if (header := _header(sheet, columns))]
    rows = (row for sheet in sheets for row in sheet.rows[:200] if len(row) > 1)
    for row in (*headers, *(row for row in rows if could_be_header(row[:1]))):
        if problem := _wrong_export(row):
            return InputError(f"{source} {problem}")
    seen = [heading for header in headers[:1] for heading in header if heading]
    hint = (
        "If one holds the Ct of each well, name it with --column THEIRS=ct (columns= in Python). "
        "A concentration, a mean or a difference cannot stand in for it."
    )
    if len(seen) == 1:
        hint += " Columns must be separated by commas, semicolons, tabs or bars."
    return InputError(
        f"{source} has neither a Ct column (Ct, Cq, Cp or Crt) nor positives and partitions. "
        f"Its columns are: {listing(seen, most=15) or 'none'}. {hint}"
    )
