"""The regression of the unknowns' log amounts on their covariates, for each target of interest."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.tensor import TensorVariable

from pcrbayes.design.indexing import Design
from pcrbayes.design.regression import Regression
from pcrbayes.models.assay import rate_in_cycles
from pcrbayes.models.effects import group_effects, smooth_effects
from pcrbayes.models.levels import SAMPLE, TARGET, add_dim, spread
from pcrbayes.models.normalisation import log_loading, timed_share
from pcrbayes.models.priors import Priors
from pcrbayes.shared_math.amount_prior import TYPICAL_RATE
from pcrbayes.shared_math.ct_likelihood import Reaction

# Prior SDs in log amount: of a target's mean level, and of what each term adds to a typical sample.
LEVEL_SD, EFFECT_SD = 15.0, 4.0


def predicted_amounts(
    design: Design,
    priors: Priors,
    study: Regression,
    assay: Reaction | None,
    log_amount: TensorVariable,
    log_unit: TensorVariable,
) -> TensorVariable:
    """Return the log amount of each of `study.samples`: its prediction, plus its own scatter.

    `log_amount` has the references' amounts among all samples, and `log_unit` the ln molecules in
    each target's reported unit.
    """
    samples, targets, owner = study.samples, study.targets, study.owner
    basis, to_terms = _orthogonal_basis(study.matrix.to_numpy(), owner)
    terms = pd.DataFrame({"term": study.matrix.columns})
    dims = add_dim("studied_target", targets, TARGET) + add_dim("term", terms, ["term"])
    value = (
        study.log_sampled
        + study.offset()
        + sum(group_effects(study, x, priors) for x in study.groups)
    )

    # A smooth's own line is taken from the coefficients, and not from each sample. Every sample
    # then depends on just four of the smooth's variables, which is far quicker to sample.
    lines: Any = 0.0
    for smooth in study.smooths:
        curve, line = smooth_effects(study, smooth, priors, basis)
        value, lines = value + curve, lines + line
    intercept = terms.index == 0
    sd = np.where(intercept, LEVEL_SD, EFFECT_SD) * _stretch(design, study, assay)
    components = pm.Normal("components", -lines, sd, dims=dims)
    value += (basis * components[owner]).sum(axis=1)
    components += lines
    unit = log_unit[targets.target_id.to_numpy()]
    if study.references.size:
        value += log_loading(design, priors, study, assay, log_amount)
        unit -= log_unit[design.samples.target_id.to_numpy()[study.references[0]]].mean()
    # The coefficients of the formula's own terms, with the intercept in the reported unit.
    effect = (to_terms * components[:, None, :]).sum(axis=2) - unit[:, None] * intercept
    pm.Deterministic("effect", effect, dims=dims)

    # With one sample a group nothing measures biological scatter, so the model has none.
    replicated = targets[targets.replicated].set_index("target_id")
    if priors.vanishes("sample_sd") or replicated.empty:
        return value
    sample_sd = priors.variable("sample_sd", add_dim("replicated_target", replicated, TARGET))
    scattered = samples[samples.target_id.isin(replicated.index)]
    sample_sd = spread(sample_sd, replicated, scattered.target_id)
    dim = add_dim("scattered_sample", scattered, SAMPLE)
    scatter = pm.Normal("sample_effect", 0, sample_sd, dims=dim)
    return value + spread(scatter, scattered, samples.index)


def _orthogonal_basis(matrix: np.ndarray, owner: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return Q√n and R⁻¹√n, from the QR decomposition of each target's n rows of the matrix.

    A prior on the coefficients of Q√n does not depend on the covariates' units.
    """
    basis, to_terms = np.empty(matrix.shape), []
    for target, size in enumerate(np.bincount(owner)):
        q, r = np.linalg.qr(matrix[owner == target])
        scale = np.sign(np.diag(r)) * np.sqrt(size)
        basis[owner == target] = q * scale
        to_terms.append(np.linalg.inv(r) * scale)
    return basis, np.array(to_terms)


def _stretch(design: Design, study: Regression, assay: Reaction | None) -> TensorVariable | float:
    """Return the factor on each target's prior SDs, as a column.

    Where Cts measure the amounts, the prior is stretched by the rate, as a free sample's is.
    Otherwise each term would count as evidence for a higher rate, and so for larger changes.
    """
    if design.qpcr is None or assay is None:
        return 1.0
    speed = rate_in_cycles(assay)[study.targets.target_id.to_numpy()] / TYPICAL_RATE
    return (speed ** timed_share(design, study))[:, None]
