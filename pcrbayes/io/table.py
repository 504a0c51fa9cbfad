"""Sheets of cells, and the tables cut out of them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from pcrbayes.errors import InputError
from pcrbayes.io.notes import Notes, listing, shorten
from pcrbayes.io.words import key, label

MAX_ROWS = 5_000_000
MAX_CELLS = 200_000_000
# Room for an export's title, and for remarks typed under it.
ROWS_ABOVE = 6
# Enough rows to show what a column holds.
PEEKED_ROWS = 2000

# A cell is stripped text, or a workbook's number.
type Row = tuple[str | float, ...]


@dataclass(frozen=True)
class Sheet:
    """The rows of a text file or of one worksheet, with their line numbers."""

    source: str
    rows: Sequence[Row]
    lines: Sequence[int]
    name: str = ""
    delimiter: str = ""
    terminated: bool = True

    @property
    def row_word(self) -> str:
        """What a user calls a row of this sheet."""
        return "line" if self.delimiter else "row"

    def place(self, row: int) -> str:
        """Say where the row at this position is."""
        return f"{self.source}, {self.row_word} {self.lines[row]}"


@dataclass
class Table:
    """Unparsed cells under their headings, indexed by line number.

    Attributes
    ----------
    cells : DataFrame
        Headings may repeat until `select` has been applied, and line numbers at any time.
    source, row_word, delimiter : str
        As in the sheet.
    title : str
        The name of the worksheet or section.
    above : sequence of rows
        The last few rows before the header that are not blank.
    sheets : sequence of sheets
        All those of the same file.
    mapped : mapping
        The headings that the user renamed, from the name as given to the new one.
    originals : mapping
        The heading that each column had before `select`.
    covariates : mapping
        The columns to pass on to the wells table beside its own, and their names there.
    typed : bool
        Whether the cells are those of a DataFrame, whose covariates have their types already.
    plain : bool
        Whether somebody arranged it by hand, so that its columns may not mean what they seem to.
    losses : list
        The reasons for which rows were left out.
    consulted : list
        The names of the other sheets from which something was looked up.
    """

    cells: pd.DataFrame
    source: str
    row_word: str = "row"
    delimiter: str = ""
    title: str = ""
    above: Sequence[Row] = ()
    sheets: Sequence[Sheet] = ()
    mapped: Mapping[str, str] = field(default_factory=dict)
    originals: Mapping[str, str] = field(default_factory=dict)
    covariates: dict[str, str] = field(default_factory=dict)
    typed: bool = False
    plain: bool = False
    losses: list[str] = field(default_factory=list)
    consulted: list[str] = field(default_factory=list)

    def __contains__(self, column: str) -> bool:
        return column in self.cells.columns

    @property
    def headings(self) -> list[str]:
        """The columns' names."""
        return list(self.cells.columns)

    @property
    def place(self) -> str:
        """Where a row is, but for its number."""
        return f"{self.source}, {self.row_word}"

    def select(self, places: Mapping[str, int]) -> "Table":
        """Keep the columns at these positions, under new names."""
        cells = self.cells.iloc[:, list(places.values())].set_axis(list(places), axis=1)
        originals = {name: self.cells.columns[i] for name, i in places.items()}
        return replace(self, cells=cells, originals=originals, covariates={})

    def stack(self, blocks: Sequence[pd.DataFrame]) -> "Table":
        """Replace the cells by blocks that each cover every row, keeping the order of the rows."""
        order = np.arange(len(blocks) * len(self.cells)).reshape(len(blocks), -1).T.ravel()
        return replace(self, cells=pd.concat(blocks).iloc[order])

    def column(self, name: str) -> pd.Series:
        """Give a column's cells, all empty if the table has no such column."""
        return self.cells[name] if name in self else pd.Series("", index=self.cells.index)

    def text(self, column: str) -> pd.Series:
        """Give a column as text."""
        if column not in self:
            return pd.Series("", self.cells.index, dtype="str")
        return self.map(column, label).astype("str")

    def whole(self, column: str) -> pd.Series:
        """Give a column of running numbers as text, without the ".0" that pandas leaves on them."""
        return self.text(column).str.replace(r"^(\d+)\.0+$", r"\1", regex=True)

    def peek(self, place: int) -> pd.Series:
        """Give the first cells of the column at a position, as text."""
        cells = self.cells.iloc[:PEEKED_ROWS, place]
        pairs = zip(cells, cells.isna(), strict=True)
        return pd.Series(["" if absent else label(cell) for cell, absent in pairs], dtype="str")

    def chosen(self, heading: str) -> bool:
        """Tell whether it was the user who gave a column this heading."""
        return heading in self.mapped.values()

    def map(self, column: str, function: Callable[[Any], Any]) -> pd.Series:
        """Translate a column's cells."""
        return map_distinct(self.column(column), function)

    def put(self, column: str, value: Any, where: pd.Series) -> None:
        """Overwrite a column in some rows, making it if need be."""
        self.cells[column] = self.column(column).astype(object).mask(where, value)

    def leave_out(self, rows: pd.Series, reason: str, notes: Notes) -> None:
        """Drop some rows, and say so."""
        if rows.any():
            notes.add(f"{self.source}: left out {self.lines(rows)} ({reason}).")
            self.cells = self.cells[~rows.to_numpy()]
            self.losses.append(reason)

    def lines(self, rows: pd.Series) -> str:
        """Name some rows, for a note."""
        numbers = self.cells.index[rows.to_numpy()].unique()
        return f"{self.row_word}{'s' if len(numbers) > 1 else ''} {listing(numbers)}"

    def refuse(self, rows: pd.Series, column: str, problem: str) -> None:
        """Raise an error about the first of some rows, if any. "{}" stands for its cell."""
        if rows.any():
            first = int(np.argmax(rows.to_numpy()))
            cell = shorten(self.text(column).iloc[first])
            place = f"{self.source}, {self.row_word} {self.cells.index[first]}"
            raise InputError(f"{place}: {problem.replace('{}', cell)}")


