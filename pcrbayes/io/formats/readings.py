"""Parse the many numbers of a raw signal at once."""

import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pcrbayes.io import numerals
from pcrbayes.io.words import MISSING, label

# Enough cells to show the decimal mark.
SAMPLE = 400
# No detector reads this much, and single precision holds little more.
LARGEST = 1e30


def parse_readings(cells: NDArray) -> tuple[NDArray, NDArray]:
    """Give an array of cells as numbers, NaN where empty, and mark those that are no number.

    Examples
    --------
    >>> parse_readings(np.array(["1.250,5", "980,25", "", "x"], dtype=object))
    (array([1250.5 ,  980.25,     nan,     nan]), array([False, False, False,  True]))
    """
    if cells.dtype.kind in "fiu":
        values = cells.astype(float)
    else:
        flat = np.where(pd.isna(cells), "", cells).ravel()
        mark = reading_mark(flat[:: max(len(flat) // SAMPLE, 1)].tolist())
        values = _parse(flat, mark).reshape(cells.shape)
    unreadable = np.abs(values) > LARGEST
    return np.where(unreadable, np.nan, values), unreadable


def reading_mark(cells: list[object]) -> str:
    """Tell the decimal mark of readings, which differ too little to mix 1.002 with 998.

    Examples
    --------
    >>> reading_mark(["1,002", "998"]), reading_mark(["1,002", "1"])
    ('.', ',')
    """
    texts = [cell for cell in cells if isinstance(cell, str)]
    allowed = [options for text in texts if (options := numerals.readings(text))]
    if sure := [next(iter(options)) for options in allowed if len(options) == 1]:
        return max(".,", key=sure.count)
    comma = any(re.search(r"\d,\d", text) for text in texts)
    grouped = any(len(set(options.values())) == 2 for options in allowed)
    hundreds = any(re.fullmatch(r"-?\d{3}", text) for text in texts)
    return "," if comma != (grouped and hundreds) else "."


def _parse(cells: NDArray, mark: str) -> NDArray:
    """Give infinity for a cell that is no number."""
    if mark == ".":
        try:
            return np.where(cells == "", np.nan, cells).astype(float)
        except (TypeError, ValueError):
            pass

    def number(cell: object) -> float:
        if isinstance(cell, float):
            return cell
        if MISSING.fullmatch(text := label(cell)):
            return np.nan
        value = numerals.parse(text, mark)
        return np.inf if value is None else value

    codes, distinct = pd.factorize(cells)
    return np.array([number(cell) for cell in distinct], dtype=float)[codes]


def is_numbers(cells: NDArray) -> bool:
    """Tell whether most of the cells that are filled hold numbers."""
    flat = cells.ravel()
    values, unreadable = parse_readings(flat[:: max(len(flat) // SAMPLE, 1)])
    return bool(np.isfinite(values).sum() > unreadable.sum())


def is_words(cells: NDArray) -> bool:
    """Tell whether some cells are filled, and none with a number."""
    values, unreadable = parse_readings(cells)
    return bool(unreadable.any() and not np.isfinite(values).any())
