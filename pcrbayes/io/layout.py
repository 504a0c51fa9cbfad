"""Add a plate set-up, given by well or by sample, to what the instrument measured."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import pandas as pd

from pcrbayes.errors import InputError
from pcrbayes.io.carried import CHANNEL, JUDGED, UNCALLED, channel_of
from pcrbayes.io.draft import DYE, PRIVATE, is_anonymous, make_draft, marked, refuse
from pcrbayes.io.files import Documents, as_path, open_file
from pcrbayes.io.formats.grids import find_grids
from pcrbayes.io.formats.naming import name_columns
from pcrbayes.io.formats.plain import find_plain, has_results
from pcrbayes.io.formats.qpcr import set_up_columns
from pcrbayes.io.measuring import has_amplitudes
from pcrbayes.io.notes import Notes, count, listing
from pcrbayes.io.results import PLACEHOLDERS
from pcrbayes.io.table import Sheet, Table, from_frame, map_distinct
from pcrbayes.io.words import ALIASES, find_columns, label, well_key

# What a layout cannot change, even if it is an export that has these columns too.
MEASURED = ("ct", "positives", "partitions", "negatives", "partition")
_ROW_AND_COLUMN = {"row": "(well|plate)?row", "column": "(well|plate)?col(umn)?"}


def find_layout(
    layout: str | os.PathLike[str] | pd.DataFrame,
    columns: Mapping[str, str],
    notes: Notes,
    source: str = "",
) -> Table:
    """Find the grids of a layout, or else its table."""
    if isinstance(layout, pd.DataFrame):
        source = "The layout"
        rows = [(layout.index.name, *layout.columns), *layout.astype(object).itertuples()]
        cells = [tuple("" if pd.isna(cell) else label(cell) for cell in row) for row in rows]
        sheets = [Sheet(source, cells, range(len(cells)))]
    else:
        source = source or Path(layout).name
        content = open_file(as_path(layout), notes, source)
        sheets = [] if isinstance(content, Documents) else content

    if grids := find_grids(sheets, "sample", columns):
        notes.add(f"{source} was read as grids of {listing(grids.headings[1:], most=12)}.")
        tables = [grids]
    elif isinstance(layout, pd.DataFrame):
        tables = [from_frame(layout, source, columns)]
    else:
        tables = [table for sheet in sheets if (table := find_plain(sheet, columns, notes))]
    tables = [set_up_columns(_with_wells(table)) for table in tables]
    tables = [t for t in tables if {"well", "sample"} & set(find_columns(t.headings, ALIASES))]
    if not tables:
        raise InputError(
            f"{source} has neither a well nor a sample column, nor a grid with numbers along the "
            "top and letters down the side. Name the column with --column THEIRS=well."
        )
    # A workbook may hold its layout beside its results.
    tables = [table for table in tables if not has_results(table.headings)] or tables
    if len(tables) > 1:
        raise InputError(
            f"{source} has several sheets that could be the layout: "
            f"{listing(table.title for table in tables)}. Keep one, with a plate column if need be."
        )
    named = name_columns(tables[0], notes)
    named.cells = named.cells.drop(columns=[name for name in MEASURED if name in named])
    if not len(named.cells):
        raise InputError(f"{source} has a header, but describes no well.")
    return named


def _with_wells(table: Table) -> Table:
    """Make the wells of a layout that gives their rows and columns apart, as CFX's does."""
    places = find_columns(table.headings, _ROW_AND_COLUMN | {"well": ALIASES["well"]})
    if set(places) != set(_ROW_AND_COLUMN):
        return table
    parts = table.select(places)
    wells = parts.text("row") + parts.whole("column")
    if not wells.str.fullmatch(r"[A-Pa-p]\d\d?").all():
        return table
    others = [i for i in range(len(table.headings)) if i not in places.values()]
    return replace(table, cells=table.cells.iloc[:, others].assign(well=wells.to_numpy()))


def apply_layout(wells: pd.DataFrame, table: Table, notes: Notes, *, given: bool) -> pd.DataFrame:
    """Overwrite a draft with every cell that the layout fills. It was `given`, or else found."""
    layout = make_draft(table, notes)
    by = "well" if "well" in table else "sample"
    refuse(layout, layout[by] == "", f"the layout's row names no {by}.")
    layout["status"] = layout["status"].where(layout["status"] == "excluded", "")
    if has_amplitudes(wells).any() and (layout[DYE] == "").all():
        for i in find_columns(list(layout), {"channel": "channel|ch"}).values():
            layout[DYE] = map_distinct(layout.pop(layout.columns[i]), label).astype("str")
    wells = wells.copy()
    if by == "well":  # A row without a well goes by its number, here as in the wells table.
        numbers = (wells.groupby("plate").cumcount() + 1).astype("str")
        wells["well"] = wells["well"].mask(
            (wells["well"] == "") & (wells["partition"] == ""), numbers
        )
    theirs, ours = _keys(layout, wells, by)
    stated = [name for name in layout if name not in (*PRIVATE, by, "plate")]

    if by == "well":
        wells.loc[is_anonymous(wells), ["sample", "role"]] = ""
    before = wells.copy()
    described, matched = pd.Series(False, wells.index), pd.Series(False, layout.index)
    # Rows that leave a key empty apply to every plate or target, and so come first.
    filled = theirs != ""
    for pattern in sorted(filled.drop_duplicates().itertuples(index=False), key=sum):
        keys = theirs.loc[(filled == list(pattern)).all(axis=1), list(pattern)]
        rows = _match(layout.loc[keys.index], keys, ours, stated)
        _overwrite(wells, layout.loc[rows, stated].set_axis(rows.index))
        described[rows.index] = True
        matched[keys.index] = _as_index(keys).isin(_as_index(ours[keys.columns]))

    _report(table.source, theirs, ours, matched, notes)
    notes.add(f"{table.source} describes {described.sum():,} of {count(len(wells), 'well')}.")
    for name in ("sample", "target", "role", "quantity", "dilution"):
        if (changed := _is_filled(before[name]) & (before[name] != wells[name])).any():
            sentence = f"{table.source} replaced the {name} of {count(changed.sum(), 'well')}."
            if given or name == "role":
                notes.add(sentence)
            else:
                notes.guess(
                    f"{sentence} If you want that, give the file with --layout. If not, move it "
                    "out of the folder."
                )
    if JUDGED in wells and not _assays(before).equals(_assays(wells)):
        # Which wells show a target's product may have changed.
        wells[JUDGED] = False
    return (
        _leave_out_undescribed(wells, described, table, notes, given=given)
        if by == "well"
        else wells
    )


