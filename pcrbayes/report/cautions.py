"""Everything that a fit raised, with the samples, wells or results that it is about.

A flag is a caution unless it is among `facts.HARMLESS`, whichever table it is in. So a new flag, or
a new parameter of the assay, reaches the top of the report and the terminal with no change here.
The one exception is "rests on the prior", on a value that no sample's estimate depends on.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from pcrbayes.design.indexing import REASON, UNLIKE
from pcrbayes.io.notes import count, listing
from pcrbayes.io.words import label
from pcrbayes.report import facts
from pcrbayes.report.relative import default_means
from pcrbayes.results.analysis import TABLES, Analysis
from pcrbayes.results.flags import MEANINGS

# The flag of a warning that was given while the wells were read or the design was checked.
WARNING = "warning"
_FEW_NAMES, _FEW_WELLS, _MOST_TARGETS, _MOST_CHARACTERS = 3, 4, 6, 150
# What a row of each table is called. Any other table's is a result.
_NOUNS = {
    "summary": "sample",
    "concentrations": "sample",
    "means": "mean",
    "contrasts": "comparison",
    "variation": "level of variation",
    "pairs": "ratio",
    "stability": "reference",
    "assay": "parameter",
    "limits": "limit",
    "wells": "well",
}


class Caution(NamedTuple):
    """A flag, the results that have it, and what it means."""

    flag: str
    where: str
    meaning: str

    def __str__(self) -> str:
        if self.flag == WARNING:
            return f"Warning: {self.meaning}"
        return f"{self.flag} ({self.where}): {self.meaning}".removesuffix(": ")


@dataclass(frozen=True)
class Verdict:
    """Whether the fit can be trusted. `state` is "failed", "caution" or "clear"."""

    state: str
    heading: str
    advice: list[str]
    cautions: list[Caution]


def verdict(fit: Analysis) -> Verdict:
    cautions = [*_of_the_run(fit), *_of_the_tables(fit)]
    attrs, advice = fit.design.wells.attrs, []
    if "warnings" not in attrs and set(attrs.get("notes", [])) - set(facts.warned(fit)):
        advice = [
            "This fit does not record which of the notes on its input were warnings. Read them all."
        ]
    if not fit.converged:
        advice = [*fit.diagnostics().query("~passed").advice, *advice]
        return Verdict("failed", "NOT CONVERGED. Do not use these numbers.", advice, cautions)
    if cautions:
        return Verdict(
            "caution",
            "The fit converged. Read these cautions before you use the results.",
            advice,
            cautions,
        )
    if facts.has_flag(fit.limits(), "rests on the prior").any():
        advice.append(
            "Some limits of detection or quantification have the flag “rests on the prior”, so do "
            "not report those as measured. No detected sample is near them."
        )
    if advice:
        return Verdict("clear", "The fit converged, and no sample has a caution.", advice, [])
    return Verdict("clear", "The fit converged, and raised no caution.", [], [])


def _of_the_run(fit: Analysis) -> Iterator[Caution]:
    for note in facts.warned(fit):
        yield Caution(WARNING, "", note)
    if fault := facts.formula_fault(fit):
        yield Caution(WARNING, "", f"The report has no fold changes. {fault}")
    samples = facts.samples(fit)
    failed = (samples.role == "positive") & (samples.bound == "not detected")
    if failed.any():
        meaning = "A positive control did not amplify, so negative samples cannot be trusted."
        yield Caution("control failed", _where(fit, "summary", samples, failed), meaning)


def _of_the_tables(fit: Analysis) -> Iterator[Caution]:
    places: dict[str, list[str]] = {}
    for name, table in _flagged_tables(fit):
        raised = {flag for cell in table["flags"].unique() for flag in cell.split("; ")}
        for flag in filter(facts.is_caution, sorted(raised - {"not converged"})):
            rows = facts.has_flag(table, flag)
            if flag == "rests on the prior":
                rows &= ~_prior_is_harmless(fit, name, table)
                if not rows.any():
                    continue
            if name == "wells" and flag == "excluded":
                yield from _excluded_wells(fit, table, rows)
            elif name == "wells" and flag in places:  # Their samples are named already.
                few = rows.sum() <= _FEW_WELLS
                wells = _listed(_well_names(table)[rows]) if few else count(rows.sum(), "well")
                places[flag].append(wells + " in all" * (not few))
            elif name != "concentrations" or flag not in places:  # It has its sample's flags.
                places.setdefault(flag, []).append(_where(fit, name, table, rows))
    order = {flag: position for position, flag in enumerate(MEANINGS)}
    for flag in sorted(places, key=lambda flag: (order.get(flag, -1), flag)):
        yield Caution(flag, "; ".join(places[flag]), MEANINGS.get(flag, ""))


def _prior_is_harmless(fit: Analysis, name: str, table: pd.DataFrame) -> pd.Series:
    """Mark the rows that need no caution if they rest on the prior. Their table keeps the flag."""
    if name == "variation":
        # With one tube for each sample, the data give the sum of the two levels' variances, and
        # that is all that a mean or a fold change needs.
        study = fit.design.regression
        assert study is not None
        return (table.level == "tube") & all(group.name != "tube" for group in study.groups)
    # Standards that never get down to a few molecules do not locate the Ct of one molecule, or the
    # limits. That matters if a sample amplified and may be near them, or if there are no samples.
    samples, targets = facts.samples(fit), fit.design.targets
    unknown = samples[samples.role == "unknown"]
    weak = unknown["flags"].str.contains("below LoD|below LoQ|outside the standards' range")
    unaffected = table.target.isin(
        set(targets.target[targets.calibrated]) & set(unknown.target) - set(unknown.target[weak])
    )
    if name == "assay":
        return unaffected & table.parameter.isin(["single_copy_ct", "scale"])
    return unaffected & (name == "limits")


def _flagged_tables(fit: Analysis) -> Iterator[tuple[str, pd.DataFrame]]:
    for name in filter(fit.has, TABLES):
        if name == "contrasts":
            table = facts.changes(fit) if facts.has_contrasts(fit) else pd.DataFrame()
        else:
            table = default_means(fit) if name == "means" else getattr(fit, name)()
        if "flags" in table:
            yield name, table


def _excluded_wells(fit: Analysis, wells: pd.DataFrame, rows: pd.Series) -> Iterator[Caution]:
    """Name those whose sample still has an estimate. The flag's usual meaning is of a sample."""
    rows = rows & ~rows.groupby([wells.target, wells["sample"]]).transform("all")
    if REASON in wells:  # These still widen their sample's interval, as its own flag explains.
        rows &= wells[REASON] != UNLIKE
    if rows.any():
        meaning = (
            "These wells were not used in the fit. Their samples are estimated from the remaining "
            "wells."
        )
        yield Caution("excluded wells", _where(fit, "wells", wells, rows), meaning)


