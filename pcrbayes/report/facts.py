"""Tables derived from a fit, which the plots and the page share. Callers must not change them."""

from collections.abc import Callable
from functools import wraps
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from pcrbayes.design.comparisons import baseline_samples, studied_samples
from pcrbayes.design.indexing import is_digital
from pcrbayes.errors import InputError
from pcrbayes.io.notes import GUESS
from pcrbayes.report.terms import term_labels
from pcrbayes.report.text import LOWER_ONLY, UPPER_ONLY
from pcrbayes.results.analysis import Analysis
from pcrbayes.results.contrasts import unbounded_ends
from pcrbayes.results.flags import has_flag as has_flag
from pcrbayes.results.posterior import intervals
from pcrbayes.results.sample_flags import OUTLIER_FROM

PROB = 0.95
LIMIT_NAMES = {"lod": "LoD", "loq": "LoQ", "loq_fold": "twofold LoQ"}
# A copy number is against a reference of which a genome has two copies.
REFERENCE_COPIES = 2
# These flags describe the amount or the input, and are no reason to distrust an estimate. Any other
# is a caution.
HARMLESS = {
    "",
    "not detected",
    "below LoD",
    "below LoQ",
    "partner not detected",
    "fixed",
    "control",
}
# Words for the parameters whose names are not words already.
_PARAMETER_NAMES = {
    "single_copy_ct": "single-copy Ct",
    "ct_sd": "SD of Ct",
    "standard_preparation_sd": "SD of the standards' preparation",
    "preparation_sd": "SD of preparation",
    "plate_ct_sd": "SD of Ct between plates",
    "plate_rate_sd": "SD of the rate between plates",
    "well_ct_sd": "SD of Ct between wells",
    "nonspecific_share": "share of wells with non-specific product",
    "nonspecific_ct": "Ct of non-specific product",
    "nonspecific_ct_sd": "SD of the Ct of non-specific product",
    "qpcr_share": "fraction that qPCR detects",
}


def once_per_fit(make: Callable[[Analysis], pd.DataFrame]) -> Callable[[Analysis], pd.DataFrame]:
    """Cache a function's table for as long as its fit exists."""
    tables: WeakKeyDictionary[Analysis, pd.DataFrame] = WeakKeyDictionary()

    @wraps(make)
    def table(fit: Analysis) -> pd.DataFrame:
        if fit not in tables:
            tables[fit] = make(fit)
        return tables[fit]

    return table


def is_caution(flag: str) -> bool:
    """Return whether a flag is a reason to distrust an estimate."""
    return flag not in HARMLESS


def has_caution(table: pd.DataFrame) -> pd.Series:
    return table["flags"].map(lambda cell: any(map(is_caution, cell.split("; ")))).astype(bool)


def bounds(upper_only: Any, lower_only: Any) -> np.ndarray:
    """Return each row's `bound`, which says which end of its interval is the only one measured.

    It is "not detected" for an upper bound, "saturated" for a lower bound, and otherwise empty.
    These are the values that `text.interval` takes.
    """
    return np.select([upper_only, lower_only], ["not detected", "saturated"], "")


def bounded(table: pd.DataFrame) -> pd.DataFrame:
    """Add the `bound` that a table's flags imply."""
    upper_only, lower_only = (
        np.any([has_flag(table, flag) for flag in flags], axis=0)
        for flags in (UPPER_ONLY, LOWER_ONLY)
    )
    return table.assign(bound=bounds(upper_only, lower_only))


def shown(table: pd.DataFrame) -> pd.Series:
    """Return the value to display for each row: its estimate, or the only end that is measured."""
    upper_only, lower_only = table.bound == "not detected", table.bound == "saturated"
    return table.estimate.mask(upper_only, table.upper).mask(lower_only, table.lower)


@once_per_fit
def samples(fit: Analysis) -> pd.DataFrame:
    """Return the summary, with each sample's `bound`, least `dilution` and `nominal` quantity."""
    table, design = fit.summary(), fit.design
    tubes = pd.concat([part.tubes for part in design.parts])
    return bounded(table).assign(
        dilution=tubes.groupby("sample_id").dilution.min(),
        nominal=design.samples.quantity,
    )


