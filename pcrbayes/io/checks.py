"""Look in the parsed rows for signs that a table was not meant as it has been read."""

import re

import pandas as pd

from pcrbayes.io.draft import HAS_CT, PLAIN, PRIVATE, first_place, refuse
from pcrbayes.io.notes import Notes, count, flag, listing, quoted, shorten
from pcrbayes.io.table import map_distinct
from pcrbayes.io.words import COLUMNS, IDENTIFIER, OF_A_SAMPLE, STANDARD_NAME, label, words_of

# The levels of a dilution series lie further apart than this factor; estimates do not.
CLOSEST_LEVELS = 1.1
# How far from a whole number the ratio of two rounded levels of a series may be.
RATIO_TOLERANCE = 0.05
# Cycles. Replicates with a single molecule each still agree better than this, as a rule.
REPLICATE_SPREAD = 2.5
# Two runs can agree in a few Cts by chance, but not in this many.
FEWEST_TO_COMPARE = 6

_ROUND = re.compile(r"\d\.[05]0+e")
# Columns in which replicates may differ.
_OF_A_WELL = re.compile(
    r"\b(rep|replicates?|tech\w*|q?pcr|run|analy\w+|wells?|row|col|column|tube|c[tqp]|tm|melt|"
    r"flags?|notes?|comments?|remarks?|calls?|results?|amp\w*|detect\w*|qc)\b"
)
_MATERIAL = r"(samples?|wells?|tubes?|filters?|extract\w*|[dr]na|replicates?|plate|data|c[tq])"
_FAILURE = re.compile(
    r"fail|outlier|reject|invalid|exclud|omit|discard|evaporat|bubble|inhibited|insufficient|"
    r"\b(no sample|not (run|tested|done|analy[sz]ed|measured))\b|"
    # A field note may say that anything was lost.
    rf"^\W*(lost|missing)\W*($|in\b|during\b)|\b{_MATERIAL}\b.*\b(lost|missing)\b|"
    rf"\b(lost|missing) (the )?{_MATERIAL}\b",
    re.IGNORECASE,
)
_TIME = re.compile(r"\b(date|day|week|month|year|time\w*|visit)\b")
_RATIO = r"(?<![\d:/.])1 ?(?::|in) ?\d+(?![\d:/])"
_DILUTED = re.compile(
    rf"{_RATIO}|(?<![\d/.])1/\d+(?![\d/])|(?<![a-z\d])(\d+ ?(x|×|-?fold)|[x×]\d+)(?![a-z\d])|"
    r"10 ?\^ ?-\d|(?<![a-z])(dil(uted|ution)?[ ._]*\d*(?![a-z\d:/])|neat|undiluted)",
    re.IGNORECASE,
)


def check_quantities(inferred: pd.DataFrame, notes: Notes) -> None:
    """Check the rows that only a quantity makes standards, for it may be somebody's estimate."""
    if not len(inferred):
        return
    levels, steps = _levels(inferred)
    advice = (
        "If the column holds estimates, give --column THEIRS=calculated. If it also holds the "
        "known amounts of standards, mark those in a role column."
    )
    refuse(
        levels,
        steps < CLOSEST_LEVELS,
        "quantity {quantity} is so close to another that it looks like an estimate, not the known "
        f"amount of a standard. {advice}",
    )
    named = map_distinct(levels["sample"], lambda name: bool(STANDARD_NAME.match(name)))
    rounded = map_distinct(levels["quantity"], lambda q: bool(q and _ROUND.match(f"{q:.5e}")))
    regular = (steps - steps.round()).abs() < RATIO_TOLERANCE
    regular |= regular.groupby([levels["plate"], levels["target"]]).shift(-1, fill_value=False)
    if len(odd := levels[~(named | rounded | regular) & (levels["sample"] != "")]):
        notes.guess(
            f"{first_place(odd)}: took {listing(odd['sample'])} as standards, since they have a "
            f"quantity, though those are neither round nor a dilution series. {advice}"
        )


def check_plain_rows(wells: pd.DataFrame, notes: Notes) -> None:
    """Warn where a table that was arranged by hand says more than its known columns do."""
    rows = wells[wells[PLAIN] & (wells["status"] != "excluded")]
    if not len(rows):
        return
    covariates = {
        name: map_distinct(rows[name], label).astype("str")
        for name in rows
        if name not in (*COLUMNS, *PRIVATE) and not _is_continuous(rows[name], rows["ct"])
    }
    _check_standards(rows, notes)
    _check_units(rows, wells, notes)
    _check_non_detects(rows, covariates, notes)
    unknowns = rows[rows["role"] == "unknown"]
    covariates = {
        name: cells[unknowns.index]
        for name, cells in covariates.items()
        if "bio" in words_of(name) or not _OF_A_WELL.search(words_of(name))
    }
    _check_unnamed(unknowns, covariates, notes)
    _check_replicates(unknowns, covariates, notes)


def check_repeated_plates(wells: pd.DataFrame, notes: Notes, column: str = "ct") -> None:
    """Warn of plates that have the same results, and so are one run that was given twice."""
    if wells["plate"].nunique() < 2:
        return
    seen: dict[bytes, str] = {}
    for plate, values in wells[column].dropna().groupby(wells["plate"], sort=False):
        first = seen.setdefault(values.round(3).sort_values().to_numpy().tobytes(), plate)
        if first != plate and values.nunique() >= FEWEST_TO_COMPARE:
            notes.warn(
                f"Plates {first} and {plate} have the same "
                f"{'Ct values' if column == 'ct' else 'numbers of partitions'}. If they are one "
                "run, give it once, or its wells count double."
            )


