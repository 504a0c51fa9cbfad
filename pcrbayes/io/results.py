"""Tell measurements from placeholders, and check that Cts and counts are possible."""

import numpy as np
import pandas as pd

from pcrbayes.io.carried import HELD
from pcrbayes.io.cells import CT_ADVICE
from pcrbayes.io.draft import PLACE, first_place, refuse
from pcrbayes.io.notes import GUESS, Notes, count, listing

PLACEHOLDERS = (-999, -1, 0, 99, 100, 999, 9999, np.inf)
USUAL_CYCLES = (40, 45, 50, 55, 60)
# No run is longer, so a larger Ct has lost its decimal mark or is not a Ct.
MOST_CYCLES = 80
# A whole number from here on that is the highest Ct of this many wells is the end of the run.
LOWEST_CAP, CAPPED_WELLS = 35, 3
# An earlier Ct is noise in the baseline far more often than it is amplification.
EARLIEST_CT = 5
# Nanolitres: from the picolitre droplets to a microlitre well.
VOLUME_RANGE = (0.001, 1000)


def settle_cts(wells: pd.DataFrame, cycles: float | None, notes: Notes) -> pd.DataFrame:
    """Complete `ct`, `cycles` and `status` of rows that have a Ct or are non-detects."""
    wells = wells.copy()
    if cycles is not None:
        wells["cycles"] = cycles
        notes.supersede("Cycles", f"Cycles: {cycles:g}, as given.")
    refuse(wells, wells["cycles"] < 1, "{cycles} is not a number of cycles.")

    ct = wells["ct"]
    _clear(wells, ct.isin(PLACEHOLDERS) & ~((ct > 0) & (ct < wells["cycles"])), notes)
    used = wells["status"] != "excluded"
    refuse(
        wells,
        used & ((wells["ct"] < 0) | ((wells["ct"] > MOST_CYCLES) & wells["cycles"].isna())),
        f"{{ct}} is not a possible Ct. {CT_ADVICE}",
    )
    _find_cycles(wells, notes)
    ct, run = wells["ct"], wells["cycles"]
    _clear(wells, (ct == run) | ((ct > run) & (wells["status"] == "late")), notes)
    refuse(
        wells,
        used & (wells["ct"] > run),
        "Ct {ct} is beyond the run's {cycles} cycles, so it cannot have been measured. If the well "
        'did not amplify, write "Undetermined". Only if the run was in fact longer, give its '
        "length with --cycles (cycles= in Python).",
    )
    _settle_status(wells, notes)
    _note_oddities(wells, notes)
    return wells


def _clear(wells: pd.DataFrame, placeholders: pd.Series, notes: Notes) -> None:
    if placeholders.any():
        spellings = listing(f"{ct:g}" for ct in wells["ct"][placeholders].unique())
        notes.add(
            f"A Ct of {spellings} stands for a non-detect, in {count(placeholders.sum(), 'row')}."
        )
        wells.loc[placeholders, "ct"] = np.nan
        wells.loc[placeholders & (wells["status"] != "excluded"), "status"] = "undetected"


