"""Fill in the rows whose counts come from amplitudes."""

from collections.abc import Mapping
from dataclasses import astuple, dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pcrbayes.errors import InputError
from pcrbayes.io.carried import CHANNEL, DOUBLES, FLAGS, HELD, SIGNAL, Channel, Doubles, Partitions
from pcrbayes.io.draft import DYE, first_place, release
from pcrbayes.io.notes import Notes, listing
from pcrbayes.signals.amplitudes import Call, Flag, Lines, WellCalls, classify
from pcrbayes.signals.traces import SEPARATOR, Droplets, thin

NO_CALL = "no call"
_NO_LINES = (np.nan, np.nan, np.nan)
_ADVICE = "--thresholds TARGET=AMPLITUDE (thresholds= in Python)"
# The flags that exclude a well, and those that leave it in with a warning.
_EXCLUDING = {
    Flag.CANNOT_TELL: f"a whole cluster may be negative or positive. Settle it with {_ADVICE}",
    Flag.NO_SIGNAL: "the amplitudes are all the same",
    NO_CALL: f"the instrument made no call. Leave out --calls-from, or give {_ADVICE}",
}
_UNCERTAIN = {
    Flag.ASSUMED_NEGATIVE: "one cluster was taken as negative, though a saturated well would look "
    f"the same. Give the whole plate with its blanks, or {_ADVICE}",
    Flag.FEW_NEGATIVES: "the main cluster was taken as positive, on slight evidence. Check its "
    f"plot, or give {_ADVICE}",
    Flag.SPILL: "a cluster was taken as crosstalk from another channel, and so as negative. If it "
    f"is the target, give {_ADVICE}",
    Flag.FEW_PARTITIONS: "there are too few partitions to be sure of the clusters. Check the file",
}


@dataclass(frozen=True)
class _Called:
    calls: NDArray
    lines: tuple[float, ...] = _NO_LINES
    flags: tuple[str, ...] = ()


def count_droplets(
    wells: pd.DataFrame,
    roles: pd.Series,
    calls_from: str | None,
    thresholds: Mapping[str, float],
    notes: Notes,
) -> None:
    """Call the partitions of the rows that have amplitudes, and keep some of them for plots."""
    rows = wells[[isinstance(one, Channel) for one in wells[SIGNAL]]]
    given = _thresholds(rows, thresholds)
    ours = pd.Series(calls_from != "instrument", rows.index) | rows.index.isin(list(given))
    release(wells, ours.reindex(wells.index, fill_value=False), notes)
    rows = wells.loc[rows.index]
    members: dict[Partitions, dict[int, Channel]] = {}
    for i, channel in rows[SIGNAL].items():
        members.setdefault(channel.well, {})[i] = channel
    if calls_from == "instrument":
        called = _instrument_calls(rows, given)
        notes.add("The calls of the partitions are the instrument's.")
    else:
        called = _our_calls(rows, members, roles, given)
        notes.add("The partitions were called from their amplitudes.")
    if thresholds:
        notes.add(f"Thresholds, as given: {listing(f'{k} {v:g}' for k, v in thresholds.items())}.")

    counts: dict[int, dict[str, object]] = {}
    for channels in members.values():
        counts |= _count_well({i: (c, called[i]) for i, c in channels.items() if i in called})
        if len(channels) > 1 and (
            lone := [i for i in channels if i in counts and not counts[i][DOUBLES]]
        ):
            notes.add(
                f"{first_place(rows.loc[lone])}: the channels were not read in the same "
                "partitions, so no double positives were counted."
            )
    for name, values in pd.DataFrame.from_dict(counts, orient="index").items():
        rest = wells[name].drop(values.index) if name in wells else values[:0]
        wells[name] = pd.concat([rest, values]) if len(rest) else values
    for flag, remark in (_EXCLUDING | _UNCERTAIN).items():
        flagged = wells.loc[[i for i, one in called.items() if flag in one.flags]]
        flagged = flagged[flagged["status"] != "excluded"]
        for (plate, target), flagged_rows in flagged.groupby(["plate", "target"], sort=False):
            which = f"{target} in {listing(flagged_rows['well'])} of plate {plate} ({flag})"
            if flag in _EXCLUDING:
                wells.loc[flagged_rows.index, "status"] = "excluded"
                notes.warn(f"Excluded {which}: {remark}.")
            else:
                notes.guess(f"{which}: {remark}.")


def _thresholds(rows: pd.DataFrame, thresholds: Mapping[str, float]) -> dict[int, float]:
    """Give each row its threshold, which may be named for its target or else for its channel."""
    names = rows[["target", DYE, CHANNEL]]
    if unknown := [name for name in thresholds if not names.isin([name]).any(axis=None)]:
        raise InputError(
            f"There is a threshold for {listing(unknown)}, but the targets with amplitudes are "
            f"{listing(rows['target'], most=12)}."
        )
    targets = set(rows["target"])
    given = {}
    for i, target, *others in names.itertuples():
        for name in (*(other for other in others if other not in targets), target):
            if name in thresholds:
                given[i] = thresholds[name]
    return given


