"""Fold changes from a formula, and ratios to reference targets."""

import numpy as np
import pandas as pd

from pcrbayes.design.indexing import REASON, UNLIKE, Design
from pcrbayes.design.regression import baseline_samples, regression, studied_samples
from pcrbayes.errors import InputError
from pcrbayes.results import flags
from pcrbayes.results.posterior import Posterior, intervals


def contrasts_table(posterior: Posterior, summary: pd.DataFrame, prob: float) -> pd.DataFrame:
    design, options = posterior.design, posterior.options
    if options.formula is None:
        if not options.compares:
            raise InputError(
                "This fit compares nothing. Fit again with formula= for fold changes, or with "
                "reference= alone for each sample's ratio to a reference target."
            )
        return _ratios(posterior, summary, prob)

    study = regression(design, options)
    # The intercept is the baseline's ratio to the reference, which digital PCR alone measures.
    absolute = bool(options.reference) and (design.qpcr is None or study.matrix.shape[1] == 1)
    terms = slice(0 if absolute else 1, None)
    delta_ct, tables = _against(mean_cts(design), study.samples, study.references), []
    for i, target in enumerate(study.targets.itertuples()):
        rows = (study.samples.target_id == target.target_id).to_numpy()
        matrix, effects = study.matrix[rows], posterior["effect"][i].T[terms]
        seen = pd.Series(summary.detected.to_numpy()[study.samples.index[rows]] > 0)
        raised = {
            "technical only": not target.replicated or "sample_sd" not in posterior,
            "group not detected": not seen.groupby(list(matrix.to_numpy().T)).any().all(),
            "no reference": not options.reference,
            "implausible efficiency": _inherited(
                summary, [target.target, *options.reference], "implausible"
            ),
        }
        plain = np.linalg.pinv(matrix.to_numpy()) @ delta_ct[rows]
        table = _rows(target.target, matrix.columns[terms], study.baseline, effects, prob)
        tables.append(
            table.assign(ddct_fold=2.0 ** -plain[terms], flags=flags.join(raised, len(table)))
        )
    return pd.concat(tables, ignore_index=True)


def _inherited(summary: pd.DataFrame, targets: list[str], flag: str) -> bool:
    return bool(summary["flags"][summary.target.isin(targets)].str.contains(flag).any())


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
    names = ("not detected", "saturated", "no standards", "implausible efficiency")
    raised = {
        name: flags.has_flag(summary, name).to_numpy()[involved].any(axis=1) for name in names
    }
    plain = np.full(len(samples), np.nan)
    if baseline is not None:
        base = baseline_samples(design, samples, baseline)
        plain = _against(mean_cts(design), samples, references)
        bounded = pd.Series(base & (raised["not detected"] | raised["saturated"]), samples.index)
        raised |= {"baseline not measured": bounded.groupby(samples.target).transform("any")}
        raised |= {"no standards": False, "no reference": not reference}  # the scale cancels
        for own in samples.groupby("target").indices.values():
            ratios[own] -= ratios[own[base[own]]].mean(axis=0)
            plain[own] -= plain[own[base[own]]].mean()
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
        found = ct.groupby(rows.sample_id).mean(skipna=not whole)
        mean[found.index.astype(int)] = found
    return mean
