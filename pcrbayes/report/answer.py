"""Which results answer the question that a fit's options ask."""

from typing import NamedTuple

from pcrbayes.report import facts, tables
from pcrbayes.results.analysis import Analysis


class Section(NamedTuple):
    """One kind of result. `name` is its anchor in the report, and that of its gallery."""

    name: str
    title: str
    table: tables.Table


def answer(fit: Analysis) -> list[Section]:
    """Return the results that were asked for, the chief one first."""
    options, study = fit.options, fit.design.regression if fit.has("means") else None
    names = []
    if study is not None:
        # A survey asks how much there is, and an experiment how much that changed.
        is_survey = study.smooths or (fit.has("concentrations") and not options.reference)
        names = ["means", "changes"] if is_survey else ["changes", "means"]
    elif options.compares:
        names = ["pairs"] * facts.asks_copy_number(fit) + ["changes"]
    sections = _sections(fit, [*names, "concentrations"])
    # Each two targets of a multiplex are a pair, which soon makes too many to lead with.
    plain = ["samples", *["pairs"] * (len(fit.design.targets) == 2)]
    return sections or _sections(fit, plain)


def supporting(fit: Analysis, given: list[Section]) -> list[Section]:
    """Return the other results for each sample."""
    return _sections(fit, [x for x in ("samples", "pairs") if all(x != y.name for y in given)])


def _sections(fit: Analysis, names: list[str]) -> list[Section]:
    sections = []
    for name in names:
        if name == "changes" and facts.has_contrasts(fit):
            relative = fit.options.formula or fit.options.baseline
            sections.append(
                Section(name, "Fold changes" if relative else "Ratios", tables.changes(fit))
            )
        elif name == "samples":
            only_standards = bool((fit.summary().role == "standard").all())
            sections.append(Section(name, "Samples", tables.samples(fit, only_standards)))
        elif name != "changes" and fit.has(name):
            sections.append(Section(name, _title(fit, name), getattr(tables, name)(fit)))
    return [section for section in sections if len(section.table)]


def _title(fit: Analysis, name: str) -> str:
    if name == "pairs":
        return (
            "Copy numbers and ratios" if facts.asks_copy_number(fit) else "Two targets in one well"
        )
    if name == "means":
        study = fit.design.regression
        return "Trend" if study is not None and study.smooths else "Group means"
    return "Concentrations in the source"
