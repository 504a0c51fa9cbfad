"""Agilent's tables: the text report of MxPro, and the Tabular Results of AriaMx."""

import pandas as pd

from pcrbayes.io.cells import cts
from pcrbayes.io.formats.exports import Format, find_table
from pcrbayes.io.formats.qpcr import exclude_empty, set_cycles
from pcrbayes.io.notes import Notes, count
from pcrbayes.io.table import Table
from pcrbayes.io.words import AGILENT_CT, ALIASES, find_columns, key

# Wells that lack a probe or the whole mix say nothing about contamination.
_NO_REACTION = ("buffer", "npc")


def _refine(table: Table, notes: Notes) -> None:
    for column in ("sample", "name", "target", "replicate"):
        table.put(column, "", table.text(column).str.fullmatch("-+"))
    table.leave_out(table.map("ct", key).isin(["ref", "reference"]), "the reference dye", notes)
    unused = table.map("task", key).isin(["notinuse", *_NO_REACTION])
    table.leave_out(unused, "wells that are not in use, or hold no reaction", notes)
    exclude_empty(table, notes)

    # Until it is given a name, a well may be called after its type.
    table.put("name", "", table.map("name", key) == table.map("task", key))
    table.put("sample", table.text("name"), table.text("sample") == "")
    grouped = (table.text("sample") == "") & (table.map("task", key) == "unknown")
    grouped &= table.text("replicate") != ""
    table.put("sample", "Replicate " + table.text("replicate"), grouped)
    # Without a Well Type no well is known to be a standard, so every quantity is an estimate.
    table.cells["task"] = table.column("task")
    _restore_quantities(table, notes)
    _cycles(table, notes)


def _restore_quantities(table: Table, notes: Notes) -> None:
    """Give a standard that did not amplify the quantity that "No Ct" has overwritten."""
    table.put("quantity", "", table.map("quantity", key).isin(["noct", "nocq"]))
    standard = table.map("task", key) == "standard"
    names = [table.text(name).to_numpy() for name in ("target", "dye", "sample", "replicate")]
    known = table.column("quantity").where(standard & (table.text("quantity") != ""))
    replicates = known.groupby(names)
    numbered = table.text("replicate") != ""
    lost = standard & known.isna() & (replicates.transform("nunique") == 1)
    lost &= numbered | (table.text("sample") != "")
    if lost.any():
        table.put("quantity", replicates.transform("first"), lost)
        # A name, unlike a replicate's number, may be shared by several levels.
        (notes.add if numbered[lost].all() else notes.guess)(
            f"{table.source}: the file gives no quantity for {count(lost.sum(), 'standard')} "
            f"without a Ct ({table.lines(lost)}), so that of the replicates was used. --layout can "
            "give another."
        )


def _cycles(table: Table, notes: Notes) -> None:
    for sheet in table.sheets:
        if profile := find_table(sheet, "segment plateau cycles?"):
            names = {"segment": "segment", "cycles": "cycles?"}
            profile = profile.select(find_columns(profile.headings, names))
            amplifying = profile.map("segment", key).str.startswith("amplification")
            cycles = pd.to_numeric(profile.text("cycles")[amplifying], errors="coerce")
            if cycles.nunique() == 1 and cycles.max() >= cts(table)[0].max():
                set_cycles(table, cycles.max(), "its thermal profile shows", notes)


AGILENT = Format(
    "Agilent MxPro or AriaMx",
    marks=f"well {AGILENT_CT}",
    columns={
        "well": "well",
        "name": "wellname",
        "target": "target assay",
        "dye": "dye",
        "task": "welltype",
        "replicate": "replicate",
        "quantity": "quantity(?!avg|sd|mean|.*treated).*",
        "include": ALIASES["include"],
        "omit": ALIASES["omit"],
        "ct": AGILENT_CT,
    },
    refine=_refine,
    keeps_others=True,
)
