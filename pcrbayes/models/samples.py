"""The amount in each sample, and the error of each tube that is made from it."""

import pymc as pm
import pytensor.tensor as pt

from pcrbayes.distributions.hierarchy import SoftLogUniform
from pcrbayes.distributions.ops import PYTENSOR
from pcrbayes.models.parts import Data, variables
from pcrbayes.models.priors import Priors
from pcrbayes.shared_math.amount_prior import TYPICAL_RATE
from pcrbayes.shared_math.ct_likelihood import ERROR_TAILS, fitted_clock, usual_rate
from pcrbayes.shared_math.hierarchy import error_scales, pick
from pcrbayes.shared_math.rain import log_miscount
from pcrbayes.shared_math.reactions import reaction_of

# Prior SDs in log amount: of a target's mean level, and of what each term adds to a typical sample.
LEVEL_SD, EFFECT_SD = 15.0, 4.0
# The scale of the log ratio between the samples' errors of preparation and the standards'.
PREPARATION_RATIO_SCALE = 0.2


def free_amounts(data: Data, priors: Priors) -> None:
    """Add the log amount of each sample that has neither a label nor a formula to give it one."""
    if priors.which("quantity") and data.hierarchy.size("free_sample"):
        dims, target = data.dims("free_sample"), data["free_sample"]["target_id"]
        unit = variables()["scale"][target] if data.hierarchy.per_scale else 1.0
        quantity = priors.variable("quantity", dims, "quantity_given")
        pm.Deterministic("log_amount", pt.log(quantity * unit), dims=dims)
        return
    rate = None
    if "tube" in data:
        reaction = reaction_of(variables(), data["case"])
        rate = data.hierarchy.distribution(PYTENSOR).clock(reaction).rate_at(data["case"]["ct"])
    for name, dim in (("log_amount", "free_sample"), ("reference_amount", "reference_sample")):
        if data.has(dim):
            own = data[dim]
            stretch = pick(PYTENSOR, rate, own["case"], TYPICAL_RATE) / TYPICAL_RATE
            SoftLogUniform(
                name, own["start"], own["width"], stretch, own["depth"], dims=data.dims(dim)
            )
    if data.has("sparse_sample"):
        # Half its square is Gamma(½, 1), which in this form gives a sampler no trouble.
        pm.Normal("half_molecule_root", dims=data.dims("sparse_sample"))


def formula(data: Data, priors: Priors) -> None:
    """Add each studied target's terms, in an orthogonal basis, and its biological scatter."""
    if not data.has("studied_target"):
        return
    targets, stretch = data["studied_target"], 1.0
    if "tube" in data:
        # Where Cts measure the amounts, the prior is stretched by the rate, as a free sample's is.
        # Otherwise each term would count as evidence for a higher rate, and so for larger changes.
        clock = fitted_clock(variables()["rate"], variables().get("phase_lengths"), PYTENSOR)
        speed = usual_rate(clock)[targets["target_id"]] / TYPICAL_RATE
        stretch = (speed ** targets["timed"])[:, None]
    sd = EFFECT_SD + (LEVEL_SD - EFFECT_SD) * data["term"]["level"]
    pm.Normal("components", 0, stretch * sd, dims=data.dims("studied_target", "term"))
    if not priors.vanishes("sample_sd") and data.has("replicated_target"):
        sd = priors.variable("sample_sd", data.dims("replicated_target"))
        sd = sd[data["scattered_sample"]["replicated_target"]]
        pm.Normal("sample_effect", 0, sd, dims=data.dims("scattered_sample"))


def tube_errors(data: Data, priors: Priors) -> None:
    """Add each tube's error of preparation. One prior from the user serves all tubes alike."""
    standards, others = priors.which("standard_preparation_sd"), priors.which("preparation_sd")
    spread = data.hierarchy.levels["tube"]["spread"].any()
    if priors.vanishes("preparation_sd") and not standards and not spread:
        return
    if standards or not others:
        priors.variable("standard_preparation_sd")
    if others or priors.vanishes("standard_preparation_sd"):
        priors.variable("preparation_sd")
    else:
        ratio = pm.StudentT(
            "preparation_log_ratio", ERROR_TAILS, sigma=PREPARATION_RATIO_SCALE, dims="target"
        )
        sd = variables()["standard_preparation_sd"] * pt.exp(ratio)
        pm.Deterministic("preparation_sd", sd, dims="target")
    error = pm.StudentT("preparation_error", ERROR_TAILS, dims=data.dims("tube"))
    pm.Deterministic("preparation", error * error_scales(variables(), data["tube"]), dims="tube")


def well_errors(data: Data, priors: Priors) -> None:
    """Add each digital well's scatter beyond that of counting. A blank has nothing to scatter."""
    if not priors.vanishes("well_sd"):
        wells = data["digital_well"]
        scale = priors.variable("well_sd")[wells["target_id"]] * wells["filled"]
        error = pm.StudentT("well_error", ERROR_TAILS, dims=data.dims("digital_well"))
        pm.Deterministic("well_effect", scale * error, dims="digital_well")


def rain(data: Data) -> None:
    """Add the error of each digital well's count, from the partitions that may be either."""
    if data.has("rainy_sample"):
        wells, z = data["digital_well"], pm.Normal("rain", dims=data.dims("rainy_sample"))
        own = pick(PYTENSOR, z, wells["rainy_sample"])
        effect = log_miscount(PYTENSOR, own, wells["fall"], wells["rise"])
        pm.Deterministic("rain_effect", effect, dims=data.dims("digital_well"))
