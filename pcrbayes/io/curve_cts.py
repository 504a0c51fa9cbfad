"""Fill in the rows whose Cts come from their curves."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pcrbayes.errors import InputError
from pcrbayes.io.carried import FLAGS, FROM_CURVE, HELD, SIGNAL, WAS_FROM_CURVE
from pcrbayes.io.draft import HAS_CT, first_place, marked, release, source_of
from pcrbayes.io.notes import Notes, count, listing
from pcrbayes.signals.traces import SEPARATOR, Curve, Readings, fit_readings

NO_CURVE, OMITTED = "it has no curve", "it was omitted"


def has_curve(wells: pd.DataFrame) -> pd.Series:
    """Mark the rows of a draft that have a curve."""
    signals = wells.get(SIGNAL, [None] * len(wells))
    return pd.Series([isinstance(one, Readings | Curve) for one in signals], wells.index, bool)


def choose_cts(draft: pd.DataFrame, ct_from: str | None, *, earlier: bool) -> None:
    """Mark the rows of one source whose Cts are to come from curves.

    `earlier` says that it is a wells table, whose Cts stand unless others are asked for.
    """
    rows = draft[HAS_CT] & draft["positives"].isna() & (draft["partition"] == "")
    if not rows.any():
        return
    curved, source = has_curve(draft), source_of(draft)
    if marked(draft, WAS_FROM_CURVE).any():
        if ct_from == "instrument":
            raise InputError(
                f"{source} is a wells table whose Cts came from curves. For the instrument's, read "
                "its files again with --ct-from instrument (ct_from= in Python)."
            )
        unfitted = np.array([isinstance(one, Readings) for one in draft.get(SIGNAL, rows)])
        draft[FROM_CURVE] = rows & unfitted & (ct_from == "curves")
        return
    answered = (draft["ct"].notna() | (draft["status"] == "undetected")).any()
    if ct_from == "curves" and not curved.any():
        raise InputError(
            f"{source} has no amplification curves to take Cts from. Export them too and give both "
            "files, or leave out --ct-from (ct_from= in Python)."
        )
    if ct_from == "instrument" and curved.any() and not answered and not earlier:
        raise InputError(
            f"{source} holds amplification curves, but no Cts of the instrument. Give its table of "
            "results too, or leave out --ct-from (ct_from= in Python)."
        )
    if ct_from == "curves" or (curved.any() and not answered and not earlier):
        draft[FROM_CURVE] = rows


def call_curves(wells: pd.DataFrame, roles: pd.Series, notes: Notes) -> None:
    """Fit the curves that are to give Cts, and prepare the others to be fitted when asked for."""
    curved, wanted = has_curve(wells), marked(wells, FROM_CURVE)
    release(wells, wanted & curved, notes)
    omitted = wells["status"] == "excluded"
    waiting = {
        i: replace(curve, reference=bool(roles[i] == "standard"), omitted=bool(omitted[i]))
        for i, curve in wells[SIGNAL][curved].items()
        if isinstance(curve, Readings)
    }
    traces = wells[SIGNAL].to_dict() | waiting
    chosen = [i for i in waiting if wanted[i]]
    groups = list(wells.loc[chosen, ["plate", "target"]].itertuples(index=False))
    traces |= zip(chosen, fit_readings([waiting[i] for i in chosen], groups), strict=True)
    wells[SIGNAL] = pd.Series(traces, dtype=object)
    if not wanted.any():
        return

    rows = wells[wanted]
    none = np.empty(0)
    absent = Curve(none, none, none, 1, "excluded", np.nan, NO_CURVE, np.nan, np.nan)
    curves = [traces[i] if curved[i] else absent for i in rows.index]
    measured = pd.DataFrame(
        [(c.status, c.ct, c.flags, c.delay, c.delay_sd, c.cycles.max(initial=0)) for c in curves],
        rows.index,
        ["status", "ct", FLAGS, HELD["delay"], HELD["delay_sd"], "cycles"],
    )
    failed = measured["status"] == "excluded"
    _report(rows, measured[FLAGS][failed & ~omitted], notes)
    longest = measured["cycles"].groupby(rows["plate"]).transform("max")
    measured["cycles"] = measured["cycles"].mask(failed, longest).where(longest > 0).astype(float)
    left_out = measured.index[omitted[wanted]]
    measured.loc[left_out, "status"] = "excluded"
    measured.loc[left_out, FLAGS] = [
        SEPARATOR.join(filter(None, [OMITTED, flags])) for flags in measured[FLAGS][left_out]
    ]
    if (rows["ct"].notna() | (rows["status"] == "undetected")).any():
        # Outside the run, a number is the instrument's way to write a non-detect.
        measured[HELD["instrument_ct"]] = rows["ct"].where(
            (rows["ct"] > 0) & (rows["ct"] < longest)
        )
    for name, values in measured.items():
        wells[name] = values.combine_first(wells[name][~wanted]) if name in wells else values
    _check_mixture(wells, wanted, notes)


def _report(rows: pd.DataFrame, reasons: pd.Series, notes: Notes) -> None:
    failed = rows.loc[reasons.index]
    if 0 < len(failed) == (rows["status"] != "excluded").sum():
        raise InputError(
            f"{first_place(failed)}: the curve cannot be used, since {reasons.iloc[0]}. Nor can "
            "any other. Give the amplification curves of a whole run."
        )
    for reason, excluded in failed.groupby(reasons, sort=False):
        wells = (
            excluded["well"]
            if rows["plate"].nunique() == 1
            else excluded["plate"] + " " + excluded["well"]
        )
        notes.warn(f"Excluded {count(len(excluded), 'row')} ({listing(wells)}): {reason}.")
    notes.add(f"Cts were taken from the curves of {count(len(rows), 'row')}, in {source_of(rows)}.")


def _check_mixture(wells: pd.DataFrame, wanted: pd.Series, notes: Notes) -> None:
    others = wells["ct"].notna() & ~wanted & ~marked(wells, WAS_FROM_CURVE)
    if (mixed := others & wells["target"].isin(wells["target"][wanted])).any():
        notes.warn(
            f"The Cts of {listing(wells['target'][mixed])} are the instrument's on plate "
            f"{listing(wells['plate'][mixed])} and come from curves on "
            f"{listing(wells['plate'][wanted])}. The two differ by a few cycles, so each kind "
            "needs its own standards. Give the curves of every plate, with --ct-from curves."
        )
