"""The likelihood of whole samples and groups, with their own effects integrated out.

Given its own effect a sample predicts itself, so its conditional likelihood cannot tell one formula
from another. These marginal ones can (Merkle, Furr and Rabe-Hesketh 2019, Psychometrika 84, 802).
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from pcrbayes.design.amounts import sample_amounts
from pcrbayes.results import pointwise
from pcrbayes.results.posterior import Posterior, outcomes

if TYPE_CHECKING:
    from pcrbayes.design.effects import GroupEffect

# The trapezoid rule in t, for a shift of `_FINEST` · sinh(t) from the draw's own log amount. Its
# steps are about a fifth of the distance from that draw, which lies in the bulk of the integrand.
_NODES, _FINEST = np.linspace(-1, 1, 49), 0.03
# A fit with no scatter between samples is given this much, which is less than any well's.
_LEAST_SD = 0.01


class Marginal(NamedTuple):
    """Each sample's log-likelihood for each draw, with its derivatives in the sample's prediction.

    `gradient` is the first, and `information` is minus the second.
    """

    log_likelihood: np.ndarray
    gradient: np.ndarray
    information: np.ndarray


def _shifted(posterior: Posterior, samples: pd.Index, shift: np.ndarray) -> np.ndarray:
    """Return each sample's log-likelihood, were its log amount greater by `shift`."""
    design, total = posterior.design, np.zeros_like(shift)
    for part in design.parts:
        rows = part.observations if part is design.cts else part.tubes
        owner = samples.get_indexer(part.tubes.sample_id.to_numpy()[rows.tube])
        for chunk in posterior.chunks(rows.assign(owner=owner)[owner >= 0]):
            moved = shift[chunk.owner]
            if part is design.cts:
                reaction = posterior.reaction(chunk)
                reaction = reaction._replace(log_molecules=reaction.log_molecules + moved)
                values = posterior.distribution.log_probability(*outcomes(chunk), reaction)
                values *= chunk["count"].to_numpy()[:, None]
            else:
                signal = pointwise.expected_signal(posterior, chunk) * np.exp(moved)
                values = pointwise.new_well_log_likelihood(posterior, chunk, signal)
            np.add.at(total, chunk.owner.to_numpy(), values)
    return total


def _scatter(posterior: Posterior, samples: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Return the draws of each studied sample's own effect, and of that effect's SD."""
    effect, sd = np.zeros((2, len(samples), posterior.size))
    if "sample_sd" in posterior:
        target = posterior.dataset.indexes["replicated_target"].get_indexer(samples.target)
        effect[target >= 0] = posterior["sample_effect"]
        sd[target >= 0] = posterior["sample_sd"][target[target >= 0]]
    return effect, np.maximum(sd, _LEAST_SD)


def marginal_samples(posterior: Posterior, samples: pd.Index) -> Marginal:
    """Return ln ∫ p(a sample's wells | e) p(e) de, where e is the sample's own effect.

    With a formula e ~ Normal(0, σ), and the derivatives are E[e]/σ² and 1/σ² − Var[e]/σ⁴. Without
    one, the log amount has the flat prior of `sample_amounts`, and the derivatives are zero.
    """
    design, study = posterior.design, posterior.design.regression
    if study is None:
        ranges = sample_amounts(design).loc[samples]
        low, high = (
            x.to_numpy()[:, None]
            for x in (ranges.start - ranges.depth, ranges.start + ranges.width)
        )
        effect = np.log(posterior["quantity"][samples])
        if design.kind == "qpcr":
            effect += np.log(posterior["scale"][ranges.target_id])
        sd = np.full_like(effect, 2.0)
    else:
        rows = study.samples.index.get_indexer(samples)
        effect, sd = (x[rows] for x in _scatter(posterior, study.samples))
    finest = np.minimum(sd, _FINEST)
    reach = np.arcsinh((6 * sd + (study is not None) * np.abs(effect)) / finest)
    terms, effects = [], []
    for node in _NODES:
        shift = finest * np.sinh(reach * node)
        weight = finest * np.cosh(reach * node) * reach * (_NODES[1] - _NODES[0])
        effects.append(moved := effect + shift)
        if study is None:
            prior = np.where((moved > low) | (node == 0), -np.log(high - low), -np.inf)
        else:
            prior = -((moved / sd) ** 2) / 2 - np.log(sd * np.sqrt(2 * np.pi))
        terms.append(_shifted(posterior, samples, shift) + prior + np.log(weight))
    total = logsumexp(terms, axis=0)
    if study is None:
        return Marginal(total, np.zeros_like(total), np.zeros_like(total))
    share = np.exp(terms - total)
    mean = (share * effects).sum(axis=0)
    variance = (share * (effects - mean) ** 2).sum(axis=0)
    return Marginal(total, mean / sd**2, np.maximum(1 - variance / sd**2, 0.0) / sd**2)


def marginal_clusters(posterior: Posterior, samples: pd.Index, cluster: np.ndarray) -> np.ndarray:
    """Return the log-likelihood of each cluster of samples, all of one target, for each draw.

    The effects of the formula's groups that lie wholly within a cluster are integrated out too,
    with each sample's log-likelihood taken as quadratic about the draw. That is exact for normal
    data.
    """
    marginal, study = marginal_samples(posterior, samples), posterior.design.regression
    total = np.zeros((cluster.max() + 1, posterior.size))
    np.add.at(total, cluster, marginal.log_likelihood)
    if study is None or not study.groups:
        return total
    rows = study.samples.index.get_indexer(samples)
    terms = [(x, x.level_of(study.covariates), x.z(study.covariates)) for x in study.groups]
    for number in range(len(total)):
        inside, blocks, held = rows[cluster == number], [], 0.0
        target = study.owner[inside[0]]
        outside = np.setdiff1d(np.flatnonzero(study.owner == target), inside)
        for group, level, z in terms:
            factor = np.stack(list(_cholesky_rows(posterior, group, target)), axis=1)
            for each in np.setdiff1d(level[inside], level[outside]):
                z_of_level = z[inside] * (level[inside] == each)[:, None]
                held += z_of_level @ np.array(
                    [posterior[x][each, :, target] for x in group.variables]
                )
                blocks.append(z_of_level @ factor)
        if blocks:
            g, h = (x[cluster == number] for x in marginal[1:])
            # The effects add A·u to the samples, where u is standard normal.
            a = np.concatenate(blocks, axis=2)
            precision = np.eye(a.shape[2]) + np.swapaxes(a, 1, 2) @ (h.T[:, :, None] * a)
            pull = np.einsum("dsq,sd->dq", a, g + h * held)
            solved = np.linalg.solve(precision, pull[:, :, None])[:, :, 0]
            total[number] += ((pull * solved).sum(axis=1) - np.linalg.slogdet(precision)[1]) / 2
            total[number] -= (g * held + h * held**2 / 2).sum(axis=0)
    return total


def _cholesky_rows(posterior: Posterior, group: "GroupEffect", target: int) -> Iterator[np.ndarray]:
    """Yield the rows of the Cholesky factor of one group's effects, as (draw, column)."""
    for number, (name, unit) in enumerate(zip(group.variables, group.unit, strict=True)):
        row = np.zeros((posterior.size, len(group.variables)))
        rest = posterior[f"{name}_sd"][target] / unit
        for earlier in range(number if group.correlated else 0):
            correlation = 2 * posterior[f"{name}_correlation_{earlier + 1}"][target] - 1
            row[:, earlier], rest = rest * correlation, rest * np.sqrt(1 - correlation**2)
        row[:, number] = rest
        yield row
