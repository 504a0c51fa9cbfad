"""Sort out what was dropped on the page, and add it to a project."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from itertools import count as count_from
from pathlib import PurePosixPath
from typing import Literal

from pcrbayes.app.actions.change import Change
from pcrbayes.errors import InputError
from pcrbayes.io.archives import MOST_FILES, is_hidden, unpack
from pcrbayes.io.formats.filenames import plate_key
from pcrbayes.io.notes import count, listing
from pcrbayes.io.sources import SUFFIXES
from pcrbayes.io.words import POSITION
from pcrbayes.project.opening import ROOT, as_upload, is_fit
from pcrbayes.project.state import MOST_BYTES, File, PlateKey, Project, RowKey
from pcrbayes.project.storage import TOO_LARGE, clean_name, is_project
from pcrbayes.project.study import Study
from pcrbayes.report.outputs import NAMES as OUTPUTS

type Choice = Literal["replace", "replace and keep edits", "keep both"]


class NameTaken(Exception):
    """Some dropped files have the names of others, so the user has to make a `Choice`."""

    def __init__(self, names: Sequence[str], edited_wells: int) -> None:
        self.names, self.edited_wells = names, edited_wells


@dataclass
class Drop:
    """The `files` to add, the `projects` to open, and what was passed over."""

    files: list[File] = field(default_factory=list)
    projects: list[File] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)


def sort_out(dropped: Sequence[File]) -> Drop:
    """Unpack zipped folders, and keep what could be of use."""
    drop, skipped = Drop(), list[File]()
    files = [member for file in dropped for member in unpacked(file)]
    folders = {
        name: {PurePosixPath(file.name).parent for file in files if file.name.endswith(f"/{name}")}
        for name in ("fit.nc", "summary.csv")
    }
    outputs = folders["fit.nc"] & folders["summary.csv"]
    for file in files:
        path, loose = PurePosixPath(file.name), "/" not in file.name
        if not loose and any(map(is_hidden, path.parts)):
            continue
        table = path.name.lower().removesuffix(".gz").endswith(SUFFIXES)
        ours = path.parent in outputs and path.name.removeprefix("pcrbayes-") in OUTPUTS
        if is_project(file.name, file.content):
            (drop.projects if loose or path.parent in outputs else skipped).append(file)
        elif loose or is_fit(file) or (table and not ours):
            drop.files.append(file)
        elif not outputs & set(path.parents):
            skipped.append(file)
    if skipped:
        drop.notices.append(
            f"Did not take {count(len(skipped), 'file')} of the folder that cannot hold a table: "
            f"{listing(PurePosixPath(file.name).name for file in skipped)}."
        )
    return drop


def unpacked(file: File) -> list[File]:
    try:
        members = None if is_project(file.name, file.content) else unpack(as_upload(file))
    except InputError:  # The file is then listed, with this as its fault.
        members = None
    if members is None:
        return [file]
    return [File(clean_name(one.relative_to(ROOT).as_posix()), one.content) for one in members]


def add_files(project: Project, files: Sequence[File], choice: Choice | None) -> Change:
    """Add files, each with no options. One that has another's name needs the user's `choice`."""
    held = {file.name: file for file in project.files}
    contents = {(PurePosixPath(file.name).name, file.digest) for file in project.files}
    again = [x.name for x in files if (PurePosixPath(x.name).name, x.digest) in contents]
    # Side exports of two runs can be the same to the byte.
    again = [name for name in again if name in held or "/" not in name]
    fresh = [file for file in files if file.name not in again]
    taken = [file.name for file in fresh if file.name in held]
    edited = {key for key in project.edits if key.file in taken}
    if taken and choice is None:
        raise NameTaken(taken, len({key[:3] for key in edited}))
    notices = [f"The project already has {listing(again)}."] if again else []
    if taken and choice != "keep both":
        notices.append(f"Replaced {listing(taken)}. Undo reverses that.")
        if any(held[name].reading != File("", b"").reading for name in taken):
            notices.append("The options of the earlier file were not kept.")
    if choice == "replace":
        project = replace(
            project, edits={x: y for x, y in project.edits.items() if x not in edited}
        )
    replaced = set() if choice == "keep both" else set(taken)
    folders = _free_folders(taken, held) if choice == "keep both" else {}
    for file in fresh:
        top, slash, rest = file.name.partition("/")
        name = folders.get(top, top) + slash + rest
        if name in replaced:
            replaced.remove(name)
            held[name] = replace(file, plates=held[name].plates)
            continue
        name = _free_name(name, held)
        held[name] = replace(file, name=name)
        if name != file.name and not slash:
            notices.append(f"Added the second {file.name} as {name}.")
    notices += [f"Added the second folder {old} as {new}." for old, new in folders.items()]
    if sum(len(file.content) for file in held.values()) > MOST_BYTES or len(held) > MOST_FILES:
        raise InputError(f"Nothing was added. {TOO_LARGE}")
    first = PurePosixPath(next(iter(held), ""))
    name = project.name or (first.parts[0] if len(first.parts) > 1 else first.stem)
    return Change(replace(project, name=name, files=tuple(held.values())), notices)


def _free_folders(taken: Sequence[str], held: Collection[str]) -> dict[str, str]:
    """Rename a folder as a whole, so that the files of its runs still belong together."""
    tops = {name.partition("/")[0] for name in held}
    return {top: _free_name(top, tops) for name in taken if (top := name.split("/")[0]) != name}


def _free_name(name: str, held: Collection[str]) -> str:
    path = PurePosixPath(name.removesuffix(".gz"))
    ending = name.removeprefix(start := str(path.with_suffix("")))
    names = (f"{start} ({i}){ending}" if i > 1 else name for i in count_from(1))
    return next(each for each in names if each not in held)


def keep_matching_edits(before: Study, after: Study) -> Change:
    """Of a replaced file's edits, keep those whose rows the new file describes as the old did."""
    project, old, new = after.project, before.plates.joined, after.plates.joined
    replaced = {
        file.name
        for file in before.project.files
        if (now := project.file(file.name)) and now.digest != file.digest
    }

    def is_same(key: RowKey) -> bool:
        if not (old and new and key in old.rows and key in new.rows):
            return False
        # A row's number says nothing of which well it is, so its result must agree as well.
        names = ["sample"] + ["ct", "positives"] * (not POSITION.fullmatch(key.well))
        cells = [[each.draft.at[each.rows[key][0], x] for x in names] for each in (old, new)]
        return str(cells[0]) == str(cells[1])

    lost = {key for key in project.edits if key.file in replaced and not is_same(key)}
    if not lost:
        return Change(project)
    notice = (
        f"Dropped the edits of wells {listing(sorted(key.well for key in lost))}, because the new "
        "file does not have the same samples there."
    )
    edits = {key: edit for key, edit in project.edits.items() if key not in lost}
    return Change(replace(project, edits=edits), [notice])


