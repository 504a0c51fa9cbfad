"""Find the table of results to which curves or amplitudes belong, and their rows in it."""

import re
from collections import Counter
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pcrbayes.errors import InputError
from pcrbayes.io.carried import (
    CHANNEL,
    DOUBLES,
    MELT,
    NUMBER,
    SIGNAL,
    WAS_FROM_CURVE,
    Channel,
    channel_of,
)
from pcrbayes.io.curve_cts import has_curve
from pcrbayes.io.draft import DYE, HAS_CT, PLACE, marked, source_of
from pcrbayes.io.notes import Notes, count, listing
from pcrbayes.io.words import key, well_key
from pcrbayes.signals.melts.products import TOLERANCE
from pcrbayes.signals.traces import Readings

# A curve is steepest a steady few cycles after its Ct. With the right results, this share of the
# wells keep to that within so many cycles, and few Cts or a narrow range of them show nothing.
AGREEING, SLACK, FEWEST_CTS, LONGEST_LAG = 0.8, 2.5, 4, 12
# The relative error that an export's rounding leaves in a reading, at most.
ROUNDING = 1e-2

_COUNTS = ["well", "positives", "partitions", "turn"]

type Plates = Mapping[tuple[str, str], pd.DataFrame]


def match_rows(results: pd.DataFrame, raw: pd.DataFrame) -> dict[int, int]:
    """Give the raw signal's row for each row of results that has one, by well and dye."""

    def rows(draft: pd.DataFrame, wells: pd.Series) -> dict[str, list[tuple]]:
        by_well: dict[str, list[tuple]] = {}
        channels = draft.get(CHANNEL, pd.Series("", draft.index)).fillna("")
        columns = draft.index, wells, draft["target"], draft[DYE], channels
        for i, well, *names in zip(*columns, strict=True):
            by_well.setdefault(well_key(well), []).append((i, *names))
        return by_well

    def numbered(draft: pd.DataFrame) -> pd.Series:
        return draft.get(NUMBER, draft["well"]).fillna("").replace("", None).fillna(draft["well"])

    by_number = any(draft["well"].str.isdigit().all() for draft in (results, raw))
    ours, theirs = (rows(d, numbered(d) if by_number else d["well"]) for d in (results, raw))
    digital = SIGNAL in raw and isinstance(raw[SIGNAL].iloc[0], Channel)
    matches = {}
    for well in ours.keys() & theirs.keys() - {""}:
        for i, *names in ours[well]:
            merits = {j: _merit(names, other, digital=digital) for j, *other in theirs[well]}
            best = max(merits.values())
            alone = len(ours[well]) == len(merits) == 1
            if (best > 0 or (best == 0 and alone)) and list(merits.values()).count(best) == 1:
                matches[i] = max(merits, key=merits.__getitem__)
    if not digital:
        # Of two rows that claim a curve, neither is known to be its own.
        claims = Counter(matches.values())
        matches = {i: j for i, j in matches.items() if claims[j] == 1}
    return dict(sorted(matches.items()))


def _merit(result: list[str], raw: list[str], *, digital: bool) -> int:
    """Rate two rows of one well: above 0 if a name agrees, and below if one differs."""
    (target, dye, channel), (raw_target, raw_dye, raw_channel) = result, raw
    if target and target in (raw_target, raw_dye):
        return 3
    # A spreadsheet turns the target "03" into 3.
    if key(target) and key(target).lstrip("0") == key(raw_target).lstrip("0") != "":
        return 2
    # The LightCycler calls a filter "465-510" in one export and "FAM (465-510)" in another.
    if key(raw_dye) and key(raw_dye) in (key(dye), key(target)):
        return 2
    if re.search(r"\d{3}-\d{3}", raw_dye) and key(raw_dye) in key(dye):
        return 2
    if digital:
        stated = channel_of(dye) or (channel_of(channel) if channel != target else "")
        stated = stated or channel_of(key(target).removeprefix("target"))
        return 0 if not stated else 1 if stated == raw_channel else -1
    return -1 if (target and raw_target) or (dye and raw_dye) else 0


