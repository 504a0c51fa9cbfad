"""Make one draft of the measurements in a project's files, and give each row a lasting key."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import pandas as pd

from pcrbayes.errors import InputError
from pcrbayes.io.carried import CHANNEL, SIGNAL, Channel
from pcrbayes.io.curve_cts import choose_cts
from pcrbayes.io.draft import DYE, HAS_CT, SOURCE, source_of
from pcrbayes.io.formats.refusals import MELTS_ALONE
from pcrbayes.io.inventory import Opened
from pcrbayes.io.joining import join_signals
from pcrbayes.io.measuring import Choices, has_amplitudes
from pcrbayes.io.notes import GUESS, Notes
from pcrbayes.io.plates import join_plates
from pcrbayes.io.reader import CYCLES_RANGE
from pcrbayes.io.repeats import merge_repeats
from pcrbayes.io.results import VOLUME_RANGE
from pcrbayes.io.sources import Origin
from pcrbayes.io.table import Table
from pcrbayes.io.words import well_key
from pcrbayes.project.opening import ROOT, Opening
from pcrbayes.project.state import PlateKey, Reading, RowKey


@dataclass(frozen=True, eq=False)
class Joined:
    """Every row that the files list, before any layout or edit.

    Attributes
    ----------
    keys : list of RowKey
        One for each row of `draft`. The partitions of one well share theirs.
    homes, files, choices : dict
        By the name of each of the draft's sources: its origin, the names of the files whose options
        hold for it, and how its partitions are called.
    repeats : list of str
        The files that only repeat the run of another.
    """

    draft: pd.DataFrame
    keys: list[RowKey]
    homes: dict[str, Origin]
    files: dict[str, list[str]]
    choices: dict[str, Choices]
    repeats: list[str]
    notes: Notes

    @cached_property
    def rows(self) -> dict[RowKey, list[int]]:
        rows: dict[RowKey, list[int]] = {}
        for row, key in enumerate(self.keys):
            rows.setdefault(key, []).append(row)
        return rows

    @cached_property
    def by_source(self) -> dict[str, pd.DataFrame]:
        return {str(source): rows for source, rows in self.draft.groupby(SOURCE, sort=False)}

    @cached_property
    def plates(self) -> dict[PlateKey, str]:
        """The name of each plate in the wells table. Standards in their own file may share one."""
        pairs = zip(self.keys, self.draft["plate"].tolist(), strict=True)
        return {PlateKey(key.file, key.plate): name for key, name in pairs}

    def signal_keys(self) -> dict[Hashable, RowKey]:
        """Identify rows by their raw signals, which stay the same when results are joined."""
        identities: dict[Hashable, RowKey] = {}
        for key, signal in zip(self.keys, self.draft.get(SIGNAL, []), strict=False):
            if isinstance(signal, Channel):
                identities[key.well, signal.well.source, signal.column] = key
            elif hasattr(signal, "readings"):
                identities[key.well, signal.readings.tobytes()] = key
        return identities


def without_faulty[T](
    names: Sequence[str],
    attempt: Callable[[Sequence[str]], T],
    blame: Callable[[str, Sequence[str]], str | None],
) -> tuple[T | None, dict[str, str]]:
    """Return `attempt` of as many names as it accepts, and the error for each of the others.

    `blame` finds the name that an error is about. Where it cannot, the names are added one at a
    time until the attempt fails.
    """

    def tried(names: Sequence[str]) -> tuple[T | None, str]:
        try:
            return attempt(names), ""
        except InputError as error:
            return None, str(error)
        except Exception as error:  # A fault of the reader must not cost the user the other files.
            return None, f"Reading failed ({type(error).__name__}: {error})."

    names, problems = list(names), dict[str, str]()
    while names:
        outcome, message = tried(names)
        if not message:
            return outcome, problems
        if (culprit := blame(message, names)) is None:
            culprit = names[-1]
            for size in range(1, len(names)):
                if earlier := tried(names[:size])[1]:
                    culprit, message = names[size - 1], earlier
                    break
        problems[culprit] = message
        names.remove(culprit)
    return None, problems


def join(
    openings: Mapping[str, Opening], readings: Mapping[str, Reading]
) -> tuple[Joined | None, dict[str, str]]:
    """Join the files that can be joined, and say what is wrong with each of the others."""
    problems = _within_other_results(openings)
    names = [name for name in openings if name not in problems]

    def blame(message: str, names: Sequence[str]) -> str | None:
        # Results can do without their raw signals, so the signals are what is left out.
        named = [name for name in names if name in message]
        return max(named, key=lambda x: (openings[x].kind != "results", len(x)), default=None)

    names.sort(key=lambda name: openings[name].kind == "melts")
    joined, faults = without_faulty(names, partial(_join, openings, readings), blame)
    return joined, problems | faults


def _within_other_results(openings: Mapping[str, Opening]) -> dict[str, str]:
    """Set aside, as `read` does, results in a folder within one that has results of its own."""
    drafts = {name: one.draft for name, one in openings.items() if one.draft is not None}
    folders = {
        Path(name).parent
        for name, draft in drafts.items()
        if "/" in name and (draft["quantity"] > 0).mean() <= 0.5
    }
    inner = {
        Path(name).parent
        for name in drafts
        if folders & set(Path(name).parent.parents) and ".zip/" not in name.partition("/")[2]
    }
    return {
        name: f"{name} is in a folder within another that has results too, so it may be a draft. "
        "To use it, remove it here and drop its own folder."
        for name in openings
        if Path(name).parent in inner
    }


def _join(
    openings: Mapping[str, Opening], readings: Mapping[str, Reading], names: Sequence[str]
) -> Joined:
    opened = {name: _copy(openings[name]) for name in names}
    if all(openings[name].kind == "melts" for name in names):
        raise InputError(f"{names[0]} {MELTS_ALONE}")
    results = {
        opened[name]: draft.copy() for name in names if (draft := openings[name].draft) is not None
    }
    notes, merged = Notes(), Notes()
    repeats = merge_repeats(results, merged)
    used = [one for one in opened.values() if one not in repeats]
    for one in used:
        notes.adopt(one.notes)
        notes.sources |= {one.origin.name, *(table.source for table in one.contents.parts)}
    notes.adopt(merged)
    notes.sources |= set(names)

    by_name = {one.origin.name: (one.origin, results[one]) for one in used if one in results}
    drafts, homes = join_signals(used, by_name, notes)
    files, choices = {}, {}
    for source, draft in drafts.items():
        channels = draft[SIGNAL][has_amplitudes(draft)] if SIGNAL in draft else []
        places = {homes[source].place, *(channel.well.source for channel in channels)}
        places |= {place.partition(", sheet ")[0] for place in places}
        files[source] = [name for name in names if name in places]
        own = sorted(files[source], key=lambda name: openings[name].kind != "results")
        reading = _combined([readings[name] for name in own])
        notes = _apply_reading(draft, reading, notes)
        choices[source] = Choices(None, reading.calls_from, reading.thresholds)
    draft = join_plates(drafts, notes)
    # Joining may have found plates within a source, in a column such as Run.
    keys = [key for source, own in drafts.items() for key in _keys(own, source, homes[source])]
    _number_wells(draft)
    return Joined(draft, keys, homes, files, choices, [x.origin.place for x in repeats], notes)


def copy_table(table: Table) -> Table:
    return replace(table, cells=table.cells.copy(), covariates=dict(table.covariates))


def _copy(opening: Opening) -> Opened:
    assert opening.opened is not None
    contents = opening.opened.contents
    parts = {
        name: [copy_table(table) for table in getattr(contents, name)]
        for name in ("curves", "melts", "clusters")
    }
    partitions = [copy(well) for well in contents.partitions]
    for well in partitions:
        well.labels = dict(well.labels)
    copied = replace(contents, partitions=partitions, **parts)  # type: ignore[arg-type]
    return Opened(opening.origin, copied, opening.notes)


def _combined(readings: Sequence[Reading]) -> Reading:
    """Give a run the options of its files. Each is taken from the first file that has it."""
    names = "cycles", "partition_volume", "ct_from", "calls_from", "thresholds"
    given = {
        name: value
        for reading in reversed(readings)
        for name in names
        if (value := getattr(reading, name)) not in (None, {})
    }
    return Reading(**given)


def _apply_reading(draft: pd.DataFrame, reading: Reading, notes: Notes) -> Notes:
    """Give one source its own cycles and partition volume, in place of what its files say."""
    choose_cts(draft, reading.ct_from, earlier=False)
    source = source_of(draft)
    digital = ~draft[HAS_CT] | draft["partitions"].notna() | (draft["partition"] != "")
    for name, topic, unit, (low, high), rows in (
        ("cycles", "Cycles", "", CYCLES_RANGE, draft.index),
        ("partition_volume", "Partition volume", " nL", VOLUME_RANGE, draft.index[digital]),
    ):
        if (value := getattr(reading, name)) is None or not len(rows):
            continue
        if not low <= value <= high:
            raise InputError(f"{source}: the {topic.lower()} must be from {low:g} to {high:g}.")
        draft.loc[rows, name] = value
        kept = Notes()
        kept.adopt(notes)
        kept.sources = notes.sources
        for note in notes:
            if note.removeprefix(GUESS).startswith(topic) and source in note:
                kept.supersede(note.removeprefix(GUESS), f"{topic}: {value:g}{unit} in {source}.")
        kept.add(f"{topic}: {value:g}{unit} in {source}.")
        notes = kept
    return notes


def _keys(draft: pd.DataFrame, source: str, origin: Origin) -> list[RowKey]:
    assert isinstance(origin.source, Path)
    file, named = origin.source.relative_to(ROOT).as_posix(), draft.copy(deep=False)
    _number_wells(named)
    channel = draft[DYE].mask(draft[DYE] == "", draft["target"])
    if SIGNAL in draft and CHANNEL in draft:
        channel = channel.mask(has_amplitudes(draft), draft[CHANNEL])
    # A plate that is named after its file is renamed when a namesake of the file is added.
    plate = draft["plate"].str.removeprefix(f"{source}: ").str.removeprefix(f"{origin.name} ")
    if draft["plate"].nunique() == 1:
        plate = pd.Series("", draft.index)
    parts = [plate, named["well"].map(well_key), channel]
    repeat = draft.groupby([*parts, draft["partition"]]).cumcount()
    return [RowKey(file, *row) for row in zip(*(x.tolist() for x in (*parts, repeat)), strict=True)]


def _number_wells(draft: pd.DataFrame) -> None:
    """Number the rows that have no well, before any is left out, so that no number ever moves."""
    numbers = (draft.groupby("plate").cumcount() + 1).astype("str")
    numbers = np.where(draft["partition"] == "", numbers, draft["sample"].replace("", "1"))
    draft["well"] = draft["well"].mask(draft["well"] == "", numbers)