def note_diluted_names(wells: pd.DataFrame, notes: Notes) -> None:
    """Point out names such as "pond 1:5", whose dilution has not been declared."""
    undiluted = (wells["role"] == "unknown") & (wells["dilution"] == 1)
    names = wells["sample"][undiluted].drop_duplicates()
    marked = map_distinct(names, lambda name: bool(_DILUTED.search(name)))
    if not marked.any():
        return
    stems = names.map(lambda name: words_of(_DILUTED.sub(" ", name)))
    plainly = names.str.contains(_RATIO)
    if (diluted := marked & (stems.duplicated(keep=False) | plainly)).any():
        notes.add(
            f"The names {listing(names[diluted])} suggest dilutions, but none is declared, so each "
            "is a sample of its own and is estimated as it was in the well. To declare them, give "
            "a sample and its dilutions one name, and add a column dilution (5 for 1:5), in the "
            "table or in a --layout by well."
        )


def _levels(standards: pd.DataFrame) -> tuple[pd.DataFrame, pd.Series]:
    """Give a row for each level of each series, and its ratio to the level below."""
    levels = standards.drop_duplicates(["plate", "target", "quantity"]).sort_values("quantity")
    return levels, levels["quantity"] / levels.groupby(["plate", "target"])["quantity"].shift()


def _is_continuous(cells: pd.Series, cts: pd.Series) -> bool:
    """Tell a measurement of each well, or a figure made from its Ct, from a shared label."""
    if cells.dtype.kind != "f":
        return False
    # Non-detects are often all given one value.
    return any(
        2 * values.nunique() > values.count() and (values % 1).any()
        for values in (cells, cells[cts.notna()])
    )


def _check_standards(rows: pd.DataFrame, notes: Notes) -> None:
    if not (known := rows["quantity"].notna()).any():
        return
    levels, steps = _levels(rows[known])
    if len(close := levels[steps < CLOSEST_LEVELS]):
        notes.guess(
            f"{first_place(close)}: took the quantities of the standards as known, though some "
            "are as close together as estimates are. If they were read off a curve, give the "
            "nominal amounts with --layout."
        )


def _check_units(rows: pd.DataFrame, wells: pd.DataFrame, notes: Notes) -> None:
    calibrated = rows["target"].isin(wells["target"][wells["role"] == "standard"])
    if len(labelled := rows[rows[HAS_CT] & ~calibrated & (rows["unit"] != "copies")]):
        notes.guess(
            f"{first_place(labelled)}: took {listing(labelled['unit'])} as the unit of the "
            f"estimates, though {listing(labelled['target'])} has no standards in it. If the "
            "column is about something else, rename it with --column THEIRS=NAME."
        )


def _check_non_detects(rows: pd.DataFrame, covariates: dict[str, pd.Series], notes: Notes) -> None:
    undetected = rows["status"] == "undetected"
    for name, cells in covariates.items():
        failed = undetected & map_distinct(cells, lambda cell: bool(_FAILURE.search(cell)))
        if failed.any():
            notes.guess(
                f"{first_place(rows[failed])}: took {count(failed.sum(), 'row')} without a Ct as "
                f"non-detects, though {shorten(name)} says {listing(cells[failed])}. Where a well "
                'failed or was not run, write "omitted" as its Ct.'
            )


def _check_unnamed(rows: pd.DataFrame, covariates: dict[str, pd.Series], notes: Notes) -> None:
    if not (unnamed := rows["sample"] == "").any():
        return
    among_named = unnamed & ~unnamed.groupby(rows["plate"]).transform("all")
    if among_named.any():
        notes.guess(
            f"{first_place(rows[among_named])}: took {count(among_named.sum(), 'row')} without a "
            "name as samples of their own. If the name above applies, write it in every row."
        )
        return
    labels = [
        name
        for name, cells in covariates.items()
        if cells[unnamed].nunique() > 1
        and (IDENTIFIER.search(words_of(name)) or cells[unnamed].str.contains("[A-Za-z]").all())
    ]
    if labels:
        notes.guess(
            f"{first_place(rows[unnamed])}: no column is known to name the samples, so no two "
            f"lines were taken as replicates. If one of {listing(labels)} names them, say so, as "
            f"in {flag(labels[0], 'sample')}."
        )


def _check_replicates(rows: pd.DataFrame, covariates: dict[str, pd.Series], notes: Notes) -> None:
    """Find the columns that tell apart wells which share a sample's name and a target."""
    if not covariates:
        return
    samples = rows.groupby(["sample", "target", "dilution"], dropna=False).ngroup()
    for name, cells in covariates.items():
        told = (rows["sample"] != "") & (cells != "")
        means = rows["ct"][told].groupby([samples[told], cells[told]]).mean().groupby(level=0)
        if not (split := means.size() > 1).any():
            continue
        apart = (means.max() - means.min())[split].median() > REPLICATE_SPREAD
        if apart or OF_A_SAMPLE.search(words_of(name)):
            mixed = rows[samples.isin(split.index[split])]
            notes.guess(
                f"{first_place(mixed)}: took the wells of {listing(mixed['sample'])} as "
                f"replicates, though they differ in {shorten(name)}. If they are different "
                f"samples, give --sample-from {quoted(f'sample,{shorten(name)}')}. "
                + f"If that names the assay, give {flag(name, 'target')}. "
                * (not _TIME.search(words_of(name)))
                + f"If they are replicates, {flag(name, 'replicate')} says so."
            )
