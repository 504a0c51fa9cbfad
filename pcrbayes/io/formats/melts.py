"""Tables of melts: curves by column, by row or by reading, and lists of peaks."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pcrbayes.io import numerals
from pcrbayes.io.carried import MELT, NUMBER
from pcrbayes.io.formats.cycles import SUMMARY
from pcrbayes.io.formats.exports import could_be_header, find_table
from pcrbayes.io.formats.filenames import dye_of_file
from pcrbayes.io.formats.headings import mentions_ct
from pcrbayes.io.formats.naming import DYE_NAME
from pcrbayes.io.formats.peaks import peak_columns, row_peaks
from pcrbayes.io.formats.plain import has_results
from pcrbayes.io.formats.readings import parse_readings
from pcrbayes.io.table import Row, Sheet, Table, check_last_row, check_row_lengths, cut, rename
from pcrbayes.io.words import ALIASES, POSITION, find_columns, key, label
from pcrbayes.signals.melts import Melt
from pcrbayes.signals.melts.peaks import FEWEST_READINGS, LEAST_SPAN, TEMPERATURE_RANGE

HEADER_ROWS = 200
# Fluorescence loses at least this share of its total variation over a melt, and a derivative less.
FALLING = 0.6

_TEMPERATURE = "(sample)?temp(erature)?(deg)?c?"
_LABELS = {
    "well": f"wellposition|welllocation|samplepos(ition)? {ALIASES['well']}",
    NUMBER: "well",
    "dye": f"{ALIASES['dye']}|reporterdye",
} | {name: ALIASES[name] for name in ("plate", "sample", "target")}
_READINGS = {
    "raw": "(raw|normali[sz]ed)?fluorescence(raw|value|rfu|au)?|rfu|rn",
    "derivative": "(neg(ative)?)?derivative.*|d(f|rfu|rn)dt",
}
# The LightCycler 480's raw text has these, and a column for each filter.
_STAGE = {"program": "prog(ram)?(no|number)?", "segment": "seg(ment)?(no|number)?"}
_FILTER = re.compile(r".*\d{3} ?- ?\d{3}\)?")
_WELL_HEADING = re.compile(rf"({POSITION.pattern})(?:(?:: *| +).*)?")


def find_melts(
    sheet: Sheet, sheets: Sequence[Sheet], columns: Mapping[str, str]
) -> tuple[Table | None, bool]:
    """Give a sheet's melts with a row for each, and tell whether it has cycles too."""
    for i, row in enumerate(sheet.rows[:HEADER_ROWS]):
        if len(row) < 2 or not isinstance(next(filter(None, row), 0), str):
            continue
        headings = rename([label(cell) for cell in row], columns)[0]
        if sum(map(bool, row)) > 2 and could_be_header(row) and has_results(headings):
            break
        if unfold := _arrangement(headings, sheet.name):
            body = [j for j in range(i + 1, len(sheet.rows)) if _holds_readings(sheet.rows[j])]
            table = replace(cut(sheet, i, body, columns), sheets=sheets)
            if body and (melts := unfold(table)) is not None and len(melts.cells):
                check_row_lengths(sheet, i, body)
                if unfold is not _by_peak:
                    check_last_row(sheet, body, needed=min(len(sheet.rows[body[0]]), len(row)))
                return melts, unfold is _by_reading and _has_cycles(table)
    return None, False


def _holds_readings(row: Row) -> bool:
    return any(row) and not SUMMARY.fullmatch(str(next(filter(None, row))))


def frame_melts(table: Table) -> Table | None:
    """Give the melts of a DataFrame that holds nothing else."""
    unfold = _arrangement(table.headings, "")
    return unfold(table) if unfold and len(table.cells) and not _has_cycles(table) else None


def _arrangement(headings: Sequence[str], title: str) -> Callable[[Table], Table | None] | None:
    keys = [key(heading) for heading in headings if heading]
    axes = [name for name in keys if re.fullmatch(f"{_TEMPERATURE}|x", name)]
    wells = len(_well_columns(headings))
    if axes and wells and (keys[0] in axes or wells + len(axes) == len(keys)):
        return _by_column
    if not find_columns(headings, {"well": _LABELS["well"]}) or any(map(mentions_ct, headings)):
        return None
    if "reading1" in keys and key(title).startswith("meltregion"):
        return _by_region
    if _is_ramp(np.array(list(_temperature_columns(headings).values()))):
        return _by_row
    if peak_columns(headings):
        return _by_peak
    return _by_reading if find_columns(headings, {"it": _TEMPERATURE}) else None


