"""What was run, and the headline figures of its assay."""

from typing import NamedTuple

from pcrbayes.io.notes import count, listing
from pcrbayes.report import facts
from pcrbayes.report.text import interval_parts
from pcrbayes.results.analysis import Analysis

_KINDS = {
    "qpcr": "qPCR",
    "counts": "Digital PCR",
    "partitions": "Real-time digital PCR",
    "joint": "qPCR and digital PCR",
}


class Card(NamedTuple):
    """One headline figure."""

    label: str
    value: str
    detail: str
    caution: bool = False


def heading(fit: Analysis) -> str:
    return f"{_KINDS[fit.design.kind]} results"


def scope(fit: Analysis) -> str:
    """Say which plates and targets were fitted, and how many wells."""
    wells = facts.measured_wells(fit)
    named = [
        f"{noun} “{listing(wells[noun])}”"
        if wells[noun].nunique() == 1
        else count(wells[noun].nunique(), noun)
        for noun in ("plate", "target")
        if set(wells[noun]) != {noun}
    ]
    # Some files use a well's name again for another sample.
    distinct = wells.drop_duplicates(["digital", "plate", "well", "sample"])
    return " · ".join([count(len(distinct), "well"), *named])


def cards(fit: Analysis) -> list[Card]:
    """Return the few figures that a reader looks for first."""
    samples, headlines = facts.samples(fit), []
    one_target = len(fit.design.targets) == 1
    unknown = samples[samples.role == "unknown"]
    if not unknown.empty:
        value = f"{unknown.call.isin(['quantified', 'detected']).sum():,} of {len(unknown):,}"
        inconclusive = int((unknown.call == "inconclusive").sum())
        detail = "unknown samples" if one_target else "sample–target pairs"
        headlines.append(
            Card(
                "Detected",
                value,
                detail + f"; {inconclusive:,} inconclusive" * (inconclusive > 0),
                inconclusive > 0,
            )
        )
    if fit.design.qpcr is not None and fit.options.phases == 1:
        headlines.append(_efficiency(fit))
    if one_target:
        for row in fit.limits().query("limit != 'loq_fold'").itertuples():
            value, span = interval_parts(row.estimate, row.lower, row.upper)
            label = f"{facts.LIMIT_NAMES[row.limit]} ({row.unit})"
            detail = "; ".join(filter(None, [span, row.flags]))
            headlines.append(Card(label, value, detail, bool(row.flags)))
    blanks = facts.measured_wells(fit).query("role == 'blank'")
    if blanks.empty:
        return [*headlines, Card("Blanks", "none", "contamination is unchecked")]
    positive = int(blanks.positive.sum())
    return [
        *headlines,
        Card("Blanks positive", f"{positive:,} of {len(blanks):,}", "wells", positive > 0),
    ]


def _efficiency(fit: Analysis) -> Card:
    table = fit.assay().query("parameter == 'efficiency'")
    flagged = bool(facts.has_caution(table).any())
    value, span = interval_parts(*100 * table[["estimate", "lower", "upper"]].iloc[0])
    assumed = int(
        (facts.has_flag(table, "rests on the prior") | facts.has_flag(table, "fixed")).sum()
    )
    if assumed == len(table):
        detail = "assumed, not measured"
    elif len(table) > 1:
        detail = f"across {len(table)} targets" + (f"; {assumed} assumed" if assumed else "")
    else:
        detail = span.replace(" to ", "% to ") + "%"
    if len(table) == 1:
        return Card("Efficiency", f"{value}%", detail, flagged)
    ends = dict.fromkeys(f"{100 * end:.0f}" for end in (table.estimate.min(), table.estimate.max()))
    return Card("Efficiency", "–".join(ends) + "%", detail, flagged)
