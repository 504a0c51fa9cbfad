"""Choose the layouts and sample sheets, given or found in a folder, and the plates of each."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from pcrbayes.errors import InputError
from pcrbayes.io.draft import SOURCE
from pcrbayes.io.files import Documents, open_file
from pcrbayes.io.formats.filenames import is_side_export, plate_key
from pcrbayes.io.formats.headings import mentions_ct
from pcrbayes.io.formats.refusals import NoResults
from pcrbayes.io.formats.unused import has_ct_like_column, peek_table
from pcrbayes.io.inventory import Inventory
from pcrbayes.io.layout import apply_layout, find_layout
from pcrbayes.io.notes import Notes, listing, shorten
from pcrbayes.io.samples import Naming, name_samples
from pcrbayes.io.sources import Origin, Source
from pcrbayes.io.table import Table
from pcrbayes.io.words import ALIASES, find_columns, key, words_of

_SET_UP = ("sample", "target", "role", "task", "quantity")
# A table with such a column was calculated from results, and is no description of samples.
_CALCULATED = re.compile(r"\b(estimate[ds]?|fold|rq|expression|lower|upper|sd|sem|mean|ratio)\b")
_LAYOUT_NAME = re.compile(r"layout|map|setup|sample|meta|design|standard")
# A file with such a name describes wells or samples, whatever its columns are called.
_DESCRIPTION_NAME = re.compile(r"layout|platemap|metadata|samplesheet|sampleinfo")


@dataclass(frozen=True)
class Layout:
    """A layout's table. One that was found, and not given, has the sources that it may describe."""

    table: Table
    sources: frozenset[str] | None = None

    @property
    def by_well(self) -> bool:
        """Whether its rows are wells, and not samples."""
        return "well" in self.table


def collect_layouts(
    given: Source | None,
    inventory: Inventory,
    homes: Mapping[str, Origin],
    columns: Mapping[str, str],
    samples: pd.Series,
    notes: Notes,
) -> list[Layout]:
    """Give the layouts to apply, in order. The one that was given replaces others of its kind.

    `samples` are the names in the results, by which a sample sheet's column of names is known.
    """
    stated = [] if given is None else [Layout(find_layout(given, columns, notes))]
    if isinstance(given, str | os.PathLike):
        notes.withdraw(Path(given).name)
    others = [
        origin
        for origin, reason in inventory.refused.items()
        if not reason.recognised and not is_side_export(origin.stem)
    ]
    candidates = {origin: opened for origin in others if (opened := _open_layout(origin, columns))}
    tables_by_well = [layout.table for layout in stated] + [t for t, _ in candidates.values()]
    names = set(samples).union(*(t.text("sample") for t in tables_by_well if "well" in t)) - {""}
    for origin in (origin for origin in others if origin not in candidates):
        heading = _column_of_names(origin, names, columns)
        if heading and (opened := _open_layout(origin, {**columns, heading: "sample"})):
            opened[1].add(f'{origin.place}: took sample from "{shorten(heading)}".')
            candidates[origin] = opened
        elif heading:
            inventory.refused[origin].relevant = True
    layouts = []
    for by_well in (True, False):
        tables = {o: table for o, (table, _) in candidates.items() if ("well" in table) == by_well}
        replaced = any(layout.by_well == by_well for layout in stated)
        served = {} if replaced else _assign(tables, homes, notes, by_well=by_well)
        for origin, table in tables.items():
            if served.get(origin):
                del inventory.refused[origin]
                notes.add(
                    f"{table.source} was taken as a {'layout' if by_well else 'sample sheet'}."
                )
                notes.adopt(candidates[origin][1])
                notes.sources.add(table.source)
                layouts.append(Layout(table, frozenset(served[origin])))
            else:
                inventory.refused[origin] = NoResults(
                    f"{origin.place} looks like a layout, but every plate has another. To use it, "
                    "give it with --layout."
                )
        layouts += [layout for layout in stated if layout.by_well == by_well]
    return layouts