def _at_threshold(channel: Channel, threshold: float) -> _Called:
    lines = Lines(threshold, threshold, threshold)
    return _Called(lines.call(channel.well.amplitudes[:, channel.column]), astuple(lines))


def _instrument_calls(rows: pd.DataFrame, given: Mapping[int, float]) -> dict[int, _Called]:
    called = {}
    for i, channel in rows[SIGNAL].items():
        if i in given:
            called[i] = _at_threshold(channel, given[i])
        elif channel.calls is not None:
            read = ~np.isnan(channel.well.amplitudes[:, channel.column])
            calls = np.where(read, channel.calls, Call.MISSING).astype(np.int8)
            unclassified = (calls[read] == Call.MAYBE_NEGATIVE).all()
            called[i] = _Called(calls, flags=(NO_CALL,) * bool(unclassified))
        elif np.isnan(rows.at[i, "positives"]):
            raise InputError(
                f"{channel.well.source} has no calls of the instrument for {rows.at[i, 'target']}. "
                f"Give the table of results too, or {_ADVICE}, or leave out --calls-from."
            )
    return called


def _our_calls(
    rows: pd.DataFrame,
    members: Mapping[Partitions, Mapping[int, Channel]],
    roles: pd.Series,
    given: Mapping[int, float],
) -> dict[int, _Called]:
    """Classify together the wells of a plate that have the same targets in the same channels."""
    plate, target, status = (rows[name].to_dict() for name in ("plate", "target", "status"))
    assays: dict[tuple, list[Partitions]] = {}
    for well, channels in members.items():
        targets = {channel.column: (target[i], given.get(i)) for i, channel in channels.items()}
        if len(targets) < len(channels):
            raise InputError(
                f"{first_place(rows.loc[list(channels)])}: {listing(target[i] for i in channels)} "
                "share channels, and only one target in each can be called from amplitudes. Give "
                "--calls-from instrument (calls_from= in Python)."
            )
        assay = plate[next(iter(channels))], tuple(well.channels), tuple(sorted(targets.items()))
        assays.setdefault(assay, []).append(well)

    called = {}
    for (_, _, assay_targets), assay_wells in assays.items():
        lines = {column: line for column, (_, line) in assay_targets if line is not None}
        used = [w for w in assay_wells if any(status[i] != "excluded" for i in members[w])]
        results: dict[Partitions, WellCalls] = {}
        # An omitted well is called with the others, but has no say in their calls.
        for group in [assay_wells] * (len(used) < len(assay_wells)) + [used] * bool(used):
            blanks = [all(roles[i] == "blank" for i in members[well]) for well in group]
            made = classify([well.amplitudes for well in group], blanks=blanks, thresholds=lines)
            results |= zip(group, made, strict=True)
        for well, result in results.items():
            for i, channel in members[well].items():
                j = channel.column
                levels = tuple(map(float, astuple(result.lines[j])))
                called[i] = _Called(result.calls[:, j], levels, result.counts[j].flags)
    return called


def _count_well(rows: Mapping[int, tuple[Channel, _Called]]) -> dict[int, dict[str, object]]:
    if not rows:
        return {}
    kept, weights = thin(np.column_stack([called.calls for _, called in rows.values()]))
    levels = Call.MAYBE_POSITIVE, Call.POSITIVE, Call.MAYBE_NEGATIVE
    above = {i: [called.calls >= int(call) for call in levels] for i, (_, called) in rows.items()}
    read = {i: called.calls != int(Call.MISSING) for i, (_, called) in rows.items()}
    counts: dict[int, dict[str, object]] = {}
    for i, (channel, called) in rows.items():
        best, fewest, most = (float(np.count_nonzero(mask)) for mask in above[i])
        doubles: dict[str, Doubles] = {}
        for j in rows:
            if j != i and np.array_equal(read[i], read[j]):
                a, b, c = (float((x & y).sum()) for x, y in zip(above[i], above[j], strict=True))
                doubles[f"row {j}"] = a, b, c
        amplitudes = channel.well.amplitudes[kept, channel.column].astype(np.float32)
        counts[i] = {
            "positives": best,
            HELD["uncertain"]: most - fewest,
            HELD["fewest_positives"]: fewest,
            HELD["most_positives"]: most,
            FLAGS: SEPARATOR.join(called.flags),
            CHANNEL: f"row {i}",
            DOUBLES: doubles,
            SIGNAL: Droplets(amplitudes, called.calls[kept], weights, *called.lines),
        }
    return counts