def _assays(wells: pd.DataFrame) -> pd.DataFrame:
    standard = (wells["role"] == "standard") | (wells["quantity"] > 0)
    return pd.DataFrame({"target": wells["target"].astype("str"), "standard": standard})


def _keys(layout: pd.DataFrame, wells: pd.DataFrame, by: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Give the columns on which the layout's rows and the wells are matched."""
    theirs, ours = layout[[by, "plate"]].copy(), wells[[by, "plate"]].copy()
    if by == "well":
        for keys in (theirs, ours):
            keys["well"] = map_distinct(keys["well"], well_key)
    targets = wells["target"].mask(wells["target"] == "", wells[DYE])
    multiplex = (targets.groupby([wells["plate"], ours[by]]).nunique() > 1).any()
    # With one result in each well, the layout's target names it. Otherwise it picks one out.
    if multiplex and (layout[DYE] != "").any():
        theirs["dye"], ours["dye"] = layout[DYE], wells[DYE]
        if (droplets := has_amplitudes(wells)).any():
            # Amplitude files number their channels, where a layout may name the dyes.
            ours["dye"] = ours["dye"].mask(droplets, wells[CHANNEL])
            channels = map_distinct(layout[DYE], channel_of)
            theirs["dye"] = channels.where(
                channels.isin(ours["dye"]) & (channels != ""), layout[DYE]
            )
    elif multiplex or (by == "sample" and (wells["target"] != "").any()):
        theirs["target"], ours["target"] = layout["target"], targets
    return theirs, ours


def _as_index(keys: pd.DataFrame) -> pd.MultiIndex:
    return pd.MultiIndex.from_frame(keys)


def _match(
    layout: pd.DataFrame, theirs: pd.DataFrame, ours: pd.DataFrame, given: list[str]
) -> pd.Series:
    """Find the layout's row for each well that has one. Rows may repeat if they agree."""
    theirs = theirs[~pd.concat([theirs, layout[given]], axis=1, ignore_index=True).duplicated()]
    by = theirs.columns[0]
    refuse(
        layout.loc[theirs.index],
        theirs.duplicated(),
        f"{by} {{{by}}} is described a second time, and differently.",
    )
    places = pd.Series(_as_index(theirs).get_indexer(_as_index(ours[theirs.columns])), ours.index)
    return pd.Series(theirs.index[places], ours.index)[places >= 0]


def _is_filled(column: pd.Series) -> pd.Series:
    return column.notna() & (column != "")


def _overwrite(wells: pd.DataFrame, values: pd.DataFrame) -> None:
    values = values.reindex(wells.index)
    # A role that was only inferred must be inferred again from the new name or quantity.
    renamed = _is_filled(values["sample"]) if "sample" in values else False
    wells["role"] = wells["role"].mask((renamed & (wells["role"] == "unknown")), "")
    wells["role"] = wells["role"].mask(values["quantity"] > 0, "")
    wells[UNCALLED] = marked(wells, UNCALLED) & (values["status"] != "excluded")
    for name, new in values.items():
        if name not in wells:
            wells[name] = new
        elif new.dtype == wells[name].dtype:
            wells[name] = new.where(_is_filled(new), wells[name])
        else:
            wells[name] = new.astype(object).where(_is_filled(new), wells[name]).infer_objects()


def _report(
    source: str, theirs: pd.DataFrame, ours: pd.DataFrame, matched: pd.Series, notes: Notes
) -> None:
    if not matched.any():
        keys = [name for name in theirs if (theirs[name] != "").any()]
        name = next((name for name in keys if not theirs[name].isin(ours[name]).any()), keys[0])
        raise InputError(
            f"{source} matches no well. Under {name} it has {listing(theirs[name])}, where the "
            f"results have {listing(filter(None, ours[name])) or 'nothing'}."
        )
    if not matched.all():
        strays = (" ".join(filter(None, row)) for row in theirs[~matched].itertuples(index=False))
        notes.add(f"{source} also describes {listing(strays)}, which the results do not have.")


def _leave_out_undescribed(
    wells: pd.DataFrame, described: pd.Series, table: Table, notes: Notes, *, given: bool
) -> pd.DataFrame:
    """Drop the wells that neither the layout nor the results name, on the plates it covers."""
    if "sample" not in table:
        return wells
    covered = wells["plate"].isin(wells["plate"][described])
    told = (wells["sample"] != "") | (wells["role"] != "") | wells["quantity"].notna()
    if (unused := covered & ~told).any():
        notes.add(
            f"Left out {count(unused.sum(), 'well')} to which {table.source} gives no sample, as "
            f"unused: {listing(wells['well'][unused])}."
        )
    if (amplified := unused & (wells["ct"] > 0) & ~wells["ct"].isin(PLACEHOLDERS)).any():
        (notes.add if given else notes.warn)(
            f"Of those unused wells, {listing(wells['well'][amplified])} had a Ct."
        )
    return wells[~unused]
