"""The parameters that all wells of a target share."""

from math import log
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pcrbayes.design.external_curves import standard_levels
from pcrbayes.design.indexing import Design
from pcrbayes.design.plug_in import TYPICAL_SINGLE_COPY_CT
from pcrbayes.distributions.ops import PYTENSOR
from pcrbayes.distributions.soft_log_uniform import SoftLogUniform
from pcrbayes.models.levels import TARGET, add_dim, spread
from pcrbayes.models.priors import LOG_NORMAL, Priors
from pcrbayes.results.phases import PHASE_CONCENTRATION, PHASE_HORIZON
from pcrbayes.shared_math.amount_prior import TYPICAL_RATE
from pcrbayes.shared_math.ct_likelihood import Reaction, fitted_clock, usual_rate
from pcrbayes.theory.clock import Clock

# Degrees of freedom and scale of Student's t prior on the log rate. Under either, 95% of
# efficiencies lie from 0.75 to 1.22. Heavy tails let a dilution series overrule the prior. Without
# one they would let scatter do so, and halve every log ratio, so the tails are then nearly normal.
MEASURED_RATE, _UNMEASURED_RATE = (5.0, 0.07), (300.0, 0.091)
# A phase may well be slow, so each has a wide log-normal prior: efficiencies from 0.4 to 1.9.
_PHASE_RATE, _PHASE_RATE_SD = 0.6, 0.3
# Median and scale of Student's t prior on the single-copy Ct.
_MICROLITRE_WELLS, _NANOLITRE_PARTITIONS = (TYPICAL_SINGLE_COPY_CT, 2.5), (28.0, 5.0)
# The SD of rounding a Ct to no, one or two decimals. Six Cts end in 0 by chance once in a million.
_ROUNDING_SD, _SHOW_ROUNDING = (0.29, 0.029, 0.003), 6
# The prior SD of ln dispersion for a target whose Cts cannot measure it.
_HELD_SD = 0.05
# The prior of the scale is flat between the values at which the weakest standard holds a tenth of a
# molecule, and the strongest has a Ct near 1. These are ln molecules, and the least range between.
_WEAKEST_STANDARD, _STRONGEST_STANDARD, _LEAST_RANGE = log(0.1), 25.0, 8.0


def assay_parameters(design: Design, priors: Priors) -> Reaction:
    """Add the parameters of each target's reaction, and return them, without any molecules."""
    clock = _clock(design, priors)
    assay = Reaction(None, _log_threshold(design, priors, clock), clock.rate, clock.lengths)
    if design.cts is None:
        return assay
    assay = assay._replace(
        **_scatter(design, priors, clock), stray_share=priors.variable("stray_share")
    )
    if design.qpcr is not None:
        return assay._replace(failure_share=priors.variable("failure_share"))
    if design.options.likelihood == "noisy":
        return assay._replace(crowding=priors.variable("crowding"))
    return assay


def rate_in_cycles(assay: Reaction) -> TensorVariable:
    """Return the rate that turns a shift in cycles into one in ln amount, for each entry."""
    return usual_rate(fitted_clock(assay.rate, assay.phase_lengths, PYTENSOR))


