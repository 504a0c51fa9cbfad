"""Tables of amplification curves: a row for each curve, a column for each, or a row a reading."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pcrbayes.errors import InputError
from pcrbayes.io.carried import NUMBER, SIGNAL
from pcrbayes.io.formats.cycles import (
    FEWEST_CYCLES,
    LATEST_START,
    SUMMARY,
    parse_curves,
    parse_cycles,
)
from pcrbayes.io.formats.exports import could_be_header
from pcrbayes.io.formats.filenames import dye_of_file
from pcrbayes.io.formats.headings import mentions_ct
from pcrbayes.io.formats.naming import DYE_NAME, name_columns
from pcrbayes.io.formats.plain import has_results
from pcrbayes.io.formats.qpcr import clear_default_names
from pcrbayes.io.formats.readings import is_numbers, is_words, parse_readings
from pcrbayes.io.notes import Notes, count, listing
from pcrbayes.io.table import Sheet, Table, check_row_lengths, cut, rename
from pcrbayes.io.words import ALIASES, POSITION, find_columns, key, label

# More than the columns of a plate, and fewer than the cycles of any run.
SURELY_CYCLES = 25
HEADER_ROWS = 200
CT_RANGE = (5, 50)
# The median second difference of a curve that rises is less than this share of its range.
SMOOTH = 0.03

# Raw readings come before baseline-subtracted ones, whose baseline may have been misplaced.
_READINGS = (
    "(raw)?fluorescence(raw|value|rfu|au)? rn rfu fluor?(raw|value)? (delta|d)rn? "
    "signal|intensity|reading|value"
)
_CYCLE = "cycle(no|nr|num|number)?|cyc cycles"
# The LightCycler 480's raw text has these, and a column for each filter.
_LIGHTCYCLER = {
    "well": "samplepos(ition)?",
    "program": "prog(ram)?(no|number)?",
    "segment": "seg(ment)?(no|number)?",
}
_FILTER = r".*\d{3} ?- ?\d{3}\)?"
_NUMBERED = re.compile(r"(?:cycle|cyc|[cx])?[ _.]?(\d{1,3})(?:\.0)?", re.IGNORECASE)
_WELL_AND_NAME = re.compile(r"([A-P]\d{1,2})(?:: *| +- +| +)(.+)")
_LABELS = ("plate", "well", "target", "dye")


@dataclass(frozen=True, eq=False)
class CurveTable:
    """A table that looks like curves, before it is parsed.

    Attributes
    ----------
    table : Table
    unfold : callable
        Gives a row for each curve.
    sure : bool
        Whether it cannot be a table of Cts.
    """

    table: Table
    unfold: Callable[[Table, Notes], Table]
    sure: bool

    @property
    def has_cts(self) -> bool:
        """Whether the same table holds Cts."""
        return any(map(mentions_ct, self.table.headings))

    def read(self, notes: Notes) -> Table:
        """Give a row for each curve, with our names and its `Readings`."""
        table = self.unfold(replace(self.table, cells=self.table.cells.copy()), notes)
        table.plain = True
        empty = table.map(SIGNAL, lambda curve: bool(curve) and not curve.readings.size)
        named = name_columns(table, notes)
        if "sample" in named or "target" in named:
            empty &= (named.text("sample") == "") & (named.text("target") == "")
        named.leave_out(empty, "unused wells, with no name and no readings", notes)
        if not len(named.cells):
            raise InputError(f"{table.source} has the header of curves, but no readings.")
        if "ct" not in named:
            named.cells["ct"] = ""
        named.cells["well"] = named.whole("well")
        numbers = [column for column, name in named.covariates.items() if key(name) == "well"]
        for column in numbers:
            named.cells[NUMBER] = named.whole(column)
            del named.covariates[column]
        notes.add(f"{table.source} was read as {count(len(named.cells), 'amplification curve')}.")
        return named


def find_curves(sheet: Sheet, columns: Mapping[str, str]) -> CurveTable | None:
    """Find a sheet's table of curves."""
    for i, row in enumerate(sheet.rows[:HEADER_ROWS]):
        if len(row) > 1 and _could_head_curves(row, columns):
            body = [j for j in range(i + 1, len(sheet.rows)) if any(sheet.rows[j])]
            if candidate := recognise(cut(sheet, i, body, columns)):
                return replace(candidate, unfold=_checking(sheet, i, body, candidate.unfold))
        # Under the header of results, a row of small whole numbers is data.
        if sum(map(bool, row)) > 2 and could_be_header(row) and has_results(row):
            break
    return None


