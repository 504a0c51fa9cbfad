"""The tables of partition counts: QuantaSoft, QX Manager, QIAcuity and Absolute Q."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pcrbayes.io.carried import UNCALLED
from pcrbayes.io.cells import dilutions, numbers
from pcrbayes.io.formats.exports import Format
from pcrbayes.io.formats.quadrants import carry_quadrants, settle_quadrants
from pcrbayes.io.notes import Notes, count, listing
from pcrbayes.io.table import Table
from pcrbayes.io.words import find_columns, key, label

# Nanolitres, as the concentrations in each vendor's exports imply them.
OLD_DROPLET, DROPLET = 0.91, 0.85
# QX Manager calculates with this from version 2.0, and no export states its version.
NEW_DROPLET = 0.795
QIACUITY_26K, QIACUITY_8K = 0.75, 0.32
ABSOLUTE_Q_CHAMBER = 0.432

QIACUITY_8K_PARTITIONS = 8510
# An implied volume further than this factor from the default betrays a dilution, not a volume.
PLAUSIBLE = 1.3
# With fewer positives, the vendor's rounding of the concentration shows in the implied volume.
ENOUGH_POSITIVES = 10
# The relative error of a concentration given to three digits.
VENDOR_ROUNDING = 0.005

CONCENTRATION = "vendor_concentration"
# The µ may have been lost or mangled by a code page, but copies per mL must not match.
_PER_MICROLITRE = r"conc(entration)?(copies|cp)[ua]{0,2}l"


def note_default_volume(source: str, place: str, notes: Notes) -> None:
    """Warn that a file of QX Manager does not tell which of its two volumes holds.

    The warning is withdrawn if the rows at `place` are later joined to results that do tell.
    """
    sentence = (
        f"Partition volume: {DROPLET:g} nL in {source}, as in QX Manager 1. Version 2 uses "
        f"{NEW_DROPLET:g} nL, which makes concentrations {DROPLET / NEW_DROPLET - 1:.0%} higher, "
        "and the file does not say which holds. Give the table of results with its concentrations "
        "too, or --partition-volume."
    )
    notes.guess(notes.provisional(place, sentence) if place else sentence)


def _read_counts(table: Table, notes: Notes) -> None:
    """Parse the counts and the vendor's concentration, without its placeholders."""
    stated = CONCENTRATION in table
    for column in ("positives", "partitions"):
        table.put(column, "", ~table.text(column).str.contains(r"\d"))
    uncounted = numbers(table, "positives").isna() | ~(numbers(table, "partitions") > 0)
    reason = "no partitions were counted"
    if empty := [name for name in ("positives", "partitions") if (table.text(name) == "").all()]:
        reason = (
            f"there are no counts under {listing(table.originals[name] for name in empty)}: "
            "analyse the wells in the software, and export them again"
        )
    table.leave_out(uncounted, reason, notes)

    if (uncalled := _is_uncalled(table)).any():
        table.put("status", "excluded", uncalled)
        table.cells[UNCALLED] = uncalled
        sentence = (
            f'{table.source}: excluded {count(uncalled.sum(), "result")} marked "No Call" '
            f"({table.lines(uncalled)}). No threshold was set, so a count of zero does not show "
            "absence. Set one in the software and export again."
        )
        notes.add(notes.provisional(table.place, sentence))
    positives, partitions = numbers(table, "positives"), numbers(table, "partitions")
    # With every partition positive there is no estimate, and Bio-Rad writes 1000000.
    worded = ~table.text(CONCENTRATION).str.match(r"[.,]?\d")
    table.put(CONCENTRATION, "", worded | (positives == partitions))
    concentration = numbers(table, CONCENTRATION)
    table.cells["positives"], table.cells["partitions"] = positives, partitions
    table.cells[CONCENTRATION] = concentration
    if stated:
        table.covariates[CONCENTRATION] = CONCENTRATION


def _is_uncalled(table: Table) -> pd.Series:
    """Mark the wells without a threshold, which have neither positives nor negatives."""
    if CONCENTRATION in table:
        return table.map(CONCENTRATION, key) == "nocall"
    unchecked = (table.map("state", key) == "check") & (numbers(table, "positives") == 0)
    return unchecked & ~(numbers(table, "negatives") > 0)


