"""A formula's group-level effects and smooths, each with its own SD for each target."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pcrbayes.design.effects import GroupEffect, Smooth, variable_name
from pcrbayes.design.regression import Regression
from pcrbayes.distributions.random_walk import SecondOrderWalkRV
from pcrbayes.models.priors import Priors

_TARGET = ("studied_target",)
# The LKJ prior on the correlations of one group's effects, which leans a little towards zero.
_LKJ_SHAPE = 2.0


def _dim(name: str, labels: Any) -> str:
    model, name = pm.modelcontext(None), variable_name(name)
    if name not in model.coords:
        model.add_coord(name, list(labels))
    return name


def group_effects(study: Regression, group: GroupEffect, priors: Priors) -> TensorVariable:
    """Add b ~ Normal(0, Σ) for each target and group, and return z·b for each sample.

    Each effect is normal given the earlier ones, so that all are ordinary variables of the model.
    """
    dims = _dim(f"{group.name}_level", group.levels), *_TARGET
    level, z = group.level_of(study.covariates), group.z(study.covariates)
    value, standardised = 0.0, list[TensorVariable]()
    for name, unit, column in zip(group.variables, group.unit, z.T, strict=True):
        sd = priors.variable("group_sd", _TARGET, f"{name}_sd") / unit
        # Partial correlations, each with a beta prior, give a row of the LKJ's Cholesky factor.
        mean, rest = 0.0, 1.0
        for earlier, score in enumerate(standardised if group.correlated else ()):
            shape = _LKJ_SHAPE + (len(group.effects) - 2 - earlier) / 2
            share = pm.Beta(f"{name}_correlation_{earlier + 1}", shape, shape, dims=_TARGET)
            correlation = 2 * share - 1
            mean, rest = mean + rest * correlation * score, rest * pt.sqrt(1 - correlation**2)
        effect = pm.Normal(name, sd * mean, sd * rest, dims=dims)
        standardised.append((effect / sd - mean) / rest)
        value += effect[level, study.owner] * column
    return value


def smooth_effects(
    study: Regression, smooth: Smooth, priors: Priors, basis: np.ndarray
) -> tuple[TensorVariable, TensorVariable]:
    """Add a smooth's coefficients c, and return B·c for each sample.

    Also return the least-squares line of that, as coefficients of each target's orthogonal `basis`.
    """
    name, count = smooth.variable, smooth.size - 2
    dims = _dim(f"{name}_level", smooth.levels), *_TARGET, _dim(f"{name}_basis", range(count))
    sd = priors.variable("smooth_sd", _TARGET, f"{name}_sd") / smooth.unit
    rv = SecondOrderWalkRV.of(sd[:, None] * np.ones((len(smooth.levels), 1, count)))
    walk = pm.modelcontext(None).register_rv(rv, name, dims=dims)

    level, position, splines = smooth.at(study.covariates)
    straight = splines - smooth.curved_terms(level, position, splines)
    projection = np.zeros((len(smooth.levels), len(study.targets), basis.shape[1], count))
    share = basis / study.targets.samples.to_numpy()[study.owner, None]
    np.add.at(projection, (level, study.owner), share[:, :, None] * straight[:, None, :])
    projection[np.abs(projection) < 1e-10] = 0.0
    line = (projection * walk[:, :, None, :]).sum(axis=(0, 3))
    return (splines * walk[level, study.owner]).sum(axis=1), line
