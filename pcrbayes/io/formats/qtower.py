"""The qTOWER's relative quantification, with columns for a gene of interest and a reference."""

from pcrbayes.io.formats.exports import Format
from pcrbayes.io.formats.qpcr import exclude_empty
from pcrbayes.io.notes import Notes
from pcrbayes.io.table import Table
from pcrbayes.io.words import find_columns

_REFERENCE = "ref(erence)?gene"
_GENES = ({"target": "goi", "ct": "ctgoi"}, {"target": _REFERENCE, "ct": f"ct{_REFERENCE}"})


def _by_gene(table: Table) -> Table:
    """Make a row for each gene that a well has."""
    genes = [find_columns(table.headings, names) for names in _GENES]
    spent = {place for places in genes for place in places.values()}
    rest = {name: i for i, name in enumerate(table.headings) if name and i not in spent}
    long = table.stack([table.select(rest | places).cells for places in genes])
    long.cells = long.cells[((long.text("target") != "") | (long.text("ct") != "")).to_numpy()]
    return long


def _refine(table: Table, notes: Notes) -> None:
    # Without a Sample type no well is known to be a standard.
    table.cells["task"] = table.column("task")
    exclude_empty(table, notes)


QTOWER = Format(
    "qTOWER (relative quantification)",
    marks=f"well goi ctgoi {_REFERENCE} ct{_REFERENCE}",
    columns={
        "well": "well",
        "sample": "samplename sample",
        "target": "target",
        "task": "sampletype",
        "ct": "ct",
    },
    refine=_refine,
    unfold=_by_gene,
)
