"""Takara SmartChip, which empties the Ct of a rejected well as it does that of a non-detect."""

from dataclasses import replace

from pcrbayes.io.formats.exports import Format
from pcrbayes.io.notes import Notes, count, listing
from pcrbayes.io.table import Table
from pcrbayes.io.words import find_columns, key

# A well with little or no template can earn these flags too.
_FAINT = "ctislarge|curvefitfailed"


def _name_wells(table: Table) -> Table:
    places = table.select(find_columns(table.headings, {"row": "row", "column": "column"}))
    wells = "R" + places.whole("row") + "C" + places.whole("column")
    return replace(table, cells=table.cells.assign(well=wells))


def _refine(table: Table, notes: Notes) -> None:
    table.covariates["flags"] = table.originals["flags"]
    empty = ~table.text("ct").str.contains("[1-9]") | (table.text("ct") == "-1")
    unused = empty & (table.text("sample") == "") & (table.text("target") == "")
    table.leave_out(unused, "unused wells, with no name and no result", notes)

    # This flag speaks of the well's replicates, and not of the well.
    flags = table.text("flags").str.replace(r"ContainsOutlier\w*[,; ]*", "", regex=True)
    flags, empty = flags.str.strip(",; "), empty[~unused.to_numpy()]
    keys = flags.map(key).astype("str")
    rejected = empty & (keys != "") & ~keys.str.contains("noamplification")
    if rejected.any():
        table.put("status", "excluded", rejected)
        notes.add(
            f"{table.source}: excluded {count(rejected.sum(), 'well')} whose Ct the software "
            f"rejected ({table.lines(rejected)}), for {listing(flags[rejected])}."
        )
    if (faint := rejected & keys.str.fullmatch(f"({_FAINT})+")).any():
        notes.guess(
            f"{table.source}: excluded {count(faint.sum(), 'well')} flagged only "
            f"{listing(flags[faint])} ({table.lines(faint)}). If they amplified late or not at "
            "all, their samples' estimates are too high: export them with their Ct, or flag them "
            "NoAmplification."
        )
    if (kept := ~empty & (keys != "")).any():
        notes.add(
            f"{table.source}: kept the Ct of {count(kept.sum(), 'well')} flagged "
            f"{listing(flags[kept])} ({table.lines(kept)})."
        )


SMARTCHIP = Format(
    "Takara SmartChip",
    marks="row column assay sample ct flags",
    columns={"well": "well", "sample": "sample", "target": "assay", "ct": "ct", "flags": "flags"},
    refine=_refine,
    unfold=_name_wells,
    keeps_others=True,
)