def _checking(
    sheet: Sheet, header: int, body: Sequence[int], unfold: Callable[[Table, Notes], Table]
) -> Callable[[Table, Notes], Table]:
    def checked(table: Table, notes: Notes) -> Table:
        check_row_lengths(sheet, header, body)
        return unfold(table, notes)

    return checked


def _could_head_curves(row: Sequence[object], columns: Mapping[str, str]) -> bool:
    headings = [label(cell) for cell in row]
    headings = rename(headings, columns)[0] if columns else headings
    return _cycle_column(headings) is not None or bool(_numbered(headings))


def recognise(table: Table) -> CurveTable | None:
    """Tell which arrangement of curves a table has, if any."""
    if {"positives", "partition"} & set(find_columns(table.headings, ALIASES)):
        return None
    if numbered := _numbered(table.headings):
        lettered = table.peek(max(min(numbered) - 1, 0)).str.fullmatch("[A-P]").all()
        sure = len(numbered) >= SURELY_CYCLES
        if sure or (not lettered and is_numbers(table.cells.iloc[:, list(numbered)].to_numpy())):
            return CurveTable(table, _by_row, sure)
    if (place := _cycle_column(table.headings)) is None:
        return None
    cycles = parse_readings(table.cells.iloc[:, place].to_numpy())[0]
    distinct = len(np.unique(cycles[np.isfinite(cycles)]))
    if _reading_columns(table):
        return CurveTable(table, _by_reading, distinct >= FEWEST_CYCLES)
    others = [name for i, name in enumerate(table.headings) if name and i != place]
    labelled = {"sample", *_LABELS} & set(find_columns(table.headings, ALIASES))
    at_edge = not any(table.headings[:place]) or all(map(POSITION.fullmatch, others))
    if (
        others
        and (at_edge or key(others[0]) == "index")
        and not labelled
        and not any(map(mentions_ct, others))
    ):
        return CurveTable(table, _by_column, distinct >= FEWEST_CYCLES and np.nanmin(cycles) <= 3)
    return None


def looks_like_cts(candidate: CurveTable) -> bool:
    """Tell whether numbered columns hold the Cts of numbered samples, and not readings."""
    if not (numbered := _numbered(candidate.table.headings)) or not len(candidate.table.cells):
        return False
    values = parse_readings(candidate.table.cells.iloc[:, list(numbered)].to_numpy())[0]
    known = values[np.isfinite(values)]
    if not known.size or np.mean((known > CT_RANGE[0]) & (known <= CT_RANGE[1])) < 0.9:
        return False
    frame = pd.DataFrame(values).T
    smooth = frame.diff().diff().abs().median() < SMOOTH * (frame.max() - frame.min())
    return bool(smooth.mean() < 0.1)


def _cycle_column(headings: Sequence[str]) -> int | None:
    if (place := find_columns(headings, {"cycle": _CYCLE}).get("cycle")) is not None:
        return place
    # Roche exports a chart with its axis, "X", before each well.
    if len(headings) > 1 and key(headings[0]) == "x" and _WELL_AND_NAME.fullmatch(headings[1]):
        return 0
    return None


def _numbered(headings: Sequence[str]) -> dict[int, int]:
    """Give the cycle of each column that is headed by one."""
    cycles = {i: int(m[1]) for i, name in enumerate(headings) if (m := _NUMBERED.fullmatch(name))}
    numbers = sorted(cycles.values())
    if len(numbers) < 3 or numbers[0] > LATEST_START or len(set(numbers)) < 0.9 * len(numbers):
        return {}
    if len(numbers) < SURELY_CYCLES and numbers != list(cycles.values()):
        return {}
    # Beside A1 and B1, the columns C1 to C12 are wells.
    if sum(bool(re.fullmatch(r"(?i)[ABD-P]\d\d?", name)) for name in headings) >= len(numbers):
        return {}
    # Beside a column of cycles, the numbers are those of wells.
    if find_columns(headings, {"cycle": _CYCLE.split()[0]}) or key(headings[0]) == "cycles":
        return {}
    return cycles if len(numbers) > 0.8 * (numbers[-1] - numbers[0]) else {}