def _is_ramp(temperatures: NDArray) -> bool:
    """Tell whether some numbers could be the temperatures of a melt."""
    known = temperatures[np.isfinite(temperatures)]
    if len(np.unique(known)) < FEWEST_READINGS or np.ptp(known) < LEAST_SPAN:
        return False
    return bool(TEMPERATURE_RANGE[0] <= known.min() and known.max() <= TEMPERATURE_RANGE[1])


def _numbers(table: Table, places: int | list[int]) -> NDArray:
    """Parse readings. A cell that is no number is refused, unless its row is a remark."""
    values, unreadable = parse_readings(table.cells.iloc[:, np.atleast_1d(places)].to_numpy())
    faulty = unreadable & np.isfinite(values).any(axis=1, keepdims=True)
    for j in np.flatnonzero(faulty.any(axis=0) & np.isfinite(values).any(axis=0))[:1]:
        column = table.select({"it": int(np.atleast_1d(places)[j])})
        column.refuse(pd.Series(faulty[:, j]), "it", 'the melt\'s reading "{}" is not a number.')
    return values[:, 0] if isinstance(places, int) else values


def _curves(temperatures: Sequence[NDArray], readings: Sequence[NDArray]) -> list[Melt]:
    """Make melts of readings that may be fluorescence, or its derivative of either sign."""
    ordered = [y[np.argsort(x)] for x, y in zip(temperatures, readings, strict=True)]
    ordered = [y[np.isfinite(y)] for y in ordered]
    # Coarse steps keep noise from adding to the variation.
    steps = [np.diff(y[:: max(len(y) // 20, 1)]) for y in ordered]
    fall, variation = -sum(s.sum() for s in steps), sum(np.abs(s).sum() for s in steps)
    differentiated = bool(fall < FALLING * variation)
    sign = -1 if differentiated and sum(y.sum() for y in ordered) < 0 else 1
    return [
        Melt.from_curve(x, sign * y, differentiated=differentiated)
        for x, y in zip(temperatures, readings, strict=True)
    ]


def _labelled(table: Table) -> Table:
    named = table.select(find_columns(table.headings, _LABELS))
    named.cells = pd.DataFrame({name: named.whole(name) for name in named.headings})
    return named


def _members(labels: Table, keys: Sequence[str]) -> list[NDArray]:
    """Give the positions of the rows of each melt."""
    groups = labels.cells.groupby([name for name in keys if name in labels], sort=False).indices
    return sorted(groups.values(), key=lambda rows: rows[0])


def _first_rows(labels: Table, members: Sequence[NDArray], melts: Sequence[Melt]) -> pd.DataFrame:
    return labels.cells.iloc[[rows[0] for rows in members]].assign(**{MELT: list(melts)})


def _well_columns(headings: Sequence[str]) -> dict[int, str]:
    return {i: m[1] for i, name in enumerate(headings) if (m := _WELL_HEADING.fullmatch(name))}


def _by_column(table: Table) -> Table | None:
    """Read CFX's tables, and Roche's charts, which repeat the temperatures before each well."""
    headings, wells = table.headings, _well_columns(table.headings)
    axes = [i for i, name in enumerate(headings) if re.fullmatch(f"{_TEMPERATURE}|x", key(name))]
    ramp = _numbers(table, axes[0])
    # A row of totals may have its label in any column.
    table = replace(table, cells=table.cells[~(ramp > 10 * TEMPERATURE_RANGE[1])])
    if not _is_ramp(_numbers(table, axes[0])):
        return None
    values = dict(zip([*axes, *wells], _numbers(table, [*axes, *wells]).T, strict=True))
    temperatures = [
        values[max((axis for axis in axes if axis < i), default=axes[0])] for i in wells
    ]
    melts = _curves(temperatures, [values[i] for i in wells])
    cells = pd.DataFrame({"well": list(wells.values()), MELT: melts}, [i + 1 for i in wells])
    titled = table.title and re.fullmatch(DYE_NAME, table.title)
    cells["dye"] = table.title if titled else dye_of_file(table.source)
    return replace(table, cells=cells, row_word="column")


def _temperature_columns(headings: Sequence[str]) -> dict[int, float]:
    numbers = {i: numerals.parse(name.replace(",", "."), ".") for i, name in enumerate(headings)}
    return {i: number for i, number in numbers.items() if number is not None}


def _by_row(table: Table) -> Table:
    """Read RDES, which has a column for each temperature, and the Tm beside them."""
    ramp = _temperature_columns(table.headings)
    readings = list(_numbers(table, list(ramp)))
    melts = _curves([np.array(list(ramp.values()))] * len(readings), readings)
    if peak_columns(table.headings):
        melts = [melt.merge(peaks) for melt, peaks in zip(melts, row_peaks(table), strict=True)]
    labels = _labelled(table)
    labels.cells[MELT] = melts
    return labels


def _by_region(table: Table) -> Table | None:
    """Read StepOne's and the 7500's melts, whose temperatures are on a sheet of their own."""

    def readings(table: Table) -> NDArray:
        places = [i for i, name in enumerate(table.headings) if re.match(r"reading\d", key(name))]
        return _numbers(table, places)

    sheets = [sheet for sheet in table.sheets if key(sheet.name).startswith("meltregiontemp")]
    ramps = find_table(sheets[0], "well reading1") if sheets else None
    if ramps is None or sheets[0].name == table.title:
        return None
    labels = _labelled(table)
    by_well = dict(zip(_labelled(ramps).text("well"), readings(ramps), strict=True))
    known = labels.text("well").isin(list(by_well)).to_numpy()
    labels.cells, values = labels.cells[known], readings(table)[known]
    size = min([values.shape[1], *map(len, by_well.values())])
    temperatures = [by_well[well][:size] for well in labels.text("well")]
    labels.cells[MELT] = _curves(temperatures, list(values[:, :size]))
    return labels


def _by_peak(table: Table) -> Table:
    """Read a list of peaks, in which a well may have several rows."""
    labels, peaks = _labelled(table), row_peaks(table)
    members = _members(labels, ["plate", "well", "target", "dye"])

    def pooled(rows: NDArray) -> Melt:
        if len(rows) == 1:
            return peaks[rows[0]]
        heights = np.concatenate([peaks[i].heights for i in rows])
        tms = np.concatenate([peaks[i].peaks for i in rows])
        return Melt.from_peaks(tms, np.nan_to_num(heights, nan=1))

    return replace(labels, cells=_first_rows(labels, members, [pooled(rows) for rows in members]))


def _cycles(table: Table) -> NDArray | None:
    place = find_columns(table.headings, {"it": "cycle(no|nr|num|number)?"}).get("it")
    return None if place is None else parse_readings(table.cells.iloc[:, place].to_numpy())[0]


def _has_cycles(table: Table) -> bool:
    cycles = _cycles(table)
    return cycles is not None and len(np.unique(cycles[np.isfinite(cycles)])) > 1


def _melt_stage(table: Table, temperatures: NDArray) -> NDArray:
    """Mark the readings of the last stage that ramps within one cycle."""
    stages = list(find_columns(table.headings, _STAGE).values())
    if not stages:
        return np.full(len(temperatures), not _has_cycles(table))
    cycles, chosen = _cycles(table), np.zeros(len(temperatures), bool)
    codes = pd.MultiIndex.from_frame(table.cells.iloc[:, stages]).factorize()[0]
    for rows in (codes == code for code in np.unique(codes)):
        if (cycles is None or len(np.unique(cycles[rows])) == 1) and _is_ramp(temperatures[rows]):
            chosen = rows
    return chosen


def _by_reading(table: Table) -> Table | None:
    """Read a table with a row for each well and temperature."""
    places = find_columns(table.headings, _READINGS | {"temperature": _TEMPERATURE})
    dyes = {i: name for i, name in enumerate(table.headings) if _FILTER.fullmatch(name)}
    signals = {places[name]: "" for name in [name for name in _READINGS if name in places][:1]}
    if not (signals := signals or dyes):
        return None
    temperatures = _numbers(table, places["temperature"])
    kept = _melt_stage(table, temperatures) & np.isfinite(temperatures)
    table, temperatures = replace(table, cells=table.cells[kept]), temperatures[kept]
    if not _is_ramp(temperatures):
        return None
    labels = _labelled(table)
    members = _members(labels, ["plate", "well", "target", "dye"])
    if np.median([len(rows) for rows in members]) < FEWEST_READINGS:
        return None
    blocks = []
    for place, dye in signals.items():
        values = _numbers(table, [places["temperature"], place])[:, 1]
        melts = _curves([temperatures[rows] for rows in members], [values[r] for r in members])
        blocks.append(_first_rows(labels, members, melts).assign(**({"dye": dye} if dye else {})))
    return replace(labels, cells=pd.concat(blocks))
