"""Turn a draft into the wells table: fill in what its sources left open, and check the whole."""

import re

import pandas as pd

from pcrbayes.errors import InputError
from pcrbayes.io.carried import FROM_CURVE, SIGNAL, UNCALLED, own_columns
from pcrbayes.io.checks import (
    check_plain_rows,
    check_repeated_plates,
    note_diluted_names,
)
from pcrbayes.io.draft import DYE, HAS_CT, PLAIN, PRIVATE, WIDE_ROW, is_anonymous, marked, refuse
from pcrbayes.io.formats.qpcr import DESIGN_AND_ANALYSIS_ADVICE
from pcrbayes.io.measuring import (
    Choices,
    check_choices,
    collect_signals,
    has_amplitudes,
    measure,
    signal_columns,
)
from pcrbayes.io.notes import Notes, count, listing
from pcrbayes.io.plausibility import check_plates
from pcrbayes.io.products import judge_products
from pcrbayes.io.results import apply_cut_off, settle_counts, settle_cts, settle_volumes
from pcrbayes.io.roles import preview_roles, settle_roles
from pcrbayes.io.table import map_distinct
from pcrbayes.io.words import COLUMNS, LEADING_COLUMNS, TEXT_COLUMNS, key, label, well_key

_COPIES = r"cop(y|ies)?((per)?(reaction|rxn|well))?|cp"


def finish(
    wells: pd.DataFrame,
    cycles: float | None,
    partition_volume: float | None,
    max_ct: float | None,
    choices: Choices,
    notes: Notes,
) -> pd.DataFrame:
    """Make the wells table from the joined drafts of all sources."""
    check_repeated_plates(wells, notes)
    if (unused := wells["role"] == "unused").any():
        notes.add(
            f"Left out {count(unused.sum(), 'well')} marked unused: "
            f"{listing(wells['well'][unused])}."
        )
    if unused.all():
        raise InputError("No wells are left once the unused ones are taken away.")
    wells = wells[~unused].reset_index(drop=True)
    if (omitted := wells["role"] == "excluded").any():
        wells.loc[omitted, ["role", "status"]] = ["", "excluded"]
    wells[UNCALLED] = marked(wells, UNCALLED) & ~omitted

    counted = wells["positives"].notna() | wells["partitions"].notna() | ~wells[HAS_CT]
    chambers = (wells["partition"] != "") & ~counted
    _name_wells_and_targets(wells, chambers, notes)
    check_choices(wells, choices)
    if SIGNAL in wells:
        _measure(wells, choices, notes)
    wells["partition_volume"] = settle_volumes(wells, counted | chambers, partition_volume, notes)
    if cycles is not None:
        wells.loc[counted, "cycles"] = cycles
    parts = [settle_counts(wells[counted])] if counted.any() else []
    if not counted.all():
        parts.append(settle_cts(wells[~counted], cycles, notes))
    wells = pd.concat(parts).sort_index()

    settle_roles(wells, notes)
    apply_cut_off(wells, ~counted & ~chambers, max_ct, notes)
    judge_products(wells, notes)
    _settle_units(wells, counted | chambers, notes)
    check_plain_rows(wells, notes)
    _name_samples(wells, counted | chambers, notes)
    refuse(
        wells,
        wells["dilution"] < 1,
        "dilution {dilution} is below 1. Write 10 for a 1:10 dilution, and 1 for none.",
    )
    wells["dilution"] = wells["dilution"].fillna(1.0)
    if len(lacking := _standards_without_quantity(wells)):
        notes.add(f"These standards need a quantity, from --layout: {listing(lacking['sample'])}.")
    _note_repeats(wells, counted, notes)
    _note_near_names(wells, notes)
    note_diluted_names(wells, notes)
    check_plates(wells, notes)

    table = _arrange(wells, counted, chambers, notes)
    if signals := collect_signals(wells):
        table.attrs["signals"] = signals
    return table


