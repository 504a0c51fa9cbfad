"""What the empty cells of a plain table mean: a non-detect, no well, or the name above."""

import re

import numpy as np
import pandas as pd

from pcrbayes.io.cells import parse_ct
from pcrbayes.io.draft import WIDE_ROW
from pcrbayes.io.notes import Notes, count, listing
from pcrbayes.io.table import Table
from pcrbayes.io.words import (
    ALIASES,
    BOOLEANS,
    MISSING,
    NON_DETECT,
    find_columns,
    is_blank_name,
    key,
    label,
    meaning,
    role_of_task,
)

_SET_UP = ("sample", "target", "role", "task", "quantity")
_NOT_AVAILABLE = re.compile(r"#?n[./]?a\.?|nan", re.IGNORECASE)


def leave_out_units(table: Table, notes: Notes) -> None:
    """Drop a row of units under the header: one that names nothing and has no number or result."""
    places = find_columns(table.headings, ALIASES)
    names = [places[name] for name in ("sample", "well", "target") if name in places]
    if len(table.cells) < 2:
        return
    columns = [table.peek(i) for i in range(len(table.headings))]
    cells = [column[0] for column in columns]
    # Where no row has a name, only a spelling that is used nowhere else sets that row apart.
    unique = all(column[0] and column[0] not in set(column[1:]) for column in columns)
    if not names and not (unique and len(columns) > 1):
        return
    nameless = all(re.fullmatch("(units?)?", key(cells[i])) for i in names)
    labels = [cells[places[name]] for name in _SET_UP[2:4] if name in places]
    results = (parse_ct(cell)[0] >= 0 or NON_DETECT.fullmatch(key(cell)) for cell in cells)
    if nameless and not any(map(key, labels)) and not any(results):
        first = pd.Series(range(len(table.cells))) == 0
        table.leave_out(first, "units or a placeholder, with no name and no number", notes)
        if not names:
            notes.guess(
                f"{table.source}: took the row under the header ({listing(cells)}) for units. If "
                'it holds non-detects, write "Undetermined".'
            )


def fill_down(table: Table, notes: Notes) -> None:
    """Repeat the names of samples that head blocks of equal length, as merged cells leave them."""
    places = find_columns(table.headings, ALIASES)
    if "sample" not in places:
        return
    known = table.select(places)
    names = known.text("sample")
    unnamed = names == ""
    blocks = (~unnamed).cumsum().to_numpy()
    sizes = pd.Series(blocks).value_counts()
    if not unnamed.any() or unnamed.iloc[0] or len(sizes) < 2 or sizes.nunique() > 1:
        return
    for name in _SET_UP[2:]:
        if (known.text(name).groupby(blocks).nunique() > 1).any():
            return
    # Nameless rows without any result are unused wells.
    if any(parse_ct(cell)[0] % 1 > 0 for cell in table.cells[unnamed].to_numpy().flat):
        table.cells.isetitem(places["sample"], names.mask(unnamed).ffill().astype(object))
        notes.guess(
            f"{table.source}: gave {count(unnamed.sum(), 'row')} without a name that of the sample "
            f"above ({table.lines(unnamed)}). To settle it, write a name in every row."
        )


def settle_gaps(table: Table, notes: Notes) -> None:
    """Drop the rows that are no wells, and say where an empty Ct need not be a non-detect."""
    _leave_out_unused(table, notes)
    if "ct" not in table or "positives" in table or not table.plain:
        return
    _settle_missing(table, notes)
    empty = table.text("ct") == ""
    if not empty.any():
        return
    if WIDE_ROW in table:
        if table.map("ct", lambda cell: parse_ct(cell)[1] in ("undetected", "late")).any():
            table.leave_out(empty, "only the empty Ct cells, as non-detects are written out", notes)
            return
        objection = "a gap may also be a well that was not run"
    elif empty.all() and not table.typed:
        objection = "no well has a result, as when a run was never analysed"
    elif table.map("ct", _is_worded).any():
        objection = "other non-detects are written out"
    else:
        return
    empty &= ~_is_settled(table)
    if empty.any():
        sentence = (
            f"{table.source}: took {count(empty.sum(), 'empty Ct cell')} as non-detects "
            f'({table.lines(empty)}), though {objection}. Write "Undetermined" for a non-detect, '
            'and "omitted" where no well was run.'
        )
        notes.guess(notes.provisional(table.place, sentence))


def _settle_missing(table: Table, notes: Notes) -> None:
    """Deal with "NA" and unnamed empty wells, in a table that has a word for its non-detects."""
    if not table.map("ct", _is_worded).any():
        return
    if (
        "well" in table
        and WIDE_ROW not in table
        and not {*_SET_UP, "status", "omit"} & {*table.headings}
    ):
        described = [table.text(name) != "" for name in table.covariates]
        unused = (table.text("ct") == "") & ~np.any(described, axis=0)
        table.leave_out(unused, "unused wells, since non-detects are written out", notes)
    missing = table.map("ct", lambda cell: bool(_NOT_AVAILABLE.fullmatch(label(cell))))
    # A table with many spellings was put together from several, and "NA" is then one more.
    words = table.text("ct")[table.map("ct", _is_worded)].map(key).nunique()
    if words == 1 and (missing := missing & ~_is_settled(table)).any():
        wide = WIDE_ROW in table
        notes.guess(
            f"{table.source}: took {count(missing.sum(), 'cell')} with "
            f"{listing(table.text('ct')[missing])} as "
            f"{'wells that were not run' if wide else 'non-detects'} ({table.lines(missing)}), "
            f"{'since' if wide else 'though other'} non-detects are written out. "
            'Write "Undetermined" for a non-detect, and "omitted" where no well was run.'
        )
        if wide:
            table.cells = table.cells[~missing.to_numpy()]


def _is_settled(table: Table) -> pd.Series:
    """Mark the rows in which a missing Ct needs no guess: blanks, and those with a status."""
    settled = table.map("sample", lambda name: is_blank_name(label(name)))
    settled |= (table.text("status") != "") | table.map("omit", _is_marked)
    for column in ("role", "task"):
        settled |= table.map(column, role_of_task).isin(["blank", "no_rt", "excluded", "unused"])
    return settled


def _is_worded(cell: object) -> bool:
    return not MISSING.fullmatch(label(cell)) and parse_ct(cell)[1] == "undetected"


def _is_marked(cell: object) -> bool:
    return meaning(cell, BOOLEANS) == "true"


def _leave_out_unused(table: Table, notes: Notes) -> None:
    """Drop the rows that have no name and no result, where other rows name their contents."""
    told = [name for name in _SET_UP if name in table]
    if told and any(name in table for name in ("well", "sample", "target")):
        silent = pd.concat([table.text(name) == "" for name in told], axis=1).all(axis=1)
        if not silent.all():
            empty = (table.text("ct") == "") & (table.text("positives") == "")
            table.leave_out(silent & empty, "unused wells, with no name and no result", notes)