def _clock(design: Design, priors: Priors) -> Clock:
    """Add the rate of each phase, and the lengths of all phases but the last."""
    phases, lengths = design.options.phases, None
    dims: tuple[str, ...] = TARGET
    if phases > 1:
        numbers = pd.DataFrame({"phase": range(1, phases + 1)})
        dims += add_dim("phase", numbers, ["phase"])
        ended = TARGET + add_dim("ended_phase", numbers[:-1], ["phase"])
        if priors.which("phase_lengths"):
            lengths = priors.variable("phase_lengths", ended)
        else:
            shares = pm.Dirichlet("phase_shares", np.full(phases, PHASE_CONCENTRATION), dims=dims)
            lengths = pm.Deterministic("phase_lengths", PHASE_HORIZON * shares[:, :-1], dims=ended)

    given = priors.which("rate", "efficiency", "slope")
    if given == "efficiency":
        rate = pm.Deterministic("rate", pt.log1p(priors.variable("efficiency", dims)), dims=dims)
        return fitted_clock(rate, lengths, PYTENSOR)
    if given == "rate":
        rate = priors.variable("rate", dims)
    elif given == "slope":
        rate = pm.Deterministic("rate", -log(10) / priors.variable("slope", dims), dims=dims)
    else:
        if phases > 1:
            log_rate = pm.Normal("log_rate", log(_PHASE_RATE), _PHASE_RATE_SD, dims=dims)
        else:
            nu, sigma = np.where(
                _rate_is_measured(design)[:, None], MEASURED_RATE, _UNMEASURED_RATE
            ).T
            log_rate = pm.StudentT("log_rate", nu, mu=log(TYPICAL_RATE), sigma=sigma, dims=dims)
        rate = pm.Deterministic("rate", pt.exp(log_rate), dims=dims)
    pm.Deterministic("efficiency", pt.expm1(rate), dims=dims)
    return fitted_clock(rate, lengths, PYTENSOR)


def _rate_is_measured(design: Design) -> np.ndarray:
    """Tell which targets have digital wells, or a series of standards or of dilutions."""
    targets = design.targets.index
    measured = targets.isin([] if design.digital is None else design.digital.tubes.target_id)
    if design.qpcr is not None:
        tubes = design.qpcr.tubes[design.qpcr.tubes.role != "blank"]
        standard = tubes.role == "standard"
        level = tubes.quantity.where(standard, 1.0) / tubes.dilution
        series = [tubes.target_id, tubes.sample_id.mask(standard, -1)]
        measured |= targets.isin(tubes.target_id[level.groupby(series).transform("nunique") > 1])
    return measured


def _log_threshold(design: Design, priors: Priors, clock: Clock) -> TensorVariable:
    """Add ln x, which is the clock at the Ct of a single molecule."""
    match priors.which("single_copy_ct", "threshold"):
        case "threshold":
            value = pt.log(priors.variable("threshold"))
            pm.Deterministic("single_copy_ct", clock.time_at(value), dims=TARGET)
        case "single_copy_ct":
            value = clock(priors.variable("single_copy_ct"))
        case _:
            median, scale = single_copy_prior(design)
            value = clock(pm.StudentT("single_copy_ct", 5, mu=median, sigma=scale, dims=TARGET))
    return pm.Deterministic("log_threshold", value, dims=TARGET)


def single_copy_prior(design: Design) -> tuple[np.ndarray, np.ndarray]:
    """Return the median and the scale of each target's single-copy Ct."""
    usual = _MICROLITRE_WELLS if design.qpcr is not None else _NANOLITRE_PARTITIONS
    median, scale = (np.full(len(design.targets), value) for value in usual)
    if (untimed := _has_no_cts(design)).any():
        # A target with no Ct says nothing of timing, and a slow enough assay would excuse any
        # amount. So, as for counts, its occupied partitions are taken to cross in time.
        cycles = design.parts[0].rows.groupby("target_id").cycles.min().to_numpy()
        median[untimed] = np.minimum(median, cycles - 12)[untimed]
        scale[untimed] = 1.0
    return median, scale


def _has_no_cts(design: Design) -> np.ndarray:
    """Mark the targets of a table of partitions' Cts that have no positive partition."""
    if design.kind != "partitions":
        return np.zeros(len(design.targets), bool)
    return (design.parts[0].rows.groupby("target_id").ct.count() == 0).to_numpy()


