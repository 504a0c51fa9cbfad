"""Join the curves, melts, amplitudes and clusters of all sources to their results."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import pandas as pd

from pcrbayes.errors import InputError
from pcrbayes.io.carried import MELT, NUMBER, SIGNAL
from pcrbayes.io.draft import DYE, HAS_CT, PLACE, source_draft, source_of
from pcrbayes.io.droplet_plates import Amplitudes, droplet_plates
from pcrbayes.io.formats.digital import note_default_volume
from pcrbayes.io.formats.filenames import name_likeness, plate_of_dye
from pcrbayes.io.inventory import Opened
from pcrbayes.io.matching import (
    attach_amplitudes,
    attach_curves,
    attach_doubles,
    attach_melts,
    find_results,
    same_curve,
)
from pcrbayes.io.measuring import has_amplitudes
from pcrbayes.io.notes import Notes, listing
from pcrbayes.io.sources import Origin
from pcrbayes.io.table import Table

type Place = tuple[str, str]


@dataclass
class _Study:
    """The drafts by the name of their source, and their plates by the folders that hold them."""

    drafts: dict[str, pd.DataFrame] = field(default_factory=dict)
    homes: dict[str, Origin] = field(default_factory=dict)
    plates: dict[Place, pd.DataFrame] = field(default_factory=dict)
    within: dict[Path, list[Place]] = field(default_factory=dict)
    # The plates to which each file's curves went, and so its melts go.
    placed: dict[Origin, list[Place]] = field(default_factory=dict)

    def add(self, name: str, origin: Origin, draft: pd.DataFrame) -> None:
        name = name if name not in self.drafts else f"{name} {len(self.drafts) + 1}"
        self.drafts[name], self.homes[name] = draft, origin
        self.placed[origin] = [(name, plate) for plate in draft["plate"].unique()]

    def index(self) -> None:
        """List the plates that signals may be joined to."""
        self.plates, self.within = {}, {}
        for name, draft in self.drafts.items():
            folder = self.homes[name].folder
            for plate, rows in _plates(draft):
                self.plates[name, plate] = rows
                for parent in [folder, *folder.parents] if folder else []:
                    self.within.setdefault(parent, []).append((name, plate))

    def likeness(self, origin: Origin, name: str) -> int:
        """Rate how alike the names of two sources are. Within one folder, its name is left out."""
        home = self.homes[name]
        if home.folder and (home.folder == origin.folder or not (home.root and origin.root)):
            return name_likeness(home.stem, origin.stem)
        return name_likeness(home.name, origin.name)

    def find(self, origin: Origin, name: str, raw: pd.DataFrame, notes: Notes) -> Place | None:
        """Choose among the plates of the nearest folder that has any."""
        folders = [origin.folder, *origin.folder.parents] if origin.folder else []
        near = next((self.within[folder] for folder in folders if folder in self.within), [])
        if not near or not (origin.root or any(self.likeness(origin, p[0]) for p in near)):
            near = list(self.plates)
        plates = {place: self.plates[place] for place in near if place in self.plates}
        return find_results(name, raw, plates, partial(self.likeness, origin), notes)


def attach_inner_signals(draft: pd.DataFrame, opened: Opened, ct_from: str | None) -> None:
    """Give a file's results the curves and melts that it holds itself."""
    contents, name = opened.contents, opened.origin.name
    if not contents.curves and not contents.melts:
        return
    plates = {(name, plate): rows for plate, rows in _plates(draft)}

    def find(raw: pd.DataFrame, notes: Notes) -> Place | None:
        if len(plates) == 1:
            return next(iter(plates))
        return find_results(name, raw, plates, lambda _: 2, notes)

    # Curves that were not asked for must not get in the way of the Cts.
    needed = ct_from == "curves" or contents.unanalysed
    notes = opened.notes if needed else Notes()
    try:
        for table in contents.curves:
            for _, raw in _plates(source_draft([table], name, Notes())):
                if place := find(raw, notes):
                    attach_curves(draft, place[1], raw, notes)
    except InputError:
        if needed:
            raise
    for table in contents.melts:
        for _, raw in _plates(_melt_rows(table, name)):
            try:
                place = find(raw, opened.notes)
            except InputError:
                place = None
            attach_melts(draft, place and place[1], raw, opened.notes)


