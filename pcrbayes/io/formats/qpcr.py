"""The tables of real-time cyclers: Applied Biosystems, Bio-Rad, Roche, Rotor-Gene, Chai, RDES."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pcrbayes.io.carried import NUMBER, UNCALLED
from pcrbayes.io.cells import cts, numbers
from pcrbayes.io.formats.exports import Format, find_table, has, split_samples
from pcrbayes.io.notes import Notes, count
from pcrbayes.io.table import Sheet, Table
from pcrbayes.io.words import ALIASES, CT, find_columns, key, label, position, well_key

# A LightCycler reports no Cp nearer than this to either end of the run.
LIGHTCYCLER_MARGIN = 5
LIGHTCYCLER_NO_CQ = 100
# With fewer wells, "Sample 1" in A1 may well be somebody's choice.
FEWEST_DEFAULT_NAMES = 12
PLATE_WIDTHS = (12, 24)

DESIGN_AND_ANALYSIS_ADVICE = (
    "Design & Analysis keeps quantities out of its Results: export the whole workbook, or the "
    "table Standard Curve Result."
)

_THERMO_COLUMNS = {
    "well": "wellposition well",
    "number": "well",
    "sample": "samplename sample",
    "target": "targetname target detectorname detector",
    "dye": "reporter",
    "task": "task",
    "quantity": "quantity qty",
    "omit": "omit|omitted",
    "ct": CT,
    "amplified": "ampstatus",
    "biological_group": "biogroup(name)?",
}


def set_cycles(table: Table, cycles: float, evidence: str, notes: Notes) -> None:
    """Record the length of the run, unless the table states it."""
    if "cycles" not in table:
        table.cells["cycles"] = float(cycles)
        notes.add(f"Cycles: {cycles:g} in {table.source}, as {evidence}.")


def exclude_empty(table: Table, notes: Notes) -> None:
    """Exclude the wells with an empty Ct, in a format that has its own word for a non-detect."""
    if (empty := table.text("ct") == "").any():
        table.put("status", "excluded", empty)
        # Where that word never occurs, somebody may have deleted it.
        values, statuses = cts(table)
        worded = ((statuses == "undetected") | (values < 0)).any()
        sentence = (
            f"{table.source}: excluded {count(empty.sum(), 'well')} with an empty Ct "
            f"({table.lines(empty)}). This format writes a non-detect differently, so they were "
            "probably omitted."
            + ("" if worded else ' If they did not amplify, write "Undetermined".')
        )
        if empty.all():
            table.cells[UNCALLED] = True
            notes.provisional(table.place, sentence)
        (notes.add if worded else notes.guess)(sentence)


def _keep_biological_groups(table: Table, notes: Notes) -> None:
    if (table.text("biological_group") != "").any():
        split_samples(table, "biological_group", notes)
        table.covariates["biological_group"] = "biological_group"


def _thermo(table: Table, notes: Notes) -> None:
    unused = (table.text("target") == "") & (table.text("ct") == "")
    table.leave_out(unused, "unused wells, with no target and no Ct", notes)
    exclude_empty(table, notes)
    _keep_biological_groups(table, notes)
    table.cells[NUMBER] = table.whole("number")
    _thermo_positions(table)
    _thermo_quantities(table, notes)
    _thermo_cycles(table, notes)
    unamplified = (table.map("amplified", key) == "noamp") & cts(table)[0].notna()
    if unamplified.any():
        notes.add(
            f"{table.source}: kept the Ct of {count(unamplified.sum(), 'well')} that the software "
            f"calls not amplified ({table.lines(unamplified)}). Check their curves."
        )


def _thermo_positions(table: Table) -> None:
    """Recover positions where wells are only numbered, from SDS's default sample names."""
    for columns in PLATE_WIDTHS:
        positions = _positions(table.text("well"), columns)
        if len(positions) >= FEWEST_DEFAULT_NAMES and (positions == table.text("sample")).all():
            table.cells["well"], table.cells["sample"] = positions, ""
            return


def _positions(counts: pd.Series, columns: int) -> pd.Series:
    """Turn running numbers into positions, and anything else into NaN."""
    counts = counts.where(counts.str.fullmatch("[1-9][0-9]{0,2}"))
    return counts.map(lambda number: position(int(number), columns), na_action="ignore")


def _thermo_quantities(table: Table, notes: Notes) -> None:
    if "quantity" not in table:
        _look_up_quantities(table)
    if "quantity" not in table and (table.map("task", key) == "standard").any():
        notes.add(f"{table.source} has no quantities. {DESIGN_AND_ANALYSIS_ADVICE}")
    # Without a Task column no well is known to be a standard, so every quantity is an estimate.
    table.cells["task"] = table.column("task")
    table.cells["quantity"] = table.map("quantity", _without_float32_noise)


