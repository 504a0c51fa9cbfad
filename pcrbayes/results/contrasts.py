"""Fold changes from a formula, and ratios to reference targets."""

import re
from collections.abc import Callable
from functools import cache
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.optimize import linprog

from pcrbayes.design.comparisons import baseline_samples, studied_samples
from pcrbayes.design.indexing import REASON, UNLIKE, Design
from pcrbayes.design.source import on_concentration
from pcrbayes.errors import InputError
from pcrbayes.io.words import label
from pcrbayes.results import flags
from pcrbayes.results.posterior import Posterior, intervals

if TYPE_CHECKING:
    from pcrbayes.design.regression import Regression
    from pcrbayes.results.means import Means

# The coefficient of a spline's basis function is no fold change.
_SPLINE = re.compile(r"(?<![\w.])(bs|cr|cs|cc)\(")
_MOST_PAIRS = 50_000
# The flags of a sample that every mean or comparison with that sample has too.
_OF_SAMPLES = ("other product", "genomic DNA", "plate stands apart", "poor fit")


def contrasts_table(
    posterior: Posterior, summary: pd.DataFrame, means_by: Callable[[list], "Means"], prob: float
) -> pd.DataFrame:
    design, options = posterior.design, posterior.options
    if options.formula is None:
        if not options.compares:
            raise InputError(
                "This fit compares nothing. Fit again with formula= for fold changes, or with "
                "reference= alone for each sample's ratio to a reference target."
            )
        return _ratios(posterior, summary, prob)

    study = design.regression
    assert study is not None
    shown = [name for name in study.fixed.matrix if not _SPLINE.search(name)]
    # The intercept is the baseline's ratio to the reference, which digital PCR alone measures.
    if not (options.reference and (design.qpcr is None or study.matrix.shape[1] == 1)):
        shown.remove("Intercept")
    terms = study.matrix.columns.get_indexer(shown)
    delta_ct = _against(mean_cts(design), study.samples, study.references)
    delta_ct += (study.log_sampled + study.offset()) / np.log(2)
    involved = np.column_stack([study.samples.index, study.references])
    detected, tables = (summary.detected.to_numpy()[involved] > 0).all(axis=1), []
    groups = cache(lambda: means_by(study.factors))
    for i, target in enumerate(study.targets.target):
        rows, used = study.owner == i, [study.fixed.covariates[name] for name in shown]
        matrix = study.matrix[rows].to_numpy()
        raised = _common_flags(posterior, summary, i)
        is_slope = np.array([any(map(study.is_numeric, names)) for names in used], dtype=bool)
        raised["group not detected"] = ~_estimable(matrix[detected[rows]])[terms] & ~is_slope
        in_baseline = ~matrix[:, 1 : study.fixed.matrix.shape[1]].any(axis=1)
        for flag, has in doubtful_samples(study, summary).items():
            compared = (matrix[has[rows]] != 0) | in_baseline[has[rows], None]
            raised[flag] = compared.any(axis=0)[terms]
        for caution in design.cautions:
            touched = [
                caution.touches(study, target, study.matrix[x], names)
                for x, names in zip(shown, used, strict=True)
            ]
            raised[caution.flag] = raised.get(caution.flag, False) | np.array(touched, dtype=bool)
        inverse = np.linalg.pinv(matrix)
        plain, logs = inverse @ delta_ct[rows], posterior["effect"][i].T[terms]
        if (bounds := raised["group not detected"]).any() and not design.early_format:
            # The coefficients follow the means of the empty groups up to Jeffreys's bound.
            added = groups().log_increase[groups().row_of_sample[rows]]
            logs[bounds] += inverse[terms[bounds]] @ added
        table = _rows(target, pd.Index(shown), study.baseline, logs, prob)
        tables.append(
            table.assign(ddct_fold=2.0 ** -plain[terms], flags=flags.join(raised, len(table)))
        )
    return pd.concat(tables, ignore_index=True)


def doubtful_samples(study: "Regression", summary: pd.DataFrame) -> dict[str, np.ndarray]:
    """Tell which studied samples have each flag that is inherited, in target or reference."""
    involved = np.column_stack([study.samples.index, study.references])
    return {x: flags.has_flag(summary, x).to_numpy()[involved].any(axis=1) for x in _OF_SAMPLES}


def without_reference(study: "Regression", summary: pd.DataFrame, means: "Means") -> np.ndarray:
    """Tell which rows of the means have samples, but none in which every reference was detected."""
    has_references = (summary.detected.to_numpy()[study.references] > 0).all(axis=1)
    return (means.rows.samples > 0).to_numpy() & ~means.involves(has_references)


