"""The stability of the reference targets: how well they agree from sample to sample."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc, softmax

from pcrbayes.design.indexing import Design
from pcrbayes.design.options import Options
from pcrbayes.design.regression import regression, studied_samples
from pcrbayes.errors import InputError
from pcrbayes.results import flags
from pcrbayes.results.contrasts import mean_cts
from pcrbayes.results.posterior import Posterior, tail_points

MOVES = "reference moves"
# A reference is flagged if the formula's terms affect it at this significance level, and by at
# least this fold.
_ALPHA, _MIN_FOLD = 0.05, 1.25
_SD_GRID = np.geomspace(1e-3, 30, 1200)


def measured_references(design: Design, options: Options, summary: pd.DataFrame) -> np.ndarray:
    """Return each reference's `sample_id`, for the samples in which all are measured."""
    if len(options.reference) < 2:
        return np.empty((0, 0), dtype=int)
    ids = np.unique(studied_samples(design, options.reference)[1], axis=0)
    return ids[((summary.detected > 0) & np.isfinite(summary.upper)).to_numpy()[ids].all(axis=1)]


def stability_table(posterior: Posterior, summary: pd.DataFrame, prob: float) -> pd.DataFrame:
    """Return the table of `Fit.stability`, with a row for each reference.

    The estimate is the SD between samples of its log₂ ratio to the others, beyond technical error.
    `genorm_m` is geNorm's M, the mean over the other references of the SD of the pairwise log₂
    ratio (Vandesompele et al. 2002, Genome Biology 3, research0034). It uses the mean Cts where all
    samples have one.
    """
    design, options = posterior.design, posterior.options
    if len(ids := measured_references(design, options, summary)) < 2:
        raise InputError(
            "Stability needs two or more reference targets, all detected in two or more samples. "
            "Fit again, and name each with reference=."
        )
    log_quantity, count = np.log2(posterior["quantity"][ids]), ids.shape[1]
    ends = [
        _between_sample_sd(*_log_ratio_to_others(log_quantity, j, range(count)), prob)
        for j in range(count)
    ]
    table = pd.DataFrame(ends, columns=["estimate", "lower", "upper"])
    table.insert(0, "target", list(options.reference))

    cts = mean_cts(design, whole=False)[ids]
    point_estimates = np.where(np.isnan(cts).any(axis=0), np.median(log_quantity, axis=-1), -cts)
    pairwise = (point_estimates[:, :, None] - point_estimates[:, None, :]).std(axis=0, ddof=1)
    unstable = (
        _unstable_references(log_quantity, _design_matrix(design, options, ids))
        if options.formula
        else []
    )
    return table.assign(
        genorm_m=pairwise.sum(axis=1) / (count - 1),
        samples=len(ids),
        flags=flags.join({MOVES: np.isin(range(count), unstable)}, count),
    )


def _log_ratio_to_others(
    logs: np.ndarray, reference: int, among: range | list
) -> tuple[np.ndarray, np.ndarray]:
    """Return each sample's centred log ratio of one reference to the mean of the others.

    The two results are its posterior mean, and its posterior variance, which is the technical
    error.
    """
    ratio = logs[:, reference] - logs[:, [j for j in among if j != reference]].mean(axis=1)
    ratio -= ratio.mean(axis=0)
    return ratio.mean(axis=1), ratio.var(axis=1) * len(ratio) / (len(ratio) - 1)


def _between_sample_sd(ratio: np.ndarray, technical: np.ndarray, prob: float) -> np.ndarray:
    """Return posterior quantiles of τ in the random-effects model ratioᵢ ~ Normal(μ, τ² + vᵢ).

    vᵢ is the `technical` variance. μ has a flat prior and is integrated out analytically. τ has a
    half-Cauchy(1) prior, and its posterior is evaluated on `_SD_GRID`, whose step is 0.9%.
    """
    precision = 1 / (_SD_GRID[:, None] ** 2 + technical)
    total = precision.sum(axis=1)
    squares = precision @ ratio**2 - (precision @ ratio) ** 2 / total
    log_likelihood = (np.log(precision).sum(axis=1) - np.log(total) - squares) / 2
    return np.interp(
        tail_points(prob),
        softmax(log_likelihood + np.log(_SD_GRID / (1 + _SD_GRID**2))).cumsum(),
        _SD_GRID,
    )


def _design_matrix(design: Design, options: Options, ids: np.ndarray) -> np.ndarray:
    study = regression(design, options)
    return study.matrix.groupby(study.references[:, 0]).first().loc[ids[:, 0]].to_numpy()


def _unstable_references(logs: np.ndarray, terms: np.ndarray) -> list[int]:
    """Return the references that change with the formula's terms, by backward elimination.

    The most significant is removed first, because it makes the others seem to change too. If only
    two are left, either may be the cause, so both are returned.
    """
    remaining, unstable = list(range(logs.shape[1])), []
    while len(remaining) > 1:
        p_values = [_p_value(*_log_ratio_to_others(logs, j, remaining), terms) for j in remaining]
        if min(p_values) >= _ALPHA:
            break
        unstable += remaining if len(remaining) == 2 else [remaining[int(np.argmin(p_values))]]
        remaining = [j for j in remaining if j not in unstable]
    return unstable


def _p_value(ratio: np.ndarray, technical: np.ndarray, terms: np.ndarray) -> float:
    """Return the p value of the F test that regresses `ratio` on the formula's terms.

    It is 1 if the fitted values span less than `_MIN_FOLD`. With no residual degrees of freedom, it
    is that of a χ² test against the technical variance.
    """
    coefficients, _, rank, _ = np.linalg.lstsq(terms, ratio)
    fitted, residual_df = terms @ coefficients, len(ratio) - rank
    if rank < 2 or np.ptp(fitted) < np.log2(_MIN_FOLD):
        return 1.0
    explained = ((fitted - fitted.mean()) ** 2).sum()
    if not residual_df:
        return chdtrc(rank - 1, explained / technical.mean())
    variance = max(((ratio - fitted) ** 2).sum() / residual_df, 1e-12)
    return fdtrc(rank - 1, residual_df, explained / (rank - 1) / variance)
