"""Fluidigm BioMark: qPCR chips, and digital arrays with a Ct for each chamber."""

import pandas as pd

from pcrbayes.errors import InputError
from pcrbayes.io.cells import cts
from pcrbayes.io.formats.exports import Format, split_samples
from pcrbayes.io.notes import Notes, count
from pcrbayes.io.table import Table
from pcrbayes.io.words import key, label

NO_CT = 999
# Nominal nanolitres, by the number of chambers in a panel: the 48.770 and 12.765 arrays.
CHAMBER_VOLUMES = {770: 0.85, 765: 6.0}

_SAMPLE = {"name": "sample", "type": "task", "rconc": "rConc"}
_RESULT = {"value": "ct", "call": "call", "target": "hit"}


def _by_dye(table: Table) -> Table:
    """Make one row for each chamber and dye out of the three-row header's blocks."""
    width = len(table.headings)
    upper, middle = [
        [label(cell) for cell in (*row, *[""] * width)[:width]]
        for row in [(), (), *table.above][-2:]
    ]
    common: dict[str, int] = {}
    dyes: dict[str, dict[str, int]] = {}
    for i, name in enumerate(map(key, table.headings)):
        if name in ("id", "chamberid"):
            common["well"] = i
        elif key(middle[i]) == "sample" and name in _SAMPLE:
            common[_SAMPLE[name]] = i
        elif key(middle[i]) == "ct" and name in _RESULT:
            dyes.setdefault(upper[i], {})[_RESULT[name]] = i
        elif name == "name":
            dyes.setdefault(middle[i], {})["target"] = i
    blocks = [
        table.select(common | places).cells.assign(dye=dye)
        for dye, places in dyes.items()
        if "ct" in places
    ]
    if not blocks:
        raise InputError(
            f"{table.source} looks like a BioMark table, but the two header rows that name the "
            "dyes are missing. Give the export as it was written."
        )
    return table.stack(blocks)


def _refine(table: Table, notes: Notes) -> None:
    table.cells["task"] = table.column("task")
    standard = table.map("task", key) == "standard"
    table.put("quantity", table.column("rconc"), standard)
    table.put("unit", "rConc", standard)
    table.put("rconc", "", standard)
    split_samples(table, "rconc", notes)

    measured = cts(table)[0] < NO_CT
    if table.text("well").str.fullmatch(r"(?i)P\d+-.+").all():
        _digital_array(table, measured, notes)
    else:
        _qpcr_chip(table, measured, notes)


def _qpcr_chip(table: Table, measured: pd.Series, notes: Notes) -> None:
    # A chamber such as S03-A12 joins a sample inlet and an assay inlet.
    for column, pattern in [("sample", "-.*"), ("target", ".*-")]:
        inlets = table.text("well").str.replace(pattern, "", regex=True)
        if (unnamed := table.text(column) == "").any():
            table.put(column, inlets, unnamed)
            notes.add(
                f"{table.source}: {count(unnamed.sum(), 'chamber')} without a {column} name are "
                "named after their inlet, which may be unused."
            )
    if (failed := measured & (table.map("call", key) == "fail")).any():
        table.put("status", "excluded", failed)
        notes.add(
            f"{table.source}: excluded {count(failed.sum(), 'chamber')} with a Ct whose curve "
            "failed the software's quality check."
        )


def _digital_array(table: Table, measured: pd.Series, notes: Notes) -> None:
    chambers = table.text("well")
    table.cells["well"] = chambers.str.replace("-.*", "", regex=True)
    table.cells["partition"] = chambers.str.replace("^[^-]*-", "", regex=True)
    missed = (table.map("hit", key) == "nohit") | (table.map("call", key) == "fail")
    table.put("ct", "", missed)
    if (missed & measured).any():
        notes.add(
            f"{table.source}: the software does not count {count((missed & measured).sum(), 'Ct')} "
            "as hits, so those chambers are negative."
        )
    size = table.cells["partition"].nunique()
    if size in CHAMBER_VOLUMES:
        table.cells["partition_volume"] = CHAMBER_VOLUMES[size]
        notes.add(
            f"Partition volume: {CHAMBER_VOLUMES[size]:g} nL in {table.source}, the nominal "
            f"default for panels of {size} chambers, as the file gives none. --partition-volume "
            "changes it."
        )


BIOMARK = Format(
    "Fluidigm BioMark",
    marks="id|chamberid name value quality|call",
    columns={name: name for name in ("well", "target", "dye", "sample", "task", "rconc")}
    | {name: name for name in _RESULT.values()},
    refine=_refine,
    unfold=_by_dye,
)