def _scaled(matrix: np.ndarray) -> np.ndarray:
    return matrix / np.maximum(np.abs(matrix).max(axis=0, initial=0), 1e-300)


def _estimable(matrix: np.ndarray) -> np.ndarray:
    """Tell which coefficients these rows of a design matrix determine."""
    matrix = _scaled(matrix)
    return np.diag(np.linalg.pinv(matrix) @ matrix) > 1 - 1e-6


def unbounded_ends(design: Design, summary: pd.DataFrame, table: pd.DataFrame) -> np.ndarray:
    """Return two masks of a formula's contrasts: those with no lower end, and with no upper end.

    A sample with no detection limits its linear predictor only from above. So the likelihood does
    not fall along any direction d of the coefficients for which X·d = 0 in the detected samples and
    X·d ≤ 0 in the others, as with separation in logistic regression. A sample whose reference has
    no detection gives X·d ≥ 0 instead. A linear program finds whether such a direction lowers or
    raises each coefficient that is flagged "group not detected".
    """
    study = design.regression
    assert study is not None
    has_detection = summary.detected.to_numpy() > 0
    target, reference = has_detection[study.samples.index], has_detection[study.references].all(1)
    # With neither its target nor its reference, a sample does not limit the ratio at all.
    detected, censored = target & reference, target != reference
    matrix = _scaled(study.matrix.to_numpy()) * np.where(reference, 1, -1)[:, None]
    unbounded = np.zeros((2, len(table)), dtype=bool)
    for row in np.flatnonzero(flags.has_flag(table, "group not detected")):
        of_target = (study.samples.target == table.target.iloc[row]).to_numpy()
        equal, below = (np.unique(matrix[of_target & x], axis=0) for x in (detected, censored))
        coefficient = 1.0 * (study.matrix.columns == table.term.iloc[row])
        for end, sign in enumerate((1, -1)):
            solution = linprog(
                sign * coefficient,
                below,
                np.zeros(len(below)),
                equal,
                np.zeros(len(equal)),
                (-1, 1),
            )
            unbounded[end, row] = solution.fun < -1e-6
    return unbounded


def _common_flags(posterior: Posterior, summary: pd.DataFrame, number: int) -> dict[str, Any]:
    """Return the flags of every comparison in one of the regression's targets."""
    design, references = posterior.design, posterior.options.reference
    study = design.regression
    assert study is not None
    target = study.targets.iloc[number]
    implausible = summary.target[flags.has_flag(summary, "implausible efficiency")]
    return {
        "technical only": not target.replicated or "sample_sd" not in posterior,
        # A concentration is already corrected for how much was sampled.
        "no reference": not references and not on_concentration(design),
        "implausible efficiency": implausible.isin([target.target, *references]).any(),
    }