def thermo_setup(sheets: Sequence[Sheet], notes: Notes) -> list[Table]:
    """Read the Sample Setup, which names the curves of an export that has no Results."""
    for sheet in sheets:
        if table := find_table(sheet, "well samplename targetname task reporter"):
            table = table.select(find_columns(table.headings, _THERMO_COLUMNS))
            table.leave_out(table.text("target") == "", "unused wells, with no target", notes)
            table.cells["ct"], table.cells["well"] = "", table.whole("well")
            table.cells[NUMBER] = table.whole("number")
            _keep_biological_groups(table, notes)
            _thermo_quantities(table, notes)
            return [table]
    return []


def set_up_columns(table: Table) -> Table:
    """Take the colours and the like out of Applied Biosystems' Sample Setup, as a layout."""
    if not has(table.headings, "well samplename targetname samplecolou?r|targetcolou?r"):
        return table
    idle = "(sample|target|biogroup)colou?r|quencher" + "|well" * has(
        table.headings, "wellposition"
    )
    kept = [i for i, name in enumerate(table.headings) if not re.fullmatch(idle, key(name))]
    return replace(table, cells=table.cells.iloc[:, kept])


def _look_up_quantities(table: Table) -> None:
    def reactions(table: Table) -> list[tuple[str, str]]:
        return list(zip(table.text("number"), table.text("target"), strict=True))

    for sheet in table.sheets:
        if other := find_table(sheet, "well target|targetname quantity"):
            other = other.select(find_columns(other.headings, _THERMO_COLUMNS))
            known = dict(zip(reactions(other), other.column("quantity"), strict=True))
            table.cells["quantity"] = [known.get(reaction, "") for reaction in reactions(table)]
            table.consulted.append(sheet.name)
            return


def _without_float32_noise(cell: object) -> object:
    # Workbooks hold 6.8 as 6.800000190734863.
    if (
        isinstance(cell, float)
        and abs(cell) < 1e30
        and cell % 1
        and float(np.float32(cell)) == cell
    ):
        return float(str(np.float32(cell)))
    return cell


def _thermo_cycles(table: Table, notes: Notes) -> None:
    for sheet in table.sheets:
        if key(sheet.name) == "amplificationdata" and (
            curves := find_table(sheet, "well cycle|cyclenumber")
        ):
            curves = curves.select(find_columns(curves.headings, {"cycles": "cycle|cyclenumber"}))
            cycles = pd.to_numeric(curves.text("cycles"), errors="coerce")
            # Curves that end before a Ct, or a single longest one, have been cut short.
            if (cycles == cycles.max()).sum() > 1 and cycles.max() >= cts(table)[0].max():
                set_cycles(table, cycles.max(), "its curves show", notes)


def _cfx(table: Table, notes: Notes) -> None:
    # Wells marked "Unkn-3" are replicates of one another, even if they have no name.
    content = table.text("task")
    grouped = content.str.fullmatch(r"(?i)unkn-\d+") & (table.text("sample") == "")
    table.put("sample", content, grouped)
    _keep_biological_groups(table, notes)


def _lightcycler(table: Table, notes: Notes) -> None:
    codes = table.text("codes").str.replace(r" - .*", "", regex=True)
    late = codes.str.contains(">") | (table.map("state", key) == "cpslarge")
    early = codes.str.contains("<") | (table.map("state", key) == "cpssmall")
    measured = cts(table)[0].notna()
    table.put("status", "late", late & measured)
    table.put("status", "early", early & measured)
    apply_calls(table, notes)
    if (capped := (late | early) & measured).any():
        notes.add(
            f"{table.source}: the Cp of {count(capped.sum(), 'well')} flagged > or < is only a "
            "bound, so their status is late or early."
        )
    caps = cts(table)[0][late & measured].unique()
    if len(caps) == 1 and caps[0] % 1 == 0:
        set_cycles(table, caps[0] + LIGHTCYCLER_MARGIN, f"late calls stop at {caps[0]:g}", notes)

    if "task" not in table:
        table.put("task", "standard", numbers(table, "quantity") > 0)
    for row in table.above:
        if dye := re.search(r"(?i)Selected Filter:\s*(.*\S)", "\n".join(map(label, row))):
            table.cells["dye"] = dye[1]
    clear_default_names(table, notes)