def curves_agree(results: pd.DataFrame, raw: pd.DataFrame, matches: dict[int, int]) -> bool | None:
    """Tell whether the names and Cts bear out these curves or melts, or None if they cannot."""
    ours, theirs = results.loc[list(matches)], raw.loc[list(matches.values())]
    names = zip(ours["sample"], theirs["sample"], strict=True)
    same = [one.casefold() == other.casefold() for one, other in names if one and other]
    if same and np.mean(same) < AGREEING:
        return False
    if SIGNAL not in raw:
        return True if same and theirs["sample"].nunique() > 1 else None
    steepest = [_steepest(curve.readings) + curve.first_cycle for curve in theirs[SIGNAL]]
    last = max((len(curve.readings) for curve in theirs[SIGNAL]), default=0)
    cts = ours["ct"].where(ours["ct"].between(1, last - 1))
    lags = (steepest - cts).dropna()
    if len(lags) < FEWEST_CTS:
        return None
    usual = lags.groupby(ours["target"] + ours[DYE]).transform("median")
    if (((lags - usual).abs() < SLACK) & (usual.abs() < LONGEST_LAG)).mean() < AGREEING:
        return False
    return True if cts.std() > SLACK else None


def _steepest(readings: NDArray) -> float:
    """Give the position of the largest rise over two cycles, leaving out the first reading."""
    rises = np.nan_to_num(readings[3:] - readings[1:-2])
    return float(rises.argmax() + 2) if len(rises) else np.nan


def counts_agree(results: pd.DataFrame, raw: pd.DataFrame) -> bool | None:
    """Tell whether the wells have the same numbers of partitions, or None if none is in both."""
    ours, theirs = (d["partitions"].groupby(d["well"].map(well_key)).max() for d in (results, raw))
    both = ours.index.intersection(theirs.index)
    return bool((ours[both] == theirs[both]).mean() >= 0.5) if len(both) else None


def find_results(
    name: str, raw: pd.DataFrame, plates: Plates, named_like: Callable[[str], int], notes: Notes
) -> tuple[str, str] | None:
    """Choose the source and plate of results that one plate of raw signals belongs to.

    `named_like` rates how like the name of the signals' file that of a source is.
    """
    digital, plate, source = not raw[HAS_CT].any(), raw["plate"].iloc[0], source_of(raw)
    verdicts: dict[tuple[str, str], bool | None] = {}
    likeness = {}
    differs = {place: plate != name and not place[1].startswith(place[0]) for place in plates}
    ratings = {p: 3 if p[1] == plate else 0 if differs[p] else named_like(p[0]) for p in plates}
    # Matching rows is slow, and no other plate can be chosen over one that is named for them.
    best = (
        0
        if digital
        else max([0, *(r for p, r in ratings.items() if r and plates[p][HAS_CT].any())])
    )
    for place in (place for place in plates if ratings[place] >= best):
        results, stated, alike = plates[place], differs[place], ratings[place]
        if digital and results["partitions"].notna().any():
            if (agree := counts_agree(results, raw)) is None:
                continue
        elif digital or not (matches := match_rows(results[results[HAS_CT]], raw)):
            # Files that are named alike are of one run, even if none of their rows match.
            likeness[place] = alike * (not digital and results[HAS_CT].any())
            continue
        elif not alike and (stated or (SIGNAL in raw and _has_curves(results.loc[list(matches)]))):
            continue
        else:
            agree = curves_agree(results, raw, matches)
        verdicts[place], likeness[place] = agree, alike
    most = max(likeness.values(), default=0)
    named = [place for place, alike in likeness.items() if alike == most > 0]
    borne_out = [place for place, agree in verdicts.items() if agree]
    open_ = [place for place, agree in verdicts.items() if agree is None]
    # Equal numbers of partitions are proof, but two plates of one design have much the same Cts.
    proven = [place for place in borne_out if digital or place in named]
    for options in (proven, named, borne_out if not named else [], [] if borne_out else open_):
        if len(options) == 1 and (not named or digital or options[0] in named):
            place = options[0]
            joined = f"{source} was joined to the results in {source_of(plates[place])}"
            if verdicts.get(place) is False and not digital:
                notes.warn(
                    f"{joined}, yet their Cts or samples disagree. Check that both files are from "
                    "the same run."
                )
            elif place in proven or place in named:
                notes.add(f"{joined}.")
            else:
                notes.guess(
                    f"{joined}, since they have the same wells. To confirm that, begin the names "
                    "of both files with the name of their run."
                )
            return place
    if options := named or borne_out or open_:
        raise InputError(
            f"{source} could belong to any of the plates {listing(place[1] for place in options)}. "
            "Give each table of results once, and begin the names of a run's files alike."
        )
    if verdicts and SIGNAL in raw:
        notes.guess(
            f"{source} was taken as a plate of its own, as it does not agree with the results of "
            f"{listing(place[1] for place in verdicts)}."
        )
    return None