def _find_cycles(wells: pd.DataFrame, notes: Notes) -> None:
    """Fill in `cycles` from a source's placeholder, or else with the least that is usual."""
    unstated = wells[wells["cycles"].isna()]
    for _, cts in unstated["ct"].where(unstated["status"] != "excluded").groupby(unstated[PLACE]):
        last = cts.max()
        others = cts[cts < last]
        piled = (cts == last).sum() >= CAPPED_WELLS and (others % 1 > 0).mean() > 0.5
        if last in USUAL_CYCLES or (piled and last % 1 == 0 and last >= LOWEST_CAP):
            wells.loc[cts.index, "cycles"] = last
            (notes.add if last in USUAL_CYCLES else notes.guess)(
                f"Cycles: taken to be {last:g}, the highest Ct and a whole number. If that Ct is "
                "a measurement, give the number of cycles with --cycles."
            )
    if (unknown := wells["cycles"].isna()).any():
        highest = wells["ct"][unknown & (wells["ct"] <= MOST_CYCLES)].max()
        assumed = max(USUAL_CYCLES[0], 5 * (np.nan_to_num(highest) // 5 + 1))
        wells.loc[unknown, "cycles"] = assumed
        (notes.add if assumed <= USUAL_CYCLES[-1] else notes.guess)(
            f"Cycles: assumed to be {assumed:g}, since the number is not stated and every Ct is "
            "below that. --cycles changes it."
        )


def _settle_status(wells: pd.DataFrame, notes: Notes) -> None:
    """Derive the status from the Ct, keeping only what a Ct cannot say."""
    stated, measured = wells["status"], wells["ct"].notna()
    derived = pd.Series(np.where(measured, "detected", "undetected"), wells.index, dtype="str")
    kept = (stated == "excluded") | (stated.isin(["late", "early"]) & measured)
    wells["status"] = stated.where(kept, derived)
    if (emptied := stated.isin(["detected", "late", "early"]) & ~measured).any():
        notes.add(
            f"Taken as non-detects, whatever their status: {count(emptied.sum(), 'empty Ct')}."
        )
    # Either the Ct or the status was edited, and nothing tells which.
    if (disputed := (stated == "undetected") & measured).any():
        notes.warn(
            f"{first_place(wells[disputed])}: the status is undetected, yet there is a Ct "
            f"({count(disputed.sum(), 'row')} in all). The Ct was kept. For a non-detect, empty it."
        )


def _note_oddities(wells: pd.DataFrame, notes: Notes) -> None:
    detected = wells[wells["status"] == "detected"]
    if (early := detected["ct"] < EARLIEST_CT).any():
        several = wells["plate"].nunique() > 1
        names = detected["well"] + " on plate " + detected["plate"] if several else detected["well"]
        notes.add(
            f"Kept Ct values below {EARLIEST_CT}, which are seldom real. Check the curves of "
            f"{listing(names[early])}."
        )
    tally = detected["ct"][detected["ct"] >= LOWEST_CAP].value_counts()
    ordinary = tally[tally.index % 1 > 0]
    for ct in USUAL_CYCLES:
        if tally.get(ct, 0) >= CAPPED_WELLS * max(ordinary, default=1):
            notes.warn(
                f"Many wells have a Ct of exactly {ct}, though the run was longer, and it was kept "
                "as measured. If it stands for a non-detect, empty those cells."
            )


def apply_cut_off(wells: pd.DataFrame, qpcr: pd.Series, max_ct: float | None, notes: Notes) -> None:
    """Make non-detects of the Cts after a lab's cut-off, and censor all non-detects there."""
    original = HELD["original_ct"]
    if original in wells:
        refuse(
            wells,
            (wells["status"] == "undetected") & (wells[original] <= wells["cycles"]),
            "an earlier cut-off made this well a non-detect, so it cannot be censored as late as "
            "{cycles} cycles. Read the original files again.",
        )
    if max_ct is None:
        return
    if original in wells:
        refuse(
            wells,
            (wells["status"] == "undetected") & (wells[original] <= max_ct),
            "an earlier, lower cut-off made this well a non-detect. Read the original files again.",
        )
    if not qpcr.any():
        notes.add("The cut-off was not used, as no well has a Ct.")
        return
    ct, status = wells["ct"], wells["status"]
    late = qpcr & (((status == "detected") & (ct > max_ct)) | ((status == "late") & (ct >= max_ct)))
    if late.any():
        wells[original] = ct.where(late, wells.get(original, np.nan))
        wells.loc[late, ["ct", "status"]] = [np.nan, "undetected"]
    # A Ct that equals the number of cycles would be read as a non-detect next time.
    wells.loc[qpcr & (wells["cycles"] > max_ct) & ~(wells["ct"] >= max_ct), "cycles"] = max_ct
    if late.any() or not any(note.startswith(f"Cut-off: Ct {max_ct:g}.") for note in notes):
        notes.add(
            f"Cut-off: Ct {max_ct:g}. {count(late.sum(), 'later Ct')} became non-detects"
            + (
                f" ({listing(wells['sample'][late])}), and stay in original_ct"
                if late.any()
                else ""
            )
            + ". Non-detects are censored at the cut-off, which the column cycles now gives."
        )


def settle_counts(wells: pd.DataFrame) -> pd.DataFrame:
    """Check the rows that count partitions, and derive their `status`."""
    refuse(
        wells,
        wells["ct"].notna(),
        "the row has both a Ct and counts. If they count the partitions of a digital PCR well, "
        "give each its own row. If they count something else, such as positive replicates, rename "
        "their column with --column THEIRS=NAME.",
    )
    for name in ("positives", "partitions"):
        counts = wells[name]
        refuse(
            wells,
            counts.isna(),
            f"{name} is missing. A digital PCR well needs both positives and partitions; if the "
            f"column has another name, give --column THEIRS={name}. Counts of positive qPCR "
            "replicates cannot stand in: give the Ct of each.",
        )
        refuse(wells, counts < 0, f"{name} is {{{name}}}, but a count cannot be negative.")
        refuse(
            wells,
            counts % 1 > 0,
            f"{name} is {{{name}}}, but a count must be a whole number. Give the counts of single "
            "wells, not means or concentrations.",
        )
    used = wells["status"] != "excluded"
    refuse(wells, used & (wells["partitions"] == 0), "the well has no partitions. Remove the row.")
    refuse(
        wells,
        wells["positives"] > wells["partitions"],
        "{positives} positives are more than the {partitions} partitions. Are the columns swapped?",
    )
    refuse(
        wells,
        wells["partition_volume"].isna(),
        "the partition volume is missing. Give it in nL with --partition-volume "
        "(partition_volume= in Python), or in a column partition_volume.",
    )
    refuse(wells, wells["cycles"] < 1, "cycles is {cycles}, but must be 1 or more.")
    derived = np.where(wells["positives"] > 0, "detected", "undetected")
    return wells.assign(status=wells["status"].mask(used, derived))


def settle_volumes(
    wells: pd.DataFrame, digital: pd.Series, volume: float | None, notes: Notes
) -> pd.Series:
    """Give the partition volume of the digital rows, the user's in place of any other."""
    if volume is not None and digital.any():
        notes.supersede("Partition volume", f"Partition volume: {volume:g} nL, as given.")
        return pd.Series(volume, wells.index).where(digital)
    if volume is not None:
        notes.add("The partition volume was not used, as no well is digital.")
    volumes = wells["partition_volume"].where(digital)
    refuse(
        wells,
        volumes.notna() & ~volumes.between(*VOLUME_RANGE),
        "{partition_volume} is not a partition volume in nL. A droplet, for one, is about 0.85.",
    )
    said = any(note.removeprefix(GUESS).startswith("Partition volume") for note in notes)
    if volumes.notna().any() and not said:
        notes.add("Partition volume: as the column partition_volume states it.")
    return volumes
