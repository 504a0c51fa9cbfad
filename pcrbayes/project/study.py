"""From a project to its wells table, and to the arguments of its fit."""

import json
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from hashlib import sha256
from typing import Any

import pandas as pd

from pcrbayes.design.options import Options, check_between
from pcrbayes.design.preparation import prepare
from pcrbayes.errors import InputError, InputWarning
from pcrbayes.io.draft import PLACE, SOURCE
from pcrbayes.io.finishing import finish
from pcrbayes.io.measuring import Choices
from pcrbayes.io.notes import Notes, count, listing
from pcrbayes.io.results import EARLIEST_CT, MOST_CYCLES
from pcrbayes.io.samples import Naming
from pcrbayes.io.summaries import summarise
from pcrbayes.project import question
from pcrbayes.project.joining import Joined, join, without_faulty
from pcrbayes.project.measuring import call_signals
from pcrbayes.project.memo import Memo
from pcrbayes.project.mentions import name_wells
from pcrbayes.project.opening import MEASUREMENTS, Opening, load_fit, open_files
from pcrbayes.project.set_up import apply_edits, lay_out, name_and_describe
from pcrbayes.project.sheet import Sheet, apply_sheet, sheet_of
from pcrbayes.project.state import File, Project, Question, RowKey


@dataclass(frozen=True, eq=False)
class Request:
    """All that decides a fit's numbers."""

    wells: pd.DataFrame
    options: dict[str, Any]
    calibration: File | None = None

    @cached_property
    def digest(self) -> str:
        """Two requests with one digest give the same results."""
        signals, saved = self.wells.attrs.get("signals"), self.calibration
        described = self.options, list(self.wells), str(signals), saved and saved.digest
        digest = sha256(json.dumps(described, sort_keys=True).encode())
        cells = self.wells.copy(deep=False)
        cells.attrs = {}
        digest.update(pd.util.hash_pandas_object(cells).to_numpy().tobytes())
        return digest.hexdigest()

    def keywords(self) -> dict[str, Any]:
        """Return the options of `pcrbayes.fit`, with the calibration opened."""
        options = dict(self.options)
        if curves := options.pop("priors", None):
            # Priors are lists in the order of the model's targets, which screening can change.
            with warnings.catch_warnings(action="ignore", category=InputWarning):
                targets = prepare(self.wells, Options(**options)).targets.target
            options["priors"] = {name: [own[x] for x in targets] for name, own in curves.items()}
        return options | ({"calibration": load_fit(self.calibration)} if self.calibration else {})


@dataclass(frozen=True, eq=False)
class Plates:
    """The wells table before the sample sheet and the question have had their say.

    Attributes
    ----------
    draft
        Every row of `joined`, with its layouts and edits.
    rows
        The row of `draft` behind each row of `wells`. Unused wells have none.
    problems
        Why each file that is not used is not, by its name.
    naming_problem
        Why the settings could not name the samples, if they could not.
    """

    joined: Joined | None = None
    draft: pd.DataFrame | None = None
    wells: pd.DataFrame | None = None
    rows: Sequence[int] = ()
    notes: Notes = field(default_factory=Notes)
    problems: dict[str, str] = field(default_factory=dict)
    naming_problem: str = ""


@dataclass(frozen=True, eq=False)
class Study:
    """A project with all that follows from it. `wells` is None until a file gives results."""

    project: Project
    openings: dict[str, Opening]
    plates: Plates
    wells: pd.DataFrame | None = None
    sheet: Sheet | None = None
    facts: question.Facts | None = None
    answers: Question = field(default_factory=Question)
    warnings: Sequence[str] = ()

    @property
    def problems(self) -> dict[str, str]:
        unread = {name: x.problem for name, x in self.openings.items() if x.kind == "unread"}
        return unread | self.plates.problems

    def request(self) -> Request:
        """Return what is to be fitted, or raise an `InputError` that says what is lacking."""
        if isinstance(self._request, InputError):
            raise InputError(str(self._request))
        return self._request

    @cached_property
    def _request(self) -> Request | InputError:
        try:
            if self.wells is None or self.facts is None:
                reasons = " ".join(self.problems.values())
                raise InputError(f"The project has no results to fit. {reasons}".strip())
            if self.plates.naming_problem:
                raise InputError(self.plates.naming_problem)
            options = question.fit_options(self.answers, self.facts)
            question.check_set_up(self.wells, options.get("control"))
            name = self.answers.calibration
            if name and getattr(self.openings.get(name), "kind", None) != "fit":
                raise InputError(f"The calibration {name} is not in the project. Choose another.")
        except InputError as error:
            return error
        return Request(self.wells, options, self.project.file(name))