def _reading_columns(table: Table) -> dict[int, str]:
    """Find the columns of a long table that hold readings, with the dye that each is named for."""

    def numeric(place: int) -> bool:
        return is_numbers(table.cells.iloc[:, place].to_numpy())

    keys = [key(name) for name in table.headings]
    for pattern in _READINGS.split():
        for i, name in enumerate(keys):
            if re.fullmatch(pattern, name) and numeric(i):
                return {i: ""}
    if "multicomponent" in key(table.source + table.title):
        return {}  # Applied Biosystems' dyes before they are divided by the passive reference.
    return {
        i: name
        for i, name in enumerate(table.headings)
        if name and (re.fullmatch(_FILTER, name) or re.fullmatch(DYE_NAME, name)) and numeric(i)
    }


def _without(table: Table, places: Sequence[int]) -> pd.DataFrame:
    return table.cells.iloc[:, [i for i in range(len(table.headings)) if i not in places]]


def _by_row(table: Table, notes: Notes) -> Table:
    numbered = _numbered(table.headings)
    cycles = np.array(list(numbered.values()))
    if len(set(cycles)) < len(cycles):
        twice = cycles[pd.Index(cycles).duplicated()]
        raise InputError(f"{table.source} has more than one column for cycle {listing(twice)}.")
    rows = [[label(cell) for cell in row if pd.notna(cell)] for row in table.cells.to_numpy()]
    remarks = pd.Series([row == table.headings or sum(map(bool, row)) < 2 for row in rows])
    if _without(table, list(numbered)).shape[1] < 2:
        # A lone name is then a well without readings, unless it is under the table.
        remarks &= remarks[::-1].cummin()[::-1] | pd.Series([r == table.headings for r in rows])
    remarks |= pd.Series([bool(SUMMARY.fullmatch(next(filter(None, row), ""))) for row in rows])
    table.leave_out(remarks.astype(bool), "remarks, headers or summaries, not curves", notes)
    cells = table.cells.iloc[:, list(numbered)].to_numpy()
    members = list(np.arange(cells.size).reshape(cells.shape))
    curves = parse_curves(table, np.tile(cycles, len(cells)), cells.ravel(), members, notes)
    return replace(table, cells=_without(table, list(numbered)).assign(**{SIGNAL: curves}))


def _by_column(table: Table, notes: Notes) -> Table:
    place = _cycle_column(table.headings) or 0
    cycles, headings = parse_cycles(table, place, notes), table.headings
    table.select({"cycle": place}).refuse(
        pd.Series(cycles).duplicated(),
        "cycle",
        "cycle {} comes a second time. Give each plate and dye a file or sheet of its own.",
    )
    axes = rf"{key(headings[place])}|index|temp(erature)?c?|time|unnamed\d+|"
    places = [i for i, name in enumerate(headings) if not re.fullmatch(axes, key(name))]
    worded = [i for i in places if is_words(table.cells.iloc[:, i].to_numpy())]
    if others := [i for i in places if i in worded or SUMMARY.fullmatch(headings[i])]:
        notes.add(
            f"{table.source}: left out {listing(headings[i] for i in others)}, since those "
            "columns are not curves."
        )
    places = [i for i in places if i not in others]
    cells = table.cells.iloc[:, places].to_numpy().T
    members = list(np.arange(cells.size).reshape(cells.shape))
    curves = parse_curves(table, np.tile(cycles, len(cells)), cells.ravel(), members, notes)
    names = [headings[i] for i in places]
    labels = pd.DataFrame({SIGNAL: curves}, index=[i + 1 for i in places])
    parts = [_WELL_AND_NAME.fullmatch(name) for name in names]
    wells = [part[1] for part in parts if part]
    if len(set(wells)) == len(names):
        labels["well"], labels["sample"] = wells, [part[2] for part in parts if part]
    elif all(POSITION.fullmatch(name) or name.isdigit() for name in names):
        labels["well"] = names
    else:
        labels["sample"] = names
    if dye := dye_of_file(table.source):
        labels["dye"] = dye
    if table.title and (", sheet " in table.source or re.fullmatch(DYE_NAME, table.title)):
        cfx = dye or "amplificationresults" in key(table.source)
        if cfx or re.fullmatch(DYE_NAME, table.title):
            labels["dye"], table.title = table.title, ""
    unfolded = replace(table, cells=labels, row_word="column")
    if wells and "well" in unfolded:
        clear_default_names(unfolded, notes)
    return unfolded


