"""Check the finished table against what must hold of any plate, whatever its source."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from pcrbayes.io import numerals
from pcrbayes.io.carried import HELD
from pcrbayes.io.checks import FEWEST_TO_COMPARE, REPLICATE_SPREAD
from pcrbayes.io.draft import DYE, EARLIER, HAS_CT, PLAIN, PRIVATE, first_place, marked
from pcrbayes.io.notes import Notes, count, flag, listing, shorten
from pcrbayes.io.table import map_distinct
from pcrbayes.io.words import COLUMNS, label

# A plate with this many samples' or standards' wells has, as a rule, something that amplifies.
FEWEST_SILENT = 4
# Cycles. Series of standards on one plate agree far better than this.
SERIES_SHIFT = 1.0
# Standards are not in copies if so many wells would amplify less than once in a million plates.
UNLIKELY = 1e-6
# Cycles for each tenfold dilution, at efficiencies from 60% to 130%.
SLOPES = (2.75, 4.9)
# Before this Ct a well has dozens of molecules, and chance alone does not set replicates apart.
STRONG_CT = 32.0
# Cycles. Wells that differ thirtyfold are not replicates, however poor the pipetting.
FAR_APART = 5.0
# Wells form two clusters if the gap between those is this share of their range.
CLUSTERED = 0.8

_EXPLAINED = re.compile(r"--sample-from|=(sample|target|plate)\b|add a plate column")
_AMOUNT = re.compile(
    r"(?i)(?P<number>[\d.,]+(?: ?[x×] ?10 ?\^ ?-?\d+|e[+-]?\d+)?|10 ?\^ ?-?\d+) ?"
    r"(?P<unit>(?:cop(?:y|ies)|cps?|gc|cfu|[munpfµ]g)(?:\W.*| per .*)?)?"
)


def check_plates(wells: pd.DataFrame, notes: Notes) -> None:
    """Warn of what no real plate shows, and so suggests that the input was misread."""
    qpcr = wells[HAS_CT] & (wells["status"] != "excluded") & (wells["partition"] == "")
    fresh = wells[qpcr & ~marked(wells, EARLIER) & wells["positives"].isna()]
    if len(fresh):
        _check_detections(fresh, notes)
        _check_copied_rows(fresh, notes)
        _check_series(fresh, notes)
        _check_replicates(fresh, notes)
        calibrated = wells["target"][qpcr & (wells["quantity"] > 0)].unique()
        _check_named_amounts(fresh, calibrated, notes)
        _check_copies(fresh, notes)


def _check_detections(rows: pd.DataFrame, notes: Notes) -> None:
    seen = rows["status"] != "undetected"
    if HELD["original_ct"] in rows:
        seen |= rows[HELD["original_ct"]].notna()
    if seen.all():
        return
    sizes = (~rows["role"].isin(["blank", "no_rt"])).groupby(rows["plate"], sort=False).sum()
    silent = sizes[(sizes >= FEWEST_SILENT) & ~seen.groupby(rows["plate"], sort=False).any()]
    if len(silent):
        notes.warn(
            f"No well amplified on plate {listing(silent.index)} ({count(silent.sum(), 'row')}), "
            "not even a standard or a control. The run may have failed, or was never analysed, "
            "or was only a melt. If so, leave it out, since its samples would be reported as not "
            "detected."
        )


def _check_copied_rows(rows: pd.DataFrame, notes: Notes) -> None:
    """Find a sheet or file that repeats some of another's wells, as one of calculations does."""
    if rows["plate"].nunique() < 2:
        return
    measured = rows[["plate", "sample", "ct"]][rows["ct"] % 1 > 0]
    results = measured.assign(ct=measured["ct"].round(2)).drop_duplicates()
    sizes = results["plate"].value_counts()
    results["first"] = results.groupby(["sample", "ct"])["plate"].transform("first")
    shared = results[results["first"] != results["plate"]].groupby(["first", "plate"], sort=False)
    for (first, plate), size in shared.size().items():
        whole = sizes[first] == sizes[plate] == size >= FEWEST_TO_COMPARE
        said = any(f"Plates {first} and {plate} have" in note for note in notes) if whole else False
        if size >= max(3, 0.9 * min(sizes[first], sizes[plate])) and not said:
            notes.warn(
                f"Plate {plate} repeats the samples and Cts of {count(size, 'row')} of plate "
                f"{first}. If one was copied from the other, leave it out, or its wells count "
                "double."
            )


def _check_series(rows: pd.DataFrame, notes: Notes) -> None:
    """Find a column that divides a plate's standards into series which lie apart."""
    covariates = [name for name in rows if name not in (*COLUMNS, *PRIVATE)]
    if not covariates or not (standard := rows["role"] == "standard").any():
        return
    standards = rows[standard & (rows["status"] == "detected")]
    levels = [standards[name] for name in ("plate", "target", "quantity")]
    errors = standards["ct"] - standards["ct"].groupby(levels).transform("mean")
    if not (errors.abs() > SERIES_SHIFT / 2).any():
        return
    for name in covariates:
        keys = [*levels[:2], map_distinct(standards[name], label)]
        series = errors.groupby(keys)
        whole = standards["quantity"].groupby(keys).nunique() > 1
        shifts = series.median()[whole].groupby(level=[0, 1])
        gap = (shifts.max() - shifts.min()).max()
        if gap > max(SERIES_SHIFT, 6 * (errors - series.transform("median")).abs().median()):
            notes.guess(
                f"{first_place(standards)}: took the standards as one series, though they lie "
                f"{gap:.1f} cycles apart by {shorten(name)}. If that names the run, give "
                f"{flag(name, 'plate')}. If it names the assay, give {flag(name, 'target')}."
            )
            return


