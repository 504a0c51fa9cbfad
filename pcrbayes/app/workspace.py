"""The one open project, with its history and its results. Every tab shows this."""

import json
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from inspect import signature
from typing import Any, NamedTuple, get_type_hints

import pcrbayes as pb
from pcrbayes.app.actions import answers, dropping, files, samples, wells
from pcrbayes.app.actions.change import Change
from pcrbayes.app.library import Library
from pcrbayes.app.result import RECORD, Result
from pcrbayes.errors import InputError
from pcrbayes.io.notes import listing
from pcrbayes.io.writer import csv_bytes
from pcrbayes.project import storage
from pcrbayes.project.memo import Memo
from pcrbayes.project.opening import MEASUREMENTS, is_fit
from pcrbayes.project.records import decode
from pcrbayes.project.state import File, Project
from pcrbayes.project.study import Request, Study, study_of

MOST_UNDONE = 200

type Action = Callable[..., Change]

_OF_WELLS: tuple[Action, ...] = (
    *(wells.set_wells, wells.fill_series, wells.paste_wells, wells.exclude, wells.include),
    *(wells.forget, wells.leave_out_unnamed, answers.set_setting),
)
_OF_FILES: tuple[Action, ...] = (files.remove_files, files.set_reading, files.set_plates)
_OTHERS: tuple[Action, ...] = (
    *(samples.add_column, samples.remove_column, samples.set_cell, samples.paste_samples),
    *(answers.answer, answers.rename),
)
ACTIONS = {action.__name__: action for action in (*_OF_WELLS, *_OF_FILES, *_OTHERS)}


class Task(NamedTuple):
    """Work for the worker: a `request` to fit, or a `saved` fit whose report is to be written.

    `project` is the one that it comes from, and `opened` counts the projects opened before that.
    """

    project: Project
    opened: int
    digest: str
    request: Request | None = None
    saved: File | None = None