def require_quantities(wells: pd.DataFrame, control: object = None) -> None:
    """Refuse a wells table that lacks the plate set-up which a fit needs.

    `read` accepts such a table, so that it can be looked at and completed.

    Parameters
    ----------
    wells : DataFrame
        As `read` returns it.
    control : optional
        An internal control, which shares the standards' wells but has no quantity.

    Raises
    ------
    InputError
        If a qPCR standard has no quantity, or no well of a qPCR plate has a name or a role.

    Examples
    --------
    >>> from pcrbayes.io import read
    >>> wells = read(pd.DataFrame({"sample": ["top"], "role": ["standard"], "ct": [20.1]}))
    >>> require_quantities(wells)  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    pcrbayes.errors.InputError: The standards top (plate plate) have no quantity. ...
    """
    qpcr = wells["status"] != "excluded"
    if "positives" in wells:
        qpcr &= wells["positives"].isna()
    if "partition" in wells:
        qpcr &= wells["partition"] == ""
    rows = wells[qpcr]

    measured = rows if control is None else rows[rows["target"] != label(control)]
    if len(lacking := _standards_without_quantity(measured)):
        notes = wells.attrs.get("notes", [])
        hinted = any(DESIGN_AND_ANALYSIS_ADVICE in note for note in notes)
        bare = ~lacking["target"].isin(rows["target"][rows["quantity"].notna()])
        spike = bool(bare.all() and rows["quantity"].notna().any())
        raise InputError(
            f"The standards {listing(lacking['sample'])} (plate {listing(lacking['plate'])}) have "
            f"no quantity. {f'{DESIGN_AND_ANALYSIS_ADVICE} Or give' if hinted else 'Give'} their "
            "amounts with --layout (layout= in Python): a table with the columns sample and "
            "quantity. If the file has them under another heading, give --column THEIRS=quantity."
            + f" If {listing(lacking['target'])} is an internal control, give --control."
            * spike
        )

    for plate, anonymous in is_anonymous(rows).groupby(rows["plate"], sort=False):
        if anonymous.all() and len(anonymous) > 1:
            raise InputError(
                f"Plate {plate} has no plate set-up: no well has a sample name or a role, so "
                "replicates, standards, blanks and unused wells cannot be told apart. Give them "
                "with --layout (layout= in Python): a table with the columns well, sample, target, "
                "role and quantity, or a plate-shaped grid for each."
            )


def _standards_without_quantity(wells: pd.DataFrame) -> pd.DataFrame:
    used = wells["status"] != "excluded"
    return wells[used & (wells["role"] == "standard") & wells["quantity"].isna()]


def _name_wells_and_targets(wells: pd.DataFrame, chambers: pd.Series, notes: Notes) -> None:
    if (unplaced := wells["well"] == "").any():
        order = (wells.groupby("plate").cumcount() + 1).astype("str")
        order = order.mask(chambers, wells["sample"].replace("", "1"))
        wells["well"] = wells["well"].mask(unplaced, order)

    if not (unnamed := wells["target"] == "").any():
        return
    wells["target"] = wells["target"].mask(unnamed, wells[DYE])
    missing = wells["target"] == ""
    refuse(
        wells,
        missing & ~missing.groupby(wells["plate"]).transform("all"),
        "the row has no target, though others have. Write it in every row.",
    )
    wells["target"] = wells["target"].mask(missing, "target")
    notes.add(
        f"No target is named for {count(unnamed.sum(), 'row')}, which were given the name "
        f"{listing(wells['target'][unnamed])}. If they hold different assays, say so with "
        "--layout."
    )


def _measure(wells: pd.DataFrame, choices: Choices, notes: Notes) -> None:
    # Standards set the shape of curves and blanks the level of negatives, so roles come first.
    droplets = has_amplitudes(wells)
    measure(wells, preview_roles(wells), choices, notes)
    if marked(wells, FROM_CURVE).any():
        check_repeated_plates(wells, notes)
    if droplets.any():
        check_repeated_plates(wells, notes, "partitions")


def _settle_units(wells: pd.DataFrame, digital: pd.Series, notes: Notes) -> None:
    """Give all qPCR rows of a target the unit of its standards."""
    unit = map_distinct(wells["unit"], lambda u: "copies" if re.fullmatch(_COPIES, key(u)) else u)
    standard = wells["quantity"].notna() & ~digital
    stated = unit.where(standard & (unit != "")).groupby(wells["target"]).transform("first")
    refuse(
        wells,
        standard & (unit != "") & (unit != stated),
        'the standards of {target} are given in more than one unit, here "{unit}". Use one.',
    )
    if (standard & stated.isna()).any():
        notes.add(
            "The standards' quantities have no unit, and are taken as copies per reaction. "
            "A unit column, in the table or the layout, changes that."
        )
    wells["unit"] = stated.where(stated.notna() & ~digital, unit.replace("", "copies"))


def _name_samples(wells: pd.DataFrame, digital: pd.Series, notes: Notes) -> None:
    level = map_distinct(wells["quantity"], lambda amount: amount and f"{amount:.12g}")
    if (wells["sample"] == "").any():
        wells["sample"] = _with_default_names(wells, level, digital, notes)
    if not (standard := level != "").any():
        return
    sample = wells["sample"]
    mixed = standard & (level.groupby([wells["target"], sample]).transform("nunique") > 1)
    if mixed.any():
        notes.add(
            "Added the quantity to the names of standards that share theirs with other wells: "
            f"{listing(sample[mixed])}."
        )
        wells["sample"] = sample.mask(mixed, sample + " (" + level + ")")


