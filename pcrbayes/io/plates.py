"""Decide which rows of all the sources were one run, and so are one plate."""

import re
from collections.abc import Mapping

import pandas as pd

from pcrbayes.io.draft import EARLIER, PRIVATE, SOURCE, UNPLATED, source_of
from pcrbayes.io.notes import Notes, flag, listing, shorten
from pcrbayes.io.table import check_size, map_distinct
from pcrbayes.io.words import COLUMNS, RUN_HEADING, is_blank_name, key, label, well_key

type Drafts = Mapping[str, pd.DataFrame]

_STANDARDS_FILE = re.compile(
    r"(?i)(?<![a-z])(standards?|stds?|curves?|calibration|samples?|unknowns?|results?|c[tq]s?)"
    r"(?![a-z])"
)


def join_plates(drafts: Drafts, notes: Notes) -> pd.DataFrame:
    """Put the sources together. Plates of one name are kept apart, unless one is the standards."""
    check_size("The input", sum(map(len, drafts.values())))
    _take_runs(drafts, notes)
    _name_files_of_standards(drafts)
    holders: dict[str, list[str]] = {}
    for name, draft in drafts.items():
        for plate in draft["plate"].unique():
            holders.setdefault(plate, []).append(name)
    shared = {plate: names for plate, names in holders.items() if len(names) > 1}
    joined = [
        plate
        for plate, names in shared.items()
        if _complement([drafts[name][drafts[name]["plate"] == plate] for name in names], notes)
    ]
    if joined:
        notes.add(
            f"Standards from a separate file were joined to the samples of plate {listing(joined)}."
        )
    if apart := [plate for plate in shared if plate not in joined]:
        notes.add(
            f"Several sources have a plate {listing(apart)}. They are kept apart, with the name "
            "of the source before each."
        )
        for name, draft in drafts.items():
            draft.loc[draft["plate"].isin(apart), "plate"] = f"{name}: " + draft["plate"]
    wells = pd.concat(drafts.values(), ignore_index=True)
    sources = pd.Series(list(drafts)).repeat([len(draft) for draft in drafts.values()])
    return wells.assign(**{SOURCE: sources.to_numpy()})


def _is_standard(draft: pd.DataFrame) -> pd.Series:
    return (draft["role"] == "standard") | ((draft["role"] == "") & (draft["quantity"] > 0))


def _has_only_standards(draft: pd.DataFrame) -> bool:
    """Tell whether some rows are standards, and the others controls."""
    standard = _is_standard(draft)
    if not standard.any():
        return False
    control = ~draft["role"].isin(["", "unknown"]) | (draft["quantity"] == 0)
    return bool((standard | control | map_distinct(draft["sample"], is_blank_name)).all())


def _complement(parts: list[pd.DataFrame], notes: Notes) -> bool:
    """Tell whether several sources' rows of one name are the standards and the samples of a run."""
    standards = [part for part in parts if _has_only_standards(part)]
    samples = [part for part in parts if not _is_standard(part).any()]
    if not standards or not samples or len(standards) + len(samples) < len(parts):
        return False
    # A wells table numbers the rows that had no well, and each source does so from 1.
    places = pd.concat([part[["well", "target"]].drop_duplicates() for part in parts])
    places = places[places["well"] != ""].assign(well=lambda rows: rows["well"].map(well_key))
    targets = [
        pd.concat([p["target"].drop_duplicates() for p in some]) for some in (standards, samples)
    ]
    if (twice := places.duplicated()).any() or targets[0].duplicated().any():
        notes.guess(
            f"{source_of(standards[0])} has only standards, but they were not joined to the "
            f"samples of plate {parts[0]['plate'].iloc[0]}, since "
            + (f"both list {listing(places['well'][twice])}" if twice.any() else "other files have")
            + ("" if twice.any() else " standards for it too")
            + ". If they are one run, put them into one table."
        )
        return False
    return True


def _name_files_of_standards(drafts: Drafts) -> None:
    """Give "may3_standards" the plate of "may3_samples", so that the two may be joined."""
    runs: dict[str, list[pd.DataFrame]] = {}
    for name, draft in drafts.items():
        if draft[UNPLATED].all() and draft["plate"].nunique() == 1 and not draft[EARLIER].any():
            runs.setdefault(key(_STANDARDS_FILE.sub("", name)), []).append(draft)
    for run, parts in runs.items():
        if run and len(parts) == 2:
            standards, samples = sorted(parts, key=lambda part: not _has_only_standards(part))
            if _complement([standards, samples], Notes()):
                standards["plate"] = samples["plate"].iloc[0]


def _run_column(draft: pd.DataFrame) -> str | None:
    """Find the column that names the run of every row, in a table that names no plates."""
    if not draft[UNPLATED].all():
        return None
    names = [name for name in draft if name not in (*COLUMNS, *PRIVATE)]
    names = [name for name in names if RUN_HEADING.fullmatch(key(name))]
    return max(names, key=lambda name: draft[name].nunique(), default=None)


def _take_runs(drafts: Drafts, notes: Notes) -> None:
    """Make plates of a column such as Run_ID, where the standards or the wells bear that out."""
    runs = [
        (draft, column, map_distinct(draft[column], label).astype("str"))
        for draft in drafts.values()
        if (column := _run_column(draft))
    ]
    calibrated = {name for draft, _, names in runs for name in names[_is_standard(draft)]}
    lent = {name for draft, _, names in runs if _has_only_standards(draft) for name in names}
    for draft, column, names in runs:
        wells = draft[["plate", "well", "target"]][draft["well"] != ""]
        reused = wells.duplicated().any() and not wells.assign(run=names).duplicated().any()
        split = bool(set(names) & lent) and len(runs) > 1
        standards = len(calibrated) > 1 and bool(set(names) & calibrated)
        if (names != "").all() and (split or (names.nunique() > 1 and (reused or standards))):
            several = draft["plate"].nunique() > 1
            draft["plate"] = draft["plate"] + " " + names if several else names
            draft[UNPLATED] = False
            notes.add(f'{source_of(draft)}: took plate from "{shorten(column)}".')
        elif names[names != ""].groupby(draft["plate"]).nunique().max() > 1:
            notes.guess(
                f"{source_of(draft)}: took all rows as one plate, though they differ in "
                f"{shorten(column)}. If that names the run, give {flag(column, 'plate')}. If it "
                f"numbers replicates on one plate, {flag(column, 'replicate')} says so."
            )
