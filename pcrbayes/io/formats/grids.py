"""Plate-shaped grids: numbers along the top, letters down the side, one variable in each."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from pcrbayes.errors import InputError
from pcrbayes.io.notes import shorten
from pcrbayes.io.table import Row, Sheet, Table, rename
from pcrbayes.io.words import ALIASES, find_columns, key, label

# Far more rows than a stack of grids has; it spares long tables the search.
LONGEST_SHEET = 2000
# A corner with such a text names the grid itself, and not what its cells hold.
_TITLE = re.compile(r"(q?pcr|96well|384well)?(plate)?(map|layout|setup|plate)\d*")


@dataclass(frozen=True)
class _Grid:
    place: str
    corner: str
    titles: tuple[str, ...]
    cells: dict[str, str | float]


def find_grids(sheets: Sequence[Sheet], default: str, columns: Mapping[str, str]) -> Table | None:
    """Join all grids into a table with a row for each well. A nameless grid holds `default`."""
    located = [(sheet, grid) for sheet in sheets for grid in _grids(sheet)]
    if not located:
        return None
    grids = [grid for _, grid in located]
    names, mapped = rename([_name(grid, default, len(grids)) for grid in grids], columns)
    for i, name in enumerate(names):
        if key(name) in map(key, names[:i]):
            raise InputError(
                f'{grids[i].place}: a second grid for "{shorten(name)}". Name each grid in its top '
                "left corner. For several plates, use a table with a plate column."
            )
    cells = pd.DataFrame(
        {name: pd.Series(grid.cells, dtype=object) for name, grid in zip(names, grids, strict=True)}
    ).fillna("")
    cells = cells[(cells != "").any(axis=1)]
    cells.insert(0, "well", cells.index, allow_duplicates=True)
    sheet = located[0][0]
    source = sheet.source.removesuffix(f", sheet {sheet.name}")
    return Table(cells, source, "well", sheet.delimiter, sheet.name, mapped=mapped)


def _name(grid: _Grid, default: str, grids: int) -> str:
    if grid.corner and not (grids == 1 and _TITLE.fullmatch(key(grid.corner))):
        return grid.corner
    for title in grid.titles:
        if set(find_columns([title], ALIASES)) - {"plate", "well"}:
            return title
    # A lone grid's title is more often "Plate 3" than the name of a variable.
    return next(filter(None, grid.titles), default) if grids > 1 else default


def _grids(sheet: Sheet) -> Iterator[_Grid]:
    if len(sheet.rows) > LONGEST_SHEET:
        return
    filled = [i for i, row in enumerate(sheet.rows) if any(row)]
    for i, top in enumerate(filled[:-1]):
        row = sheet.rows[top]
        for j in range(len(row) - 2):
            if numbers := _column_numbers(row, sheet.rows[filled[i + 1]], j):
                above = sheet.rows[filled[i - 1]] if i else ()
                title = "" if _letter(above, j) else label(_cell(above, j) or _cell(above, j + 1))
                cells = _read_rows(sheet, filled[i + 1 :], j, numbers, len(row))
                yield _Grid(sheet.place(top), _corner(row, j), (title, sheet.name), cells)


def _column_numbers(row: Row, below: Row, j: int) -> list[int]:
    """Give the numbers along the top of a grid whose corner is here, or none if it is not."""
    if not _letter(below, j) or _letter(row, j) or (j and row[j - 1] and not _number(row, j - 1)):
        return []
    numbers = [_number(row, j + 1)]
    while numbers[0] and _number(row, j + 1 + len(numbers)) == numbers[-1] + 1:
        numbers.append(numbers[-1] + 1)
    # A named corner could be any cell of a table, so its grid must begin at A1.
    if _corner(row, j) and (_letter(below, j), numbers[0]) != ("A", 1):
        return []
    return numbers if len(numbers) > 1 else []


def _read_rows(
    sheet: Sheet, below: Sequence[int], j: int, numbers: Sequence[int], width: int
) -> dict[str, str | float]:
    cells: dict[str, str | float] = {}
    for i in below:
        row = sheet.rows[i]
        if not (letter := _letter(row, j)):
            break
        if f"{letter}{numbers[0]}" in cells:
            raise InputError(f"{sheet.place(i)}: the grid has row {letter} twice.")
        if any(row[width:]):
            raise InputError(f"{sheet.place(i)}: the row has more cells than the grid's header.")
        cells |= {f"{letter}{number}": _cell(row, k) for k, number in enumerate(numbers, j + 1)}
    return cells


def _corner(row: Row, j: int) -> str:
    text = label(row[j])
    return "" if re.fullmatch(r"[<>/\\ ]*|rows?|well", text, re.IGNORECASE) else text


def _cell(row: Row, j: int) -> str | float:
    return row[j] if j < len(row) else ""


def _letter(row: Row, j: int) -> str:
    text = label(_cell(row, j))
    return text.upper() if re.fullmatch("[A-Pa-p]", text) else ""


def _number(row: Row, j: int) -> int:
    text = label(_cell(row, j))
    return int(text) if re.fullmatch("[0-9]{1,2}", text) else 0
