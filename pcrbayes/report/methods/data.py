"""The sentences of the Methods on the wells and controls, and on how results were reported."""

from collections.abc import Iterator

import pandas as pd

from pcrbayes.design import control
from pcrbayes.design.indexing import REASON, UNLIKE
from pcrbayes.design.screening import left_out
from pcrbayes.design.source import source_table
from pcrbayes.io.notes import count, listing
from pcrbayes.report import facts
from pcrbayes.report.text import value_range
from pcrbayes.results.analysis import Analysis


def reactions(fit: Analysis) -> Iterator[str]:
    wells = facts.measured_wells(fit)
    for digital, rows in wells.groupby("digital"):
        samples = rows[rows.role.isin(["unknown", "positive"])]
        replicates = (rows if samples.empty else samples).groupby("sample_id").size()
        noun = "well" if replicates.max() == 1 else "wells"
        yield (
            f"The {'digital PCR' if digital else 'qPCR'} data were {count(len(rows), 'reaction')} "
            f"for {count(rows.target.nunique(), 'target')} on "
            f"{count(rows.plate.nunique(), 'plate')}, with {value_range(replicates)} {noun} for "
            "each sample and target."
        )
    yield from _exclusions(fit)
    blanks = wells[wells.role == "blank"]
    if blanks.empty:
        yield "No wells were marked as no-template controls."
    for digital, rows in blanks.groupby("digital"):
        if digital:
            positives, total = rows.positives.sum(), rows.partitions.sum()
            result = f"{positives:,.0f} of {total:,.0f} partitions were positive"
            yield f"In {count(len(rows), 'digital no-template control')}, {result}."
        else:
            cts = rows.ct[rows.status == "detected"]
            lowest = "" if cts.empty else f" (lowest Ct {cts.min():.1f})"
            result = f"{rows.positive.sum() or 'none'} amplified{lowest}"
            yield f"Of {count(len(rows), 'no-template control reaction')}, {result}."


def _exclusions(fit: Analysis) -> Iterator[str]:
    """Say who left each well out, and why. `internal_control` tells of the control's exclusions."""
    wells = facts.wells(fit).query("status == 'excluded'")
    reasons = wells.get(REASON, pd.Series("", wells.index))
    screened, unlike = len(left_out(wells)), int((reasons == UNLIKE).sum())
    by_control = int(reasons.isin([control.CONTROL, control.LATE, control.FAILED]).sum())
    if given := len(wells) - screened - unlike - by_control:
        yield (
            f"The analysis left out {count(given, 'further reaction')} that the input marked as "
            "excluded, or for which it had no usable result."
        )
    if screened:
        yield (
            f"The software excluded {count(screened, 'further reaction')} as inhibited or failed, "
            "because other wells of the same sample implied far more DNA."
        )
    if unlike:
        yield (
            "Where a sample's wells differed too much to be replicates, the software kept only the "
            "one with the median Ct, and gave it an error wide enough to span the others "
            f"({count(unlike, 'further reaction')})."
        )


def internal_control(fit: Analysis) -> Iterator[str]:
    if (name := fit.options.control) is not None:
        wells = fit.design.wells
        marked = wells[wells[control.PROBABILITY] > 0.5].drop_duplicates(
            ["plate", "sample", "dilution"]
        )
        yield (
            f"Replicate wells were classed as inhibited if their internal control, {name}, was "
            "more likely than not to be over one cycle later than in the plate's standards and "
            f"blanks ({count(len(marked), 'set')} of replicates). Such wells were excluded, or "
            "used only as a lower bound. Wells in which the control failed were excluded as "
            f"invalid ({count(int((wells[REASON] == control.FAILED).sum()), 'well')})."
        )


def calls(fit: Analysis) -> Iterator[str]:
    yield (
        "A sample was called detected if the posterior probability that it contained the target, "
        "allowing for any signal in the blanks, was at least 95%. It was called quantified if its "
        "estimate was also at or above the LoQ."
    )


def concentrations(fit: Analysis) -> Iterator[str]:
    if fit.has("concentrations"):
        table = source_table(fit.design, fit.design.source_options)
        yield (
            "Concentrations in the source material were calculated from the amount sampled "
            f"({value_range(table.sample_amount)} {listing(table.sample_unit)}), the elution "
            f"volume ({value_range(table.elution_volume)} µL), the volume of extract in a "
            f"reaction and a recovery of {value_range(table.recovery)}, all of which were treated "
            "as exact."
        )
