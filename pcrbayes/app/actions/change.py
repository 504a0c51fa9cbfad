"""What an action returns, and the parsing of typed text that the actions share."""

import csv
from collections.abc import Sequence
from io import StringIO
from typing import NamedTuple

from pcrbayes.errors import InputError
from pcrbayes.io import numerals
from pcrbayes.io.notes import shorten
from pcrbayes.io.words import label
from pcrbayes.project.state import Project


class Change(NamedTuple):
    """The project after an action, and what the user should be told of it."""

    project: Project
    notices: Sequence[str] = ()


def number(text: str, what: str, mark: str | None = None) -> float:
    """Parse a typed number, with either decimal mark. `mark` settles one such as 1,250.

    Examples
    --------
    >>> number("0,5", "The volume"), number("1e5", "The quantity"), number("1.250", "The volume")
    (0.5, 100000.0, 1.25)
    """
    options = numerals.readings(text := label(text))
    if not options:
        raise InputError(f'{what} must be a number, and "{shorten(text)}" is not one.')
    if mark in options:
        return options[str(mark)]
    if "," in text and len(set(options.values())) > 1:
        raise InputError(
            f'{what} "{text}" could have a decimal comma or a thousands separator. Write it with a '
            "decimal point, and with no separator."
        )
    return next(iter(options.values()))


def block_of(text: str) -> list[list[str]]:
    """Split what a spreadsheet put on the clipboard into rows of equal length.

    Examples
    --------
    >>> block_of('a\\t"b\\tc"\\r\\n\\r\\nd\\r\\n')
    [['a', 'b\\tc'], ['', ''], ['d', '']]
    """
    try:
        lines = csv.reader(StringIO(text, newline=""), delimiter="\t", strict=True)
        rows = [[label(cell) for cell in line] for line in lines]
    except csv.Error:  # A spreadsheet leaves a name such as 5" or "a"b as it is.
        rows = [[label(cell) for cell in line.split("\t")] for line in text.splitlines()]
    if not any(map(any, rows)):
        raise InputError("There is no text to paste. Copy some cells in your spreadsheet first.")
    width = max(map(len, rows))
    return [row + [""] * (width - len(row)) for row in rows]
