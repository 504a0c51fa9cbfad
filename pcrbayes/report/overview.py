"""The top of the report: what was run, the headline figures, and whether to trust them."""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from pcrbayes.io.notes import GUESS, count, listing
from pcrbayes.report import facts
from pcrbayes.report.text import interval_parts
from pcrbayes.results.analysis import Analysis
from pcrbayes.results.flags import explain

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


class Caution(NamedTuple):
    """A flag, the results that have it, and what it means."""

    flag: str
    where: str
    meaning: str


@dataclass(frozen=True)
class Verdict:
    """Whether the fit can be trusted. `state` is "failed", "caution" or "clear"."""

    state: str
    heading: str
    advice: list[str]
    cautions: list[Caution]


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


def verdict(fit: Analysis) -> Verdict:
    cautions = _cautions(fit)
    if not fit.converged:
        advice = list(fit.diagnostics().query("~passed").advice)
        return Verdict("failed", "NOT CONVERGED. Do not use these numbers.", advice, cautions)
    if cautions:
        return Verdict("caution", "The fit converged. Read these before using it.", [], cautions)
    return Verdict("clear", "The fit converged, and no sample or control raised a caution.", [], [])


def _cautions(fit: Analysis) -> list[Caution]:
    samples = facts.samples(fit)
    # Of the assay's parameters, only an estimated efficiency raises a caution here. A fixed one is
    # the user's choice, and others that depend on their prior are flagged in their own table.
    assay = fit.assay()
    efficiency = assay[
        assay.parameter.str.startswith("efficiency") & ~facts.has_flag(assay, "fixed")
    ]
    tables = {"result": samples, "efficiency estimate": efficiency, "limit": fit.limits()}
    if facts.has_contrasts(fit):
        tables = {"fold change" if fit.options.formula else "ratio": facts.contrasts(fit)} | tables
    if fit.has("means"):
        tables["mean"] = fit.means()
    if fit.has("pairs"):
        tables["pair"] = fit.pairs()
    where: dict[str, list[str]] = {}
    for noun, table in tables.items():
        for flag, rows in Counter(table["flags"].str.split("; ").explode()).items():
            if facts.is_caution(flag) and flag != "not converged":
                targets = table.target[facts.has_flag(table, flag)].unique()
                name_targets = len(targets) <= 2 < len(fit.design.targets)
                place = count(rows, noun) + (
                    f" for {' and '.join(targets)}" if name_targets else ""
                )
                where.setdefault(flag, []).append(place)
    meanings = explain(pd.Series(list(where), dtype=str))
    cautions = [
        Caution(flag, ", ".join(where[flag]), meaning) for flag, meaning in meanings.items()
    ]

    failed = samples[(samples.role == "positive") & (samples.bound == "not detected")]
    if not failed.empty:
        meaning = "A positive control did not amplify, so negative samples cannot be trusted."
        cautions.insert(0, Caution("control failed", listing(failed["sample"]), meaning))
    if fault := facts.formula_fault(fit):
        cautions.insert(0, Caution("no fold changes", "every target", fault))
    guessed = [Caution("guess", "input", note.removeprefix(GUESS)) for note in facts.guesses(fit)]
    return guessed + cautions


def cards(fit: Analysis) -> list[Card]:
    """Return the few figures that a reader looks for first."""
    samples, headlines = facts.samples(fit), []
    one_target = len(fit.design.targets) == 1
    if fit.options.formula and facts.has_contrasts(fit) and len(facts.contrasts(fit)) == 1:
        row = next(facts.contrasts(fit).itertuples())
        value, span = interval_parts(row.estimate, row.lower, row.upper)
        headlines.append(Card(f"{row.target}, {row.label}", f"{value}×", span, bool(row.flags)))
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
            label = f"{'LoD' if row.limit == 'lod' else 'LoQ'} ({row.unit})"
            headlines.append(Card(label, value, span, bool(row.flags)))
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
    flagged = bool((facts.has_caution(table) & ~facts.has_flag(table, "fixed")).any())
    assumed = int(
        (facts.has_flag(table, "rests on the prior") | facts.has_flag(table, "fixed")).sum()
    )
    if assumed == len(table):
        detail = "assumed, not measured"
    elif len(table) > 1:
        detail = f"across {len(table)} targets" + (f"; {assumed} assumed" if assumed else "")
    else:
        detail = f"{table.lower.iloc[0]:.1%} to {table.upper.iloc[0]:.1%}"
    if len(table) == 1:
        return Card("Efficiency", f"{table.estimate.iloc[0]:.1%}", detail, flagged)
    ends = dict.fromkeys(f"{100 * end:.0f}" for end in (table.estimate.min(), table.estimate.max()))
    return Card("Efficiency", "–".join(ends) + "%", detail, flagged)