def study_of(project: Project, memo: Memo | None = None) -> Study:
    """Compute the wells table. A file that cannot be used is set aside, with the reason.

    Raises
    ------
    InputError
        If one of the project's settings is impossible.
    """
    memo, settings = memo or Memo(), project.settings
    memo.sweep()
    naming = Naming.of(settings.sample_from, settings.name_pattern)
    if settings.max_ct is not None:
        check_between("The Ct cut-off", settings.max_ct, EARLIEST_CT, MOST_CYCLES)
    openings = open_files(project.files, naming, memo)
    plates = _plates(project, openings, naming, memo)
    study = Study(project, openings, plates, answers=project.question)
    if plates.wells is None:
        return study

    notes = _copied(plates.notes)
    wells = apply_sheet(plates.wells, project.sheet, notes)
    sheet = sheet_of(wells, project.sheet)
    facts = question.Facts.of(wells, sheet)
    answers = question.with_defaults(project.question, facts)
    wells = question.diluted_into_reactions(wells, answers, facts, notes)
    for name, problem in study.problems.items():
        notes.warn(f"{name} was not used. {problem}")
    sentences, warned = summarise(notes, wells["plate"].unique().tolist())
    by_well = {sentence: name_wells(sentence, plates.joined) for sentence in sentences}
    warned = [by_well[sentence] for sentence in warned]
    wells.attrs = {"notes": list(by_well.values()), "warnings": warned, **wells.attrs}
    return replace(study, wells=wells, sheet=sheet, facts=facts, answers=answers, warnings=warned)


def _plates(project: Project, openings: dict[str, Opening], naming: Naming, memo: Memo) -> Plates:
    """Compute each stage again only if what it is made from has changed."""
    measurements = {name: one for name, one in openings.items() if one.kind in MEASUREMENTS}
    readings = {file.name: file.reading for file in project.files if file.name in measurements}
    joined, problems = memo.get(
        (*measurements.values(), repr(readings)), partial(join, measurements, readings)
    )
    if joined is None:
        return Plates(problems=problems)
    layouts = tuple(
        (openings[file.name], file.plates)
        for file in project.files
        if openings[file.name].kind == "layout"
    )
    laid_out = memo.get((joined, layouts), partial(lay_out, joined, layouts))
    sheets = tuple(one for one in openings.values() if one.kind == "sample sheet")

    def compute() -> Plates:
        notes, draft = _copied(joined.notes), apply_edits(laid_out.draft, joined, project.edits)
        notes.adopt(laid_out.notes)
        faults, naming_problem = problems | laid_out.problems, ""
        if sheets or naming:
            described = name_and_describe(draft, joined, sheets, naming)
            notes.adopt(described.notes)
            # The edits gave the sheets their names, and now overrule what those said.
            draft = apply_edits(described.draft, joined, project.edits)
            faults |= described.problems
            naming_problem = name_wells(described.naming_problem, joined)
        _note_edits(project, joined, faults, notes)
        plates = Plates(joined, draft, None, (), notes, faults, naming_problem)
        return _finished(plates, project, memo)

    return memo.get((laid_out, sheets, project.settings, *project.edits.items()), compute)


def _note_edits(project: Project, joined: Joined, problems: dict[str, str], notes: Notes) -> None:
    def wells(keys: Sequence[RowKey]) -> str:
        return count(len({key[:3] for key in keys}), "well")

    if applied := [key for key in project.edits if key in joined.rows]:
        notes.add(f"The set-up of {wells(applied)} was edited on the plate map.")
    if lost := [
        key for key in project.edits if key not in joined.rows and key.file not in problems
    ]:
        notes.warn(
            f"The edits of {wells(lost)} were not applied, because {listing(x.file for x in lost)} "
            f"is now read without them: {listing(key.well for key in lost)}."
        )


def _finished(plates: Plates, project: Project, memo: Memo) -> Plates:
    """Check the rows of as many sources as pass, and make them the wells table."""
    joined, draft = plates.joined, plates.draft
    assert joined is not None and draft is not None
    unused = draft["role"] == "unused"

    def attempt(sources: Sequence[str]) -> Plates:
        notes, chosen = _copied(plates.notes), draft[SOURCE].isin(sources)
        if (left_out := chosen & unused).any():
            notes.add(f"Left out {count(left_out.sum(), 'unused row')}.")
        if not len(rows := draft[chosen & ~unused]):
            return replace(plates, notes=notes)
        rows = call_signals(rows, joined, memo, notes)
        wells = finish(rows, None, None, project.settings.max_ct, Choices(), notes)
        # `finish` keeps the rows and their order.
        return replace(plates, wells=wells, rows=rows.index.tolist(), notes=notes)

    def blame(message: str, sources: Sequence[str]) -> str | None:
        places = draft[draft[SOURCE].isin(sources)].drop_duplicates(PLACE)
        named = places[SOURCE][[message.startswith(f"{place} ") for place in places[PLACE]]]
        return next(iter(named), None)

    finished, faults = without_faulty(list(joined.homes), attempt, blame)
    problems = {
        name: name_wells(message, joined)
        for source, message in faults.items()
        for name in joined.files[source]
    }
    return replace(finished or plates, problems=plates.problems | problems)


def _copied(notes: Notes) -> Notes:
    copy = Notes()
    copy.adopt(notes)
    copy.sources = set(notes.sources)
    return copy