def _scatter(design: Design, priors: Priors, clock: Clock) -> dict[str, Any]:
    """Add what the likelihood needs besides the clock and the threshold."""
    likelihood, rate = design.options.likelihood, usual_rate(clock)
    if likelihood == "paper":
        return {}
    if priors.which("ct_sd", "noise") == "noise":
        noise = priors.variable("noise")
        pm.Deterministic("ct_sd", noise / rate, dims=TARGET)
    else:
        # Replicates that were rounded to one value would otherwise show a noise of zero.
        in_cycles = pt.sqrt(priors.variable("ct_sd") ** 2 + _rounding_sd(design) ** 2)
        noise = pm.Deterministic("noise", rate * in_cycles, dims=TARGET)
    if likelihood == "noisy":
        return {"noise": noise, "dispersion": _dispersion(design, priors)}
    slope = priors.variable("detection_slope")
    if priors.which("detection_midpoint"):
        midpoint = priors.variable("detection_midpoint")
    else:
        midpoint = pm.Normal("detection_midpoint", 0, 2, dims=TARGET)
    return {"noise": noise, "detection_slope": slope, "detection_midpoint": midpoint}


def _dispersion(design: Design, priors: Priors) -> TensorVariable:
    """Add φ, which is held near its usual value where the Cts would mislead.

    Cts that pile up at one value would pull φ towards zero. If no partition has a Ct, the empty
    wells would pull φ up, because a very large φ makes most molecules undetectable.
    """
    held = design.targets.index.isin(design.ct_ceilings.index) | _has_no_cts(design)
    if priors.which("dispersion") or not held.any():
        return priors.variable("dispersion")
    median, sd = LOG_NORMAL["dispersion"]
    return pm.LogNormal("dispersion", log(median), np.where(held, _HELD_SD, sd), dims=TARGET)


def _rounding_sd(design: Design) -> np.ndarray:
    """Return the SD of rounding each target's Cts to as few decimals as they all have."""
    assert design.cts is not None
    rows = design.cts.rows[design.cts.rows.status == "detected"]
    cts, sds = design.wells.ct[rows.index], np.full(len(design.targets), _ROUNDING_SD[2])
    for decimals in (1, 0):
        # Some files hold Cts in single precision.
        rounded = ((cts - cts.round(decimals)).abs() < 1e-5).groupby(rows.target_id)
        shown = rounded.all() & (rounded.size() >= _SHOW_ROUNDING)
        sds[shown.index[shown]] = _ROUNDING_SD[decimals]
    return sds


def log_scale(design: Design, priors: Priors) -> TensorVariable:
    """Add the molecules in one of the standards' units, and return its log for each target.

    Without standards the unit is a molecule.
    """
    calibrated = design.targets[design.targets.calibrated]
    given, model = priors.which("scale", "intercept"), pm.modelcontext(None)
    value = pt.zeros(len(design.targets))
    if not calibrated.empty:
        dims = add_dim("calibrated_target", calibrated, TARGET)
        if given == "intercept":  # which is the Ct of one unit
            value = model["log_threshold"] - model["rate"] * priors.variable("intercept")
            value = pm.Deterministic("log_scale", value, dims=dims)
        elif given:
            value = pt.log(priors.variable("scale", dims, "scale_given"))
            value = pm.Deterministic("log_scale", value, dims=dims)
        else:
            value = SoftLogUniform("log_scale", *_scale_range(design), dims=dims)
        value = spread(value, calibrated, design.targets.index)
    pm.Deterministic("scale", pt.exp(value), dims=TARGET)
    return value


def _scale_range(design: Design) -> tuple[np.ndarray, np.ndarray]:
    """Return the start and the width of the range of ln scale that the standards' labels allow."""
    assert design.qpcr is not None
    levels = np.log(standard_levels(design.qpcr.tubes, design.options)).groupby(level=0)
    # Where a calibration without standards gives the scale, it replaces this prior altogether.
    names = design.targets.target[design.targets.calibrated]
    least, most = levels.agg(["min", "max"]).reindex(names, fill_value=0.0).to_numpy().T
    end = _STRONGEST_STANDARD - most
    start = np.minimum(_WEAKEST_STANDARD - least, end - _LEAST_RANGE)
    return start, end - start
