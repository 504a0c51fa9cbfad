"""Open every source, and account for each file that is not used."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from pcrbayes.errors import InputError
from pcrbayes.io.draft import no_wells
from pcrbayes.io.files import RUN_FILES, EmptyFile
from pcrbayes.io.formats import file_contents, frame_contents
from pcrbayes.io.formats.contents import Contents
from pcrbayes.io.formats.filenames import (
    is_run_information,
    is_set_up,
    is_side_export,
    name_likeness,
    run_name,
)
from pcrbayes.io.formats.refusals import MELTS_ALONE, NoResults
from pcrbayes.io.notes import Notes, count, listing
from pcrbayes.io.sources import Origin

# The folder of a run's files, and the name that they share.
type Run = tuple[Path | None, str]


@dataclass(eq=False)
class Opened:
    """A source with what it holds. Its notes count only if it is used in the end."""

    origin: Origin
    contents: Contents
    notes: Notes


@dataclass
class Inventory:
    """What became of each source.

    Attributes
    ----------
    opened : list of Opened
        Those with results or signals.
    refused : dict
        Those with neither, and the reason. A layout is among them.
    unneeded : list of Origin
        Those that are known to add nothing.
    """

    opened: list[Opened] = field(default_factory=list)
    refused: dict[Origin, NoResults] = field(default_factory=dict)
    unneeded: list[Origin] = field(default_factory=list)

    def report(self, notes: Notes) -> None:
        """Warn of each unused file that looks as if it matters, and list the others in one note."""
        quiet = list(self.unneeded)
        for origin, reason in self.refused.items():
            if reason.relevant:
                advice = "" if reason.recognised else " If it is a layout, give it with --layout."
                notes.warn(f"Skipped a file of the folder: {reason}{advice}")
            else:
                quiet.append(origin)
        read = [one.origin for one in self.opened if one.contents.tables or one.contents.curves]
        closed = [origin for origin in quiet if _suffix(origin) in RUN_FILES]
        for origin in closed:
            # Exports are often renamed, so a run is missed only if there are too few of them.
            here, runs = ([o for o in some if o.folder == origin.folder] for some in (read, closed))
            if len(runs) > len(here) and not any(name_likeness(origin.stem, o.stem) for o in read):
                notes.warn(
                    f"Skipped {origin.place}, a run file that cannot be read and that no table "
                    f"here is named for. To use it, open it in {RUN_FILES[_suffix(origin)]}."
                )
        if quiet:
            notes.add(
                f"Did not use {count(len(quiet), 'file')} with nothing to add: "
                f"{listing((origin.place for origin in quiet), most=12, longest=120)}."
            )


def take_inventory(
    origins: Sequence[Origin], columns: Mapping[str, str], ct_from: str | None, notes: Notes
) -> Inventory:
    """Open the sources. One that was given by name must be of use, or be part of a run that is."""
    inventory = Inventory(unneeded=[origin for origin in origins if origin.skipped])
    origins = [origin for origin in origins if not origin.skipped]
    measured: set[Path | None] = set()
    nested: dict[Path | None, list[Origin]] = {}
    for origin in origins:
        inner, pending = _lies_under(origin, measured), Notes()
        try:
            contents = _open(origin, columns, ct_from, pending, notes)
        except InputError as error:
            if reason := _reason_to_skip(origin, error):
                inventory.refused[origin] = reason
            elif inner:
                nested.setdefault(origin.folder, []).append(origin)
            else:
                notes.adopt(pending)
                if origin.root and len(origins) > 1:
                    error.args = (
                        f"{error} If that file is not needed, move it out of the folder.",
                    )
                raise
            continue
        inventory.opened.append(Opened(origin, contents, pending))
        if inner and contents.tables:
            nested.setdefault(origin.folder, []).append(origin)
        elif origin.root and _has_samples(contents):
            measured.add(origin.folder)
    _set_aside_nested(inventory, nested, notes)
    runs = {
        _run(one.origin)
        for one in inventory.opened
        if (one.contents.tables or one.contents.curves) and not is_side_export(one.origin.stem)
    }
    _set_aside_side_exports(inventory, runs)
    _check_bare_grids(inventory.opened)

    for origin, reason in inventory.refused.items():
        if origin.root is None and not (is_set_up(origin.stem) and _run(origin) in runs):
            raise reason
    return inventory


def _reason_to_skip(origin: Origin, error: InputError) -> NoResults | None:
    """Tell a file without results from one whose results cannot be read, which is an error."""
    if "amplitude" in origin.stem.lower():
        return None
    if isinstance(error, NoResults):
        return error
    harmless = isinstance(error, EmptyFile) or is_side_export(origin.stem)
    return NoResults(str(error), recognised=True) if harmless else None


def require_results(inventory: Inventory) -> None:
    """Refuse input that has nothing to measure, for the most telling reason."""
    for contents in (one.contents for one in inventory.opened):
        if contents.tables or contents.curves or contents.clusters or contents.partitions:
            return
    if inventory.opened:
        raise InputError(f"{inventory.opened[0].origin.place} {MELTS_ALONE}")
    raise max(inventory.refused.values(), key=lambda error: (error.recognised, error.relevant))


def _suffix(origin: Origin) -> str:
    return origin.source.suffix.lower() if isinstance(origin.source, Path) else ""


def _open(
    origin: Origin, columns: Mapping[str, str], ct_from: str | None, pending: Notes, notes: Notes
) -> Contents:
    if isinstance(origin.source, Path):
        contents = file_contents(origin.source, origin.place, columns, ct_from, pending)
        if origin.root and contents.tables and not any(len(t.cells) for t in contents.parts):
            raise NoResults(no_wells(contents.tables[0]), recognised=True)
        return contents
    earlier = origin.source.attrs.get("notes")
    notes.inherit(earlier if isinstance(earlier, list) else [])
    return frame_contents(origin.source, origin.place, columns, ct_from, pending)


def _has_samples(contents: Contents) -> bool:
    """Tell results from a table of standards, which may serve the folders beside it."""
    return any(
        "task" in table or table.text("quantity").str.contains("[1-9]").mean() <= 0.5
        for table in contents.tables
    )


def _lies_under(origin: Origin, folders: set[Path | None]) -> bool:
    """Tell whether a file is in a folder within one of these, and within what was given."""
    if origin.root is None or origin.folder is None or not isinstance(origin.source, Path):
        return False
    depth = len(origin.source.relative_to(origin.root).parts) - 1
    for folder in [origin.folder, *origin.folder.parents][:depth]:
        if folder.suffix.lower() == ".zip":
            return False
        if folder.parent in folders:
            return True
    return False


def _check_bare_grids(opened: Sequence[Opened]) -> None:
    """Warn of a grid that nothing calls Cts, in a folder whose other results are tables."""
    results = [one for one in opened if one.contents.tables]
    grids = [
        one
        for one in results
        if one.origin.root and not one.contents.exported
        if any(t.row_word == "well" and t.originals.get("ct") == "ct" for t in one.contents.tables)
    ]
    for one in grids if len(grids) < len(results) else ():
        one.notes.guess(
            f"{one.origin.place}: took a grid of numbers for the Cts of another plate. If they "
            'are Cts, write "Ct" in the top left corner of the grid. If not, write there what '
            "they are."
        )


def _set_aside_nested(
    inventory: Inventory, nested: Mapping[Path | None, list[Origin]], notes: Notes
) -> None:
    """Leave out results in the folders of a run, which are as often drafts as further plates."""
    if not nested:
        return
    inventory.opened = [one for one in inventory.opened if one.origin.folder not in nested]
    inventory.refused = {o: why for o, why in inventory.refused.items() if o.folder not in nested}
    names = listing(folder.name for folder in nested if folder)
    notes.warn(
        f"Did not use the folders {names}, though they have results "
        f"({listing(origin.place for origins in nested.values() for origin in origins)}), since "
        "the folder that holds them has results too. To use them, give those folders as well."
    )


def _run(origin: Origin) -> Run:
    return origin.folder, run_name(origin.stem).lower()


def _set_aside_side_exports(inventory: Inventory, runs: set[Run]) -> None:
    """Pass over the files without results that an instrument wrote beside those with them."""
    for origin in list(inventory.refused):
        if _run(origin) in runs and (is_side_export(origin.stem) or _suffix(origin) == ".eds"):
            del inventory.refused[origin]
            inventory.unneeded.append(origin)
    for one in list(inventory.opened):
        beside = _run(one.origin) in runs
        guessed = one.notes.warnings and not one.contents.exported
        if beside and is_run_information(one.origin.stem):
            # The serial numbers in it begin with "CT".
            inventory.opened.remove(one)
            inventory.unneeded.append(one.origin)
        elif beside and is_side_export(one.origin.stem) and guessed and one.origin.root:
            inventory.opened.remove(one)
            inventory.refused[one.origin] = NoResults(
                f"{one.origin.place} is named as an export without Cts, and what it holds is not "
                "clear. If it has the Cts of another plate, rename it.",
                recognised=True,
            )