def _column_of_names(origin: Origin, names: set[str], columns: Mapping[str, str]) -> str:
    """Find the column of a table that lists most samples, each once, whatever its heading."""
    content = open_file(origin.source, Notes()) if isinstance(origin.source, Path) else []
    sheets = [] if isinstance(content, Documents) else content
    for table in filter(None, (peek_table(sheet, columns) for sheet in sheets)):
        if {"well", "sample"} & set(find_columns(table.headings, ALIASES)):
            continue
        for i, heading in enumerate(table.headings):
            cells = table.peek(i)
            # Samples that are only numbered would match any column of running numbers.
            listed = {name for name in names.intersection(cells) if not name.isdigit()}
            if heading and cells[cells != ""].is_unique and 2 * len(listed) > max(len(names), 2):
                return heading
    return ""


def _open_layout(origin: Origin, columns: Mapping[str, str]) -> tuple[Table, Notes] | None:
    if not isinstance(origin.source, Path):
        return None
    pending = Notes()
    try:
        table = find_layout(origin.source, columns, pending, origin.place)
    except InputError:
        return None
    headings = list(table.originals.values())
    named = _DESCRIPTION_NAME.search(key(origin.stem))
    calculated = any(_CALCULATED.search(words_of(name)) for name in headings)
    if any(map(mentions_ct, headings)) or (calculated and not named):
        return None
    if "well" in table:
        covariates = table.select(
            {name: table.headings.index(at) for at, name in table.covariates.items()}
        )
        described = any((table.text(name) != "").any() for name in _SET_UP)
        fits = (described or bool(named)) and not has_ct_like_column(covariates)
    else:
        # Beside samples alone, a column of copies is as often a result as a standard's amount.
        known = "quantity" not in table or _LAYOUT_NAME.search(key(origin.stem))
        fits = bool(known) and len(headings) > 1
    return (table, pending) if fits else None


def _assign(
    tables: Mapping[Origin, Table], homes: Mapping[str, Origin], notes: Notes, *, by_well: bool
) -> dict[Origin, set[str]]:
    """Give each layout the sources under its folder that no nearer or better named one has."""
    if not tables:
        return {}
    ancestors = {n: [o.folder, *o.folder.parents] if o.folder else [] for n, o in homes.items()}
    occupied = {folder for folders in ancestors.values() for folder in folders}
    by_folder: dict[Path | None, list[Origin]] = {}
    for origin in tables:
        # A folder of layouts alone serves the folders beside it.
        folders = [origin.folder, *origin.folder.parents] if origin.folder else []
        by_folder.setdefault(next((f for f in folders if f in occupied), None), []).append(origin)
    names = {name: _plate_keys(origin) for name, origin in homes.items()}
    taken = set().union(*names.values())
    served: dict[Origin, set[str]] = {}
    for name in homes:
        levels = [by_folder[folder] for folder in ancestors[name] if folder in by_folder]
        near = [origin for level in (levels[:1] if by_well else levels) for origin in level]
        chosen = [origin for origin in near if plate_key(origin.stem) in names[name]]
        if not chosen or not by_well:
            chosen += [o for o in near if plate_key(o.stem) not in taken or "plate" in tables[o]]
        if near and not chosen and by_well:
            notes.warn(
                f"{homes[name].place} has no layout, since {listing(o.place for o in near)} is "
                "named for another plate. To let one serve all plates, give it with --layout."
            )
        if by_well:
            _refuse_rivals([tables[origin] for origin in chosen])
        for origin in chosen:
            served.setdefault(origin, set()).add(name)
    if not by_well:
        for name in homes:
            _refuse_disagreement([tables[origin] for origin in served if name in served[origin]])
    return served


def _plate_keys(origin: Origin) -> set[str]:
    """Give the names by which a layout may call a source: that of its run, or of its folder."""
    inner = origin.root and origin.folder and origin.folder != origin.root.absolute()
    folder = [plate_key(origin.folder.name.removesuffix(".zip"))] if inner and origin.folder else []
    return {plate_key(origin.stem), *folder} - {""}


def _described(table: Table) -> set[str]:
    return {key(name) for name in table.headings} - {"well", "plate"}


def _refuse_rivals(tables: Sequence[Table]) -> None:
    """Refuse two layouts of the same thing, unless each says which plates it is for."""
    general = [table for table in tables if "plate" not in table]
    plates = [name for t in tables if "plate" in t for name in t.text("plate").unique()]
    columns = [name for table in general for name in _described(table)]
    if len(set(columns)) < len(columns) or len(set(plates)) < len(plates):
        raise InputError(
            f"Any of {listing(table.source for table in tables)} could be the layout. Name it with "
            "--layout (layout= in Python), or begin each one's name as that of its plate."
        )