def _has_curves(results: pd.DataFrame) -> bool:
    return bool((has_curve(results) | marked(results, WAS_FROM_CURVE)).any())


def same_curve(one: Readings, other: Readings) -> bool:
    """Tell whether two curves are equal, but for the rounding of an export."""
    old, new = one.readings, other.readings
    return old.shape == new.shape and np.allclose(old, new, rtol=ROUNDING, equal_nan=True)


def _is_reprocessed(one: Readings, other: Readings) -> bool:
    """Tell whether two curves differ only in their scale and in a linear baseline."""
    if one.readings.shape != other.readings.shape:
        return False
    read = np.isfinite(one.readings + other.readings)
    old, new = one.readings[read], other.readings[read]
    terms = np.column_stack([old, np.flatnonzero(read), np.ones(len(old))])
    errors = new - terms @ np.linalg.lstsq(terms, new)[0]
    return bool(len(old) and errors.std() <= ROUNDING * new.std())


def attach_curves(
    results: pd.DataFrame, plate: str, raw: pd.DataFrame, notes: Notes, *, reprocessed: bool = False
) -> None:
    """Give one plate's rows of results their curves.

    With `reprocessed`, they may be an export of the curves that the results have from a run file
    or RDML, with the baseline taken off. The results then keep those that they have.
    """
    matches = match_rows(results[results["plate"] == plate], raw)
    if not matches:
        raise InputError(
            f"No curve of {source_of(raw)} has the well and the dye or target of a result in "
            f"{source_of(results)}. The curves are {listing(_names(raw))}, and the results "
            f"{listing(_names(results))}."
        )
    curves = {i: raw.at[j, SIGNAL] for i, j in matches.items()}
    known = results.index[has_curve(results)].intersection(list(matches))
    if differing := [i for i in known if not same_curve(results.at[i, SIGNAL], curves[i])]:
        # Rounding hides the likeness of flat curves, so it is asked only of those with a Ct.
        rising = [i for i in differing if results.at[i, "ct"] > 0] or differing
        alike = [_is_reprocessed(results.at[i, SIGNAL], curves[i]) for i in rising]
        if not reprocessed or np.mean(alike) < AGREEING:
            raise InputError(
                f"{source_of(raw)} has a second, different curve for well "
                f"{results.at[differing[0], 'well']} of {source_of(results)}. Give one set of "
                "curves for each table of results."
            )
        notes.add(
            f"{source_of(raw)} repeats the curves that {source_of(results)} has already, with "
            "another baseline or scale. The earlier ones were kept."
        )
        curves = {i: curve for i, curve in curves.items() if i not in known}
    _put(results, SIGNAL, curves)
    if len(spare := raw.drop(list(matches.values()))):
        notes.add(
            f"{source_of(raw)}: left out {count(len(spare), 'curve')} with no row in the results "
            f"({listing(_names(spare))})."
        )


def attach_melts(results: pd.DataFrame, plate: str | None, raw: pd.DataFrame, notes: Notes) -> None:
    """Give one plate's rows their melts, beside what other exports have said of them."""
    matches = match_rows(results[results["plate"] == plate], raw) if plate is not None else {}
    if not matches:
        notes.warn(
            f"Did not use the melts in {source_of(raw)} ({listing(_names(raw), most=3)}), since "
            "they could not be matched to the wells and targets of one plate. Give their table of "
            "results too, and begin the names of both alike."
        )
        return
    known = results[MELT].dropna().to_dict() if MELT in results else {}
    melts = dict(zip(matches, raw[MELT][list(matches.values())], strict=True))
    gaps = [abs(known[i].tm - melt.tm) for i, melt in melts.items() if i in known]
    if (gaps := [gap for gap in gaps if np.isfinite(gap)]) and np.median(gaps) > TOLERANCE:
        notes.warn(
            f"Did not use the melts in {source_of(raw)}, since they differ by "
            f"{np.median(gaps):.1f} °C from those that {source_of(results)} has already. Give one "
            "run's melts for each table of results."
        )
        return
    _put(results, MELT, {i: known[i].merge(m) if i in known else m for i, m in melts.items()})
    spare = raw.drop(list(matches.values()))
    if len(spare := spare[[bool(np.isfinite(melt.tm)) for melt in spare[MELT]]]):
        notes.add(f"{source_of(raw)}: left out {count(len(spare), 'melt')} with no row of results.")


