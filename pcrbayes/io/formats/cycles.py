"""From cells of cycles and readings to curves that can be fitted."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pcrbayes.errors import InputError
from pcrbayes.io.formats.readings import parse_readings
from pcrbayes.io.notes import Notes, count, shorten
from pcrbayes.io.table import Table
from pcrbayes.io.words import label
from pcrbayes.signals.traces import Readings

# The numbers of cycles that can be fitted.
FEWEST_CYCLES, MOST_CYCLES = 12, 100
# Some instruments do not read the first cycles. A later start is a temperature, or a sample.
LATEST_START = 15
SUMMARY = re.compile(r"(?i)total|sum|mean|average|sd|stdev|threshold")


def make_readings(cycles: NDArray, values: NDArray, first: int, fault: str = "") -> Readings:
    """Put a curve's values in the order of their cycles, up to the last that was read."""
    read = np.isfinite(values)
    readings = np.full(int(cycles[read].max(initial=first - 1)) - first + 1, np.nan)
    readings[cycles[read].astype(int) - first] = values[read]
    return Readings(readings, first, fault)


def parse_curves(
    table: Table, cycles: NDArray, cells: NDArray, members: Sequence[NDArray], notes: Notes
) -> list[Readings]:
    """Make a curve of each set of positions in the flat arrays of cycles and cells."""
    values, unreadable = parse_readings(cells)
    read = cycles[np.isfinite(values)]
    first, last = (int(read.min()), int(read.max())) if read.size else (1, 0)
    if read.size and not FEWEST_CYCLES <= last - first + 1 <= MOST_CYCLES:
        raise InputError(
            f"{table.source} has amplification curves of {count(last - first + 1, 'cycle')}, and "
            f"a Ct needs {FEWEST_CYCLES} to {MOST_CYCLES}. Export the whole run, without its melt."
        )
    if first > LATEST_START:
        raise InputError(
            f"{table.source}: the readings begin at cycle {first}, too late to show a curve's "
            "background. If these are temperatures, export the amplification and not the melt."
        )
    if first == 0:
        notes.guess(f"{table.source}: the cycles are counted from 0, and were taken as 1 onwards.")
        cycles, first = cycles + 1, 1
    curves = []
    for member in members:
        texts = cells[member][unreadable[member]]
        fault = f'its reading "{shorten(label(texts[0]))}" is not a number' if len(texts) else ""
        curves.append(make_readings(cycles[member], values[member], first, fault.replace(";", ",")))
    return curves


def parse_cycles(table: Table, place: int, notes: Notes) -> NDArray:
    """Parse a column of cycles, once the remarks under the table have been left out."""
    cells = table.cells.iloc[:, place].to_numpy()
    remarks = np.isnan(parse_readings(cells)[0])
    rows = table.cells.to_numpy()[remarks]
    remarks[remarks] = [np.isfinite(parse_readings(row)[0]).sum() < 1 for row in rows]
    if len(cells) and parse_readings(cells[-1:])[0][0] > MOST_CYCLES:
        remarks[-1] = any(SUMMARY.fullmatch(label(cell)) for cell in table.cells.iloc[-1].dropna())
    table.leave_out(pd.Series(remarks), "remarks, headers or totals, not readings", notes)
    cycles = parse_readings(cells[~remarks])[0]
    table.select({"cycle": place}).refuse(
        pd.Series(~((cycles % 1 == 0) & (cycles >= 0) & (cycles < 100 * MOST_CYCLES))),
        "cycle",
        '"{}" is not the number of a cycle. Give amplification curves, and not a melt.',
    )
    return cycles
