"""The parameters that all wells of a target share."""

from math import log
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pcrbayes.design import rough
from pcrbayes.distributions.guided import Guide, Guided
from pcrbayes.distributions.ops import PYTENSOR
from pcrbayes.laws.plateau import TYPICAL_RATE
from pcrbayes.laws.wells import fitted_clock, usual_rate
from pcrbayes.models.parts import Evidence, data
from pcrbayes.models.priors import Priors
from pcrbayes.theory.clock import Clock

type Variables = dict[str, Any]

# The scale of Student's t prior on the log rate: 95% of efficiencies lie from 0.75 to 1.22.
RATE_SCALE, RATE_TAILS = 0.07, 5
# Median and scale of Student's t prior on the single-copy Ct.
MICROLITRE_WELLS, NANOLITRE_PARTITIONS = (rough.TYPICAL_SINGLE_COPY_CT, 2.5), (28.0, 5.0)
# The SD of rounding a Ct to two decimals. It keeps identical replicates from a noise of zero.
_ROUNDING_SD = 0.003


def given_rate(priors: Priors, dims: Any) -> TensorVariable | None:
    match priors.which("rate", "efficiency"):
        case "rate":
            rate = priors.variable("rate", dims)
            pm.Deterministic("efficiency", pt.expm1(rate), dims=dims)
            return rate
        case "efficiency":
            efficiency = priors.variable("efficiency", dims)
            return pm.Deterministic("rate", pt.log1p(efficiency), dims=dims)
    return None


def named_rate(log_rate: TensorVariable, dims: Any) -> TensorVariable:
    rate = pm.Deterministic("rate", pt.exp(log_rate), dims=dims)
    pm.Deterministic("efficiency", pt.expm1(rate), dims=dims)
    return rate


def steady_clock(priors: Priors, evidence: Evidence) -> Clock:
    """One rate for each target. `evidence` is on its logarithm."""
    rate = given_rate(priors, "target")
    if rate is None:
        prior = pm.StudentT.dist(RATE_TAILS, mu=log(TYPICAL_RATE), sigma=RATE_SCALE)
        guide = evidence.guide(log(TYPICAL_RATE), 2 * RATE_SCALE**2, tails=0.25)
        rate = named_rate(Guided("log_rate", prior, guide, dims="target"), "target")
    return fitted_clock(rate, None, PYTENSOR)


def single_copy_ct(priors: Priors, prior: tuple[Any, Any], guess: np.ndarray) -> TensorVariable:
    if priors.which("single_copy_ct") or "single_copy_ct" in pm.modelcontext(None):
        return priors.variable("single_copy_ct")
    dist = pm.StudentT.dist(5, mu=prior[0], sigma=prior[1])
    # Cts that were seen rule out an earlier one sharply, and a later one only weakly.
    guide = Guide(data(guess), 1.5, skew=-0.35, tails=0.25)
    return Guided("single_copy_ct", dist, guide, dims="target")


def log_threshold(
    priors: Priors, clock: Clock, prior: tuple[Any, Any], guess: np.ndarray
) -> TensorVariable:
    """ln x: the clock at the Ct of a single molecule."""
    if priors.which("single_copy_ct", "threshold") == "threshold":
        value = pt.log(priors.variable("threshold"))
        pm.Deterministic("single_copy_ct", clock.time_at(value), dims="target")
    else:
        value = clock(single_copy_ct(priors, prior, guess))
    return pm.Deterministic("log_threshold", value, dims="target")


def well_scatter(priors: Priors, clock: Clock, likelihood: str) -> Variables:
    """What `likelihood` needs besides the clock and the threshold."""
    variables: Variables = {}
    if likelihood == "paper":
        return variables
    rate = usual_rate(clock)
    if priors.which("ct_sd", "noise") == "noise":
        variables["noise"] = priors.variable("noise")
        pm.Deterministic("ct_sd", variables["noise"] / rate, dims="target")
    else:
        noise = rate * pt.sqrt(priors.variable("ct_sd") ** 2 + _ROUNDING_SD**2)
        variables["noise"] = pm.Deterministic("noise", noise, dims="target")
    if likelihood == "noisy":
        return variables | {"dispersion": priors.variable("dispersion")}
    if priors.which("detection_midpoint"):
        midpoint = priors.variable("detection_midpoint")
    else:
        midpoint = pm.Normal("detection_midpoint", 0, 2, dims="target")
    slope = priors.variable("detection_slope")
    return variables | {"detection_midpoint": midpoint, "detection_slope": slope}
