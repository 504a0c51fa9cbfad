"""The qPCR side of a model: the curve of each target, and how plates and tubes depart from it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pcrbayes.design import rough
from pcrbayes.design.indexing import Design, Measurements
from pcrbayes.design.options import Options
from pcrbayes.distributions.guided import Guided
from pcrbayes.distributions.hierarchy import wells_rv
from pcrbayes.distributions.ops import PYTENSOR
from pcrbayes.laws.plateau import TYPICAL_RATE
from pcrbayes.laws.reactions import reaction_of
from pcrbayes.laws.wells import WellLaw, fitted_clock, usual_rate
from pcrbayes.models import assay
from pcrbayes.models.parts import (
    Evidence,
    add_dim,
    data,
    heavy_effect,
    index,
    normal_effect,
    spread_over,
)
from pcrbayes.models.phases import phased_clock
from pcrbayes.models.priors import LOG_NORMAL, Priors
from pcrbayes.theory.clock import Clock

# The SD of ln(molecules per nominal unit): broad enough for ng, and for relative dilutions.
SCALE_SD = 15.0


@dataclass
class Curve:
    """The variables above the samples, and what the Cts say of each tube given those."""

    law: WellLaw
    part: Measurements
    tubes: pd.DataFrame
    variables: assay.Variables
    log_scale: TensorVariable  # by target; 0 without standards
    preparation_sd: TensorVariable | None  # by tube
    evidence: Evidence  # on each tube's ln λ
    clock: Clock  # by tube
    threshold: TensorVariable  # ln x, by tube
    reading: TensorVariable  # the clock at each tube's Ct


def observe_cts(
    law: WellLaw,
    variables: assay.Variables,
    cases: pd.DataFrame,
    case_of_row: Any,
    dims: str,
    unseen: TensorVariable | None = None,
) -> None:
    """Add the observed variable `ct`, with a non-detect standing at its cycle count."""
    columns = {name: data(column) for name, column in cases.items()}
    outcomes = columns["kind"], columns["ct"], columns["cycles"]
    unseen = data(np.zeros(len(cases))) if unseen is None else unseen[columns["tube"]]
    rv = wells_rv(law, index(case_of_row), *outcomes, unseen, reaction_of(variables, columns))
    observed = data(cases.ct.to_numpy()[case_of_row])
    observed.name = "ct_observed"
    pm.modelcontext(None).register_rv(rv, "ct", observed=observed, dims=dims)


def _tube_evidence(
    law: WellLaw, tubes: pd.DataFrame, variables: assay.Variables, implied: TensorVariable
) -> Evidence:
    """Turn the log amount that a tube's Ct implies into evidence on ln λ."""
    target, wells = index(tubes.target_id), data(tubes.wells.astype(float))
    noise = variables["noise"][target] ** 2 if "noise" in variables else 0.0
    if law.likelihood == "normal":
        unseen = data(3.0 * (tubes.thin | (tubes.detected == 0)))
        return Evidence(implied, 1 / (noise / data(tubes.detected.clip(1).astype(float)) + unseen))
    # A detected well holds at least a molecule, and empty wells count only where molecules are few.
    share = data(np.log((tubes.detected + 0.5) / (tubes.wells + 0.5)))
    odds = pt.exp(2 * implied)
    estimate = pt.log1p(odds) / 2 + share / (1 + odds / 50)
    yields = variables["dispersion"][target] if "dispersion" in variables else 1.0
    counting = (yields + float(law.start == "poisson")) * pt.exp(-estimate)
    return Evidence(estimate, wells / (counting + noise))


def _plate_members(design: Design, part: Measurements) -> pd.DataFrame:
    """Return the runs that have effects of their own, with the `width` of their prior.

    A target on one plate has none. Without standards its first plate is the reference, and each
    other differs from that by the effects of two plates.
    """
    runs = part.runs
    calibrated = design.targets.calibrated.to_numpy()[runs.target_id]
    repeated = runs.target_id.duplicated(keep=False)
    chosen = np.where(calibrated, repeated, runs.target_id.duplicated())
    return runs.assign(width=np.where(calibrated, 1.0, np.sqrt(2)))[chosen]


def _bridges(design: Design, tubes: pd.DataFrame, members: pd.DataFrame) -> pd.DataFrame:
    """Pair tubes with one of the same sample on the reference plate, if there is no standard."""
    seen = tubes[~design.targets.calibrated.to_numpy()[tubes.target_id] & ~tubes.thin]
    seen = seen[["tube", "sample_id", "run", "dilution"]]
    on_member = seen.run.isin(members.index)
    reference = seen[~on_member].drop_duplicates("sample_id")
    return seen[on_member].merge(reference, on="sample_id", suffixes=("", "_reference"))