def _refuse_disagreement(tables: Sequence[Table]) -> None:
    """Refuse sample sheets that say different things of one sample."""
    said: dict[tuple[str, str, str], tuple[str, str]] = {}
    for table in tables if len(tables) > 1 else ():
        for name in (name for name in table.headings if name not in ("sample", "target")):
            cells = zip(*(table.text(column) for column in ("sample", "target", name)), strict=True)
            for sample, target, cell in (row for row in cells if row[2]):
                first, source = said.setdefault((sample, target, key(name)), (cell, table.source))
                if first != cell and source != table.source:
                    raise InputError(
                        f"{source} and {table.source} differ in the {name.lstrip('@')} of "
                        f"{listing([sample])}. Name the right one with --layout (layout= in "
                        "Python)."
                    )


def apply_layouts(
    wells: pd.DataFrame,
    layouts: Sequence[Layout],
    homes: Mapping[str, Origin],
    naming: Naming,
    notes: Notes,
) -> pd.DataFrame:
    """Apply those by well, then the sample sheets, whose names may be the old ones or the new."""
    wells = _apply(wells, [layout for layout in layouts if layout.by_well], homes, notes)
    sheets = [layout for layout in layouts if not layout.by_well]
    early = [sheet for sheet in sheets if not naming or _knows(sheet, wells)]
    wells = name_samples(_apply(wells, early, homes, notes), naming, notes)
    return _apply(wells, [s for s in sheets if not any(s is one for one in early)], homes, notes)


def _knows(sheet: Layout, wells: pd.DataFrame) -> bool:
    return bool(sheet.table.text("sample").isin(wells["sample"][wells["sample"] != ""]).any())


def _apply(
    wells: pd.DataFrame, layouts: Sequence[Layout], homes: Mapping[str, Origin], notes: Notes
) -> pd.DataFrame:
    """Apply layouts in order, those that were found to their own sources only."""
    pieces: dict[frozenset[str], pd.DataFrame] = {}
    for layout in layouts:
        sources = layout.sources or frozenset(homes)
        if any(sources & other for other in pieces if other != sources):
            wells, pieces = _replace(wells, pieces), {}
        rows = pieces[sources] if sources in pieces else wells[wells[SOURCE].isin(sources)]
        if layout.sources and not layout.by_well and not _knows(layout, rows):
            notes.warn(
                f"{layout.table.source} was not used after all, since it names none of the "
                f"samples. It has {listing(layout.table.text('sample'), most=3)}, where the "
                f"results have {listing(filter(None, rows['sample']), most=3) or 'no names'}."
            )
            continue
        _resolve_plates(layout.table, rows, homes)
        named = layout.table.text("plate")
        if layout.sources and (named != "").all() and not named.isin(rows["plate"]).any():
            notes.warn(
                f"{layout.table.source} was not used after all, since it describes plate "
                f"{listing(named)}, where the results have {listing(rows['plate'])}."
            )
            continue
        pieces[sources] = apply_layout(rows, layout.table, notes, given=layout.sources is None)
    return _replace(wells, pieces)


def _replace(wells: pd.DataFrame, pieces: Mapping[frozenset[str], pd.DataFrame]) -> pd.DataFrame:
    if not pieces:
        return wells
    rest = wells[~wells[SOURCE].isin([name for names in pieces for name in names])]
    return pd.concat([*pieces.values(), *[rest] * bool(len(rest))]).sort_index()


def _resolve_plates(table: Table, wells: pd.DataFrame, homes: Mapping[str, Origin]) -> None:
    """Let a layout call a plate by the name of its run or folder, in place of its file's."""
    if "plate" not in table:
        return
    plates: dict[str, set[str]] = {}
    for name, plate in wells[[SOURCE, "plate"]].drop_duplicates().itertuples(index=False):
        for alias in _plate_keys(homes[name]):
            plates.setdefault(alias, set()).add(plate)
    known = set(wells["plate"])

    def resolve(name: str) -> str:
        options = plates.get(plate_key(name), set())
        return next(iter(options)) if name not in known and len(options) == 1 else name

    table.cells["plate"] = table.text("plate").map(resolve).astype(object)
