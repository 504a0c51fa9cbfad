"""Changes to the files that a project has, and to how each is read."""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

from pcrbayes.app.actions.answers import typed_value, with_entry
from pcrbayes.app.actions.change import Change
from pcrbayes.errors import InputError
from pcrbayes.io.notes import count, listing
from pcrbayes.io.words import COLUMNS, key, label
from pcrbayes.project.state import File, PlateKey, Project, Reading
from pcrbayes.project.study import Study


def _with_files(
    project: Project, names: Collection[str], change: Callable[[File], File]
) -> Project:
    if absent := [name for name in names if project.file(name) is None]:
        raise InputError(f"{listing(absent)} is no longer in the project.")
    files = tuple(change(file) if file.name in names else file for file in project.files)
    return replace(project, files=files)


def remove_files(study: Study, files: tuple[str, ...]) -> Change:
    """Remove files by name, so that a second click removes nothing more."""
    project = study.project
    kept = tuple(file for file in project.files if file.name not in files)
    if len(kept) == len(project.files):
        return Change(project)
    if project.question.calibration in files:
        project = replace(project, question=replace(project.question, calibration=None))
    project = replace(project, files=kept, simulated=project.simulated and bool(kept))
    return Change(project, [f"Removed {listing(files, most=3)}. Undo reverses that."])


def set_reading(
    study: Study, files: tuple[str, ...], name: str, value: Any, item: str = ""
) -> Change:
    """Set one option of some files. `item` is the heading or the target that it is for."""

    def change(file: File) -> File:
        reading = file.reading
        if name == "columns":
            ours = {key(each): each for each in COLUMNS}.get(key(str(value)), label(value))
            others = {old: new for old, new in reading.columns.items() if old != item}
            given: Any = others | ({item: ours} if ours else {})
        elif name == "thresholds":
            given = with_entry(reading.thresholds, item, value, f"The threshold of {item}")
        else:
            given = typed_value(Reading, name, value)
        return replace(file, reading=replace(reading, **{name: given}))

    return Change(_with_files(study.project, files, change))


def set_plates(study: Study, files: tuple[str, ...], value: tuple[str, ...]) -> Change:
    """Choose, by their names, the plates that a layout describes."""
    known = study.plates.joined.plates if study.plates.joined else {}
    plates = tuple(plate for plate, name in known.items() if name in value)
    return Change(_with_files(study.project, files, lambda file: replace(file, plates=plates)))


def follow_files(before: Study, after: Study) -> Change:
    """Bring the edits and the layouts' plates into line with files that have come or gone.

    Raw signals become rows of another file when their results are added or removed, and their edits
    go with them. Those of a file that is gone are dropped, so that no later file can inherit them.
    """
    project, old, new = after.project, before.plates.joined, after.plates.joined
    rows, moved = new.rows if new else {}, {}
    if old and new and any(key not in rows for key in old.rows):
        identities = new.signal_keys()
        moved = {
            key: identities[identity]
            for identity, key in old.signal_keys().items()
            if key not in rows and identity in identities
        }
    plates = {PlateKey(*source[:2]): PlateKey(*goal[:2]) for source, goal in moved.items()}
    names = {file.name for file in project.files}
    # A run of amplitude files has a name of its own, and lasts while they cannot be read.
    names |= {
        key.file
        for key in (old.plates if old else ())
        if before.project.file(key.file) is None
        and any(after.openings[name].kind == "amplitudes" for name in after.problems)
    }
    edits = {moved.get(key, key): edit for key, edit in project.edits.items()}
    lost = {key for key in edits if key not in rows and key.file not in names}
    current = set(new.plates) if new else set()

    def with_plates(file: File) -> File:
        if file.plates is None:
            return file
        own = (plates.get(plate, plate) for plate in file.plates)
        return replace(file, plates=tuple(x for x in own if x in current or x.file in names))

    project = replace(
        project,
        files=tuple(map(with_plates, project.files)),
        edits={key: edit for key, edit in edits.items() if key not in lost},
    )
    notice = f"The edits of {count(len({key[:3] for key in lost}), 'well')} went with their file."
    return Change(project, [notice] if lost else [])