def _implied_volumes(table: Table) -> pd.Series:
    """Give the nanolitres that turn each row's counts into the vendor's copies per µL."""
    occupied = table.cells["positives"] / table.cells["partitions"]
    occupied = occupied.where((occupied > 0) & (occupied < 1))
    return -1000 * np.log1p(-occupied) / table.cells[CONCENTRATION]


def _set_volumes(
    table: Table,
    implied: pd.Series,
    default: float,
    notes: Notes,
    *,
    by_well: bool = False,
    warned: bool = False,
) -> None:
    if "partition_volume" in table:
        notes.add(f"Partition volume: as the column in {table.source} states it.")
        return
    plausible = implied.where(implied.between(default / PLAUSIBLE, default * PLAUSIBLE))
    precise = plausible.where(table.cells["positives"] >= ENOUGH_POSITIVES)
    if plausible.isna().all():
        volumes = pd.Series(default, implied.index)
        origin = "the instrument's default, as the file's figures imply none"
    elif by_well and precise.notna().any():
        wells = table.text("well").to_numpy()
        volumes = precise.groupby(wells).transform("median").fillna(precise.median()).round(4)
        origin = "as its concentrations imply, well by well (the median for nearly empty wells)"
    else:
        median = (precise if precise.notna().any() else plausible).median()
        agrees = abs(median / default - 1) < VENDOR_ROUNDING
        volumes = pd.Series(default if agrees else round(median, 3), implied.index)
        origin = "as its concentrations imply"
    table.cells["partition_volume"] = volumes
    span = " to ".join(dict.fromkeys(f"{volume:.3g}" for volume in (volumes.min(), volumes.max())))
    if not (warned and plausible.isna().all()):
        notes.add(f"Partition volume: {span} nL in {table.source}, {origin}.")
    if (scaled := implied.notna() & plausible.isna()).any():
        notes.add(
            f"{table.source}: the vendor's concentration does not follow from the counts alone in "
            f"{table.lines(scaled)}. If it includes a dilution, give that with --layout."
        )


def _describe_samples(table: Table) -> Table:
    """Join QX Manager's four sample descriptions into one name."""
    parts = [
        i for i, name in enumerate(table.headings) if key(name).startswith("sampledescription")
    ]
    if parts and "sample" not in table:
        rows = table.cells.iloc[:, parts].itertuples(index=False)
        table.cells["sample"] = [" ".join(filter(None, map(label, row))) for row in rows]
    return table


def _droplets(table: Table, notes: Notes) -> None:
    merged = table.text("merged") != ""
    merged &= ~table.text("well").str.match("(?i)[A-H]")
    if not merged.all():
        table.leave_out(merged, "merged wells, which repeat the single ones", notes)
    table.leave_out(table.map("task", key).str.endswith("unused"), "unused channels", notes)
    channels = table.text("channel").str.extract(r"(?i)^(Ch\d)", expand=False)
    table.put("dye", channels, (table.text("dye") == "") & channels.notna())
    _read_counts(table, notes)
    settle_quadrants(table, notes)
    old = key(table.originals.get("channel")) == "typeassay"
    implied = _implied_volumes(table)
    # QuantaSoft writes this heading without a space.
    managed = " " in table.originals["partitions"] and "partition_volume" not in table
    if managed and not implied.between(DROPLET / PLAUSIBLE, DROPLET * PLAUSIBLE).any():
        note_default_volume(table.source, "", notes)
    _set_volumes(table, implied, OLD_DROPLET if old else DROPLET, notes, warned=managed)


def _name_well_column(table: Table) -> Table:
    """Give a heading to the wells, which older QIAcuity software leaves without one."""
    if not find_columns(table.headings, {"well": "well|wellname"}):
        return replace(table, cells=table.cells.set_axis(["well", *table.headings[1:]], axis=1))
    return table


