"""Say what a source holds in place of results, and which export to make."""

import re
from collections.abc import Sequence

from pcrbayes.errors import InputError
from pcrbayes.io.formats.curves import SURELY_CYCLES
from pcrbayes.io.formats.exports import could_be_header, has
from pcrbayes.io.notes import listing
from pcrbayes.io.table import Sheet
from pcrbayes.io.words import POSITION, key


class NoResults(InputError):
    """A sound source that holds nothing to measure. In a folder, it is passed over.

    Attributes
    ----------
    recognised : bool
        Whether it is known to be some other export, and so no layout either.
    relevant : bool
        Whether it looks like results or names, so that passing over it needs a warning.
    """

    def __init__(self, message: str, *, recognised: bool = False) -> None:
        super().__init__(message)
        self.recognised, self.relevant = recognised, True


_CT_EXPORT = (
    "Export the table with one Ct for each well: Results (Applied Biosystems), Quantification Cq "
    "Results (Bio-Rad), the Cp table (Roche) or Quantitative analysis (Rotor-Gene)."
)
_MELTS = f"holds melt curves or raw readings, but no Ct values. {_CT_EXPORT}"
MELTS_ALONE = (
    f"holds melt curves or their peaks, but no Ct (Cq) values. {_CT_EXPORT} Give both files, or "
    "their folder."
)
_CURVES = (
    "seems to hold amplification curves, but no column of their readings was found. Name it with "
    "--column THEIRS=fluorescence, or export Amplification Data (Applied Biosystems), "
    "Quantification Amplification Results (Bio-Rad) or the raw data as text (Roche)."
)
NUMBERED = (
    "has no Ct column, and its numbered columns are not clearly the cycles of curves. If they are "
    'the Cts of samples, add "Ct" to each number. If they are curves, number them from 1 and give '
    "--ct-from curves (ct_from= in Python)."
)
# A temperature or a cycle alone may describe a sample, so wells or a signal must stand beside it.
_WELLS = "well(position|num|no)?|(sample)?pos|position|no"
_SIGNAL = r"derivative.*|fluorescence.*|rfu|(delta|d)?rn|prog"
# The headings of exports that hold no results, and what to say of each.
WRONG_EXPORTS = {
    rf"temp(erature)?c? {_WELLS} {_SIGNAL}": _MELTS,
    rf"tm\d?|tmproduct\d.*|peak\d|melt(ing)?temp(erature)? {_WELLS}": _MELTS,
    rf"cycle(no|num|number)? {_WELLS}|{_SIGNAL}": _CURVES,
    rf"cycles {_SIGNAL}": _CURVES,
    "well endrfu": f"holds the fluorescence at the end of the run, but no Ct values. {_CT_EXPORT}",
    r"ch\dmean": (
        "holds the clusters of droplets, but not their targets. In QuantaSoft or QX Manager, "
        "export the table of wells, which has the columns Positives and Accepted Droplets."
    ),
}


def wrong_export(headings: Sequence[object]) -> str | None:
    """Say what a table holds, if its header is that of an export without results."""
    # With a column for each well or sample, curves are told by the column that leads them.
    first, *others = [name for name in map(key, headings) if name] or [""]
    if first in ("cycle", "cycles") and others and not has(others, "sample.*"):
        return _CURVES
    if first == "temperature" and others and all(map(POSITION.fullmatch, others)):
        return _MELTS
    if sum(bool(re.fullmatch(r"(cycle|x)?\d\d?", name)) for name in others) >= SURELY_CYCLES:
        return NUMBERED
    return next((text for marks, text in WRONG_EXPORTS.items() if has(headings, marks)), None)


def no_results(source: str, sheets: Sequence[Sheet], headers: Sequence[list[str]]) -> NoResults:
    """Make the error for sheets that hold no results, given the headers found in them."""
    rows = (row for sheet in sheets for row in sheet.rows[:200] if len(row) > 1)
    for row in (*headers, *(row for row in rows if could_be_header(row[:1]))):
        if problem := wrong_export(row):
            return NoResults(f"{source} {problem}", recognised=True)
    seen = [heading for header in headers[:1] for heading in header if heading]
    hint = (
        "If one holds the Ct of each well, name it with --column THEIRS=ct (columns= in Python). "
        "A concentration, a mean or a difference cannot stand in for it."
    )
    if len(seen) == 1:
        hint += " Columns must be separated by commas, semicolons, tabs or bars."
    return NoResults(
        f"{source} has neither a Ct column (Ct, Cq, Cp or Crt) nor positives and partitions. "
        f"Its columns are: {listing(seen, most=15) or 'none'}. {hint}"
    )
