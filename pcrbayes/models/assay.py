"""The parameters that all wells of a target share."""

from math import log
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pcrbayes.distributions.ops import PYTENSOR
from pcrbayes.models.parts import Data
from pcrbayes.models.priors import Priors
from pcrbayes.results.phases import PHASE_CONCENTRATION, PHASE_HORIZON
from pcrbayes.shared_math.amount_prior import TYPICAL_RATE
from pcrbayes.shared_math.ct_likelihood import fitted_clock, usual_rate
from pcrbayes.shared_math.hierarchy import pick
from pcrbayes.theory.clock import Clock

# The scale of Student's t prior on the log rate: 95% of efficiencies lie from 0.75 to 1.22.
RATE_SCALE = 0.07
# Its heavy tails let a dilution series overrule it. Without one they would let scatter do so, and
# halve every log ratio. So the same range then has the tails of a normal law, near enough.
_UNMEASURED_TAILS, _UNMEASURED_SCALE = 300.0, 0.091
# A phase may well be slow, so each has a wide prior: efficiencies from 0.4 to 1.9.
PHASE_RATE, PHASE_RATE_SD = 0.6, 0.3
# The SD of ln(molecules per nominal unit): broad enough for ng, and for relative dilutions.
SCALE_SD = 15.0


def clock(data: Data, priors: Priors) -> Clock:
    """Add the rate of each phase, and the lengths of all phases but the last."""
    phases, lengths = data.options.phases, None
    dims = data.dims("target", "phase") if phases > 1 else ("target",)
    if phases > 1 and priors.which("phase_lengths"):
        lengths = priors.variable("phase_lengths", data.dims("target", "ended_phase"))
    elif phases > 1:
        shares = pm.Dirichlet("phase_shares", np.full(phases, PHASE_CONCENTRATION), dims=dims)
        lengths = PHASE_HORIZON * shares[:, :-1]
        lengths = pm.Deterministic(
            "phase_lengths", lengths, dims=data.dims("target", "ended_phase")
        )

    given = priors.which("rate", "efficiency")
    if given == "efficiency":
        rate = pm.Deterministic("rate", pt.log1p(priors.variable("efficiency", dims)), dims=dims)
        return fitted_clock(rate, lengths, PYTENSOR)
    if given == "rate":
        rate = priors.variable("rate", dims)
    else:
        if phases > 1:
            log_rate = pm.Normal("log_rate", log(PHASE_RATE), PHASE_RATE_SD, dims=dims)
        else:
            measured = data["target"]["rate_measured"]
            tails = pt.where(measured, 5.0, _UNMEASURED_TAILS)
            sigma = pt.where(measured, RATE_SCALE, _UNMEASURED_SCALE)
            log_rate = pm.StudentT("log_rate", tails, mu=log(TYPICAL_RATE), sigma=sigma, dims=dims)
        rate = pm.Deterministic("rate", pt.exp(log_rate), dims=dims)
    pm.Deterministic("efficiency", pt.expm1(rate), dims=dims)
    return fitted_clock(rate, lengths, PYTENSOR)


def threshold(data: Data, priors: Priors, clock: Clock) -> None:
    """Add ln x: the clock at the Ct of a single molecule."""
    match priors.which("single_copy_ct", "threshold"):
        case "threshold":
            value = pt.log(priors.variable("threshold"))
            pm.Deterministic("single_copy_ct", clock.time_at(value), dims="target")
        case "single_copy_ct":
            value = clock(priors.variable("single_copy_ct"))
        case _:
            usual, scale = data["target"]["single_copy_ct"], data["target"]["single_copy_scale"]
            value = clock(pm.StudentT("single_copy_ct", 5, mu=usual, sigma=scale, dims="target"))
    pm.Deterministic("log_threshold", value, dims="target")


def well_scatter(data: Data, priors: Priors, clock: Clock) -> None:
    """Add what the likelihood needs besides the clock and the threshold."""
    likelihood, rate = data.options.likelihood, usual_rate(clock)
    if likelihood == "paper":
        return
    if priors.which("ct_sd", "noise") == "noise":
        pm.Deterministic("ct_sd", priors.variable("noise") / rate, dims="target")
    else:
        # Replicates that were rounded to one value would otherwise show a noise of zero.
        noise = rate * pt.sqrt(priors.variable("ct_sd") ** 2 + data["target"]["rounding_sd"] ** 2)
        pm.Deterministic("noise", noise, dims="target")
    if likelihood == "noisy":
        priors.variable("dispersion")
        return
    priors.variable("detection_slope")
    if priors.which("detection_midpoint"):
        priors.variable("detection_midpoint")
    else:
        pm.Normal("detection_midpoint", 0, 2, dims="target")


def scale(data: Data, priors: Priors) -> None:
    """Add the molecules in a nominal unit. Without standards the unit is a molecule."""
    log_scale: Any = pt.zeros(0)
    given = priors.which("scale")
    if data.has("calibrated_target"):
        dims = data.dims("calibrated_target")
        if given:
            log_scale = pt.log(priors.variable("scale", dims, "scale_given"))
            log_scale = pm.Deterministic("log_scale", log_scale, dims=dims)
        else:
            log_scale = pm.Normal("log_scale", 0, SCALE_SD, dims=dims)
    value = pick(PYTENSOR, log_scale, data["target"]["calibrated_target"])
    pm.Deterministic("scale", pt.exp(value), dims="target")