def attach_amplitudes(
    results: pd.DataFrame, plate: str, raw: pd.DataFrame, notes: Notes
) -> pd.DataFrame:
    """Give one plate's rows of results their amplitudes, and leave out those that have none."""
    rows, source = results[results["plate"] == plate], source_of(results)
    matches = match_rows(rows, raw)
    wells, raw_wells = rows["well"].map(well_key), raw["well"].map(well_key)
    if len(lost := rows[wells.isin(raw_wells) & ~rows.index.isin(list(matches))]):
        raise InputError(
            f"{source} does not tell which channel of {source_of(raw)} holds "
            f"{listing(_names(lost))}. Add a column dye, with {listing(raw[CHANNEL])}."
        )
    for i, j in matches.items():
        well = raw.at[j, SIGNAL].well
        if (stated := rows.at[i, "partitions"]) != (counted := raw.at[j, "partitions"]):
            raise InputError(
                f"{well.source} has {counted:,.0f} partitions in well {raw.at[j, 'well']}, but "
                f"{source} says {stated:,.0f}. The file is cut short, wrongly named or from "
                "another run."
            )
        well.seems_cut = False
    for name in (SIGNAL, CHANNEL):
        _put(results, name, {i: raw.at[j, name] for i, j in matches.items()})
    if len(bare := rows[~wells.isin(raw_wells)]):
        notes.warn(
            f"{source}: left out {listing(bare['well'])}, since their amplitudes were not given."
        )
    if len(unlisted := raw[~raw_wells.isin(wells)]):
        notes.warn(
            f"{source} does not list {listing(unlisted['well'])}, so their amplitudes have no "
            "names. Name them with --layout, or leave their files out."
        )
        volume = rows["partition_volume"].median()
        unlisted = unlisted.assign(plate=plate, partition_volume=volume)
    kept = results.drop(bare.index)
    return pd.concat([kept, unlisted], ignore_index=True) if len(unlisted) else kept


def attach_doubles(whole: pd.DataFrame, plate: str, clusters: pd.DataFrame, notes: Notes) -> bool:
    """Give a plate of results the double positives of cluster data, if both count the same."""
    results = whole[whole["plate"] == plate]

    def counts(draft: pd.DataFrame) -> pd.DataFrame:
        keys = draft[["positives", "partitions"]].assign(well=draft["well"].map(well_key))
        return keys.assign(turn=keys.groupby(list(keys), dropna=False).cumcount())

    pairs = counts(clusters).reset_index().merge(counts(results).reset_index(), on=_COUNTS)
    if not counts_agree(results, clusters) or 2 * len(pairs) < min(len(clusters), len(results)):
        return False
    rows = dict(zip(pairs["index_y"], pairs["index_x"], strict=True))
    for name in (CHANNEL, DOUBLES):
        _put(whole, name, {i: clusters.at[j, name] for i, j in rows.items()})
    notes.withdraw(clusters[PLACE].iloc[0])
    notes.add(
        f"{source_of(clusters)} counts the wells of {source_of(results)}, so only its double "
        "positives were taken."
    )
    return True


def _put(draft: pd.DataFrame, column: str, values: Mapping[int, object]) -> None:
    old = draft[column] if column in draft else pd.Series(None, draft.index, object)
    draft[column] = pd.Series([values.get(i, cell) for i, cell in old.items()], draft.index, object)


def _names(draft: pd.DataFrame) -> pd.Series:
    return (
        draft["well"] + " " + draft["target"].mask(draft["target"] == "", draft[DYE])
    ).str.strip()
