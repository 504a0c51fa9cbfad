"""Make one draft of all sources, with raw signals beside the results that they belong to."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd

from pcrbayes.errors import InputError
from pcrbayes.io.curve_cts import choose_cts
from pcrbayes.io.draft import source_draft
from pcrbayes.io.files import as_path
from pcrbayes.io.formats import file_contents
from pcrbayes.io.inventory import Opened, require_results, take_inventory
from pcrbayes.io.joining import attach_inner_signals, join_signals
from pcrbayes.io.layouts import apply_layouts, collect_layouts
from pcrbayes.io.measuring import restore_signals
from pcrbayes.io.notes import Notes, listing
from pcrbayes.io.plates import join_plates
from pcrbayes.io.repeats import merge_repeats
from pcrbayes.io.samples import Naming
from pcrbayes.io.sources import Origin, Source, stem
from pcrbayes.io.words import is_wells_table


def gather(
    origins: Sequence[Origin],
    layout: Source | None,
    columns: Mapping[str, str],
    ct_from: str | None,
    naming: Naming,
    notes: Notes,
) -> pd.DataFrame:
    """Read every source, join them, apply the layouts and name the samples."""
    if not isinstance(layout, str | os.PathLike | pd.DataFrame | None):
        raise InputError(f"layout must be a path or a DataFrame, not {type(layout).__name__}.")
    asked, columns = list(columns), naming.kept_columns(columns) | dict(columns)
    inventory = take_inventory(origins, columns, ct_from, notes)
    opened = inventory.opened
    has_results = any(one.contents.tables or one.contents.clusters for one in opened)
    if opened and not has_results and (export := _as_export(layout, columns)):
        ct_from = ct_from or ("curves" if any(one.contents.curves for one in opened) else None)
        layout = None
        opened.append(export)
    require_results(inventory)

    results = {one: _results(one, ct_from, notes) for one in opened if one.contents.tables}
    merged = Notes()
    for repeat in merge_repeats(results, merged):
        del results[repeat]
        opened.remove(repeat)
    for one in opened:
        notes.adopt(one.notes)
        notes.sources |= {one.origin.name, *(table.source for table in one.contents.parts)}
    notes.adopt(merged)
    notes.sources |= {origin.place for origin in origins}

    drafts, homes = join_signals(opened, _by_name(results), notes)
    for name, draft in drafts.items():
        choose_cts(draft, ct_from, earlier=name in homes and _is_wells_table(homes[name]))
    wells = join_plates(drafts, notes)
    layouts = collect_layouts(layout, inventory, homes, columns, wells["sample"], notes)
    renamed = {name for one in opened for name in one.contents.renamed}
    renamed |= {name for one in opened for table in one.contents.parts for name in table.mapped}
    renamed |= {name for one in layouts for name in one.table.mapped}
    if unused := [name for name in asked if name not in renamed]:
        raise InputError(f"There is no column {listing(unused)} to rename. Check the spelling.")
    inventory.report(notes)
    return apply_layouts(wells, layouts, homes, naming, notes)


def _is_wells_table(origin: Origin) -> bool:
    return isinstance(origin.source, pd.DataFrame) and is_wells_table(origin.source.columns)


def _results(opened: Opened, ct_from: str | None, notes: Notes) -> pd.DataFrame:
    """Parse a source's results, with the signals that it holds itself."""
    origin = opened.origin
    try:
        draft = source_draft(opened.contents.tables, origin.name, opened.notes)
        if isinstance(origin.source, pd.DataFrame) and _is_wells_table(origin):
            restore_signals(draft, origin.source.attrs.get("signals"))
        attach_inner_signals(draft, opened, ct_from)
    except InputError:
        notes.adopt(opened.notes)
        raise
    return draft


def _by_name(results: Mapping[Opened, pd.DataFrame]) -> dict[str, tuple[Origin, pd.DataFrame]]:
    """Take the number off a plate whose namesake in the folder turned out to be the same run."""
    stems = Counter(one.origin.stem for one in results)
    named = {}
    for one, draft in results.items():
        name, origin = one.origin.name, one.origin
        bare = name.rpartition(" ")[0]
        if isinstance(origin.source, Path) and bare == origin.stem and stems[bare] == 1:
            draft["plate"] = draft["plate"].replace(name, bare)
        named[name] = origin, draft
    return named


def _as_export(layout: Source | None, columns: Mapping[str, str]) -> Opened | None:
    """Open an instrument's results that were given as the layout of raw signals."""
    if layout is None or isinstance(layout, pd.DataFrame):
        return None
    path, pending = as_path(layout), Notes()
    try:
        contents = file_contents(path, path.name, columns, None, pending)
    except InputError:
        return None
    return (
        Opened(Origin(path, stem(path), path.name), contents, pending)
        if contents.exported
        else None
    )
