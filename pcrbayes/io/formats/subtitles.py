"""Rows of a plain table that name the target of the rows under them."""

from collections.abc import Sequence

import pandas as pd

from pcrbayes.io.notes import Notes, listing
from pcrbayes.io.table import Table
from pcrbayes.io.words import ALIASES, find_columns, is_blank_name, label


def take_subtitles(table: Table, lone: Sequence[str], notes: Notes) -> pd.Series:
    """Mark the subtitles and make a column of them, where they head the same samples again.

    `lone` has the text of each row that fills only one cell, and "" for the others. Such a row may
    also be a non-detect, but a sample's name would then come again under the next target.
    """
    places = find_columns(table.headings, ALIASES)
    texts = pd.Series(lone, dtype="str")
    none = pd.Series(False, texts.index)
    if {"target", "dye"} & set(places) or not any(lone):
        return none
    names = table.select({"it": places.get("sample", 0)}).text("it").reset_index(drop=True)
    everywhere = names.mask(texts != "", texts)
    titles = (texts != "") & ~everywhere.duplicated(keep=False) & ~texts.map(is_blank_name)
    titles &= ~titles.shift(-1, fill_value=True)
    if not titles.any():
        return none

    blocks = titles.cumsum()
    samples = names[~titles & (names != "")]
    spread = blocks[samples.index].groupby(samples).transform("nunique") > 1
    repeated = spread.groupby(blocks).mean().min() > 0.5
    above = [cell for cell in (table.above[-1] if table.above else ()) if cell]
    first = texts[0] if titles[0] else label(above[0]) if len(above) == 1 else ""
    if repeated and first:
        targets = texts.where(titles).ffill().fillna(first)
        table.cells["target"] = targets.to_numpy(object)
        notes.guess(
            f"{table.source}: took {listing(targets)} as the targets of the rows under them, since "
            f"the same samples follow each ({table.lines(titles)}). To settle it, give the table a "
            "column target."
        )
        return titles
    # A first row that stands alone is suspect if all samples have replicates, or a gap precedes the
    # next such row.
    after_gap = (titles & (table.cells.index.to_series().diff() > 1).to_numpy()).any()
    if repeated or (titles[0] and (after_gap or samples.duplicated(keep=False).all())):
        notes.guess(
            f"{table.source}: took all rows as one target, though {listing(texts[titles])} "
            f"({table.lines(titles)}) may be subtitles. If they name targets, give the table a "
            'column target. For a non-detect, write "Undetermined".'
        )
    return none