def pairwise_table(
    posterior: Posterior, summary: pd.DataFrame, means: "Means", between: str, prob: float
) -> pd.DataFrame:
    """Return the ratio of the means for each pair of levels of one of their columns."""
    design, rows = posterior.design, means.rows
    study: Regression | None = design.regression
    assert study is not None
    within = ["target", *(name for name in means.columns if name != between)]
    if clash := {"level", "baseline", "probability"}.intersection(within):
        raise InputError(
            f"The covariate {clash.pop()} has the same name as a column of the table of "
            "contrasts. Rename that covariate."
        )
    sets = list(rows.groupby(within, sort=False).indices.values())
    if (total := sum(len(each) * (len(each) - 1) // 2 for each in sets)) > _MOST_PAIRS:
        raise InputError(
            f"This comparison would have {total:,} pairs, which is too many. Use the argument "
            f"`at` to choose some values of {between}."
        )
    if not total:
        raise InputError(
            f"There are no two values of {between} to compare within those groups. Check the "
            "arguments `by` and `at`."
        )
    pairs = list[tuple[int, int]]()
    for each in sets:
        # The fit's own baseline comes first, as it does in the formula.
        is_baseline = rows[between].iloc[each].map(label).to_numpy() == design.options.baseline
        pairs += combinations(each[np.argsort(~is_baseline, kind="stable")], 2)
    base, level = np.array(sorted(pairs, key=lambda pair: rows.index[min(pair)])).T
    table = rows.loc[level, within].reset_index(drop=True)
    table["level"], table["baseline"] = (
        rows[between].to_numpy()[level],
        rows[between].to_numpy()[base],
    )
    chunks = (
        means.logs[level[i : i + 1000]] - means.logs[base[i : i + 1000]]
        for i in range(0, total, 1000)
    )
    ratios = [intervals(np.exp(x), prob).assign(probability=(x > 0).mean(axis=1)) for x in chunks]
    table = pd.concat([table, pd.concat(ratios, ignore_index=True)], axis=1)

    unmeasured = means.not_detected | without_reference(study, summary, means)
    raised: dict[str, Any] = {
        "group not detected": unmeasured[level] | unmeasured[base],
        "extrapolated": rows.extrapolated.to_numpy()[level] | rows.extrapolated.to_numpy()[base],
    }
    for flag, has in doubtful_samples(study, summary).items():
        raised[flag] = means.involves(has)[level] | means.involves(has)[base]
    values = study.samples["sample"] if between == "sample" else study.covariates[between]
    for number, target in enumerate(study.targets.target):
        of_target = (table.target == target).to_numpy()
        conditions = list(_common_flags(posterior, summary, number).items())
        conditions += [
            (x.flag, x.touches(study, target, values, {between})) for x in design.cautions
        ]
        for flag, holds in conditions:
            raised[flag] = raised.get(flag, False) | (of_target & holds)
    return table.assign(flags=flags.join(raised, len(table)))


def _rows(
    target: object, terms: object, baseline: str, log_ratios: np.ndarray, prob: float
) -> pd.DataFrame:
    labels = pd.DataFrame({"target": target, "term": terms, "baseline": baseline}).reset_index(
        drop=True
    )
    table = pd.concat([labels, intervals(np.exp(log_ratios), prob)], axis=1)
    return table.assign(probability=(log_ratios > 0).mean(axis=1))


def _ratios(posterior: Posterior, summary: pd.DataFrame, prob: float) -> pd.DataFrame:
    """Each sample's quantity over the geometric mean of its references', and of the baseline's."""
    design, reference, baseline = (
        posterior.design,
        posterior.options.reference,
        posterior.options.baseline,
    )
    samples, references = studied_samples(design, reference)
    ratios = _against(np.log(posterior["quantity"]), samples, references)
    involved = np.column_stack([samples.index, references])
    names = ("not detected", "saturated", "no standards", "implausible efficiency", *_OF_SAMPLES)
    raised = {
        name: flags.has_flag(summary, name).to_numpy()[involved].any(axis=1) for name in names
    }
    plain = np.full(len(samples), np.nan)
    if baseline is not None:
        base = baseline_samples(design, samples, baseline)
        plain = _against(mean_cts(design), samples, references)
        bounded = pd.Series(base & (raised["not detected"] | raised["saturated"]), samples.index)
        raised |= {"baseline not measured": bounded.groupby(samples.target).transform("any")}
        for name in _OF_SAMPLES:
            in_baseline = pd.Series(base & raised[name], samples.index)
            raised[name] = raised[name] | in_baseline.groupby(samples.target).transform("any")
        raised |= {"no standards": False, "no reference": not reference}  # the scale cancels
        for positions in samples.groupby("target").indices.values():
            ratios[positions] -= ratios[positions[base[positions]]].mean(axis=0)
            plain[positions] -= plain[positions[base[positions]]].mean()
    table = _rows(samples.target, samples["sample"], baseline or ", ".join(reference), ratios, prob)
    table.loc[table.lower == table.upper, "probability"] = np.nan
    return table.assign(ddct_fold=2.0**-plain, flags=flags.join(raised, len(table)))


def _against(logs: np.ndarray, samples: pd.DataFrame, references: np.ndarray) -> np.ndarray:
    """Return these samples' values less the mean of their references'."""
    return logs[samples.index] - (logs[references].mean(axis=1) if references.size else 0.0)


def mean_cts(design: Design, whole: bool = True) -> np.ndarray:
    """Return each sample's, undiluted at 100% efficiency. If `whole`, every well needs a Ct.

    It is a spreadsheet's plain mean, and so includes wells that were too unlike to be fitted.
    """
    mean = np.full(len(design.samples), np.nan)
    if design.qpcr is not None:
        rows, wells = design.qpcr.rows, design.wells
        if REASON in wells and (unlike := wells[REASON] == UNLIKE).any():
            keys = ["target", "sample"]
            ids = rows.groupby(keys).sample_id.first()
            rows = pd.concat([rows, wells[unlike].join(ids, on=keys).assign(status="detected")])
        ct = rows.ct.where(rows.status == "detected") - np.log2(rows.dilution)
        means = ct.groupby(rows.sample_id).mean(skipna=not whole)
        mean[means.index.astype(int)] = means
    return mean
