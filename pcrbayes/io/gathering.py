"""Make one draft of all sources, with raw signals beside the results that they belong to."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from pcrbayes.errors import InputError
from pcrbayes.io.carried import SIGNAL
from pcrbayes.io.checks import check_repeated_plates
from pcrbayes.io.curve_cts import choose_cts
from pcrbayes.io.draft import make_draft, refuse, source_of
from pcrbayes.io.droplet_plates import Amplitudes, droplet_plates
from pcrbayes.io.files import as_path
from pcrbayes.io.formats import Contents, file_contents, frame_contents
from pcrbayes.io.formats.refusals import NoResults
from pcrbayes.io.layout import apply_layout, find_layout
from pcrbayes.io.matching import (
    attach_amplitudes,
    attach_curves,
    attach_doubles,
    find_results,
    name_likeness,
    plate_of_dye,
)
from pcrbayes.io.measuring import has_amplitudes, restore_signals
from pcrbayes.io.notes import Notes, listing
from pcrbayes.io.sources import Origin, Source, stem
from pcrbayes.io.table import Table, check_size
from pcrbayes.io.words import is_wells_table


@dataclass
class _Pile:
    """What has been read so far. Drafts go by the name of their source."""

    results: dict[str, pd.DataFrame] = field(default_factory=dict)
    clusters: list[str] = field(default_factory=list)
    earlier: list[str] = field(default_factory=list)
    curves: dict[tuple[str, object], pd.DataFrame] = field(default_factory=dict)
    amplitudes: list[Amplitudes] = field(default_factory=list)
    order: list[str] = field(default_factory=list)
    renamed: set[str] = field(default_factory=set)


def gather(
    origins: Sequence[Origin],
    layout: Source | None,
    columns: Mapping[str, str],
    ct_from: str | None,
    notes: Notes,
) -> pd.DataFrame:
    """Read every source, join them and apply the layout."""
    if not isinstance(layout, str | os.PathLike | pd.DataFrame | None):
        raise InputError(f"layout must be a path or a DataFrame, not {type(layout).__name__}.")
    pile, others = _Pile(), []
    for origin in origins:
        try:
            _add(pile, origin, _contents(origin, columns, ct_from, notes), ct_from, notes)
        except NoResults as error:
            if not origin.from_folder or "amplitude" in origin.name.lower():
                raise
            others.append((origin, error))
    if not (pile.results or pile.curves or pile.amplitudes):
        raise others[0][1]
    if layout is None:
        layout = _layout_among(others, columns)
    for origin, reason in others:
        if origin.source is not layout:
            notes.warn(f"Skipped a file of the folder: {str(reason).split('. ')[0].rstrip('.')}.")
    if layout is not None and not pile.results and _add_export(pile, layout, columns, notes):
        layout, ct_from = None, ct_from or ("curves" if pile.curves else None)

    drafts = _with_signals(pile, notes)
    for name, draft in drafts.items():
        choose_cts(draft, ct_from, earlier=name in pile.earlier)
    wells = _join(drafts, notes)
    table = None if layout is None else find_layout(layout, columns, notes)
    renamed = pile.renamed | set(table.mapped if table else ())
    if unused := [name for name in columns if name not in renamed]:
        raise InputError(f"There is no column {listing(unused)} to rename. Check the spelling.")
    return wells if table is None else apply_layout(wells, table, notes)


def _contents(
    origin: Origin, columns: Mapping[str, str], ct_from: str | None, notes: Notes
) -> Contents:
    if isinstance(origin.source, Path):
        return file_contents(origin.source, columns, ct_from, notes)
    earlier = origin.source.attrs.get("notes")
    notes.add(*earlier if isinstance(earlier, list) else [])
    return frame_contents(origin.source, origin.place, columns, ct_from, notes)


def _add(
    pile: _Pile, origin: Origin, contents: Contents, ct_from: str | None, notes: Notes
) -> None:
    name, source = origin.name, origin.source
    pile.renamed |= contents.renamed
    if contents.partitions:
        path = source if isinstance(source, Path) else None
        pile.amplitudes.append(Amplitudes(name, path, contents.partitions))
    elif not contents.tables:
        plate = plate_of_dye(name)
        draft = _draft(contents.curves, plate, notes)
        run = plate, source.absolute().parent if isinstance(source, Path) else None
        if run in pile.curves:
            draft = pd.concat([pile.curves[run], draft], ignore_index=True)
        pile.curves[run] = draft
        pile.order.append(plate)
    else:
        pile.order.append(name)
        pile.results[name] = draft = _draft(contents.tables, name, notes)
        pile.clusters += [name] * contents.clusters
        if isinstance(source, pd.DataFrame) and is_wells_table(source.columns):
            pile.earlier.append(name)
            restore_signals(draft, source.attrs.get("signals"))
        if contents.curves:
            # Curves that were not asked for must not get in the way of the Cts.
            needed = ct_from == "curves" or contents.unanalysed
            try:
                _attach_own(draft, name, contents.curves, notes if needed else Notes())
            except InputError:
                if needed:
                    raise


def _attach_own(draft: pd.DataFrame, name: str, curves: Sequence[Table], notes: Notes) -> None:
    """Give a file's results the curves that it holds itself."""
    plates = {(name, str(plate)): rows for plate, rows in draft.groupby("plate", sort=False)}
    for table in curves:
        whole = _draft([table], name, Notes())
        for _, raw in whole.groupby("plate", sort=False):
            place = (
                next(iter(plates)) if len(plates) == 1 else find_results(name, raw, plates, notes)
            )
            if place:
                attach_curves(draft, place[1], raw, notes)