def _with_default_names(
    wells: pd.DataFrame, level: pd.Series, digital: pd.Series, notes: Notes
) -> pd.Series:
    """Name an unnamed standard after its quantity, and any other unnamed row after its well."""
    sample, unnamed = wells["sample"], wells["sample"] == ""
    by_level, by_well = unnamed & (level != ""), unnamed & (level == "")
    # The same well of two plates, or a sample called "B2", must not pass for a replicate.
    places = wells[WIDE_ROW].mask(wells[WIDE_ROW] == "", wells["well"])
    if wells["plate"].nunique() > 1 or places[by_well].isin(sample).any():
        places = wells["plate"] + " " + places
    sample = sample.mask(by_level, "std " + level).mask(by_well, places)
    if (anonymous := by_well & (wells["role"] == "unknown")).any():
        each = "well" if (wells[WIDE_ROW][anonymous] == "").all() else "line of the table"
        notes.add(
            f"No sample is named for {count(anonymous.sum(), 'row')}, so each {each} is a sample "
            "of its own. To name the samples, give --layout."
        )
    silent = anonymous & ~digital & (wells["status"] == "undetected") & (wells[WIDE_ROW] == "")
    if silent.any():
        notes.add(
            f"Kept {count(silent.sum(), 'unnamed well')} without a Ct as non-detects, though they "
            "may be unused wells. To tell those apart, give --layout."
        )
    return sample


def _note_repeats(wells: pd.DataFrame, counted: pd.Series, notes: Notes) -> None:
    keys = wells[["plate", "target", "partition"]].assign(
        well=map_distinct(wells["well"], well_key), counted=counted
    )
    if not (repeated := keys.duplicated()).any():
        return
    for plate, repeats in wells[repeated].groupby("plate", sort=False):
        notes.warn(
            f"Plate {plate} lists these wells more than once for a target: "
            f"{listing(repeats['well'])}. Every row was kept. If they are from different plates, "
            "add a plate column."
        )


def _note_near_names(wells: pd.DataFrame, notes: Notes) -> None:
    for column in ("plate", "sample", "target"):
        names = wells[column].drop_duplicates()
        if len(names) < 2:
            continue
        folded = names.str.normalize("NFKC").str.casefold().str.rstrip(".")
        folded = folded.str.replace(r"[\s_-]+", " ", regex=True)
        if folded.is_unique:
            continue
        for _, alike in names[folded.duplicated(keep=False)].groupby(folded):
            by_hand = wells[PLAIN][alike.index].any()
            (notes.guess if by_hand else notes.add)(
                f"Kept apart the {column}s {listing(alike)}, though their names are nearly the "
                f"same. If they are one {column}, spell it in one way."
            )


def _arrange(
    wells: pd.DataFrame, counted: pd.Series, chambers: pd.Series, notes: Notes
) -> pd.DataFrame:
    """Keep the columns of the kinds of row that are present, then the covariates."""
    present = {
        "partition": chambers.any(),
        "ct": not counted.all(),
        "cycles": wells["cycles"].notna().any() or not counted.all(),
        "positives": counted.any(),
        "partitions": counted.any(),
        "partition_volume": wells["partition_volume"].notna().any(),
    }
    columns = [*LEADING_COLUMNS, *(name for name, needed in present.items() if needed)]
    covariates = [name for name in wells if name not in (*COLUMNS, *PRIVATE)]
    for name in covariates:
        # One source may hold as numbers what another holds as text.
        if pd.api.types.infer_dtype(wells[name]) in ("mixed", "mixed-integer"):
            wells[name] = wells[name].map(label, na_action="ignore").astype("str")
    for name in TEXT_COLUMNS:
        if wells[name].dtype != "str":
            wells[name] = wells[name].astype("str")
    added = signal_columns(wells, notes)
    # Beside signal_flags, a second reading would take a covariate called "delay" for ours.
    ours = own_columns([*columns, *added, *covariates]) if added.shape[1] else []
    renamed = {name: f"{name}_covariate" for name in covariates if name in ours}
    for old, new in renamed.items():
        notes.add(
            f"The covariate {old} was renamed {new}, since the wells table has its own column "
            f"{old}."
        )
    parts = wells[columns], added, wells[covariates].rename(columns=renamed)
    return pd.concat(parts, axis=1).reset_index(drop=True)