def _check_replicates(rows: pd.DataFrame, notes: Notes) -> None:
    """Find a target whose samples' wells lie too far apart to be replicates of one assay."""
    # A column that explains the differences has been named already.
    if any(_EXPLAINED.search(warning) for warning in notes.warnings):
        return
    tube = ["target", "sample", "dilution"]
    detected = (rows["role"] == "unknown") & (rows["status"] == "detected")
    rows = rows[["plate", *tube, "ct", PLAIN, DYE]][detected]
    # Neither check below can fail unless some tube's wells lie apart, and this test is far quicker.
    cts = rows.groupby(tube, sort=False)["ct"]
    if not (cts.transform("max") - rows["ct"] > REPLICATE_SPREAD).any():
        return
    typed = set(rows["plate"][rows[PLAIN]].unique())
    spreads = _spreads(rows, ["plate", *tube])
    clustered = (spreads["wells"] >= 4) & (spreads["gap"] > CLUSTERED * spreads["range"])
    spreads["apart"] = spreads["range"] > np.where(clustered, REPLICATE_SPREAD, FAR_APART)
    for (plate, target), samples in spreads.groupby(level=["plate", "target"], sort=False):
        if len(samples) > 1 and samples["apart"].mean() > 0.5:
            # An export's names and targets are as the lab set them, and a fit flags such samples.
            (notes.guess if plate in typed else notes.add)(
                f"The wells of each sample on plate {plate} were taken as replicates of {target}, "
                f"though they are typically {samples['range'].median():.1f} cycles apart. If they "
                "are different targets or dilutions, add a column called target or dilution, in "
                "the table or in a --layout."
            )
    # Where no target is named, a lab may have given each gene a file or a sheet.
    unnamed = rows[(rows["target"] == "target") | (rows["target"] == rows[DYE])]
    if unnamed["plate"].nunique() < 2:
        return
    means = unnamed.groupby(["plate", *tube], sort=False, as_index=False)["ct"].mean()
    for target, ranges in _spreads(means, tube)["range"].groupby(level="target", sort=False):
        plates = means[means["target"] == target]
        if 2 * len(ranges) > plates["sample"].nunique() > 1 and ranges.median() > REPLICATE_SPREAD:
            notes.guess(
                f"The plates {listing(plates['plate'])} were taken as one assay, since no target "
                f"is named, though the same samples are typically {ranges.median():.1f} cycles "
                "apart on them. If each plate is a different gene, add a column called target, in "
                "the tables or in a --layout."
            )


def _spreads(rows: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Give the range of the Cts in each group of several strong wells, and their widest gap."""
    rows = rows.sort_values("ct")
    cts = rows.groupby(keys)["ct"]
    wells, first = cts.size(), cts.min()
    gaps = cts.diff().groupby(cts.ngroup()).max().to_numpy()
    spreads = pd.DataFrame({"wells": wells, "range": cts.max() - first, "gap": gaps})
    return spreads[(wells > 1) & (first < STRONG_CT)]


def _amount(name: str) -> float:
    """Read a name that is an amount: one with a unit, or a power of ten."""
    match = _AMOUNT.fullmatch(name)
    if not match or not (match["unit"] or re.search(r"(?i)\^|e", match["number"])):
        return np.nan
    return max(numerals.readings(match["number"]).values(), default=np.nan)


def _check_named_amounts(rows: pd.DataFrame, calibrated: Collection[str], notes: Notes) -> None:
    """Find unknowns whose names are amounts, and whose Cts follow those as standards do."""
    amounts = map_distinct(rows["sample"], _amount).astype(float)
    if not (named := amounts > 0).any():
        return
    named &= (rows["role"] == "unknown") & (rows["status"] == "detected")
    for _, series in rows[named & ~rows["target"].isin(calibrated)].groupby("target", sort=False):
        fewest = 2 if series["sample"].str.contains("(?i)cop").all() else 3
        decades = np.log10(amounts[series.index])
        if (
            decades.nunique() >= fewest
            and SLOPES[0] < -np.polyfit(decades, series["ct"], 1)[0] < SLOPES[1]
        ):
            notes.guess(
                f"{first_place(series)}: took {listing(series['sample'])} as unknowns, though "
                "their names and Cts look like those of standards. If they are, give their amounts "
                "with --layout: a table with the columns sample and quantity."
            )
            return


def _check_copies(rows: pd.DataFrame, notes: Notes) -> None:
    """Find standards that amplify at amounts which, as copies, would leave their wells empty."""
    if not (tiny := rows["quantity"].between(0, 0.1, inclusive="neither")).any():
        return
    low = rows[tiny & (rows["unit"] == "copies")]
    always = (
        (low["status"] != "undetected").groupby([low["target"], low["quantity"]]).transform("all")
    )
    low = low[always.astype(bool)]
    chances = np.log(-np.expm1(-low["quantity"])).groupby(low["target"]).sum()
    if len(odd := low[low["target"].isin(chances.index[chances < np.log(UNLIKELY)])]):
        # No export has a unit to correct, and its quantities are as the lab meant them.
        (notes.warn if odd[PLAIN].any() else notes.add)(
            f"{first_place(odd)}: standards of as little as {odd['quantity'].min():g} amplify in "
            "every well, so their unit cannot be copies in a well. The results are in the unit "
            "of the standards, whatever it is. To label them correctly, add a column called "
            "unit, with a value such as ng."
        )
