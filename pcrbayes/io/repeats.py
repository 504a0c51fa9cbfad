"""Find the files of a folder that hold the same run, so that its wells count once."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pcrbayes.io.carried import MELT, SIGNAL
from pcrbayes.io.checks import FEWEST_TO_COMPARE
from pcrbayes.io.draft import DYE, PRIVATE
from pcrbayes.io.formats.filenames import name_likeness
from pcrbayes.io.inventory import Opened
from pcrbayes.io.matching import match_rows
from pcrbayes.io.notes import Notes, count, listing
from pcrbayes.io.words import COLUMNS, key, well_key

# Cycles. The error of a Ct that was exported with two decimals.
ROUNDING = 0.0051
# Cycles. Another threshold moves all of a target's Cts alike, to within this.
REANALYSED = 0.3

_SET_UP = ("sample", "target", "role", "quantity", "dilution")


@dataclass(eq=False)
class _Version:
    opened: Opened
    draft: pd.DataFrame

    @cached_property
    def results(self) -> dict[str, list[float]]:
        """Each well's measured Cts, or its counts."""
        cts = self.draft["ct"].where(self.draft["ct"].between(1, 80) & (self.draft["ct"] % 1 > 0))
        by_well: dict[str, list[float]] = {}
        for well, value in zip(
            self.draft["well"], cts.fillna(self.draft["positives"]), strict=True
        ):
            if well and value > 0:
                by_well.setdefault(well_key(well), []).append(value)
        return by_well

    @cached_property
    def merit(self) -> tuple[int, ...]:
        """An export shows the lab's last analysis, and so comes before the run file."""
        contents = self.opened.contents
        told = self.draft[list(_SET_UP)].replace("", None).notna().sum().sum()
        named = "result" in key(self.opened.origin.stem)
        return not contents.run_file, len(self.draft), contents.exported, int(told), named

    @cached_property
    def kind(self) -> tuple[object, ...]:
        """What tells two exports of one run from the same export of two runs."""
        contents = self.opened.contents
        headings = {*contents.tables[0].originals.values()} if contents.exported else None
        return contents.run_file, headings

    def is_within(self, other: "_Version") -> bool:
        return bool(self.results) and all(
            any(abs(value - theirs) < ROUNDING for theirs in other.results.get(well, ()))
            for well, values in self.results.items()
            for value in values
        )


def merge_repeats(drafts: Mapping[Opened, pd.DataFrame], notes: Notes) -> list[Opened]:
    """Give the sources that repeat another's run, once it has taken what they add to it."""
    folders: dict[object, list[_Version]] = {}
    for opened, draft in drafts.items():
        if opened.origin.folder is not None:
            folders.setdefault(opened.origin.folder, []).append(_Version(opened, draft))
    repeats: list[Opened] = []

    def merged(version: _Version, firsts: Iterable[_Version]) -> bool:
        if first := next(iter(firsts), None):
            _supplement(first, version, notes)
            repeats.append(version.opened)
        return first is not None

    distinct: list[_Version] = []
    for versions in folders.values():
        kept: list[_Version] = []
        for version in sorted(versions, key=lambda version: version.merit, reverse=True):
            if not merged(version, (one for one in kept if _is_repeat(version, one))):
                kept.append(version)
        distinct += kept
    # Labs often keep their run files in one folder, and the exports in another.
    exports = [version for version in distinct if not version.opened.contents.run_file]
    for run in (version for version in distinct if version.opened.contents.run_file):
        merged(run, (export for export in exports if _is_export_of(export, run)))
    return repeats


def _is_export_of(export: _Version, run: _Version) -> bool:
    root = run.opened.origin.root
    together = root is not None and root == export.opened.origin.root
    return together and len(export.results) >= FEWEST_TO_COMPARE and export.is_within(run)


def _is_repeat(version: _Version, first: _Version) -> bool:
    one, other = version.opened, first.opened
    named = name_likeness(one.origin.stem, other.origin.stem) > 0
    if one.origin.root is None and not (
        named and one.contents.exported and other.contents.exported
    ):
        return False
    if not named and (version.kind == first.kind or len(version.results) < FEWEST_TO_COMPARE):
        return False
    if version.is_within(first):
        return True
    if not one.contents.run_file or other.contents.run_file:
        return False
    return first.is_within(version) or (named and _is_reanalysed(first.draft, version.draft))


def _is_reanalysed(export: pd.DataFrame, run: pd.DataFrame) -> bool:
    matches = match_rows(export, run)
    ours, theirs = export.loc[list(matches)], run.loc[list(matches.values())]
    shifts = (ours["ct"] - theirs["ct"].to_numpy()).dropna()
    errors = (shifts - shifts.groupby(ours["target"]).transform("median")).abs()
    same = np.mean(ours["sample"].to_numpy() == theirs["sample"].to_numpy()) if matches else 0
    return bool(len(matches) >= 0.8 * len(export) and same >= 0.8 and errors.median() < REANALYSED)


def _supplement(first: _Version, repeat: _Version, notes: Notes) -> None:
    """Fill the gaps in one version of a run from another, and say where the two differ."""
    draft, matches = first.draft, match_rows(first.draft, repeat.draft)
    theirs = repeat.draft.loc[list(matches.values())].set_axis(list(matches)).reindex(draft.index)
    covariates = [name for name in theirs if name not in (*COLUMNS, *PRIVATE)]
    added, disputed = [], []
    for name in [*_SET_UP, "unit", "cycles", DYE, SIGNAL, MELT, *covariates]:
        if name not in theirs:
            continue
        new = theirs[name].mask(theirs[name].eq(""))
        old = draft[name].mask(draft[name].eq("")) if name in draft else new.where(new.isna())
        if name in _SET_UP and (old.notna() & new.notna() & (old != new)).any():
            disputed.append(name)
        if name == MELT:
            pairs = zip(old, new, strict=True)
            merged = [a.merge(b) if pd.notna(a) and pd.notna(b) else a for a, b in pairs]
            draft[name] = pd.Series(merged, draft.index, object)
        if (gaps := old.isna() & new.notna()).any():
            draft[name] = new.where(gaps, draft[name]) if name in draft else new
            added.append({SIGNAL: "curves", MELT: "melts", DYE: "dye"}.get(name, name))
    if ((theirs["status"] == "excluded") & theirs["ct"].notna() & (draft["status"] == "")).any():
        disputed.append("omitted wells")
    if SIGNAL in repeat.draft and not repeat.is_within(first) and not first.is_within(repeat):
        disputed.append("Cts")
    unmatched = repeat.draft.drop(list(matches.values()))
    if (lost := unmatched["ct"].notna() & (unmatched["status"] != "excluded")).any():
        disputed.append(f"{count(lost.sum(), 'row')} that only the first has")
    used, unused = first.opened.origin.place, repeat.opened.origin.place
    sentence = f"{unused} repeats the run in {used}, so "
    sentence += f"only its {listing(added)} were taken" if added else "it was not used"
    if disputed:
        notes.warn(
            f"{sentence}. The two files differ in {listing(disputed)}. To use {unused} instead, "
            "give that file alone."
        )
    else:
        notes.add(f"{sentence}.")