def map_distinct(cells: pd.Series, function: Callable[[Any], Any]) -> pd.Series:
    """Call a function once for each distinct cell. A missing value counts as empty text."""
    codes, distinct = pd.factorize(cells)
    results = pd.Series([function(cell) for cell in [*distinct.tolist(), ""]])
    return pd.Series(results.array.take(codes), cells.index, results.dtype, copy=False)


def rename(headings: Sequence[str], columns: Mapping[str, str]) -> tuple[list[str], dict[str, str]]:
    """Apply the user's names to a header, and tell which of them were used.

    Examples
    --------
    >>> rename(["ct", "Zyklus "], {"zyklus": "ct", "Probe": "sample"})
    (['ct (original)', 'ct'], {'zyklus': 'ct'})
    """
    names, used = {}, {}
    for theirs, ours in columns.items():
        exact = [i for i, name in enumerate(headings) if label(name) == label(theirs)]
        alike = [i for i, name in enumerate(headings) if key(name) and key(name) == key(theirs)]
        if exact or alike:
            names.update(dict.fromkeys(exact or alike, ours))
            used[theirs] = ours
    displaced = {ours: f"{ours} (original)" for ours in used.values()}
    return [names.get(i, displaced.get(name, name)) for i, name in enumerate(headings)], used


def cut(sheet: Sheet, header: int, body: Sequence[int], columns: Mapping[str, str]) -> Table:
    """Make a table of the rows at some positions, padded or trimmed to the header's width."""
    headings, mapped = rename([label(cell) for cell in sheet.rows[header]], columns)
    width = len(headings)
    check_size(sheet.source, len(body), width)
    rows = [sheet.rows[i] for i in body]
    rows = [row if len(row) == width else (row + ("",) * width)[:width] for row in rows]
    cells = pd.DataFrame(
        np.array(rows, dtype=object).reshape(len(rows), width),
        index=[sheet.lines[i] for i in body],
        columns=headings,
        dtype=object,
    )
    earlier = (sheet.rows[i] for i in reversed(range(header)))
    above = list(islice(filter(any, earlier), ROWS_ABOVE))[::-1]
    return Table(
        cells, sheet.source, sheet.row_word, sheet.delimiter, sheet.name, above, mapped=mapped
    )


def from_frame(frame: pd.DataFrame, source: str, columns: Mapping[str, str]) -> Table:
    """Wrap a DataFrame, whose index is data if it has a name."""
    check_size(source, len(frame))
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    cells = frame.reset_index(named) if named else frame.copy(deep=False)
    cells.attrs = {}
    cells.index = cells.index.to_flat_index()
    cells.columns, mapped = rename([label(name) for name in cells.columns], columns)
    return Table(cells, source, mapped=mapped, typed=True)


def check_row_lengths(sheet: Sheet, header: int, body: Sequence[int]) -> None:
    """Refuse a row whose cells have slipped to the right."""
    width = len(sheet.rows[header])
    for i in body:
        if any(sheet.rows[i][width:]):
            raise InputError(
                f"{sheet.place(i)}: the row has more cells than the header. Put quotes around any "
                f"name or number that contains the separator {sheet.delimiter!r}."
            )


def check_last_row(sheet: Sheet, body: Sequence[int], needed: int) -> None:
    """Refuse a file that ends before its last result, which would pass for a non-detect."""
    short = [i for i in body if 1 < len(sheet.rows[i]) < needed]
    if len(body) > 1 and short == [len(sheet.rows) - 1] and not sheet.terminated:
        raise InputError(
            f"{sheet.place(short[0])}: the last row ends before its result, so the file seems cut "
            "short. Export it again, or complete the row."
        )


def check_size(source: str, rows: int, columns: int = 1) -> None:
    """Refuse a table that is beyond the limits."""
    if rows > MAX_ROWS:
        raise InputError(f"{source} has more than {MAX_ROWS:,} rows, which is the limit. Split it.")
    if rows * columns > MAX_CELLS:
        raise InputError(
            f"{source} spans more than {MAX_CELLS:,} cells, which is the limit. "
            "Copy the table alone into a new file."
        )
