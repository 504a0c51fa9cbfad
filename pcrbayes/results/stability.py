"""How well the reference targets agree with one another from sample to sample."""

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
# A reference moves with the formula if chance would do as much this rarely, and by this fold.
_CHANCE, _FOLD = 0.05, 1.25
_SDS = np.geomspace(1e-3, 30, 1200)


def measured_references(design: Design, options: Options, summary: pd.DataFrame) -> np.ndarray:
    """Return each reference's `sample_id`, for the samples in which all are measured."""
    if len(options.reference) < 2:
        return np.empty((0, 0), dtype=int)
    ids = np.unique(studied_samples(design, options.reference)[1], axis=0)
    return ids[((summary.detected > 0) & np.isfinite(summary.upper)).to_numpy()[ids].all(axis=1)]


def stability_table(posterior: Posterior, summary: pd.DataFrame, prob: float) -> pd.DataFrame:
    design, options = posterior.design, posterior.options
    if len(ids := measured_references(design, options, summary)) < 2:
        raise InputError(
            "Stability needs two or more reference targets, all detected in two or more samples. "
            "Fit again, and name each with reference=."
        )
    logs, count = np.log2(posterior["quantity"][ids]), ids.shape[1]
    ends = [_scatter(*_against_others(logs, j, range(count)), prob) for j in range(count)]
    table = pd.DataFrame(ends, columns=["estimate", "lower", "upper"])
    table.insert(0, "target", list(options.reference))

    cts = mean_cts(design, whole=False)[ids]
    plain = np.where(np.isnan(cts).any(axis=0), np.median(logs, axis=-1), -cts)
    pairwise = (plain[:, :, None] - plain[:, None, :]).std(axis=0, ddof=1)
    moving = _moving(logs, _terms(design, options, ids)) if options.formula else []
    return table.assign(
        genorm_m=pairwise.sum(axis=1) / (count - 1),
        samples=len(ids),
        flags=flags.join({MOVES: np.isin(range(count), moving)}, count),
    )


def _against_others(
    logs: np.ndarray, own: int, among: range | list
) -> tuple[np.ndarray, np.ndarray]:
    """Return each sample's log ratio of one reference to the others, and its technical variance."""
    ratio = logs[:, own] - logs[:, [j for j in among if j != own]].mean(axis=1)
    ratio -= ratio.mean(axis=0)
    return ratio.mean(axis=1), ratio.var(axis=1) * len(ratio) / (len(ratio) - 1)


def _scatter(ratio: np.ndarray, technical: np.ndarray, prob: float) -> np.ndarray:
    """Return quantiles of the SD beyond the technical one, under a half-Cauchy prior."""
    precision = 1 / (_SDS[:, None] ** 2 + technical)
    total = precision.sum(axis=1)
    squares = precision @ ratio**2 - (precision @ ratio) ** 2 / total
    logs = (np.log(precision).sum(axis=1) - np.log(total) - squares) / 2
    return np.interp(tail_points(prob), softmax(logs + np.log(_SDS / (1 + _SDS**2))).cumsum(), _SDS)


def _terms(design: Design, options: Options, ids: np.ndarray) -> np.ndarray:
    study = regression(design, options)
    return study.matrix.groupby(study.references[:, 0]).first().loc[ids[:, 0]].to_numpy()


def _moving(logs: np.ndarray, terms: np.ndarray) -> list[int]:
    """Set aside the worst in turn, since it makes the others seem to move. Of two, either may."""
    left, found = list(range(logs.shape[1])), []
    while len(left) > 1:
        chances = [_chance(*_against_others(logs, j, left), terms) for j in left]
        if min(chances) >= _CHANCE:
            break
        found += left if len(left) == 2 else [left[int(np.argmin(chances))]]
        left = [j for j in left if j not in found]
    return found


def _chance(ratio: np.ndarray, technical: np.ndarray, terms: np.ndarray) -> float:
    """Return the p value of the formula's terms, or 1 if they move the ratio only a little."""
    coefficients, _, rank, _ = np.linalg.lstsq(terms, ratio)
    fitted, freedom = terms @ coefficients, len(ratio) - rank
    if rank < 2 or np.ptp(fitted) < np.log2(_FOLD):
        return 1.0
    explained = ((fitted - fitted.mean()) ** 2).sum()
    if not freedom:
        return chdtrc(rank - 1, explained / technical.mean())
    variance = max(((ratio - fitted) ** 2).sum() / freedom, 1e-12)
    return fdtrc(rank - 1, freedom, explained / (rank - 1) / variance)
