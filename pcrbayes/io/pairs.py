"""The partitions that are positive for two targets of a well, as columns of the wells table."""

import numpy as np
import pandas as pd

from pcrbayes.io.carried import CHANNEL, DOUBLES, PAIR_COLUMNS
from pcrbayes.io.draft import refuse
from pcrbayes.io.notes import Notes, listing


def pair_columns(wells: pd.DataFrame, notes: Notes) -> pd.DataFrame:
    """Give each row `partner` and `double_positives`, then the same with _2, _3, … for others."""
    rows = wells[wells["status"] != "excluded"] if DOUBLES in wells else wells[:0]
    rows = rows[[bool(isinstance(pairs, dict) and pairs) for pairs in rows.get(DOUBLES, [])]]
    if not len(rows):
        return pd.DataFrame(index=wells.index)
    keys = list(zip(wells["plate"], wells["well"], wells[CHANNEL], strict=True))
    twice = pd.Series(keys).duplicated(keep=False)
    row_of = {key: i for key, i, again in zip(keys, wells.index, twice, strict=True) if not again}
    target, status, positives, partitions = (
        wells[name].to_dict() for name in ("target", "status", "positives", "partitions")
    )
    cells: dict[int, dict[str, object]] = {}
    impossible, strays = pd.Series(False, wells.index), []
    for i, plate, well, doubles in rows[["plate", "well", DOUBLES]].itertuples():
        partners = {row_of.get((plate, well, channel)): each for channel, each in doubles.items()}
        strays += [channel for channel in doubles if (plate, well, channel) not in row_of]
        usable = (j for j in partners if j is not None and status[j] != "excluded")
        for number, j in enumerate((j for j in usable if target[j] != target[i]), 1):
            best = partners[j][0]
            least = max(positives[i] + positives[j] - partitions[i], 0)
            possible = least <= best <= min(positives[i], positives[j]) and best % 1 == 0
            if not possible or partitions[i] != partitions[j]:
                impossible[i] = True
            suffix = f"_{number}" if number > 1 else ""
            names = (name + suffix for name in PAIR_COLUMNS)
            cells.setdefault(i, {}).update(zip(names, (target[j], *partners[j]), strict=True))
    refuse(
        wells,
        impossible,
        "the double positives are impossible with the positives and partitions of {target} and "
        "its partner. If a count was changed, empty double_positives in both rows.",
    )
    if strays:
        notes.add(
            f"Left out the double positives with {listing(strays)}, since the well has no row for "
            "that target."
        )
    columns = pd.DataFrame.from_dict(cells, orient="index").reindex(wells.index)
    columns = columns.dropna(axis=1, how="all")
    for name in columns:
        text = name.startswith("partner")
        columns[name] = (
            columns[name].fillna("" if text else np.nan).astype("str" if text else float)
        )
    return columns
