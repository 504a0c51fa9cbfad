"""From a sample's amount to the molecules in its qPCR tubes and its digital wells."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pcrbayes.design.indexing import Design, Measurements
from pcrbayes.distributions.ops import PYTENSOR
from pcrbayes.models import plates
from pcrbayes.models.levels import PLATE, SAMPLE, TARGET, add_dim, spread
from pcrbayes.models.priors import Priors
from pcrbayes.shared_math import rain
from pcrbayes.shared_math.ct_likelihood import ERROR_TAILS

# The scale of the log ratio between the samples' errors of preparation and the standards'.
PREPARATION_RATIO_SCALE = 0.2
# The SD in ln quantity of the error of standards that were overruled, which is broad.
_DEGRADATION_SD = 1.5
# The scale of Student's t prior on the log of qPCR's share. Half of it lies within 25% of 1, and
# its tails leave room for a template volume that is tenfold wrong.
_SHARE_SCALE = 0.3


def qpcr_molecules(
    design: Design,
    part: Measurements,
    priors: Priors,
    log_amount: TensorVariable,
    log_share: TensorVariable,
) -> TensorVariable:
    """Add ln λ for the wells of each tube: its sample's amount, diluted, with its error."""
    tubes = part.tubes
    value = log_amount[tubes.sample_id.to_numpy()] + np.log(
        design.template / tubes.dilution.to_numpy()
    )
    value += log_share[tubes.target_id.to_numpy()]
    errors = _degradation(design, tubes)
    if (scale := _preparation_scale(design, tubes, priors)) is not None:
        errors.append(pm.StudentT("preparation_error", ERROR_TAILS, dims="tube") * scale)
    if errors:
        value += pm.Deterministic("preparation", sum(errors[1:], errors[0]), dims="tube")
    return pm.Deterministic("log_molecules", value, dims="tube")


def _degradation(design: Design, tubes: pd.DataFrame) -> list[TensorVariable]:
    """Add an error for all of a plate's standards, where shared samples contradict them."""
    runs = design.plate_checks[design.plate_checks.overruled]
    if runs.empty:
        return []
    dims = add_dim("overruled_run", runs, PLATE)
    error = pm.Normal("standards_error", 0, _DEGRADATION_SD, dims=dims)
    return [spread(error, runs, tubes.run.where(tubes.role == "standard", -1))]


def log_qpcr_share(design: Design, priors: Priors) -> TensorVariable:
    """Add the share of digital PCR's count that qPCR sees, and return its log for each target."""
    targets, qpcr, digital = design.targets, design.qpcr, design.digital
    if qpcr is None or digital is None:
        return pt.zeros(len(targets))
    both = qpcr.tubes[qpcr.tubes.sample_id.isin(digital.tubes.sample_id)]
    paired = targets[targets.index.isin(both.target_id[both.role != "blank"])]
    if paired.empty:
        return pt.zeros(len(targets))
    dims = add_dim("paired_target", paired, TARGET)
    if priors.which("qpcr_share"):
        return spread(pt.log(priors.variable("qpcr_share", dims)), paired, targets.index)
    value = pm.StudentT("log_qpcr_share", ERROR_TAILS, sigma=_SHARE_SCALE, dims=dims)
    pm.Deterministic("qpcr_share", pt.exp(value), dims=dims)
    return spread(value, paired, targets.index)


def _preparation_scale(
    design: Design, tubes: pd.DataFrame, priors: Priors
) -> TensorVariable | None:
    """Add the SDs of preparation, and return the scale of each tube's error, if any has one.

    One prior from the user, for `preparation_sd`, serves the standards too.
    """
    for_standards, for_others = map(priors.which, ("standard_preparation_sd", "preparation_sd"))
    extra = np.hypot(tubes.spread, tubes.delay_error).to_numpy()
    if priors.vanishes("preparation_sd") and not for_standards and not extra.any():
        return None
    standards_sd = None
    if for_standards or not for_others:
        standards_sd = priors.variable("standard_preparation_sd")
    if for_others or priors.vanishes("standard_preparation_sd"):
        others_sd = priors.variable("preparation_sd")
    else:
        ratio = pm.StudentT(
            "preparation_log_ratio", ERROR_TAILS, sigma=PREPARATION_RATIO_SCALE, dims=TARGET
        )
        others_sd = pm.Deterministic("preparation_sd", standards_sd * pt.exp(ratio), dims=TARGET)

    target, standard = tubes.target_id.to_numpy(), (tubes.role == "standard").to_numpy()
    standards_sd = others_sd if standards_sd is None else standards_sd
    # A sample's one tube serves every target, so its error is part of the loading that a reference
    # measures, and cancels.
    alone = (tubes.role == "unknown") & ~tubes.sample_id.duplicated(keep=False)
    prepared = (~(alone & bool(design.options.reference)) & (tubes.spread == 0)).to_numpy()
    scale = pt.where(standard, standards_sd[target], others_sd[target]) * prepared
    # The root has no gradient at zero, so it is taken only where there is something to add.
    return pt.where(extra > 0, pt.sqrt(scale**2 + np.where(extra > 0, extra**2, 1.0)), scale)


def digital_lam(
    design: Design,
    part: Measurements,
    priors: Priors,
    log_amount: TensorVariable,
    volume_errors: TensorVariable,
) -> TensorVariable:
    """Add λ for the partitions of each digital well, with its false positives."""
    wells = part.tubes
    target, filled = wells.target_id.to_numpy(), (wells.role != "blank").to_numpy()
    log_volume = np.log(wells.partition_volume / 1000 / wells.dilution).to_numpy()
    value = log_amount[wells.sample_id.to_numpy()] + log_volume + volume_errors
    background = plates.false_positive_rate(design, part, priors)[target]
    if not priors.vanishes("well_sd"):
        scale = priors.variable("well_sd")[target] * filled
        error = pm.StudentT("well_error", ERROR_TAILS, dims="digital_well")
        value += pm.Deterministic("well_effect", scale * error, dims="digital_well")
    value += _rain(design, wells)
    return pm.Deterministic("lam", pt.exp(value) * filled + background, dims="digital_well")


def _rain(design: Design, wells: pd.DataFrame) -> TensorVariable | float:
    """Add the error in each digital well's ln λ from the partitions that may be either."""
    counts = wells[["fewest_positives", "positives", "most_positives", "partitions"]].astype(float)
    fewest, best, most, total = counts.groupby(wells.sample_id).transform("sum").to_numpy().T
    rainy = rain.matters(most - fewest, best, total) & (wells.role != "blank").to_numpy()
    if not rainy.any():
        return 0.0
    samples = design.samples.loc[np.unique(wells.sample_id[rainy])]
    z = pm.Normal("rain", dims=add_dim("rainy_sample", samples, SAMPLE))
    log_lams = rain.log_lam(counts.to_numpy().T[:3], counts.partitions.to_numpy())
    fall, rise = np.diff(log_lams, axis=0) * rainy
    effect = rain.log_miscount(PYTENSOR, spread(z, samples, wells.sample_id), fall, rise)
    return pm.Deterministic("rain_effect", effect, dims="digital_well")