def _formula_precision(design: Design, options: Options, bridges: pd.DataFrame) -> np.ndarray:
    """Return roughly how well a formula fixes each run's Ct shift, where nothing else does."""
    assert design.qpcr is not None
    runs, tubes = design.qpcr.runs, design.qpcr.tubes
    samples = tubes[tubes.role == "unknown"].groupby("run").sample_id.nunique()
    samples = samples.reindex(runs.index, fill_value=0)
    precision = samples / (2 * (LOG_NORMAL["sample_sd"][0] / TYPICAL_RATE) ** 2)
    # Every other target, through its own plate effect, has a say on the shift of a reference.
    reference = runs.target.isin(options.reference)
    said = precision / (1 + 2 * LOG_NORMAL["plate_ct_sd"][0] ** 2 * precision)
    said = said.where(~reference, 0.0).groupby(runs.plate).transform("sum")
    alone = ~design.targets.calibrated.to_numpy()[runs.target_id] & ~runs.index.isin(bridges.run)
    return np.where(reference, said, precision) * (alone & (options.formula is not None))


def standard_curve(design: Design, law: WellLaw, options: Options, priors: Priors) -> Curve:
    """Add each target's assay, its scale, and its plates' effects."""
    part, phases = design.qpcr, options.phases
    assert part is not None
    tubes, runs, targets = rough.tube_readings(part), part.runs, len(design.targets)
    # A sample's one tube serves every target, so its error is part of the loading that a reference
    # measures, and cancels.
    alone = (tubes.role == "unknown") & ~tubes.sample_id.duplicated(keep=False)
    tubes["prepared"] = ~(alone & bool(options.reference))
    add_dim("run", runs.target, runs.plate)
    add_dim("tube", tubes.target, tubes["sample"], tubes.plate, tubes.dilution.map("1:{:g}".format))
    target, run, run_target = index(tubes.target_id), index(tubes.run), index(runs.target_id)
    members = _plate_members(design, part)
    # Without standards, a plate's slope cannot be told from its shift.
    sloped = members[members.width == 1]

    def plate_sd(name: str, dim: str, chosen: pd.DataFrame) -> TensorVariable | None:
        if priors.vanishes(name) or chosen.empty:
            return None
        add_dim(dim, chosen.target, chosen.plate)
        return priors.variable(name)[index(chosen.target_id)] * data(chosen.width)

    def plate_variance(sd: TensorVariable | None, chosen: pd.DataFrame) -> Any:
        return 0.0 if sd is None else spread_over("run", chosen.index, sd**2)

    preparation = None if priors.vanishes("preparation_sd") else priors.variable("preparation_sd")
    tube_variance = 0.0 if preparation is None else preparation[target] ** 2
    rate_sd = plate_sd("plate_rate_sd", "sloped_run", sloped)
    ct_sd = plate_sd("plate_ct_sd", "shifted_run", members)

    log_rates, leverage = rough.log_rates(tubes, "run", len(runs))
    typical_variance = 0.003 + (0.0 if preparation is None else preparation[run_target] ** 2)
    slopes = Evidence(data(log_rates), data(leverage) / typical_variance)
    pooled_slopes = slopes.widen(plate_variance(rate_sd, sloped)).pool(run_target, "target")
    guess = rough.single_copy_ct(part, targets, rough.TYPICAL_SINGLE_COPY_CT)
    if phases == 1:
        clock = assay.steady_clock(priors, pooled_slopes)
    else:
        clock = phased_clock(priors, tubes, phases, law, guess)
    variables = {
        "rate": clock.rate,
        "log_threshold": assay.log_threshold(priors, clock, assay.MICROLITRE_WELLS, guess),
        **({} if phases == 1 else {"phase_lengths": clock.lengths}),
        **assay.well_scatter(priors, clock, law.likelihood),
        "stray_share": priors.variable("stray_share"),
        "failure_share": priors.variable("failure_share"),
    }

    tube_clock = fitted_clock(
        clock.rate[target], None if phases == 1 else clock.lengths[target], PYTENSOR
    )
    threshold = variables["log_threshold"][target]
    reading = tube_clock(data(tubes.ct.where(~tubes.thin, tubes.cycles)))
    speed: Any = 1.0
    if rate_sd is not None:
        # A plate's line turns about the single-copy Ct.
        expected = pt.log(clock.rate) if phases == 1 else pooled_slopes.estimate
        evidence = slopes.at(index(sloped.index)).shift(-expected[index(sloped.target_id)])
        change = normal_effect("plate_log_rate", rate_sd, evidence, "sloped_run")
        speed = variables["tube_speed"] = pt.exp(spread_over("run", sloped.index, change))[run]
        threshold, reading = threshold * speed, reading * speed
    evidence = _tube_evidence(law, tubes, variables, threshold - reading)

    # Each plate's standards say what the scale would be, were that plate not shifted.
    usable = (tubes.role == "standard") & (tubes.detected > 0)
    nominal = data(np.log(tubes.quantity / tubes.dilution).where(usable, 0.0))
    wide = evidence.widen(tube_variance)
    scales = Evidence(wide.estimate - nominal, wide.precision * data(usable)).pool(run, "run")
    shift_sd = None if ct_sd is None else ct_sd * TYPICAL_RATE
    pooled = scales.widen(plate_variance(shift_sd, members)).pool(run_target, "target")
    log_scale = _log_scale(design, pooled, priors)

    if ct_sd is not None:
        pairs = _bridges(design, tubes, members)
        here, there = wide.at(index(pairs.tube)), wide.at(index(pairs.tube_reference))
        gap = (
            there.estimate - here.estimate + data(np.log(pairs.dilution_reference / pairs.dilution))
        )
        bridged = (
            Evidence(gap, here.precision).widen(1 / there.precision).pool(index(pairs.run), "run")
        )
        offset = (log_scale[run_target] - scales.estimate) * pt.gt(scales.precision, 0)
        rate = usual_rate(clock)
        delays = Evidence(
            (offset + bridged.estimate) / rate[run_target],
            (scales.precision + bridged.precision) * TYPICAL_RATE**2
            + data(_formula_precision(design, options, pairs)),
        )
        delay = normal_effect(
            "plate_ct_shift", ct_sd, delays.at(index(members.index)), "shifted_run"
        )
        shift = spread_over("run", members.index, delay * rate[index(members.target_id)])
        threshold = threshold + shift[run]
        evidence = _tube_evidence(law, tubes, variables, threshold - reading)
    if rate_sd is not None or ct_sd is not None:
        variables["tube_log_threshold"] = pm.Deterministic(
            "tube_log_threshold", threshold, dims="tube"
        )

    sd = None if preparation is None else preparation[target]
    return Curve(
        law, part, tubes, variables, log_scale, sd, evidence, tube_clock, threshold, reading
    )


