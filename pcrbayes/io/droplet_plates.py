"""Gather the amplitudes of single wells into plates, with a row for each well and target."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from pcrbayes.errors import InputError
from pcrbayes.io.carried import CHANNEL, SIGNAL, Channel, Partitions, channel_of
from pcrbayes.io.formats.amplitudes import POSITIVE
from pcrbayes.io.formats.naming import name_columns
from pcrbayes.io.notes import Notes, count, listing
from pcrbayes.io.sources import stem
from pcrbayes.io.table import Table
from pcrbayes.io.words import ALIASES, find_columns, well_key

# Calls that a line in some channel reproduces but for this share of the positives are its calls.
MISPLACED = 0.1

_WELL = r"(?<![a-z\d])([a-p](?:0?[1-9]|1\d|2[0-4]))(?![a-z\d])"
_BEFORE_AMPLITUDE = re.compile(rf"{_WELL}(?=[ _-]*amplitude)", re.IGNORECASE)


@dataclass(frozen=True)
class Amplitudes:
    """The wells of one source, with its name and its path unless it is a DataFrame."""

    name: str
    path: Path | None
    wells: list[Partitions]


def droplet_plates(sources: Sequence[Amplitudes], notes: Notes) -> list[tuple[str, Table]]:
    """Make a table of each source that names its wells, and of each run of one-well files."""
    plates: list[tuple[str, list[Partitions]]] = []
    folders: dict[Path, list[tuple[str, str, Amplitudes]]] = {}
    for source in sources:
        known = find_columns(list(source.wells[0].labels), ALIASES)
        if source.path is None or {"well", "sample"} & set(known):
            plates.append((source.name, source.wells))
        else:
            run, well = _from_name(source.path)
            for partitions in source.wells:
                partitions.labels["well"] = well
            folders.setdefault(source.path.absolute().parent, []).append((run, well, source))
    for folder, files in folders.items():
        runs = Counter(run for run, _, _ in files)
        distinct = len({well_key(well) for _, well, _ in files}) == len(files)
        together = distinct and len(runs) > 1 and np.median(list(runs.values())) == 1
        if together:
            notes.guess(
                f"Took the amplitude files in {folder.resolve().name} as one plate, though their "
                f"names begin differently ({listing(runs)}). Give each plate a folder of its own."
            )
        members: dict[str, dict[str, Amplitudes]] = {}
        for run, well, source in files:
            name = folder.resolve().name if together or not run else run
            if (other := members.setdefault(name, {}).setdefault(well_key(well), source)) != source:
                raise InputError(
                    f"{other.wells[0].source} and {source.wells[0].source} are both well {well} of "
                    f"{name}. Give only one."
                )
        for name, plate_files in members.items():
            plates.append((name, [well for file in plate_files.values() for well in file.wells]))
    return [(name, _table(name, wells, notes)) for name, wells in plates]


def _from_name(path: Path) -> tuple[str, str]:
    """Give the run and the well that a file is named for."""
    name = stem(path)
    matches = list(_BEFORE_AMPLITUDE.finditer(name)) or list(
        re.finditer(_WELL, name, re.IGNORECASE)
    )
    if len(matches) != 1:
        raise InputError(
            f"{path.name} holds the amplitudes of single droplets, but its name does not tell "
            "their well. Name it as the instrument does, as in run_A01_Amplitude.csv, or add a "
            "column well."
        )
    return name[: matches[0].start()].strip(" _-."), matches[0][1].upper()


def _table(name: str, wells: Sequence[Partitions], notes: Notes) -> Table:
    channels = _channels_of_targets(name, wells, notes)
    rows = []
    for well in wells:
        targets = {target: channels[target] for target in well.calls if target in channels}
        if not targets or not set(targets.values()) <= set(well.channels):
            targets = {channel: channel for channel in well.channels}
        for target, channel in targets.items():
            # QX Manager numbers the targets that nobody has named.
            numbered = target.isdigit() and len(set(targets.values())) == len(targets)
            named = {"target": target} if target != channel and not numbered else {}
            signal = Channel(well, well.channels.index(channel), well.calls.get(target))
            carried = {SIGNAL: signal, CHANNEL: channel_of(channel) or channel}
            rows.append(well.labels | {well.named_by: channel} | named | carried)
    cells = pd.DataFrame(rows, dtype=object).fillna("")
    source = wells[0].source if len({well.source for well in wells}) == 1 else name
    table = name_columns(Table(cells, source, "well", ",", plain=True), notes)
    table.covariates.pop("@dye", None)
    table.cells.index = table.text("well").replace("", "1")
    signals = table.cells[SIGNAL]
    table.cells["positives"] = np.nan
    table.cells["partitions"] = [
        float(np.count_nonzero(~np.isnan(one.well.amplitudes[:, one.column]))) for one in signals
    ]
    notes.add(f"{source} was read as the amplitudes of {count(len(wells), 'well')}.")
    return table


def _channels_of_targets(name: str, wells: Sequence[Partitions], notes: Notes) -> dict[str, str]:
    """Find the channel of each target that heads calls, which QX Manager does not state."""
    misplaced: dict[str, Counter[str]] = {}
    positives: Counter[str] = Counter()
    usual: dict[str, tuple[str, bool]] = {}
    for well in wells:
        targets = [target for target in well.calls if target not in (*well.channels, "Ch1", "Ch2")]
        for i, target in enumerate(targets):
            in_order = well.channels[min(i, len(well.channels) - 1)]
            usual.setdefault(target, (in_order, len(well.channels) in (1, len(targets))))
            called = well.calls[target] == POSITIVE
            if 0 < (size := int(called.sum())) < len(called):
                lowest = np.partition(well.amplitudes, -size, axis=0)[-size]
                below = (well.amplitudes[called] < lowest).sum(axis=0).tolist()
                misplaced.setdefault(target, Counter()).update(
                    dict(zip(well.channels, below, strict=True))
                )
                positives[target] += min(size, len(called) - size)
    channels = {}
    for target, (channel, sure) in usual.items():
        if errors := misplaced.get(target):
            best = min(errors, key=errors.__getitem__)
            fits = errors[channel] - errors[best] <= sure * MISPLACED * positives[target]
            channel = channel if fits else best
        elif not sure:
            notes.guess(
                f"{name}: took {target} to be in {channel}, as no droplet is called positive to "
                "show its channel. The table of results, given beside the amplitudes, settles it."
            )
        channels[target] = channel
    return channels