def _where(fit: Analysis, name: str, table: pd.DataFrame, flagged: pd.Series) -> str:
    """Name the flagged rows. Targets whose flagged rows have the same names are given together."""
    noun, names = _NOUNS.get(name, "result"), _row_names(name, table)
    # A flag of many samples and of all need not list them, nor mention the standards and blanks.
    usual = table.role == "unknown" if "role" in table else pd.Series(True, table.index)
    targets: dict[str, list[str]] = {}
    for target, at in table.groupby("target", sort=False).groups.items():
        marked, main = flagged[at], usual[at]
        if marked.any():
            every = names[at][main].nunique() > _FEW_NAMES and marked[main].all()
            text = f"every {noun}" if every else _listed(names[at][marked])
            targets.setdefault(text, []).append(str(target))
    fitted = set(fit.design.targets.target)

    def of(group: list[str]) -> str:
        if set(group) == fitted:
            return " of every target" * (len(fitted) > 1)
        return f" of {listing(group, _MOST_TARGETS)}"

    by_target = "; ".join(text + of(group) for text, group in targets.items())
    if len(targets) == 1 or len(by_target) <= 2 * _MOST_CHARACTERS:
        return by_target
    among = table.target[flagged].nunique()
    return f"{_listed(names[flagged])}, each for one or more of {count(among, 'target')}"


def _listed(names: pd.Series) -> str:
    """Name as many as fit in a line or two. The tables have them all."""
    lengths = (names.drop_duplicates().str.len() + 2).cumsum()
    return listing(names, max(int((lengths <= _MOST_CHARACTERS).sum()), _FEW_NAMES), 90)


def _well_names(wells: pd.DataFrame) -> pd.Series:
    if wells.plate.nunique() == 1:
        return "well " + wells.well
    return "well " + wells.well + " of plate " + wells.plate.str.removeprefix("plate ")


def _row_names(name: str, table: pd.DataFrame) -> pd.Series:
    match name:
        case "summary" | "concentrations":
            return table["sample"]
        case "contrasts":
            return "“" + table.label + "”"
        case "pairs":
            return table["sample"] + "'s ratio to " + table.partner
        case "variation":
            return "the SD by " + table.level
        case "assay":
            return "the " + table.parameter.map(facts.parameter_name)
        case "limits":
            return "the " + table.limit.map(facts.LIMIT_NAMES)
        case "stability":
            return pd.Series("the stability", table.index)
        case "wells":
            named = (" [" + table["sample"] + "]").where(table["sample"] != table.well, "")
            return _well_names(table) + named
    keys = table.iloc[:, : list(table.columns).index("estimate")].drop(columns="target")
    words = [" ".join(map(label, row)) for row in keys.astype(object).to_numpy()]
    noun = _NOUNS.get(name, "result")
    return pd.Series([f"the {noun} for {x}" if x else f"the {noun}" for x in words], table.index)
