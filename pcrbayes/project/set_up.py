"""Say what the wells hold: first by the layouts, and then by the user's edits, which overrule."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pcrbayes.errors import InputError
from pcrbayes.io.carried import JUDGED, UNCALLED
from pcrbayes.io.draft import DYE, marked
from pcrbayes.io.layouts import Layout, apply_layouts
from pcrbayes.io.notes import Notes
from pcrbayes.io.results import PLACEHOLDERS
from pcrbayes.io.samples import Naming, name_samples
from pcrbayes.project.joining import Joined, copy_table
from pcrbayes.project.opening import Opening
from pcrbayes.project.state import Edit, PlateKey, RowKey

# A layout that the user gave is expected to overrule the files, so `read` only notes these. A file
# that was dropped among others may not have been meant to.
_WORTH_A_WARNING = (" replaced the ", "Of those unused wells")


@dataclass(frozen=True, eq=False)
class SetUp:
    """A draft that still has all its rows, and the reason for each layout that was not used."""

    draft: pd.DataFrame
    notes: Notes
    problems: dict[str, str]
    naming_problem: str = ""


def lay_out(
    joined: Joined, layouts: Sequence[tuple[Opening, tuple[PlateKey, ...] | None]]
) -> SetUp:
    """Apply the layouts by well in their order, each to its own plates."""
    draft, notes, problems = joined.draft, Notes(), {}
    unused = pd.Series(False, draft.index)
    for layout, plates in layouts:
        rows = draft if plates is None else draft[[key[:2] in plates for key in joined.keys]]
        try:
            if not len(rows):
                raise InputError(f"No plate is chosen for {layout.origin.place}.")
            # Without dyes, a layout picks a multiplex's results by the file's names for them.
            by_dye = rows.assign(**{DYE: rows[DYE].mask(rows[DYE] == "", rows["target"])})
            described = _described(by_dye, layout, joined, notes).assign(**{DYE: rows[DYE]})
        except InputError as error:
            problems[layout.origin.place] = str(error)
            continue
        if layout.table is not None and "sample" in layout.table:
            unused[rows.index] = ~rows.index.isin(described.index)
        draft = _with_rows(draft, described)
    return SetUp(draft.assign(role=draft["role"].mask(unused, "unused")), notes, problems)


def name_and_describe(
    draft: pd.DataFrame, joined: Joined, sheets: Sequence[Opening], naming: Naming
) -> SetUp:
    """Name the samples, and apply the sample sheets, whose names may be the old ones or the new."""
    notes, problems, naming_problem = Notes(), dict[str, str](), ""
    rows, waiting = draft[draft["role"] != "unused"], list(sheets)
    for last in (False, True) if naming else (True,):
        try:
            rows = name_samples(rows, naming, notes) if last else rows
        except InputError as error:
            naming_problem = str(error)
        for sheet in list(waiting):
            try:
                rows = _described(rows, sheet, joined, notes)
                waiting.remove(sheet)
            except InputError as error:
                problems |= {sheet.origin.place: str(error)} if last else {}
    return SetUp(_with_rows(draft, rows), notes, problems, naming_problem)


def _described(rows: pd.DataFrame, layout: Opening, joined: Joined, notes: Notes) -> pd.DataFrame:
    assert layout.table is not None
    pending = Notes()
    pending.adopt(layout.notes)
    rows = apply_layouts(rows, [Layout(copy_table(layout.table))], joined.homes, Naming(), pending)
    for note in pending:
        warned = note in pending.warnings or any(part in note for part in _WORTH_A_WARNING)
        (notes.warn if warned else notes.add)(note)
    return rows


def _with_rows(draft: pd.DataFrame, rows: pd.DataFrame) -> pd.DataFrame:
    if len(rows) == len(draft):
        return rows
    return pd.concat([rows, draft.drop(rows.index)]).sort_index()


def apply_edits(draft: pd.DataFrame, joined: Joined, edits: Mapping[RowKey, Edit]) -> pd.DataFrame:
    """Put each edit into the rows of its key. Nothing is matched by a name that could change."""
    draft = draft.copy(deep=False)
    edited = [(row, edit) for key, edit in edits.items() for row in joined.rows.get(key, ())]

    def given(name: str) -> tuple[np.ndarray, list]:
        pairs = [(row, value) for row, edit in edited if (value := getattr(edit, name)) is not None]
        return np.array([row for row, _ in pairs], int), [value for _, value in pairs]

    def put(name: str, rows: np.ndarray, values: object) -> None:
        if len(rows):
            numeric = name in ("quantity", "dilution")
            column = draft.get(name, pd.Series(None, draft.index, object))
            cells = column.to_numpy(float if numeric else object, copy=True)
            cells[rows] = values
            draft[name] = pd.Series(cells, draft.index, float if numeric else "str")

    # As under a layout, a new name settles the role anew, and brings an unused well into use.
    named, _ = given("sample")
    put("role", named[draft["role"].iloc[named].isin(["unknown", "unused"])], "")
    rows, excluded = given("excluded")
    out, back = rows[np.array(excluded, bool)], rows[~np.array(excluded, bool)]
    # An instrument also excludes wells that have no result, which must not become non-detects.
    before = draft.iloc[back]
    measured = (before["ct"].notna() & ~before["ct"].isin(PLACEHOLDERS)) | (before["positives"] > 0)
    measured |= (joined.draft[["status", "role"]].iloc[back] != "excluded").all(axis=1)
    back = back[measured.to_numpy(bool)]
    stated = joined.draft["status"].iloc[back]
    put("status", back, stated.mask(stated == "excluded", "").to_numpy())
    put("role", back[(draft["role"].iloc[back] == "excluded").to_numpy()], "")
    omitted = np.flatnonzero(draft["role"] == "excluded")
    put("status", np.r_[out, omitted], "excluded")
    if len(out):
        draft[UNCALLED] = marked(draft, UNCALLED) & ~draft.index.isin(out)
    for name in ("sample", "target", "role", "quantity", "unit", "dilution", "reason"):
        put(name, *given(name))

    if len(targeted := given("target")[0]):
        # The wells of a plate are given their targets in several steps.
        plates = draft["plate"].isin(draft["plate"].iloc[targeted])
        lacking = plates & (draft["target"] == "") & (draft[DYE] == "")
        put("target", np.flatnonzero(lacking), "target")
    if JUDGED in draft and (len(targeted) or len(given("role")[0])):
        draft[JUDGED] = False
    return draft
