"""The report's tables. Each cell is plain text, and can have a number by which it sorts."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from math import isnan
from typing import Any, NamedTuple

import pandas as pd

from pcrbayes.design import control
from pcrbayes.io.words import label
from pcrbayes.report import facts
from pcrbayes.report.checklist import checklist
from pcrbayes.report.relative import default_means
from pcrbayes.report.text import DASH, chance, given, interval, interval_parts, number, rough, span
from pcrbayes.results.analysis import Analysis
from pcrbayes.results.assay import MEANINGS

# More rows than this make a page slow to open and to sort.
MOST_ROWS = 3000

_CHECKS = {
    "r_hat": ("R-hat", "at most", "{:.3f}"),
    "r_hat_effects": ("R-hat of plate and group effects", "at most", "{:.3f}"),
    "ess_bulk": ("Effective sample size, bulk", "at least", "{:,.0f}"),
    "ess_tail": ("Effective sample size, tails", "at least", "{:,.0f}"),
    "divergences": ("Divergences", "at most", "{:,.0f}"),
    "tree_depth": ("Draws at the maximum tree depth", "at most", "{:.1%}"),
    "bfmi": ("Energy mixing (BFMI)", "at least", "{:.2f}"),
    "truncated_grids": ("Draws with a truncated quadrature grid", "at most", "{:.1%}"),
    "restarts": ("Restarts of the sampler", "", "{:,.0f}"),
    "discarded_divergences": ("Divergences before those restarts", "", "{:,.0f}"),
}


class Column(NamedTuple):
    """`kind` is one of text, number, value, range and flags. Numbers sort by `keys`."""

    heading: str
    texts: Sequence[str]
    kind: str = "text"
    keys: Sequence[float] | None = None


@dataclass(frozen=True)
class Table:
    """A table to display, which may be truncated. `total` is the number of rows in its `source`."""

    columns: list[Column]
    total: int
    source: str

    def __len__(self) -> int:
        return len(self.columns[0].texts)

    def head(self, most: int) -> "Table":
        columns = [x._replace(texts=x.texts[:most]) for x in self.columns]
        return Table(columns, self.total, self.source)

    def flags(self) -> set[str]:
        return {text for column in self.columns if column.kind == "flags" for text in column.texts}

    def rows(self) -> Iterable[tuple[tuple[str, str, str], ...]]:
        """Yield, for each cell of each row, its kind, its text and its key."""
        cells = (
            [
                (column.kind, text, "" if column.keys is None else _key(column.keys[i]))
                for i, text in enumerate(column.texts)
            ]
            for column in self.columns
        )
        return zip(*cells, strict=True)


def _key(value: float) -> str:
    return "" if isnan(value) else f"{value:.8g}".replace("inf", "Infinity")


def _table(columns: Iterable[Column | None], total: int, source: str) -> Table:
    return Table([column for column in columns if column is not None], total, source)


def _text(heading: str, values: Iterable[Any]) -> Column:
    return Column(heading, ["" if pd.isna(value) else str(value) for value in values])


def _numbers(heading: str, values: Iterable[float], form: str = "") -> Column:
    keys = list(map(float, values))
    texts = [form.format(key) if form and not isnan(key) else number(key) for key in keys]
    return Column(heading, texts, "number", keys)


def _chances(heading: str, values: pd.Series | None) -> Column | None:
    return None if values is None else Column(heading, [*map(chance, values)], "number", [*values])


def _target(fit: Analysis, table: pd.DataFrame) -> Column | None:
    several = len({*fit.design.wells.target.unique()} - {fit.options.control}) > 1
    return _text("Target", table.target) if several else None


def _flags(table: pd.DataFrame) -> Column | None:
    return Column("Flags", list(table["flags"]), "flags") if table["flags"].ne("").any() else None


def _estimates(heading: str, table: pd.DataFrame) -> list[Column]:
    bound = table.get("bound", pd.Series("", index=table.index))
    rows = zip(table.estimate, table.lower, table.upper, bound, strict=True)
    parts = [interval_parts(*row) for row in rows]
    shown = list(facts.shown(table.assign(bound=bound)))
    return [
        Column(heading, [value for value, _ in parts], "value", shown),
        Column("95% interval", [span for _, span in parts], "range", list(table.lower)),
    ]


def _shares(heading: str, hits: pd.Series, trials: pd.Series) -> Column:
    texts = [f"{k:,.0f} of {n:,.0f}" if n > 0 else DASH for k, n in zip(hits, trials, strict=True)]
    return Column(heading, texts, "number", list(hits / trials))


def samples(fit: Analysis, standards: bool = False) -> Table:
    """Return the table of the standards, or else of all other samples."""
    all_rows = facts.samples(fit)
    all_rows = all_rows[(all_rows.role == "standard") == standards]
    table = all_rows.head(MOST_ROWS)
    units = all_rows.unit[all_rows.wells > 0].unique()
    heading = f"Estimate ({units[0]})" if len(units) == 1 else "Estimate"
    uncorrected = table.get("standard_estimate")
    columns = [
        _target(fit, table),
        _text("Sample", table["sample"]),
        _text("Role", table.role) if all_rows.role.nunique() > 1 else None,
        Column("Nominal", list(map(given, table.nominal)), "number", list(table.nominal))
        if standards
        else None,
        *_estimates(heading, table),
        _text("Unit", table.unit) if len(units) > 1 else None,
        None
        if uncorrected is None
        else _numbers("Plain Poisson", uncorrected.where(table.bound == "")),
        _shares("Wells positive", table.detected, table.wells),
        None if standards else _chances("Presence", table.presence),
        None if standards else _text("Call", table.call),
        None if standards else _chances("Chance of inhibition", table.get(control.PROBABILITY)),
        _flags(table),
    ]
    return _table(columns, len(all_rows), "summary")


def concentrations(fit: Analysis) -> Table:
    all_rows = facts.concentrations(fit)
    table, units = all_rows.head(MOST_ROWS), all_rows.unit[all_rows.wells > 0].unique()
    columns = [
        _target(fit, table),
        _text("Sample", table["sample"]),
        *_estimates(f"Estimate ({units[0]})" if len(units) == 1 else "Estimate", table),
        _text("Unit", table.unit) if len(units) > 1 else None,
        Column("LoD", [*map(rough, table.lod)], "number", list(table.lod)),
        Column("LoQ", [*map(rough, table.loq)], "number", list(table.loq)),
        _text("Call", table.call),
        _flags(table),
    ]
    return _table(columns, len(all_rows), "concentrations")


def pairs(fit: Analysis) -> Table:
    """Return a row for each sample and two targets, with a column for each measure."""
    all_rows, keys = facts.ratios(fit), ["sample", "target", "partner"]
    table, measures = all_rows.head(MOST_ROWS), facts.bounded(fit.pairs())
    fraction, linkage = (
        table[keys].merge(measures[measures.measure == name], how="left").fillna({"bound": ""})
        for name in ("fraction", "linkage")
    )
    copies = table.where(table.to_reference).fillna({"bound": ""})
    columns = [
        _text("Sample", table["sample"]),
        _text("Target", table.target),
        _text("Over", table.partner),
        _copy_numbers(copies) if table.to_reference.any() else None,
        _with_interval("Ratio", table),
        _with_interval("Fraction of both", fraction),
        _with_interval("Linked (copies/µL)", linkage) if linkage.measure.notna().any() else None,
        _flags(table),
    ]
    return _table(columns, len(all_rows), "pairs")


def _with_interval(heading: str, table: pd.DataFrame) -> Column:
    rows = zip(table.estimate, table.lower, table.upper, table.bound, strict=True)
    return Column(heading, [interval(*row) for row in rows], "number", list(facts.shown(table)))


def _copy_numbers(ratios: pd.DataFrame) -> Column:
    ends = facts.REFERENCE_COPIES * ratios[["estimate", "lower", "upper"]]
    return _with_interval("Copy number", ratios.assign(**ends))


def stability(fit: Analysis) -> Table:
    table = fit.stability()
    columns = [
        _text("Reference", table.target),
        *_estimates("SD of log₂ ratio", table),
        _numbers("geNorm's M", table.genorm_m),
        _numbers("Samples", table.samples, "{:.0f}"),
        _flags(table),
    ]
    return _table(columns, len(table), "stability")


def guidelines(fit: Analysis) -> Table:
    names, items, values = zip(*checklist(fit), strict=True)
    columns = [_text("Guideline", names), _text("Item", items), _text("In this analysis", values)]
    return _table(columns[len(set(names)) == 1 :], len(items), "")


def changes(fit: Analysis) -> Table:
    all_rows, options = facts.changes(fit), fit.options
    table, regressed = all_rows.head(MOST_ROWS), options.formula is not None
    relative = regressed or options.baseline is not None
    columns = [
        _target(fit, table),
        _text("Comparison" if regressed else "Sample", table.label),
        *_estimates("Fold change" if relative else "Ratio", table),
        _copy_numbers(table) if facts.asks_copy_number(fit) else None,
        _chances("Chance above 1", table.probability) if relative else None,
        _numbers(facts.classical_name(fit), table.ddct_fold)
        if table.ddct_fold.notna().any()
        else None,
        _flags(table),
    ]
    return _table(columns, len(all_rows), "contrasts")


def means(fit: Analysis) -> Table:
    all_rows = default_means(fit)
    table, units = all_rows.head(MOST_ROWS), all_rows.unit.unique()
    groups = table.columns[1 : list(table.columns).index("estimate")]
    columns = [
        _target(fit, table),
        *(_text(name, table[name].map(label)) for name in groups),
        *_estimates(f"Mean ({units[0]})" if len(units) == 1 else "Mean", table),
        _text("Unit", table.unit) if len(units) > 1 else None,
        _shares("Samples detected", table.detected, table.samples),
        _flags(table),
    ]
    return _table(columns, len(all_rows), "means")


def variation(fit: Analysis) -> Table:
    table = fit.variation()
    columns = [
        _target(fit, table),
        _text("Level", table.level),
        _numbers("Number", table.groups, "{:,.0f}"),
        *_estimates("SD of ln quantity", table),
        _numbers("Share of the variance", table.share, "{:.0%}"),
        _flags(table),
    ]
    return _table(columns, len(table), "variation")


def curves(fit: Analysis) -> Table | None:
    table = facts.standard_curves(fit)
    if table.empty:
        return None
    spans = [f"{span(row.least, row.most)} {row.unit}" for row in table.itertuples()]
    columns = [
        _target(fit, table),
        Column("Standards, per well", spans, "text", list(table.least)),
        _numbers("Levels", table.levels, "{:.0f}"),
    ]
    if fit.options.phases == 1:
        columns += [
            Column(
                name.title(),
                [interval(*estimate) for estimate in table[name]],
                "number",
                list(table[name].str[0]),
            )
            for name in ("slope", "intercept")
        ]
    return _table([*columns, _numbers("R²", table.r_squared, "{:.4f}")], len(table), "assay")


def parameters(fit: Analysis) -> Table:
    all_rows = fit.assay()
    table = all_rows.head(MOST_ROWS)
    meanings = table.parameter.str.replace(r"_\d+$", "", regex=True).map(MEANINGS)
    columns = [
        _target(fit, table),
        _text("Parameter", table.parameter.map(facts.parameter_name)),
        *_estimates("Estimate", table),
        _text("Meaning", meanings),
        _text("Name in assay.csv", table.parameter),
        _flags(table),
    ]
    return _table(columns, len(all_rows), "assay")


def limits(fit: Analysis) -> Table:
    table = fit.limits()
    columns = [
        _target(fit, table),
        _text("Limit", table.limit.map(facts.LIMIT_NAMES)),
        *_estimates("Estimate", table),
        _text("Unit", table.unit),
        _text("One well is", table.definition.str.replace("CV of", "scattered by a CV of")),
        _flags(table),
    ]
    return _table(columns, len(table), "limits")


def flagged_wells(fit: Analysis) -> Table:
    """Return the wells that have a caution, and the blanks that amplified."""
    wells = facts.wells(fit)
    amplified_blank = (wells.role == "blank") & ~wells.status.isin(["undetected", "excluded"])
    flags = (
        wells["flags"] + amplified_blank.map({True: "; blank amplified", False: ""})
    ).str.removeprefix("; ")
    wells = wells.assign(flags=flags)
    # Excluded wells can be numerous and are the least informative, so they come last.
    excluded = facts.has_flag(wells, "excluded")
    flagged = facts.has_caution(wells.assign(flags=flags.str.removeprefix("not converged")))
    all_rows = pd.concat([wells[flagged & ~excluded], wells[excluded]])
    table = all_rows.head(MOST_ROWS)
    qpcr_wells, digital_wells = table[~table.digital], table[table.digital]
    columns = [_text("Plate", table.plate), _text("Well", table.well), _target(fit, table)]
    columns.append(_text("Sample", table["sample"]))
    if not qpcr_wells.empty:
        signs = table.status.map({"late": "≥ ", "early": "≤ "}).fillna("")
        cts = _numbers("Ct", table.ct, "{:.2f}")
        texts = (signs + list(cts.texts)).mask(table.status == "undetected", "non-detect")
        columns.append(cts._replace(texts=list(texts)))
        columns.append(_numbers("Residual (cycles)", table.residual.mask(table.digital), "{:+.2f}"))
    if not digital_wells.empty:
        columns.append(_shares("Partitions positive", table.positives, table.partitions))
    columns += [_chances("Outlier probability", table.outlier_probability), _flags(table)]
    if "reason" in table and table.reason.notna().any():
        columns.append(_text("Reason", table.reason))
    return _table(columns, len(all_rows), "wells")


def diagnostics(fit: Analysis) -> Table:
    table = fit.diagnostics()
    names, sides, forms = zip(
        *(_CHECKS.get(name, (name, "", "{:.3g}")) for name in table.check), strict=True
    )
    limits = [
        f"{side} {form.format(limit)}" if side else ""
        for side, form, limit in zip(sides, forms, table.limit, strict=True)
    ]
    values = [form.format(value) for form, value in zip(forms, table.value, strict=True)]
    columns = [
        _text("Check", names),
        Column("Worst value", values, "value", list(table.value)),
        _text("Needed", limits),
        Column("Result", ["passed" if passed else "failed" for passed in table.passed], "flags"),
        _text("Where", table.parameter.str.replace(r"\[T\.([^\]]*)\]", r": \1", regex=True)),
    ]
    return _table(columns, len(table), "diagnostics")
