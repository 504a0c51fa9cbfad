"""The amount in each sample: known for a standard, free for an unknown, or from a regression."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pcrbayes.design.regression import Regression
from pcrbayes.distributions.guided import Guide, Guided
from pcrbayes.distributions.hierarchy import Plateau
from pcrbayes.models.parts import Evidence, add_dim, data, index, normal_effect, spread_over, sum_by
from pcrbayes.models.priors import Priors

# Prior SDs in log amount: of a target's mean level, and of what each term adds to a typical sample.
LEVEL_SD, EFFECT_SD = 15.0, 4.0


class Samples(NamedTuple):
    """What the measurements bring to the samples. Each field has an entry for every sample."""

    table: pd.DataFrame  # with its prior's `start`, `width` and `depth`, and a `skew`
    evidence: Evidence
    stretch: TensorVariable
    log_unit: TensorVariable  # ln(amount / quantity)
    known: TensorVariable  # the log amount of a standard, and otherwise 0
    lateness: TensorVariable  # of a sample with no detection: ln(amount / the part that would show)


def log_amounts(samples: Samples, regression: Regression | None, priors: Priors) -> TensorVariable:
    """Add the samples' variables, and return the log amount of every sample."""
    table = samples.table
    free = table[~table.nominal & ~table.background]
    if regression is not None:
        free = free.drop(regression.samples.index)
    amount = samples.known + samples.lateness
    amount += spread_over("target_sample", free.index, _free(samples, free, priors))
    if regression is not None:
        regressed = _regressed(samples, regression, amount, priors)
        amount += spread_over("target_sample", regression.samples.index, regressed)
    pm.Deterministic("quantity", pt.exp(amount - samples.log_unit), dims="target_sample")
    return amount


def _free(samples: Samples, free: pd.DataFrame, priors: Priors) -> TensorVariable:
    dim, chosen = add_dim("free_sample", free.target, free["sample"]), index(free.index)
    evidence = samples.evidence.at(chosen)
    guide = Guide(evidence.estimate, evidence.precision**-0.5, free["skew"].to_numpy(), tails=0.3)
    if priors.which("quantity"):
        unit = samples.log_unit[chosen]
        return unit + priors.logarithm("quantity", guide._replace(centre=guide.centre - unit), dim)
    prior = Plateau.dist(
        data(free.start), data(free.width), samples.stretch[chosen], data(free.depth)
    )
    return Guided("log_amount", prior, guide, dims=dim)


def _regressed(
    samples: Samples, regression: Regression, amount: TensorVariable, priors: Priors
) -> TensorVariable:
    """A sample's log amount is its loading, plus the formula's value, plus biological scatter."""
    members, targets, matrix = regression.samples, regression.targets, regression.matrix
    dims = add_dim("studied_target", targets.target), add_dim("term", matrix.columns)
    owner = pd.Index(targets.target_id).get_indexer(members.target_id)
    loading: Any = 0.0
    if regression.references.size:
        loading = amount[index(regression.references)].mean(axis=1)
    evidence = samples.evidence.at(index(members.index)).shift(-loading)

    # With one sample a group nothing measures biological scatter, so the model has none.
    scattered = np.flatnonzero(
        targets.replicated.to_numpy()[owner] & ~np.bool_(priors.vanishes("sample_sd"))
    )
    add_dim("studied_sample", members.target, members["sample"])
    variance = 1 / evidence.precision
    if scattered.size:
        dim = add_dim("replicated_target", targets.target[targets.replicated])
        position = targets.replicated.cumsum().to_numpy()[owner[scattered]] - 1
        sd = priors.variable("sample_sd", dim)[index(position)]
        variance += spread_over("studied_sample", scattered, sd**2)

    # Each target's coefficients are sampled in an orthogonal basis, where they are uncorrelated.
    basis, to_terms = np.empty(matrix.shape), np.empty((len(targets), *[matrix.shape[1]] * 2))
    for i, size in enumerate(targets.samples):
        q, r = np.linalg.qr(matrix.to_numpy()[owner == i])
        scale = np.sign(np.diag(r)) * np.sqrt(size)
        basis[owner == i], to_terms[i] = q * scale, np.linalg.inv(r) * scale
    weights = data(basis / targets.samples.to_numpy()[owner, None])
    zeros = pt.zeros([pm.modelcontext(None).dim_lengths[dim] for dim in dims])
    centre = zeros[index(owner)].inc(weights * evidence.estimate[:, None])
    spread = pt.sqrt(zeros[index(owner)].inc(weights**2 * variance[:, None]))
    # Where Cts measure the amounts, the prior is stretched by the rate, as a free sample's is.
    # Otherwise each term would count as evidence for a higher rate, and so for larger changes.
    share = data(samples.table.all_detected[members.index] / targets.samples.to_numpy()[owner])
    stretch = sum_by(index(owner), dims[0], share * pt.log(samples.stretch[index(members.index)]))
    sds = data([LEVEL_SD] + [EFFECT_SD] * (matrix.shape[1] - 1))
    prior = pm.Normal.dist(0, pt.exp(stretch)[:, None] * sds)
    components = Guided("components", prior, Guide(centre, spread), dims=dims)
    pm.Deterministic("effect", (data(to_terms) * components[:, None, :]).sum(axis=-1), dims=dims)

    value = (data(basis) * components[index(owner)]).sum(axis=-1)
    if scattered.size:
        chosen = members.iloc[scattered]
        dim = add_dim("scattered_sample", chosen.target, chosen["sample"])
        scatter = normal_effect(
            "sample_effect", sd, evidence.shift(-value).at(index(scattered)), dim
        )
        value += spread_over("studied_sample", scattered, scatter)
    return loading + value