@once_per_fit
def wells(fit: Analysis) -> pd.DataFrame:
    """Return the table of wells, with the masks `digital` and `stray`, which marks outliers.

    Fitted qPCR wells also have their `target_id` and their expected molecules, `lam`.
    """
    table = fit.wells()
    table = table.assign(
        digital=is_digital(table), stray=has_flag(table, "stray well"), target_id=np.nan, lam=np.nan
    )
    if fit.design.qpcr is not None:
        fitted = ~table.digital & (table.status != "excluded")
        table.loc[fitted, ["target_id", "lam"]] = qpcr_rows(fit)[["target_id", "lam"]].to_numpy()
    return table


def warned(fit: Analysis) -> list[str]:
    """Return the notes on the input and the design that are known to have been warnings."""
    attrs = fit.design.wells.attrs
    marked = set(attrs.get("warnings", []))
    return [note for note in attrs.get("notes", []) if note in marked or note.startswith(GUESS)]


def formula_fault(fit: Analysis) -> str:
    """Return the error that keeps a saved fit's formula from giving fold changes, or ""."""
    if fit.options.formula is not None:
        try:
            contrasts(fit)
        except InputError as error:
            return str(error)
    return ""


def has_contrasts(fit: Analysis) -> bool:
    return fit.options.compares and not formula_fault(fit) and not changes(fit).empty


@once_per_fit
def changes(fit: Analysis) -> pd.DataFrame:
    """Return the contrasts to show, which are all but the ratios that `pairs` gives."""
    table, reference = contrasts(fit), fit.options.reference
    if not (asks_copy_number(fit) and len(reference) == 1 and fit.has("pairs")):
        return table
    pairs = fit.pairs().query("partner == @reference[0]").set_index(["target", "sample"])
    return table[~table.set_index(["target", "term"]).index.isin(pairs.index)]


@once_per_fit
def concentrations(fit: Analysis) -> pd.DataFrame:
    return bounded(fit.concentrations())


@once_per_fit
def ratios(fit: Analysis) -> pd.DataFrame:
    """Return the ratios of the pairs, those to a reference first."""
    table = bounded(fit.pairs().query("measure == 'ratio'"))
    table = table.assign(to_reference=table.partner.isin(fit.options.reference))
    return table.sort_values("to_reference", ascending=False, kind="stable")


@once_per_fit
def contrasts(fit: Analysis) -> pd.DataFrame:
    """Return the contrasts, with a readable `label` and a `bound`."""
    table = fit.contrasts()
    if (study := fit.design.regression) is not None:
        labels = table.term.map(term_labels(study)).fillna(table.term)
        upper_only, lower_only = unbounded_ends(fit.design, fit.summary(), table)
    else:
        labels = table.term
        upper_only, lower_only = _one_sided_ratios(fit, table)
    # A ratio that would be both an upper and a lower bound is unknown.
    table.loc[upper_only & lower_only, ["estimate", "lower", "upper", "probability"]] = np.nan
    return table.assign(label=labels, bound=bounds(upper_only, lower_only))


