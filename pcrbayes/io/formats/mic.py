"""The workbook of Bio Molecular Systems' Mic, which has a sheet for each target of one run."""

import re

from pcrbayes.io.formats.exports import Format, find_table
from pcrbayes.io.notes import Notes, count
from pcrbayes.io.table import Table
from pcrbayes.io.words import find_columns, key, label

_SAMPLES = {"well": "well", "task": "type", "quantity": "standards?conc.*", "group": "groups?"}
_SHEET = re.compile(r"(?i).*?cycling (.+?)(?: result)?")


def _refine(table: Table, notes: Notes) -> None:
    if "target" not in table:
        table.cells["target"] = _target(table)
    _look_up_samples(table)
    if (silent := (table.text("ct") == "") & (table.map("result", key) == "excluded")).any():
        notes.add(
            f'{table.source}: took {count(silent.sum(), "well")} marked "Excluded" as non-detects, '
            "since Mic says that of a curve under its fluorescence cut-off."
        )
    # All sheets are of one run, and so one plate.
    table.title = ""


def _target(table: Table) -> str:
    """Take the target from the settings, which give it as "assay → target", or from the sheet."""
    for sheet in (sheet for sheet in table.sheets if sheet.name == table.title):
        for row, line in zip(sheet.rows, sheet.lines, strict=True):
            above = len(table.cells) and line < table.cells.index[0]
            if above and len(row) > 1 and key(row[0]) == "target" and row[1]:
                # A code page turns the arrow into a question mark.
                return re.split(r" (?:→|->|\?|â†’) ", label(row[1]))[-1]
    named = _SHEET.fullmatch(table.title)
    return named[1] if named else ""


def _look_up_samples(table: Table) -> None:
    """Take each well's role, quantity and group from the sheet of samples."""
    for sheet in table.sheets:
        if samples := find_table(sheet, "well name type"):
            samples = samples.select(find_columns(samples.headings, _SAMPLES))
            for name in ("task", "quantity", "group"):
                if name not in table and (samples.text(name) != "").any():
                    known = dict(zip(samples.whole("well"), samples.column(name), strict=True))
                    table.cells[name] = [known.get(well, "") for well in table.text("well")]
                    table.originals = {**table.originals, name: samples.originals[name]}
            table.consulted.append(sheet.name)
            if "group" in table:
                table.covariates["group"] = "group"
            return


MIC = Format(
    "Mic",
    marks="well samplename cq efficiency efficiencyr2?|r2 result",
    columns={"well": "well", "sample": "samplename", "ct": "cq", "result": "result"},
    refine=_refine,
)
