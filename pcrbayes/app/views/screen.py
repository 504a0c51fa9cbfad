"""The whole of what one tab shows."""

from typing import Any

from pcrbayes.app.plate import plate_names
from pcrbayes.app.result import ARCHIVE, OUTDATED
from pcrbayes.app.views.files import file_list, reading_notes, settings_fields
from pcrbayes.app.views.question import question_form
from pcrbayes.app.views.wells import plate_map, sample_sheet
from pcrbayes.app.wording import on_screen
from pcrbayes.app.workspace import Workspace
from pcrbayes.errors import InputError
from pcrbayes.io.notes import listing


def screen(space: Workspace, plate: str, running: bool = False) -> dict[str, Any]:
    """Describe the workspace, with the map of this plate or else of the first."""
    study, names = space.study, plate_names(space.study)
    return {
        "revision": space.revision,
        "project": {
            "identifier": space.identifier,
            "opened": space.opened,
            "name": space.project.name,
            "simulated": space.project.simulated,
            "unsaved": space.unsaved,
            "undo": bool(space.past),
            "redo": bool(space.future),
        },
        "library": {
            "folder": str(space.library.folder),
            "entries": [entry._asdict() for entry in space.library.entries()],
        },
        "files": file_list(study),
        "notes": reading_notes(study),
        "settings": settings_fields(study),
        "plates": names,
        "plate": plate_map(study, plate if plate in names else names[0]) if names else None,
        "sheet": sample_sheet(study),
        "question": question_form(study),
        "run": _run(space, running),
        "result": _result(space),
    }


def _run(space: Workspace, running: bool) -> dict[str, Any]:
    try:
        space.study.request()
        lacking = ""
    except InputError as error:
        lacking = on_screen(str(error))
    digest, failure = space.failure
    problems = space.study.problems
    return {
        "running": running,
        "lacking": lacking,
        # An error is about one request, and goes as soon as that has been changed.
        "failure": on_screen(failure) if digest == (space.digest or "") else "",
        "without": f"The fit does not use {listing(problems)}." if problems else "",
    }


def _result(space: Workspace) -> dict[str, Any] | None:
    if (result := space.result) is None:
        return None
    saved = (
        f"These are the results of the saved fit {result.saved_fit}, and not of any plates here."
    )
    return {
        "identity": result.identity,
        "outdated": OUTDATED if space.is_outdated else "",
        "saved_fit": saved if result.saved_fit else "",
        "warnings": [on_screen(warning) for warning in result.warnings],
        "files": [*result.files, ARCHIVE],
        "command": result.command,
    }
