"""The columns in which instruments list a well's melting temperatures."""

import re
from collections.abc import Sequence

import numpy as np

from pcrbayes.io import numerals
from pcrbayes.io.carried import MELT
from pcrbayes.io.formats.readings import parse_readings
from pcrbayes.io.table import Table
from pcrbayes.io.words import key, label
from pcrbayes.signals.melts import Melt

_TM = re.compile(
    r"(?:tm(?:product|value)?|melt(?:ing)?(?:temp(?:erature)?|point|peak)|peak(?=\d))"
    r"(\d?)(?:c|d?rn?t)?"
)
_HEIGHT = re.compile(r"(?:melt)?(?:peak)?height(\d?)")


def peak_columns(headings: Sequence[str]) -> dict[int, int | None]:
    """Give the position of each column of Tms, in their order, with that of its heights.

    Examples
    --------
    >>> peak_columns(["Well", "Tm2", "Tm1", "Height1", "Tm Mean"])
    {2: 3, 1: None}
    """
    keys = [key(heading) for heading in headings]
    tms = sorted((m[1], i) for i, name in enumerate(keys) if (m := _TM.fullmatch(name)))
    heights = {m[1]: i for i, name in enumerate(keys) if (m := _HEIGHT.fullmatch(name))}
    return {i: heights.get(number) for number, i in tms}


def parse_peaks(cell: object) -> list[float]:
    """Read a cell of one or several Tms. A word, such as "None", stands for no peak.

    Examples
    --------
    >>> parse_peaks("82,5"), parse_peaks("82.5,74.1"), parse_peaks("82,5; 74"), parse_peaks("N/A")
    ([82.5], [82.5, 74.1], [82.5, 74.0], [])
    """
    text = label(cell)
    parts = re.split(r"[;, ]+" if "." in text else r",? +|;", text)
    numbers = (numerals.parse(part.replace(",", "."), ".") for part in parts)
    return [number for number in numbers if number is not None]


def row_peaks(table: Table) -> list[Melt]:
    """Give the peaks that each row lists."""
    tms: list[list[float]] = [[] for _ in range(len(table.cells))]
    heights: list[list[float]] = [[] for _ in tms]
    for place, beside in peak_columns(table.headings).items():
        sizes = np.full(len(tms), np.nan)
        if beside is not None:
            sizes = parse_readings(table.cells.iloc[:, beside].to_numpy())[0]
        for i, peaks in enumerate(table.select({"it": place}).map("it", parse_peaks)):
            tms[i] += peaks
            heights[i] += [sizes[i]] * len(peaks)
    # Applied Biosystems lists the tallest peak first, and Roche the coolest.
    by_temperature = any(key(name) in ("pos", "position") for name in table.headings)
    return [
        Melt.from_peaks(peaks, np.nan_to_num(sizes, nan=1) if by_temperature else sizes)
        for peaks, sizes in zip(tms, heights, strict=True)
    ]


def carry_peaks(table: Table) -> Table:
    """Give each row of a table of Cts the melt that its columns of Tms describe."""
    if MELT not in table and peak_columns(table.headings):
        melts = row_peaks(table)
        if any(melt.peaks.size for melt in melts):
            table.cells = table.cells.assign(**{MELT: melts})
    return table