def choose_plates(before: Study, after: Study, shown: str = "") -> Change:
    """Tie each new layout to its plates, so that it never spreads to others unasked."""
    project, joined, notices = after.project, after.plates.joined, []
    if joined is None:
        return Change(project)
    earlier = set(before.plates.joined.plates) if before.plates.joined else set()
    files = []
    for file in project.files:
        layout = after.openings[file.name]
        if layout.kind == "layout" and file.plates is None and "plate" not in (layout.table or ()):
            fresh = [plate for plate in joined.plates if plate not in earlier]
            plates = _plates_of(file, after, fresh, shown)
            file = replace(file, plates=tuple(plates))
            if len(set(joined.plates.values())) > 1:
                names = listing(joined.plates[plate] for plate in plates) or "no plate"
                notices.append(f"{file.name} describes {names}. Its options let you choose others.")
            if edited := {key[:3] for key in project.edits if key[:2] in plates}:
                notices.append(f"Your edits of {count(len(edited), 'well')} overrule {file.name}.")
        files.append(file)
    return Change(replace(project, files=tuple(files)), notices)


def _plates_of(layout: File, study: Study, fresh: Sequence[PlateKey], shown: str) -> list[PlateKey]:
    """Take the plate that it is named for, else those that came with it, else that on the map."""
    joined = study.plates.joined
    assert joined is not None

    def named_for(name: str) -> list[PlateKey]:
        wanted = plate_key(PurePosixPath(name).stem)
        return [
            plate
            for plate, called in joined.plates.items()
            if wanted and wanted in map(plate_key, (called, PurePosixPath(plate.file).parent.name))
        ]

    def beside(name: str) -> list[PlateKey]:
        """Return the plates under the nearest of a file's folders that has any."""
        for folder in PurePosixPath(name).parents:
            if near := [x for x in fresh if folder in PurePosixPath(x.file).parents]:
                return near
        return []

    near = beside(layout.name)
    if named := named_for(layout.name):
        return [plate for plate in named if plate in near] or named
    claimed: set[PlateKey] = set()
    for name, opening in study.openings.items():
        if opening.kind == "layout" and name != layout.name:
            nearer = beside(name) if len(beside(name)) < len(near) else []
            claimed.update(named_for(name) or nearer)
    if near:
        return [plate for plate in near if plate not in claimed]
    on_map = [plate for plate, name in joined.plates.items() if name == shown]
    return on_map or list(joined.plates)[:1]


def choose_calibration(before: Study, after: Study) -> Change:
    """Take a fit that was dropped by itself as the calibration of plates that have no standards."""
    project, facts = after.project, after.facts
    fits = [
        file.name
        for file in project.files
        if after.openings[file.name].kind == "fit" and before.project.file(file.name) is None
    ]
    if (
        facts is None
        or len(fits) != 1
        or "/" in fits[0]
        or facts.kind != "qpcr"
        or facts.calibrated
    ):
        return Change(project)
    question = replace(project.question, calibration=fits[0], known_curve=False)
    notice = f"{fits[0]} is now the calibration. “Standard curve” in the question changes that."
    return Change(replace(project, question=question), [notice])