def checked_arguments(function: Callable, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Check what a browser sent against a function's annotations."""
    hints = get_type_hints(function)
    try:
        # The study is the server's to give.
        signature(function).bind(*[None] * ("study" in hints), **arguments)
        return {
            name: value if hints[name] is Any else decode(hints[name], value, name)
            for name, value in arguments.items()
        }
    except (TypeError, ValueError) as error:
        raise InputError(f"The page sent something unexpected ({error}). Reload it.") from None


class Workspace:
    """Nothing here is safe to call from two threads at once.

    Attributes
    ----------
    revision : int
        Rises whenever the project changes or another is opened.
    failure : tuple of str
        The digest of the last request that failed, and why it did.
    waiting : Task or None
        The report of a saved fit that was just dropped, for the worker to write.
    """

    def __init__(self, library: Library) -> None:
        self.library, self.memo = library, Memo()
        self.revision = self.opened = 0
        self.waiting: Task | None = None
        self._begin(Project())

    def _begin(self, project: Project, identifier: str | None = None) -> None:
        self.study: Study = study_of(project, self.memo)
        self.identifier, self.unsaved = identifier, ""
        self.past: list[Project] = []
        self.future: list[Project] = []
        self.result: Result | None = None
        self.failure = "", ""
        self.revision, self.opened = self.revision + 1, self.opened + 1

    @property
    def project(self) -> Project:
        return self.study.project

    @property
    def digest(self) -> str | None:
        """That of what Fit would fit now, if anything."""
        try:
            return self.study.request().digest
        except InputError:
            return None

    @property
    def is_outdated(self) -> bool:
        result = self.result
        return bool(result and not result.saved_fit and result.digest != self.digest)

    def act(self, name: str, /, **arguments: Any) -> list[str]:
        """Do one of `ACTIONS`, and return its notices. If it raises, nothing has changed."""
        action, before = ACTIONS[name], self.study
        project, notices = action(before, **checked_arguments(action, arguments))
        after, notices = study_of(project, self.memo), list(notices)
        if action in _OF_FILES:
            after = self._followed(
                before, after, notices, files.follow_files, dropping.choose_plates
            )
        if action in _OF_WELLS:
            _check_still_usable(before, after)
        if (
            action is wells.include
            and before.wells is not None
            and before.wells.equals(after.wells)
        ):
            raise InputError("Those wells have no result that could be used, and stay excluded.")
        return notices + self._commit(after)

    def _followed(
        self, before: Study, after: Study, notices: list[str], *steps: Callable[..., Change]
    ) -> Study:
        for step in steps:
            project, said = step(before, after)
            notices += said
            after = after if project == after.project else study_of(project, self.memo)
        return after

    def _commit(self, study: Study) -> list[str]:
        if study.project == self.project:
            return []
        self.past, self.future = [*self.past, self.project][-MOST_UNDONE:], []
        return self._adopt(study)

    def _adopt(self, study: Study) -> list[str]:
        self.study, self.revision = study, self.revision + 1
        if self.result and self.result.saved_fit and not self.project.file(self.result.saved_fit):
            self.result = None
        return self._save()

    def _save(self) -> list[str]:
        earlier = self.identifier
        try:
            self.identifier, self.unsaved = self.library.save(earlier, self.project), ""
        except OSError as error:
            self.unsaved = (
                f"The project could not be saved in {self.library.folder}: {error.strerror}. "
                "Download it, or your work will be lost when the command stops."
            )
        if earlier in (None, self.identifier):
            return []
        return ["Another pcrbayes app has changed this project, so yours is now saved beside it."]

    def undo(self) -> list[str]:
        return self._step(self.past, self.future)

    def redo(self) -> list[str]:
        return self._step(self.future, self.past)

    def _step(self, source: list[Project], goal: list[Project]) -> list[str]:
        if not source:
            return []
        study = study_of(source[-1], self.memo)
        goal.append(self.project)
        source.pop()
        return self._adopt(study)

    def _leave(self) -> list[str]:
        """Make sure that the open project is safe, before another takes its place."""
        if self.unsaved:
            self._save()
        if self.unsaved:
            raise InputError(f"{self.unsaved} Then delete it, to open another.")
        kept = f"“{self.project.name}” is saved, and stays in the list of projects."
        return [kept] if self.identifier else []

    def new_project(self) -> list[str]:
        notices = self._leave()
        self._begin(Project())
        return notices

    def open_demo(self) -> list[str]:
        notices = self._leave()
        content = csv_bytes(pb.simulate(random_seed=1).drop(columns=["plate", "truth"]))
        # It is saved only once it has been changed, so that demos do not fill the list.
        self._begin(Project("Demo", (File("demo.csv", content),), simulated=True))
        return notices

    def open_project(self, identifier: str) -> list[str]:
        notices = self._leave() if identifier != self.identifier else []
        project, result = self.library.open(identifier)
        self._begin(project, identifier)
        self.result = result
        return notices

    def delete_project(self, identifier: str | None) -> list[str]:
        if identifier is not None:
            self.library.delete(identifier)
        if identifier == self.identifier:
            self._begin(Project())
        return ["The project was deleted from this computer."]

    def drop(
        self, dropped: Sequence[File], choice: dropping.Choice | None = None, plate: str = ""
    ) -> list[str]:
        """Take files of any kind. `plate` is the one on the map, for a layout that names none."""
        drop = dropping.sort_out(dropped)
        if drop.projects:
            return self._open_files(drop, dropped)
        if not drop.files:
            raise InputError(" ".join(["There is no table in what was dropped.", *drop.notices]))
        before, notices = self.study, drop.notices
        if leaves_demo := self.project.simulated and self._has_measurements(drop.files):
            before = study_of(Project())
        project, said = dropping.add_files(before.project, drop.files, choice)
        after = self._followed(
            before,
            study_of(project, self.memo),
            said := list(said),
            dropping.keep_matching_edits,
            files.follow_files,
            partial(dropping.choose_plates, shown=plate),
            dropping.choose_calibration,
        )
        if leaves_demo:
            self._begin(Project())
            notices.append("Your files are in a new project, without the demo's simulated plate.")
        notices += said + self._commit(after)
        if new := [name for name in after.problems if name not in before.problems]:
            notices.append(f"Could not use {listing(new)}. The list of files says why.")
        fits = [x for x in drop.files if getattr(after.openings.get(x.name), "kind", "") == "fit"]
        if fits and after.wells is None:
            self.waiting = self.report_task(fits[0].name)
        return notices

    def _has_measurements(self, dropped: Sequence[File]) -> bool:
        """Tell whether files could be the user's own wells. One that is unread may be mended."""
        openings = study_of(Project(files=tuple({x.name: x for x in dropped}.values()))).openings
        return any(one.kind in (*MEASUREMENTS, "unread", "fit") for one in openings.values())

    def _open_files(self, drop: dropping.Drop, dropped: Sequence[File]) -> list[str]:
        """Open a project file, with the fit beside it if both came in a download of results."""
        file, *others = drop.projects
        project = storage.from_bytes(file.content, file.name)
        study_of(project, self.memo)
        notices = self._leave()
        self._begin(project)
        notices += [f"Opened “{project.name}” from {file.name}.", *self._save()]
        folder = file.name.rpartition("/")[0]
        beside = {one.name: one for each in dropped for one in dropping.unpacked(each)}
        if (fit := beside.get(f"{folder}/fit.nc")) and (record := beside.get(f"{folder}/{RECORD}")):
            with suppress(ValueError, TypeError, KeyError, RecursionError):
                digest = str(json.loads(record.content)["digest"])
                self.waiting = Task(project, self.opened, digest, saved=fit)
        if rest := [one.name for one in (*others, *drop.files) if not (folder and is_fit(one))]:
            notices.append(f"A project is opened by itself, so {listing(rest)} was not taken.")
        return notices

    def fit_task(self) -> Task:
        request, self.failure = self.study.request(), ("", "")
        return Task(self.project, self.opened, request.digest, request)

    def report_task(self, name: str) -> Task:
        if (file := self.project.file(name)) is None or self.study.openings[name].kind != "fit":
            raise InputError(f"{name} is not a saved fit of this project.")
        return Task(self.project, self.opened, "", saved=file)

    def finish(self, task: Task, outcome: Result | str) -> None:
        """Take what the worker made of a task, or the reason why it made nothing."""
        if task.opened != self.opened:
            return
        if isinstance(outcome, str):
            self.failure = task.digest or self.digest or "", outcome
        elif task.digest:
            made_from = {storage.file_name(task.project): storage.to_bytes(task.project)}
            self.result = replace(outcome, files=outcome.files | made_from, digest=task.digest)
            if self.identifier is not None:
                with suppress(OSError):  # Results can be made again.
                    self.library.save_result(self.identifier, self.result)
        elif task.saved is not None and self.project.file(task.saved.name) == task.saved:
            self.result = replace(outcome, saved_fit=task.saved.name)


def _check_still_usable(before: Study, after: Study) -> None:
    """Refuse an edit that would have a plate set aside, so that the map can always be drawn."""
    faults = [
        problem
        for name, problem in after.problems.items()
        if name not in before.problems and after.openings[name].kind in MEASUREMENTS
    ]
    if after.project.settings != before.project.settings:
        faults += filter(None, [after.plates.naming_problem])
    if faults:
        raise InputError(f"Nothing was changed. {faults[0]}")
