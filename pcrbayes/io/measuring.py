"""Turn a draft's raw signals into Cts and counts, and hand on what is kept of them."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pcrbayes.errors import InputError
from pcrbayes.io.carried import FLAGS, HELD, MELT, SIGNAL, Channel
from pcrbayes.io.curve_cts import call_curves, has_curve
from pcrbayes.io.draft import refuse, source_of
from pcrbayes.io.notes import Notes, count
from pcrbayes.io.pairs import pair_columns
from pcrbayes.signals.melts import Melt
from pcrbayes.signals.record import Signals
from pcrbayes.signals.traces import Curve, Droplets, Readings


@dataclass(frozen=True)
class Choices:
    """The options of `read` that say where Cts and counts come from."""

    ct_from: str | None = None
    calls_from: str | None = None
    thresholds: Mapping[str, float] = field(default_factory=dict)


def has_amplitudes(wells: pd.DataFrame) -> pd.Series:
    """Mark the rows of a draft whose partitions are still to be called."""
    if SIGNAL not in wells:
        return pd.Series(False, wells.index)
    return pd.Series([isinstance(one, Channel) for one in wells[SIGNAL]], wells.index, bool)


def check_choices(wells: pd.DataFrame, choices: Choices) -> None:
    """Refuse the options that would otherwise be without effect."""
    if not choices.thresholds and not choices.calls_from:
        return
    raw = has_amplitudes(wells)
    counted = wells["positives"].notna() & ~raw
    called = wells[FLAGS].notna() if FLAGS in wells else pd.Series(False, wells.index)
    if choices.thresholds and not raw.any():
        raise InputError(
            f"{source_of(wells)} has no amplitudes to apply thresholds to. Give the amplitude "
            "files, or their folder, and not a table of counts."
        )
    if choices.calls_from == "amplitudes" and (lacking := counted & ~called).any():
        raise InputError(
            f"{source_of(wells[lacking])} has counts, but no amplitudes to call. Give the "
            "amplitude files too, or leave out --calls-from (calls_from= in Python)."
        )
    if choices.calls_from == "instrument" and (earlier := counted & called).any():
        raise InputError(
            f"{source_of(wells[earlier])} is a wells table whose partitions are called already. "
            "Give --calls-from (calls_from= in Python) with the amplitude files themselves."
        )


def measure(wells: pd.DataFrame, roles: pd.Series, choices: Choices, notes: Notes) -> None:
    """Fill in the rows of a draft that have raw signals. Their wells and targets are named."""
    if has_curve(wells).any():
        call_curves(wells, roles, notes)
    if has_amplitudes(wells).any():
        # The classifier imports SciPy, which takes longer than most files take to read.
        from pcrbayes.io.droplet_counts import count_droplets

        count_droplets(wells, roles, choices.calls_from, choices.thresholds, notes)


def signal_columns(wells: pd.DataFrame, notes: Notes) -> pd.DataFrame:
    """Check and give the columns that raw signals and pairs of targets add to the wells table."""
    columns = pd.DataFrame(
        {name: wells[held] for name, held in HELD.items() if held in wells}, wells.index
    )
    if "uncertain" in columns:
        _bound_positives(wells, columns, notes)
    if "delay_sd" in columns:
        refuse(wells, columns["delay_sd"] < 0, "delay_sd is negative.")
    for name in columns:
        text = name == "signal_flags"
        columns[name] = columns[name].fillna("").astype("str") if text else columns[name] * 1.0
    return columns.join(pair_columns(wells, notes))


def _bound_positives(wells: pd.DataFrame, columns: pd.DataFrame, notes: Notes) -> None:
    positives, partitions, uncertain = wells["positives"], wells["partitions"], columns["uncertain"]
    refuse(
        wells,
        (uncertain < 0) | (uncertain % 1 > 0) | (uncertain > partitions),
        "uncertain must be a whole number of the {partitions} partitions.",
    )
    # Counts beside those from amplitudes, or typed by hand, have no bounds of their own.
    columns["uncertain"] = uncertain = uncertain.fillna(0).where(positives.notna())
    widest = {
        "fewest_positives": np.maximum(positives - uncertain, 0),
        "most_positives": np.minimum(positives + uncertain, partitions),
    }
    for name, bound in widest.items():
        stated = columns.get(name, bound * np.nan)
        if (open_ := stated.isna() & (uncertain > 0)).any():
            notes.add(
                f"Nothing says whether the uncertain partitions of {count(open_.sum(), 'row')} are "
                "among the positives, so the count may be too high or too low by that many."
            )
        columns[name] = stated.fillna(bound)
    fewest, most = (columns[name] for name in widest)
    refuse(
        wells,
        (fewest < 0) | (fewest > positives) | (positives > most) | (most > partitions),
        "{positives} positives do not lie between fewest_positives and most_positives. If the "
        "count was changed, change or empty those too.",
    )
    if "signal_flags" in columns:
        columns["signal_flags"] = columns.pop("signal_flags")


def collect_signals(wells: pd.DataFrame) -> Signals | None:
    """Gather the rows' raw signals. Rows that no key can tell apart go without."""
    if SIGNAL not in wells and MELT not in wells:
        return None
    rows = wells.drop_duplicates(["plate", "well", "target"], keep=False)
    keys = list(rows[["plate", "well", "target"]].itertuples(index=False, name=None))
    signals, melted = (zip(keys, rows.get(name, []), strict=False) for name in (SIGNAL, MELT))
    traces = {key: one for key, one in signals if isinstance(one, Readings | Curve | Droplets)}
    melts = {key: one for key, one in melted if isinstance(one, Melt)}
    return Signals(traces, melts) if traces or melts else None


def restore_signals(draft: pd.DataFrame, signals: object) -> None:
    """Give the rows of a wells table their raw signals again."""
    if isinstance(signals, Signals):
        keys = draft[["plate", "well", "target"]]
        kept: dict[str, Mapping] = {SIGNAL: signals.traces, MELT: signals.melts}
        for name in (name for name in kept if kept[name]):
            cells = [kept[name].get(key) for key in keys.itertuples(index=False, name=None)]
            draft[name] = pd.Series(cells, draft.index, object).mask(keys.duplicated(keep=False))