def join_signals(
    opened: Sequence[Opened], results: Mapping[str, tuple[Origin, pd.DataFrame]], notes: Notes
) -> tuple[dict[str, pd.DataFrame], dict[str, Origin]]:
    """Give each source's draft and origin. Signals without results are plates of their own."""
    study = _Study()
    for name, (origin, draft) in results.items():
        study.add(name, origin, draft)
    _join_clusters(study, [one for one in opened if one.contents.clusters], notes)
    apart = [one for one in opened if not one.contents.tables]
    _join_curves_and_amplitudes(
        study, _curves(apart, study, notes) + _amplitudes(opened, notes), notes
    )
    for partitions in (well for one in opened for well in one.contents.partitions):
        if partitions.seems_cut:
            raise InputError(
                f"{partitions.source} is sorted by amplitude and ends within a cluster, so it "
                "seems cut short. Export it again. If it is whole, give the table of results "
                "beside it."
            )
    _join_melts(study, [one for one in apart if one.contents.melts], notes)
    order = {one.origin: i for i, one in enumerate(opened) if not one.contents.partitions}
    names = sorted(study.drafts, key=lambda name: order.get(study.homes[name], len(opened)))
    return {name: study.drafts[name] for name in names}, study.homes


def _plates(draft: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    return ((str(plate), rows) for plate, rows in draft.groupby("plate", sort=False))


def _join_clusters(study: _Study, sources: Sequence[Opened], notes: Notes) -> None:
    """Take only the double positives of clusters whose wells a table of results counts too."""
    tables = [
        (draft, plate) for draft in study.drafts.values() for plate in draft["plate"].unique()
    ]
    for one in sources:
        alone = []
        for table in one.contents.clusters:
            pending = Notes()
            plates = _plates(source_draft([table], one.origin.name, pending))
            notes.adopt(pending)
            joined = [
                any(attach_doubles(*each, rows, notes) for each in tables) for _, rows in plates
            ]
            alone += [table] * (not all(joined))
        if alone:
            study.add(one.origin.name, one.origin, source_draft(alone, one.origin.name, notes))


def _curves(
    sources: Sequence[Opened], study: _Study, notes: Notes
) -> list[tuple[str, Origin, pd.DataFrame]]:
    """Make a draft of each run's curves, which CFX spreads over a file for each dye."""
    runs: dict[tuple[str, object], tuple[Origin, list[pd.DataFrame]]] = {}
    for one in (one for one in sources if one.contents.curves):
        plate = plate_of_dye(one.origin.name)
        _, drafts = runs.setdefault((plate, one.origin.folder), (one.origin, []))
        drafts.append(source_draft(one.contents.curves, plate, notes))
    raws = [
        (plate, origin, _without_copies(drafts, notes))
        for (plate, _), (origin, drafts) in runs.items()
    ]
    # Curves that are named for a table of results have the first claim on it.
    return sorted(
        raws, key=lambda raw: -max([0, *(study.likeness(raw[1], n) for n in study.drafts)])
    )


def _without_copies(drafts: Sequence[pd.DataFrame], notes: Notes) -> pd.DataFrame:
    """Put a run's curves together, less any file that repeats another in a second file format."""
    distinct: list[pd.DataFrame] = []
    for draft in drafts:
        if first := [one for one in distinct if _same_curves(one, draft)]:
            notes.add(f"{source_of(draft)} repeats {source_of(first[0])}, so it was not used.")
        else:
            distinct.append(draft)
    return pd.concat(distinct, ignore_index=True)


def _same_curves(one: pd.DataFrame, other: pd.DataFrame) -> bool:
    labels = ["well", "target", DYE]
    return one[labels].equals(other[labels]) and all(map(same_curve, one[SIGNAL], other[SIGNAL]))


def _amplitudes(sources: Sequence[Opened], notes: Notes) -> list[tuple[str, Origin, pd.DataFrame]]:
    files = []
    homes: dict[str, Origin] = {}
    for one in (one for one in sources if one.contents.partitions):
        path = one.origin.source if isinstance(one.origin.source, Path) else None
        files.append(Amplitudes(one.origin.name, path, one.contents.partitions))
        homes |= {well.source: one.origin for well in one.contents.partitions}
    raws = []
    for name, table in droplet_plates(files, notes):
        origin = homes[table.cells[SIGNAL].iloc[0].well.source]
        if isinstance(origin.source, Path) and name != origin.name:
            # The plate's files, one for each well, go by the name of their run.
            origin = replace(origin, source=Path(origin.source.parent, f"{name}.csv"), name=name)
        notes.sources.add(name)
        raws.append((name, origin, source_draft([table], name, notes)))
    return raws


def _join_curves_and_amplitudes(
    study: _Study, raws: Sequence[tuple[str, Origin, pd.DataFrame]], notes: Notes
) -> None:
    if raws:
        study.index()
    joined: set[Place] = set()
    for name, origin, whole in raws:
        alone = []
        for _, raw in _plates(whole):
            if (place := study.find(origin, name, raw, notes)) is None:
                alone.append(raw)
            elif has_amplitudes(raw).any():
                study.drafts[place[0]] = attach_amplitudes(
                    study.drafts[place[0]], place[1], raw, notes
                )
                del study.plates[place]
            else:
                first = place not in joined
                attach_curves(study.drafts[place[0]], place[1], raw, notes, reprocessed=first)
                joined.add(place)
                study.placed.setdefault(origin, []).append(place)
                study.plates[place] = study.drafts[place[0]].loc[study.plates[place].index]
        if alone:
            draft = pd.concat(alone).sort_index()
            _default_volumes(draft, notes)
            study.add(name, origin, draft)


def _default_volumes(draft: pd.DataFrame, notes: Notes) -> None:
    if has_amplitudes(draft).any() and draft["partition_volume"].isna().all():
        wells = [channel.well for channel in draft[SIGNAL]]
        draft["partition_volume"] = pd.Series([well.volume for well in wells], draft.index, float)
        if any(well.qx_manager for well in wells):
            note_default_volume(source_of(draft), "", notes)
        elif volumes := [f"{volume:g}" for volume in draft["partition_volume"].dropna().unique()]:
            notes.add(
                f"Partition volume: {listing(volumes)} nL in {source_of(draft)}, the default for "
                "this software. The table of results, given beside the amplitudes, would show it."
            )


def _melt_rows(table: Table, name: str) -> pd.DataFrame:
    """Give the few columns of a draft that place a melt."""
    rows = pd.DataFrame({name: table.text(name) for name in ("plate", "well", "sample", "target")})
    rows["plate"] = rows["plate"].replace("", name)
    rows[DYE], rows[NUMBER] = table.text("dye"), table.text(NUMBER)
    rows[MELT], rows[PLACE], rows[HAS_CT] = table.cells[MELT].to_numpy(), table.place, True
    return rows.reset_index(drop=True)


def _join_melts(study: _Study, sources: Sequence[Opened], notes: Notes) -> None:
    if sources:
        study.index()
    for one in sources:
        for table in one.contents.melts:
            for _, raw in _plates(_melt_rows(table, one.origin.name)):
                known = study.placed.get(one.origin, [])
                place = (
                    known[0]
                    if len(known) == 1
                    else study.find(one.origin, one.origin.name, raw, notes)
                )
                draft = study.drafts[place[0]] if place else raw
                attach_melts(draft, place and place[1], raw, notes)
