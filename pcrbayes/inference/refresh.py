"""After NUTS: samples get the posterior that they have, each by itself, under the default prior.

When one of two wells has strayed, either may be the one, and the posterior has a peak for each.
NUTS does not cross between such peaks, and chains that all stay on one agree with each other, so no
diagnostic would tell. And the model treats a sample with no detection only roughly, so that it says
nothing of the assay. Both kinds are drawn afresh from their exact conditional, in a Gibbs step.

The other samples had a prior that stays flat below one molecule, so that many of them together do
not pull on the assay. Each is reweighted to the default one.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from pcrbayes.design.independence import empty_samples, untied_samples
from pcrbayes.kernels.arrays import NUMPY
from pcrbayes.laws import plateau
from pcrbayes.results import conditional
from pcrbayes.results.pointwise import outlier_probability
from pcrbayes.results.posterior import Posterior, column

# A sample is looked at if a well of it is this likely to be an outlier; and redrawn if this share
# of its posterior was missed, or lies beyond a valley this deep in log density.
_DOUBTFUL, _RISK, _VALLEY = 0.05, 0.003, 2.0
# Draws are sorted into this many groups, within which an empty sample's posterior is the same.
_SHAPES = 50
# This far above one molecule, in logs, the two priors agree to 0.1%.
_FLAT_FROM = 6.0


def refresh_samples(posterior: Posterior, rng: np.random.Generator) -> None:
    """Replace the untied samples' draws in `posterior.dataset`."""
    design, options = posterior.design, posterior.options
    if design.qpcr is None:
        return
    tubes, cases = design.qpcr.tubes, design.qpcr.cases
    cases = cases.assign(
        **{key: tubes[key].to_numpy()[cases.tube] for key in ("sample_id", "dilution")}
    )
    empty = empty_samples(design, options).to_numpy()[cases.sample_id]
    _refresh_empty(posterior, cases[empty], rng)

    cases = cases[untied_samples(design, options).to_numpy()[cases.sample_id] & ~empty]
    if cases.empty:
        return
    _restore_prior(posterior, cases)
    cases["doubt"] = outlier_probability(posterior.thin(100), cases)
    for sample in cases.sample_id[cases.doubt > _DOUBTFUL].unique():
        own = cases[cases.sample_id == sample]
        if _at_risk(posterior, own) < _RISK:
            continue
        amounts = [
            conditional.quantiles(*_density(part, own), rng.uniform(size=(1, part.size)))[0]
            for part in posterior.split(500)
        ]
        _replace(posterior, own, np.concatenate(amounts))


def _refresh_empty(posterior: Posterior, cases: pd.DataFrame, rng: np.random.Generator) -> None:
    size = -(-posterior.size // _SHAPES)
    patterns: dict[bytes, tuple] = {}
    for _, own in cases.groupby("sample_id"):
        pattern = own[["run", "dilution", "ct", "cycles", "count"]].to_numpy(dtype=float).tobytes()
        if pattern not in patterns:
            # What matters of the assay is how many molecules cross by the end of the run.
            reaction = posterior.reaction(own)
            need = reaction.log_threshold - posterior.law.clock(reaction)(column(own, "ct"))
            order = np.argsort(need[0])
            typical = order[np.minimum(np.arange(0, len(order), size) + size // 2, len(order) - 1)]
            patterns[pattern] = order, _density(replace(posterior, chosen=typical), own, False)
        order, (points, density) = patterns[pattern]
        draws = conditional.quantiles(points, density, rng.uniform(size=(size, points.shape[1])))
        _replace(posterior, own, draws.T.ravel()[np.argsort(order)])


def _restore_prior(posterior: Posterior, cases: pd.DataFrame) -> None:
    """Move each draw of a quantity to the same quantile of the reweighted draws."""
    for sample, own in cases.groupby("sample_id"):
        amounts = _amount(posterior, own)
        start = np.log(own.dilution.min() / posterior.options.template)
        if amounts.min() > start + _FLAT_FROM:
            continue
        default, sampled = (
            plateau.log_density(NUMPY, amounts, start, plateau.QPCR_WIDTH, 1.0, depth)
            for depth in (0.0, plateau.DEPTH)
        )
        values = np.log(posterior["quantity"][sample])
        order = np.argsort(values)
        weights = np.exp(default - sampled)[order]
        cdf = (np.cumsum(weights) - weights / 2) / weights.sum()
        moved = np.interp((np.argsort(order) + 0.5) / len(order), cdf, values[order])
        _replace(posterior, own, amounts + moved - values)


def _amount(posterior: Posterior, cases: pd.DataFrame) -> np.ndarray:
    unit = 1.0 if posterior.design.kind == "joint" else posterior["scale"][cases.target_id.iloc[0]]
    return np.log(posterior["quantity"][cases.sample_id.iloc[0]] * unit)


def _replace(posterior: Posterior, cases: pd.DataFrame, amounts: np.ndarray) -> None:
    dataset, sample = posterior.dataset, cases.sample_id.iloc[0]
    shape = dataset.sizes["chain"], -1
    shift = (amounts - _amount(posterior, cases)).reshape(shape)
    position = dataset.indexes["free_sample"].get_loc(dataset.indexes["target_sample"][sample])
    dataset["log_amount"].data[..., position] = amounts.reshape(shape)
    dataset["quantity"].data[..., sample] *= np.exp(shift)
    dataset["log_molecules"].data[..., cases.tube.unique()] += shift[..., None]


def _density(
    posterior: Posterior, cases: pd.DataFrame, prepared: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """Return values of a sample's log amount, and its log conditional density at each."""
    starts = np.log(column(cases, "dilution") / posterior.options.template)
    law, reaction = posterior.law, posterior.reaction(cases)
    # With the amount at 1, a shift of ln λ is the log amount itself.
    at_one = reaction.log_molecules - _amount(posterior, cases)
    reaction = reaction._replace(log_molecules=np.where(prepared, at_one, -starts))
    amounts = conditional.nodes(law, cases, reaction)
    stretch = law.clock(reaction).rate_at(column(cases, "ct"))[0] / plateau.TYPICAL_RATE
    width = plateau.QPCR_WIDTH + np.ptp(starts)
    prior = plateau.log_density(NUMPY, amounts, starts.min(), width, stretch)
    return amounts, prior + conditional.log_likelihood(law, cases, reaction, amounts)


def _at_risk(posterior: Posterior, cases: pd.DataFrame) -> float:
    """Return the share of the conditional that the chains missed, or may have weighed wrongly."""
    few = posterior.thin(32)
    amounts, log_density = _density(few, cases)
    cdf = conditional.cumulative(amounts, log_density)
    far = np.abs(amounts[1:] - _amount(few, cases)) > 6 * _amount(posterior, cases).std()
    missed = (np.diff(cdf, axis=0) * far).sum(axis=0)

    log_density = np.nan_to_num(log_density, nan=-1e9, neginf=-1e9)
    rims = np.minimum(
        np.maximum.accumulate(log_density), np.maximum.accumulate(log_density[::-1])[::-1]
    )
    cut_off = (np.minimum(cdf, 1 - cdf) * (rims - log_density > _VALLEY)).max(axis=0)
    return float(np.maximum(missed, cut_off).mean())
