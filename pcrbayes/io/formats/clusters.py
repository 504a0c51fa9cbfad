"""Counts of partitions by the targets that they hold together."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import permutations

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pcrbayes.errors import InputError
from pcrbayes.io.carried import CHANNEL, DOUBLES
from pcrbayes.io.cells import numbers
from pcrbayes.io.formats.digital import ABSOLUTE_Q_CHAMBER, DROPLET, note_default_volume
from pcrbayes.io.formats.exports import could_be_header, has
from pcrbayes.io.notes import Notes, count
from pcrbayes.io.table import Sheet, Table, check_last_row, check_row_lengths, cut
from pcrbayes.io.words import ALIASES, POSITION, find_columns, key, label

QX_MANAGER = r"well target1 count"
ABSOLUTE_Q = "channels count total sample|well"
_BOUNDS = ("uncertain", "fewest_positives", "most_positives")


def find_clusters(sheet: Sheet, columns: Mapping[str, str], notes: Notes) -> Table | None:
    """Read a sheet that has a row for each well and combination of targets."""
    for i, row in enumerate(sheet.rows[:200]):
        if could_be_header(row) and holds_clusters(row):
            body = []
            for j in range(i + 1, len(sheet.rows)):
                # QX Manager appends a table of the angles between clusters.
                if has(sheet.rows[j], "well cluster1"):
                    break
                body += [j] * any(sheet.rows[j])
            check_row_lengths(sheet, i, body)
            check_last_row(sheet, body, needed=sum(map(bool, row)))
            return read_clusters(cut(sheet, i, body, columns), notes)
    return None


def holds_clusters(headings: Sequence[object]) -> bool:
    """Tell whether a header is that of QX Manager's cluster data or Absolute Q's channels."""
    return (has(headings, QX_MANAGER) or has(headings, ABSOLUTE_Q)) and not has(headings, "ct|cq")


def read_clusters(table: Table, notes: Notes) -> Table:
    """Add up the clusters of each well, to give a row for each target."""
    absolute_q = has(table.headings, ABSOLUTE_Q)
    names = {"positives": "count", "partitions": "total", "channels": "channels"}
    names |= {name: ALIASES[name] for name in ("plate", "well", "sample")}
    targets = {
        name: i for i, name in enumerate(table.headings) if re.fullmatch(r"target\d+", key(name))
    }
    table = table.select(find_columns(table.headings, names) | targets)
    counts = numbers(table, "positives")
    table.refuse(~((counts >= 0) & (counts % 1 == 0)), "positives", '"{}" is not a count.')
    marks = _dyes(table) if absolute_q else _targets(table, list(targets))

    labels = [name for name in ("plate", "well", "sample") if name in table]
    keys = pd.DataFrame({name: table.text(name).to_numpy() for name in labels})
    rows, lines = [], []
    totals = numbers(table, "partitions").to_numpy()
    for members in keys.groupby(labels, sort=False).indices.values():
        well_marks, size = marks.iloc[members], counts.to_numpy()[members]
        label_cells = keys.iloc[members[0]].to_dict()
        place = f"{table.place} {table.cells.index[members[0]]}"
        if absolute_q:
            wells = _absolute_q_wells(well_marks, size, totals[members], place)
        else:
            wells = [(well_marks.loc[:, (well_marks != "").any()], size)]
        for number, (calls, sizes) in enumerate(wells, 1):
            if absolute_q and "well" not in table:
                label_cells["well"] = _well_of(label_cells["sample"], number, len(wells))
            added = _add_up(calls, sizes, "dye" if absolute_q else "target")
            rows += [label_cells | row for row in added]
            lines += [table.cells.index[members[0]]] * len(added)
    cells = pd.DataFrame(rows, lines, dtype=object)
    if (unsure := cells.get("uncertain", pd.Series(dtype=float)) > 0).any():
        notes.add(
            f"{table.source}: the unclassified droplets of {count(unsure.sum(), 'row')} may be "
            "either, and are not among the positives."
        )
    else:
        cells = cells.drop(columns=list(_BOUNDS), errors="ignore")
    volume = ABSOLUTE_Q_CHAMBER if absolute_q else DROPLET
    kind = "Absolute Q's combinations of channels" if absolute_q else "QX Manager's cluster data"
    notes.add(f"{table.source} was read as {kind}.")
    if absolute_q:
        sentence = f"Partition volume: {volume:g} nL in {table.source}, the instrument's default."
        notes.add(notes.provisional(table.place, sentence))
    else:
        note_default_volume(table.source, table.place, notes)
    return replace(table, cells=cells.assign(partition_volume=volume), typed=False)


def _dyes(table: Table) -> pd.DataFrame:
    present = [re.split(r"[ +,;/]+", cell) for cell in table.text("channels")]
    dyes = dict.fromkeys(dye for row in sorted(present, key=len)[::-1] for dye in row if dye)
    if not dyes:
        raise InputError(f"{table.source} names no dye under Channels. Export it again.")
    return pd.DataFrame({dye: ["1" if dye in row else "0" for row in present] for dye in dyes})


def _targets(table: Table, names: Sequence[str]) -> pd.DataFrame:
    marks = {name: table.whole(name).str.lower() for name in names}
    for name, cells in marks.items():
        table.refuse(~cells.isin(["0", "1", "u", ""]), name, f'{name} is "{{}}", not 0, 1 or u.')
    return pd.DataFrame({name: cells.to_numpy() for name, cells in marks.items()})


def _absolute_q_wells(
    marks: pd.DataFrame, counts: NDArray, totals: NDArray, place: str
) -> list[tuple[pd.DataFrame, NDArray]]:
    """Split a sample's rows into wells, each of which lists every combination once."""
    turns = marks.groupby(list(marks)).cumcount().to_numpy()
    wells = []
    for turn in np.unique(turns):
        in_well = turns == turn
        # A combination that no partition has is given a total of 0.
        if counts[in_well].sum() != (total := np.nanmax(totals[in_well], initial=0)):
            raise InputError(
                f"{place}: the combinations of channels add up to {counts[in_well].sum():,.0f} "
                f"partitions, but the total is {total:,.0f}. The file seems cut short or edited."
            )
        wells.append((marks[in_well], counts[in_well]))
    return wells


def _well_of(sample: str, number: int, wells: int) -> str:
    """Take the well from a default name such as "Sample A1". The export has no other."""
    position = label(sample).removeprefix("Sample ")
    name = position if POSITION.fullmatch(position) else sample
    return name if wells == 1 else f"{name}/{number}"


def _add_up(calls: pd.DataFrame, sizes: NDArray, column: str) -> list[dict[str, object]]:
    positive = {name: (cells == "1").to_numpy() for name, cells in calls.items()}
    possible = {name: (cells != "0").to_numpy() for name, cells in calls.items()}
    doubles: dict[str, dict] = {name: {} for name in positive}
    for one, other in permutations(positive, 2):
        best, most = (sizes[mask[one] & mask[other]].sum() for mask in (positive, possible))
        unsure = any((possible[name] != positive[name]).any() for name in (one, other))
        doubles[one][other] = (best, best, most) if unsure else (best, np.nan, np.nan)
    rows: list[dict[str, object]] = []
    for name in positive:
        fewest, most = sizes[positive[name]].sum(), sizes[possible[name]].sum()
        unclassified = most - fewest == sizes.sum()
        rows.append(
            {column: name, "positives": fewest, "partitions": sizes.sum()}
            | dict(zip(_BOUNDS, (most - fewest, fewest, most), strict=True))
            | {"status": "excluded" * bool(unclassified), CHANNEL: name, DOUBLES: doubles[name]}
        )
    return rows
