"""The four cluster counts of a table of results: Ch1+Ch2+, Ch1+Ch2-, Ch1-Ch2+ and Ch1-Ch2-."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pcrbayes.errors import InputError
from pcrbayes.io.carried import CHANNEL, DOUBLES, channel_of
from pcrbayes.io.cells import numbers
from pcrbayes.io.formats.readings import parse_readings
from pcrbayes.io.notes import Notes
from pcrbayes.io.table import Table
from pcrbayes.io.words import ALIASES, find_columns

_QUADRANT = re.compile(r"(ch\d)([+-])[ /_]?(ch\d)([+-])", re.IGNORECASE)


def _quadrants(table: Table) -> dict[tuple[str, str], NDArray]:
    """Give each pair of channels its counts in each row: ++, +-, -+ and --."""
    places: dict[tuple[str, str], dict[str, int]] = {}
    for i, heading in enumerate(table.headings):
        if match := _QUADRANT.fullmatch(heading.replace("−", "-").replace(" ", "")):
            pair = channel_of(match[1]), channel_of(match[3])
            places.setdefault(pair, {})[match[2] + match[4]] = i
    counts = {}
    for pair, by_signs in places.items():
        if len(by_signs) == 4:
            cells = table.cells.iloc[:, [by_signs[signs] for signs in ("++", "+-", "-+", "--")]]
            counts[pair] = parse_readings(cells.to_numpy())[0]
    return counts


def carry_quadrants(table: Table) -> Table:
    """Keep each row's four cluster counts. A table with no other counts gets a row a channel."""
    if not (quadrants := _quadrants(table)):
        return table
    rows = zip(*quadrants.values(), strict=True)
    carried = [dict(zip(quadrants, row, strict=True)) for row in rows]
    table = replace(table, cells=table.cells.assign(**{DOUBLES: carried}))
    known = find_columns(table.headings, ALIASES)
    if "positives" in known or "ct" in known:
        return table
    if "target" in known:
        raise InputError(
            f"{table.source} has the counts of clusters and names targets, but has no column "
            "positives to tell which channel each is in. Add it, or remove the targets."
        )
    kept = [
        i for i, name in enumerate(table.headings) if not _QUADRANT.match(name.replace(" ", ""))
    ]
    rest = table.cells.iloc[:, kept]
    if "well" not in known:
        rest = rest.assign(well=range(1, len(rest) + 1))
    blocks = {
        channel: rest.assign(
            dye=channel, positives=counts[:, 0] + counts[:, side], partitions=counts.sum(axis=1)
        )
        for pair, counts in quadrants.items()
        for side, channel in enumerate(pair, 1)
    }
    return table.stack(list(blocks.values()))


def settle_quadrants(table: Table, notes: Notes) -> None:
    """Turn the clusters into double positives, in the wells whose counts they add up to."""
    if DOUBLES not in table:
        return
    positives, partitions = (numbers(table, name).tolist() for name in ("positives", "partitions"))
    wells = table.text("well" if "well" in table else "sample")
    keys = (table.text("plate") + "\n" + wells).to_numpy()
    stated = table.map("dye", channel_of).tolist()
    channels, doubles = list(stated), [dict[str, tuple]() for _ in stated]
    odd = np.zeros(len(stated), bool)
    for rows in pd.Series(keys).groupby(keys).indices.values():
        by_channel = {stated[i]: i for i in rows}
        if "" in by_channel or len(by_channel) < len(rows):
            by_channel = {f"Ch{number}": i for number, i in enumerate(rows, 1)}
        for (first, second), counts in table.cells[DOUBLES].iloc[rows[0]].items():
            if first in by_channel and second in by_channel and counts.sum() > 0:
                i, j = by_channel[first], by_channel[second]
                # The double positives are the same whichever row is the first channel.
                agree = sorted([positives[i], positives[j]]) == sorted(counts[0] + counts[1:3])
                if agree and partitions[i] == partitions[j] == counts.sum():
                    if positives[i] != counts[0] + counts[1]:
                        i, j = j, i
                    channels[i], channels[j] = first, second
                    doubles[i][second] = doubles[j][first] = (counts[0], np.nan, np.nan)
                else:
                    odd[[i, j]] = True
    table.cells[CHANNEL], table.cells[DOUBLES] = channels, doubles
    if odd.any():
        notes.add(
            f"{table.source}: the clusters do not add up to the counts in "
            f"{table.lines(pd.Series(odd))}, so no double positives were taken from them."
        )