def _qiacuity(table: Table, notes: Notes) -> None:
    table.put("task", "positive", table.map("task", key) == "control")
    # Parsed while the concentrations are still text, and can show the decimal mark.
    for column in ("well_volume", "factor"):
        table.cells[column] = numbers(table, column)
    _read_counts(table, notes)
    implied = _implied_volumes(table)
    small = table.cells["partitions"].max() <= QIACUITY_8K_PARTITIONS
    stated = 1000 * table.cells["well_volume"] / QIACUITY_8K_PARTITIONS
    if small and stated.notna().all() and "partition_volume" not in table:
        table.cells["partition_volume"] = stated
        notes.add(
            f"Partition volume: {stated.min():.3g} to {stated.max():.3g} nL in {table.source}, its "
            f"volume per well shared among {QIACUITY_8K_PARTITIONS:,} partitions."
        )
    else:
        _set_volumes(table, implied, QIACUITY_8K if small else QIACUITY_26K, notes, by_well=True)

    factors = table.cells["factor"]
    if factors.groupby(table.text("sample").to_numpy()).nunique().max() > 1:
        table.cells["dilution"] = factors
        notes.add(
            f"{table.source}: wells of one sample differ in their concentration factor, so that "
            "was taken as the dilution."
        )
    elif (factors > 1).any() and "dilution" not in table:
        notes.add(
            f"{table.source}: its concentration factors were not applied, so estimates refer to "
            'the reaction. To apply them, give --column "Concentration factor=dilution".'
        )


def _by_dye(table: Table) -> Table:
    """Make one row for each well and dye out of the summary layout's repeated blocks."""
    starts = [i for i, name in enumerate(table.headings) if key(name) == "target"]
    if not starts or find_columns(table.headings, {"dye": "dye"}):
        return table
    dyes = [*(table.above[-1] if table.above else ()), *[""] * len(table.headings)]
    blocks = []
    for start, end in zip(starts, [*starts[1:], len(table.headings)], strict=True):
        places = {table.headings[i]: i for i in (*range(starts[0]), *range(start, end))}
        blocks.append(table.select(places).cells.assign(dye=dyes[start]))
    return table.stack(blocks)


def _absolute_q(table: Table, notes: Notes) -> None:
    _read_counts(table, notes)
    implied = _implied_volumes(table)
    # The concentration may or may not have been multiplied by the dilution factor.
    diluted = implied * dilutions(table).fillna(1)
    nearer = (diluted - ABSOLUTE_Q_CHAMBER).abs() < (implied - ABSOLUTE_Q_CHAMBER).abs()
    _set_volumes(table, implied.mask(nearer, diluted), ABSOLUTE_Q_CHAMBER, notes)


DROPLETS = Format(
    "Bio-Rad QuantaSoft or QX Manager",
    marks="well positives accepteddroplets conc.*",
    columns={
        "well": "well",
        "sample": "sample",
        "target": "target assay",
        "dye": "dyenames?",
        "task": "sampletype typeassay|targettype",
        "channel": "typeassay|targettype",
        "positives": "positives",
        "partitions": "accepteddroplets",
        CONCENTRATION: f"{_PER_MICROLITRE} concentration",
        "merged": "mergedwells",
    },
    refine=_droplets,
    unfold=lambda table: carry_quadrants(_describe_samples(table)),
    ragged=True,
    unfolded=r"sampledescription\d|ch\dch\d",
)
# The software lets its user choose the columns, and leave out the concentration.
FEW_COLUMNS = replace(
    DROPLETS,
    marks="well positives accepteddroplets status "
    "dyenames?|sampledescription1|threshold1?|supermix",
    columns={**DROPLETS.columns, "state": "status", "negatives": "negatives"},
)
QIACUITY = Format(
    "QIAcuity",
    marks="partitionsvalid partitionspositive samplentccontrol|reactionmix",
    columns={
        "well": "well|wellname",
        "sample": "samplentccontrol",
        "target": "target|targetname",
        "dye": "channel",
        "task": "type",
        "positives": "partitionspositive",
        "partitions": "partitionsvalid",
        CONCENTRATION: f"{_PER_MICROLITRE}(dpcrreaction)?",
        "well_volume": "volumeperwell[ua]{0,2}l",
        "factor": "concentrationfactor",
        # Named so that it is not taken for `plate`: only its first row is filled in.
        "plate_name": "platename",
        "plate_id": "plateid",
    },
    refine=_qiacuity,
    unfold=_name_well_column,
)
ABSOLUTE_Q = Format(
    "Absolute Q",
    marks="well total positives conc|conccp[ua]{0,2}l group|run|runname",
    columns={
        "well": "well",
        "sample": "sample name",
        "target": "target",
        "dye": "dye",
        "dilution": "df",
        "positives": "positives",
        "partitions": "total",
        CONCENTRATION: f"{_PER_MICROLITRE} conc",
    },
    refine=_absolute_q,
    unfold=_by_dye,
)
FORMATS = (DROPLETS, FEW_COLUMNS, QIACUITY, ABSOLUTE_Q)