def _log_scale(design: Design, evidence: Evidence, priors: Priors) -> TensorVariable:
    calibrated = design.targets[design.targets.calibrated]
    dim = add_dim("calibrated_target", calibrated.target)
    guide = evidence.at(index(calibrated.index)).guide(0, SCALE_SD**2, tails=0.15)
    if priors.which("scale"):
        value = priors.logarithm("scale", guide, dim)
    else:
        value = Guided("log_scale", pm.Normal.dist(0, SCALE_SD), guide, dims=dim)
    log_scale = spread_over("target", calibrated.index, value)
    pm.Deterministic("scale", pt.exp(log_scale), dims="target")
    return log_scale


def inhibit(design: Design, curve: Curve, priors: Priors) -> None:
    """Give each unknown sample a rate of its own, about that of its plate."""
    samples, tubes, variables = design.samples, curve.tubes, curve.variables
    unknown = samples[samples.role == "unknown"]
    dim = add_dim("unknown", unknown.target, unknown["sample"])
    log_rates, leverage = rough.log_rates(tubes, "sample_id", len(samples))
    rate = usual_rate(fitted_clock(variables["rate"], variables.get("phase_lengths"), PYTENSOR))
    target = index(unknown.target_id)
    evidence = Evidence(
        data(log_rates[unknown.index]) - pt.log(rate)[target], data(leverage[unknown.index] / 0.01)
    )
    sd = priors.variable("inhibition_sd")[target]
    change = heavy_effect("sample_log_rate", sd, evidence, dim)
    # The threshold stays, so a slower sample is later in proportion to its Ct.
    speed = pt.exp(spread_over("target_sample", unknown.index, change))[index(tubes.sample_id)]
    variables["tube_speed"] = speed * variables.get("tube_speed", 1.0)
    implied = curve.threshold - curve.reading * speed
    curve.evidence = _tube_evidence(curve.law, tubes, variables, implied)


def observe_qpcr(curve: Curve, expected: TensorVariable, unseen: TensorVariable) -> None:
    """Add each tube's error of preparation about its `expected` ln λ, and the wells.

    `unseen` is the detections expected in a well of an empty sample, and 0 for any other.
    """
    variables, tubes, rows = curve.variables, curve.tubes, curve.part.rows
    if curve.preparation_sd is not None:
        # An empty tube bounds its amount from above, which says nothing of a small error.
        evidence = Evidence(
            curve.evidence.estimate - expected,
            curve.evidence.precision * data((tubes.detected > 0) & tubes.prepared),
        )
        error = heavy_effect("preparation", curve.preparation_sd, evidence, "tube")
        expected = expected + error * data(tubes.prepared)
    variables["log_molecules"] = pm.Deterministic("log_molecules", expected, dims="tube")
    if "tube_speed" in variables:
        pm.Deterministic("tube_speed", variables["tube_speed"], dims="tube")
    dim = add_dim("well", rows.plate, rows.well, rows.target)
    observe_cts(curve.law, variables, curve.part.cases, curve.part.case_of_row, dim, unseen)