def _one_sided_ratios(fit: Analysis, table: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """Return masks of the samples' ratios that are only an upper bound, and only a lower bound.

    An upper bound on a reference, or on the whole baseline, is a lower bound on the ratio, and vice
    versa.
    """
    measured, options = samples(fit), fit.options
    keys = pd.MultiIndex.from_frame(table[["target", "term"]])
    target_bound = measured.set_index(["target", "sample"]).bound.reindex(keys).to_numpy()
    references = measured[measured.target.isin(options.reference)]
    reference_absent, reference_saturated = (
        table.term.isin(references["sample"][references.bound == name])
        for name in ("not detected", "saturated")
    )
    upper_only = reference_saturated | (target_bound == "not detected")
    lower_only = reference_absent | (target_bound == "saturated")
    if options.baseline is None:
        return upper_only, lower_only
    studied, _ = studied_samples(fit.design, options.reference)
    baseline = studied[baseline_samples(fit.design, studied, options.baseline)]
    in_baseline = keys.isin(pd.MultiIndex.from_frame(baseline[["target", "sample"]]))
    baseline_upper_only, baseline_lower_only = (
        (mask | ~in_baseline).groupby(table.target).transform("all")
        for mask in (upper_only, lower_only)
    )
    return upper_only | baseline_lower_only, lower_only | baseline_upper_only


def asks_copy_number(fit: Analysis) -> bool:
    """Tell whether the fit compares digital counts with a reference's, and with nothing else."""
    options = fit.options
    relative = options.formula is not None or options.baseline is not None
    return fit.design.qpcr is None and bool(options.reference) and not relative


def classical_name(fit: Analysis) -> str:
    """Name a contrast's `ddct_fold`, which has a second difference only with a reference."""
    return "2^−ΔΔCt" if fit.options.reference else "2^−ΔCt"


def parameter_name(parameter: str) -> str:
    """Return words for any parameter of the assay.

    Examples
    --------
    >>> [parameter_name(x) for x in ("efficiency_2", "single_copy_ct", "row_ct_sd")]
    ['efficiency 2', 'single-copy Ct', 'row Ct SD']
    """
    words = ({"ct": "Ct", "sd": "SD"}.get(word, word) for word in parameter.split("_"))
    return _PARAMETER_NAMES.get(parameter) or " ".join(words)


def qpcr_targets(fit: Analysis) -> list[str]:
    return [] if fit.design.qpcr is None else list(fit.design.qpcr.runs.target.unique())


@once_per_fit
def qpcr_rows(fit: Analysis) -> pd.DataFrame:
    """Return the fitted qPCR wells, with expected molecules `lam` and the outlier mask `stray`."""
    part = fit.design.qpcr
    assert part is not None
    lam = np.exp(np.median(fit.posterior.thin(400)["log_molecules"], axis=1))
    is_outlier = fit.outliers[part.observation_of_row] > OUTLIER_FROM
    return part.rows.assign(lam=lam[part.rows.tube], stray=is_outlier)


@once_per_fit
def levels(fit: Analysis) -> pd.DataFrame:
    """Return the qPCR wells whose quantity is known independently of their Ct, as `level`.

    They are the standards and, in a joint fit, the samples that digital wells measured.
    """
    design = fit.design
    if design.qpcr is None:
        return pd.DataFrame(columns=["target", "target_id", "level"])
    rows = qpcr_rows(fit)
    known, quantity = rows.role == "standard", rows.quantity
    if design.digital is not None:
        counted = design.digital.tubes.query("0 < positives < partitions and role != 'blank'")
        known |= rows.sample_id.isin(counted.sample_id)
        quantity = np.median(fit.posterior["quantity"], axis=1)[rows.sample_id]
    return rows.assign(level=quantity / rows.dilution)[known]


def molecules_per_unit(fit: Analysis, target: int) -> np.ndarray:
    """Return draws of the molecules in a qPCR well for one unit of the target's quantity."""
    posterior, volume = fit.posterior, fit.design.template_volume
    return np.full(posterior.size, volume) if volume else posterior["scale"][target]


@once_per_fit
def standard_curves(fit: Analysis) -> pd.DataFrame:
    """Return, for each target with standards, their range and the line through them.

    `slope` and `intercept` hold an estimate and its interval, for Ct against log10 of the nominal
    quantity; with phases there is no line, and they are NaN. `r_squared` is that of least squares.
    """
    part, posterior, curves = fit.design.qpcr, fit.posterior, []
    if part is None:
        return pd.DataFrame()
    for i, rows in part.rows[part.rows.role == "standard"].groupby("target_id"):
        level, detected = rows.quantity / rows.dilution, rows.status == "detected"
        slope = intercept = (np.nan,) * 3
        if fit.options.phases == 1:
            rate = posterior["rate"][i]
            ct_at_one_unit = (posterior["log_threshold"][i] - np.log(posterior["scale"][i])) / rate
            line = intervals(np.array([-np.log(10) / rate, ct_at_one_unit]), PROB)
            slope, intercept = line.itertuples(index=False)
        varied = level[detected].nunique() > 1 and rows.ct[detected].nunique() > 1
        curves.append(
            {
                "target": rows.target.iloc[0],
                "unit": rows.unit.iloc[0],
                "levels": level.nunique(),
                "wells": len(rows),
                "least": level.min(),
                "most": level.max(),
                "slope": tuple(slope),
                "intercept": tuple(intercept),
                "r_squared": np.log(level[detected]).corr(rows.ct[detected]) ** 2
                if varied
                else np.nan,
            }
        )
    return pd.DataFrame(curves)


@once_per_fit
def measured_wells(fit: Analysis) -> pd.DataFrame:
    """Return a row for each well that was fitted, saying whether it was `positive`."""
    design, tables = fit.design, []
    if design.qpcr is not None:
        tables.append(design.qpcr.rows.assign(positive=design.qpcr.rows.status != "undetected"))
    if design.digital is not None:
        tables.append(design.digital.tubes.assign(positive=design.digital.tubes.positives > 0))
    return pd.concat(tables, ignore_index=True)