def apply_calls(table: Table, notes: Notes) -> None:
    """Believe Roche's calls, for it gives ordinary Cq values to reactions it calls negative."""
    calls = table.map("call", lambda call: key(call).removeprefix("pdc"))
    overruled = (calls == "negative") & (cts(table)[0] < LIGHTCYCLER_NO_CQ)
    table.put("ct", "", calls == "negative")
    table.put("status", "undetected", calls == "negative")
    table.put("status", "excluded", calls == "invalid")
    if overruled.any():
        notes.add(
            f"{table.source}: the software calls {count(overruled.sum(), 'reaction')} negative in "
            "spite of a Cq. They are non-detects."
        )


def clear_default_names(table: Table, notes: Notes) -> None:
    counts = table.text("sample").str.extract(r"(?i)^sample (\d+)$", expand=False).fillna("")
    wells = table.map("well", lambda well: well_key(label(well)))
    default = max((_positions(counts, columns) == wells for columns in PLATE_WIDTHS), key=sum)
    if default.sum() >= FEWEST_DEFAULT_NAMES:
        table.put("sample", "", default)
        notes.add(
            f"{table.source}: {count(default.sum(), 'well')} still have the software's default "
            'name, such as "Sample 1", and count as unnamed.'
        )


def _rotor_gene(table: Table, notes: Notes) -> None:
    for row in table.above:
        if channel := re.match(r"Quantitat\w+ analysis of (.+)", label(row[0]), re.IGNORECASE):
            table.cells["dye"] = table.cells["target"] = channel[1]
    table.cells["task"] = table.column("task")


def _chai(table: Table, notes: Notes) -> None:
    table.cells["dye"] = "Channel " + table.whole("dye")


def _rdes_cycles(table: Table) -> Table:
    """Turn the last of the curves' headings into a column of cycles."""
    if curves := [int(name) for name in table.headings if re.fullmatch("[0-9]{1,3}", name)]:
        table.cells["cycles"] = float(max(curves))
    return table


THERMO = Format(
    "Applied Biosystems (SDS, StepOne, QuantStudio or Design & Analysis)",
    marks=f"well|wellposition {CT} targetname|target|detectorname|detector "
    f"quencher|ampstatus|({CT})(threshold|conf|confidence)|stddevct|ctstddev|quantitymean",
    columns=_THERMO_COLUMNS,
    refine=_thermo,
)
CFX = Format(
    "Bio-Rad CFX",
    marks="well fluor content cq|ct|thresholdcycle(ct)?",
    columns={
        "well": "well",
        "sample": "sample",
        "target": "target",
        "dye": "fluor",
        "task": "content",
        "quantity": "startingquantity(sq)?|sq",
        "ct": "cq|ct|thresholdcycle(ct)?",
        "biological_group": "biological(set|group)name",
    },
    refine=_cfx,
)
LIGHTCYCLER = Format(
    "Roche LightCycler",
    marks="pos|position cp|cq|crossingpoint color|standard|cpstate|statuscodes",
    columns={
        "well": "pos|position",
        "sample": "samplename name",
        "dye": "dye",
        "task": "sampletype",
        "quantity": "standard",
        "include": ALIASES["include"],
        "omit": ALIASES["omit"],
        "ct": "cp|cq|crossingpoint",
        "codes": "statuscodes status",
        "state": "cpstate",
        "call": "call",
    },
    refine=_lightcycler,
)
ROTOR_GENE = Format(
    "Rotor-Gene",
    marks="no name ct colou?r|repct|ctcomment|givenconc.*",
    columns={"well": "no", "sample": "name", "task": "type", "quantity": "givenconc.*", "ct": "ct"},
    refine=_rotor_gene,
)
RDES = Format(
    "RDES",
    marks="well sample sampletype target targettype dye cq",
    columns={
        "well": "well",
        "sample": "sample",
        "target": "target",
        "dye": "dye",
        "task": "sampletype",
        "ct": "cq",
    },
    refine=exclude_empty,
    unfold=_rdes_cycles,
    unfolded=r"\d+",
)
CHAI = Format(
    "Chai Open qPCR",
    marks="channel wellnum cq|ct",
    columns={
        "well": "well wellnum",
        "dye": "channel",
        "task": "targettype|welltype",
        "omit": "omit",
        "ct": "cq|ct",
    },
    refine=_chai,
    keeps_others=True,
)
# Chai's full table has the marks of Applied Biosystems too.
FORMATS = (CHAI, THERMO, CFX, LIGHTCYCLER, ROTOR_GENE, RDES)