def _by_reading(table: Table, notes: Notes) -> Table:
    roche = find_columns(table.headings, _LIGHTCYCLER)
    if "well" in roche:
        table.cells.columns = rename(table.headings, {table.headings[roche["well"]]: "well"})[0]
    place, readings = _cycle_column(table.headings) or 0, _reading_columns(table)
    cycles = parse_cycles(table, place, notes)
    stages = [roche[name] for name in ("program", "segment") if name in roche]
    if stages:
        cycles = _amplification_only(table, cycles, stages, notes)
    signals = find_columns(table.headings, {p: p for p in _READINGS.split()}).values()
    spent = [i for i in signals if is_numbers(table.cells.iloc[:, i].to_numpy())]
    labels = replace(table, cells=_without(table, [place, *readings, *stages, *spent]))
    texts = pd.DataFrame(
        {i: labels.select({"it": i}).text("it").to_numpy() for i in range(len(labels.headings))},
        index=range(len(cycles)),
    )
    curve = _curve_numbers(labels, texts, cycles)
    order = np.argsort(curve, kind="stable")
    members = np.split(order, np.flatnonzero(np.diff(curve[order])) + 1) if len(curve) else []

    # What changes from cycle to cycle, such as the time, does not describe the well.
    filled = texts.mask(texts == "").groupby(curve)
    steady = filled.nunique().max() <= 1
    known = find_columns(labels.headings, ALIASES)
    for i in (i for i in known.values() if len(curve) and not steady[i]):
        changed = (texts[i] != "") & (texts[i] != filled[i].transform("first"))
        problem = 'the label "{}" differs from that of the earlier cycles of its curve.'
        labels.select({"it": i}).refuse(changed, "it", problem)
    kept = [i for i in texts if steady[i] and key(labels.headings[i]) not in ("temp", "time")]
    rows = filled.first()[kept].fillna("").astype(object)
    rows.columns = [labels.headings[i] for i in kept]
    rows.index = table.cells.index[[member[0] for member in members]]
    blocks = []
    for i, dye in readings.items():
        curves = parse_curves(table, cycles, table.cells.iloc[:, i].to_numpy(), members, notes)
        blocks.append(rows.assign(**{SIGNAL: curves}, **({"dye": dye} if dye else {})))
    unfolded = replace(table, cells=rows, typed=False).stack(blocks)
    if "well" in roche and "sample" in known:
        unfolded.cells = unfolded.cells.rename(columns={labels.headings[known["sample"]]: "sample"})
        clear_default_names(unfolded, notes)
    return unfolded


def _amplification_only(table: Table, cycles: NDArray, stages: list[int], notes: Notes) -> NDArray:
    """Keep the stage of the run that has the most cycles. A melt has one, with many readings."""
    stage = pd.MultiIndex.from_frame(table.cells.iloc[:, stages]).factorize()[0]
    lengths = pd.Series(cycles).groupby(stage).nunique()
    if lengths.empty or lengths.max() == 1:
        raise InputError(f"{table.source} holds a melt, but no amplification curves.")
    if (lengths > 1).sum() > 1:
        notes.guess(
            f"{table.source} has readings from several stages of cycling. Only the longest was "
            "used, and Cts count from its start."
        )
    others = stage != lengths.idxmax()
    table.leave_out(pd.Series(others), "other stages of the run, such as the melt", notes)
    return cycles[~others]


def _curve_numbers(labels: Table, texts: pd.DataFrame, cycles: NDArray) -> NDArray:
    """Tell the curve to which each reading belongs, from as few columns as will do."""
    known = find_columns(labels.headings, ALIASES)
    usual = [known[name] for name in _LABELS if name in known]
    usual += [known["sample"]] if "sample" in known and "well" not in known else []
    others = [i for i in texts if texts[i].nunique() * FEWEST_CYCLES <= len(texts)]
    for places in (usual, [*dict.fromkeys(usual + others)]):
        curve = texts.groupby(places, sort=False).ngroup().to_numpy() if places else 0 * cycles
        turn = pd.Series(cycles).groupby([curve, cycles]).cumcount().to_numpy()
        if not turn.any():
            return curve.astype(int)
    # Replicates without wells can follow one another, if none has a gap to confuse them.
    restarts = np.cumsum(np.diff(cycles, prepend=np.inf) != 1)
    whole = pd.Series(cycles).groupby(restarts).agg(["min", "max"]).nunique().max() == 1
    if "well" not in known and whole:
        return pd.MultiIndex.from_arrays([curve, restarts]).factorize()[0]
    first = int(np.argmax(turn > 0))
    raise InputError(
        f"{labels.source}, {labels.row_word} {labels.cells.index[first]}: cycle {cycles[first]:g} "
        "comes a second time for one curve. Tell the curves apart with the columns plate, well and "
        "target."
    )