def _layout_among(
    others: Sequence[tuple[Origin, NoResults]], columns: Mapping[str, str]
) -> Path | None:
    """Find the one file of a folder that holds no results and can be a layout."""
    layouts = []
    for origin, error in others:
        if isinstance(origin.source, Path) and not error.recognised:
            try:
                table = find_layout(origin.source, columns, Notes())
            except InputError:
                continue
            layouts += [origin.source] * ("well" in table and "sample" in table)
    if len(layouts) > 1:
        raise InputError(
            f"Any of {listing(path.name for path in layouts)} could be the layout. Name it with "
            "--layout (layout= in Python)."
        )
    return layouts[0] if layouts else None


def _add_export(pile: _Pile, layout: Source, columns: Mapping[str, str], notes: Notes) -> bool:
    """Take an instrument's results that were given as the layout of raw signals."""
    if isinstance(layout, pd.DataFrame):
        return False
    path, pending = as_path(layout), Notes()
    try:
        contents = file_contents(path, columns, None, pending)
    except InputError:
        return False
    if not contents.exported:
        return False
    notes.adopt(pending)
    _add(pile, Origin(path, stem(path)), contents, None, notes)
    return True


def _with_signals(pile: _Pile, notes: Notes) -> dict[str, pd.DataFrame]:
    """Join raw signals to their results. Those that have none are plates of their own."""
    drafts = dict(pile.results)
    for name in pile.clusters:
        for other in drafts:
            if other not in pile.clusters and attach_doubles(drafts[other], drafts[name], notes):
                del drafts[name]
                break
    plates = {
        (name, str(plate)): rows
        for name, draft in (drafts.items() if pile.curves or pile.amplitudes else ())
        for plate, rows in draft.groupby("plate", sort=False)
    }
    raws = [(name, draft) for (name, _), draft in pile.curves.items()]
    # Curves that are named for a table of results have the first claim on it.
    raws.sort(key=lambda raw: -max((name_likeness(raw[0], name) for name in drafts), default=0))
    raws += [(n, _draft([table], n, notes)) for n, table in droplet_plates(pile.amplitudes, notes)]
    for name, whole in raws:
        alone = []
        for _, raw in whole.groupby("plate", sort=False):
            if (place := find_results(name, raw, plates, notes)) is None:
                alone.append(raw)
            elif has_amplitudes(raw).any():
                drafts[place[0]] = attach_amplitudes(drafts[place[0]], place[1], raw, notes)
                del plates[place]
            else:
                attach_curves(drafts[place[0]], place[1], raw, notes)
                plates[place] = drafts[place[0]].loc[plates[place].index]
        if alone:
            draft = pd.concat(alone).sort_index()
            _default_volumes(draft, notes)
            drafts[name if name not in drafts else f"{name} {len(drafts) + 1}"] = draft
    for source in pile.amplitudes:
        if cut := next((well for well in source.wells if well.seems_cut), None):
            raise InputError(
                f"{cut.source} is sorted by amplitude and ends within a cluster, so it seems cut "
                "short. Export it again. If it is whole, give the table of results beside it."
            )
    order = {name: i for i, name in enumerate(pile.order)}
    return dict(sorted(drafts.items(), key=lambda item: order.get(item[0], len(order))))


def _default_volumes(draft: pd.DataFrame, notes: Notes) -> None:
    if has_amplitudes(draft).any() and draft["partition_volume"].isna().all():
        draft["partition_volume"] = pd.Series(
            [channel.well.volume for channel in draft[SIGNAL]], draft.index, float
        )
        if volumes := [f"{volume:g}" for volume in draft["partition_volume"].dropna().unique()]:
            notes.add(
                f"Partition volume: {listing(volumes)} nL in {source_of(draft)}, the default for "
                "this software. The table of results, given beside the amplitudes, would show it."
            )


def _draft(tables: Sequence[Table], name: str, notes: Notes) -> pd.DataFrame:
    """Parse the tables of one source. Each sheet or run is a plate."""
    filled = [table for table in tables if len(table.cells)]
    if not filled:
        losses = "; ".join(tables[0].losses)
        raise InputError(
            f"{tables[0].source} has a header, but "
            + (f"every row had to be left out ({losses})." if losses else "no wells.")
        )
    several = len({table.title for table in filled}) > 1
    drafts = []
    for table in filled:
        draft = make_draft(table, notes)
        missing = draft["plate"] == ""
        if missing.all():
            draft["plate"] = f"{name} {table.title}" if several else name
        else:
            refuse(
                draft, missing, "the row has no plate, though others have. Write it in each row."
            )
        drafts.append(draft)
    if several:
        notes.add(f"Each sheet or run of {name} is a plate: {listing(t.title for t in filled)}.")
    return pd.concat(drafts, ignore_index=True)


def _join(drafts: Mapping[str, pd.DataFrame], notes: Notes) -> pd.DataFrame:
    """Put the sources together, keeping apart plates that two of them call by one name."""
    check_size("The input", sum(map(len, drafts.values())))
    plates = Counter(plate for draft in drafts.values() for plate in draft["plate"].unique())
    if shared := [plate for plate, sources in plates.items() if sources > 1]:
        notes.add(f"Several sources have a plate {listing(shared)}. They are kept apart by name.")
        for name, draft in drafts.items():
            draft.loc[draft["plate"].isin(shared), "plate"] = f"{name}: " + draft["plate"]
    wells = pd.concat(drafts.values(), ignore_index=True)

    check_repeated_plates(wells, notes)
    return wells
