"""The digital PCR side of a model: counts of positive partitions, or their Ct values."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pcrbayes.design import rough
from pcrbayes.design.indexing import Design, Measurements
from pcrbayes.distributions import PositivePartitions
from pcrbayes.distributions.guided import Guide, Guided
from pcrbayes.distributions.hierarchy import Plateau
from pcrbayes.distributions.ops import PYTENSOR
from pcrbayes.errors import InputError
from pcrbayes.kernels.kinds import PENDING
from pcrbayes.laws.partitions import log_outcomes
from pcrbayes.laws.plateau import TYPICAL_RATE
from pcrbayes.laws.reactions import reaction_of
from pcrbayes.laws.wells import WellLaw
from pcrbayes.models import assay
from pcrbayes.models.curve import observe_cts
from pcrbayes.models.parts import (
    Evidence,
    add_dim,
    data,
    heavy_effect,
    index,
    normal_effect,
    spread_over,
)
from pcrbayes.models.priors import Priors


@dataclass
class Droplets:
    """The variables above the samples, and what the counts say of each well given those."""

    law: WellLaw | None  # None where every occupied partition is detected
    part: Measurements
    tubes: pd.DataFrame
    variables: assay.Variables
    log_volume: TensorVariable  # by well: ln(λ / concentration)
    background: Any  # by well: false positives, as molecules per partition
    well_sd: TensorVariable | None
    evidence: Evidence  # on each well's ln λ


def well_readings(part: Measurements) -> pd.DataFrame:
    """Return each well's Poisson estimate `lam`, less the blanks', and its log's `variance`."""
    tubes = part.tubes
    lam = -np.log1p(-(tubes.positives + 0.5) / (tubes.partitions + 1))
    blanks = tubes[tubes.role == "blank"].groupby("target_id")[["positives", "partitions"]].sum()
    noise = tubes.target_id.map(blanks.positives / blanks.partitions).fillna(0.0)
    error = np.sqrt(np.expm1(lam) / tubes.partitions)
    signal = np.maximum(lam - noise, 0.7 * error)
    saturated = tubes.positives == tubes.partitions
    return tubes.assign(
        lam=signal,
        variance=np.where(saturated, 0.5, (error / signal) ** 2),
        saturated=saturated,
        volume=tubes.partition_volume / 1000 / tubes.dilution,
    )


def _background(design: Design, tubes: pd.DataFrame, priors: Priors) -> TensorVariable:
    """Each target's false positives per partition: from its blanks, and none without them."""
    if priors.which("false_positive_rate"):
        return priors.variable("false_positive_rate")
    blanks = tubes[tubes.role == "blank"].groupby("target_id")[["positives", "partitions"]].sum()
    dim = add_dim("blanked_target", design.targets.target[blanks.index])
    events = blanks.positives.to_numpy() + 0.5
    rate = -np.log1p(-events / (blanks.partitions + 1))
    guide = Guide(data(np.log(rate)), data(events**-0.5), np.minimum(events**-0.5 / 3, 0.5), 0.25)
    # Jeffreys's prior, in proportion to the square root, as far up as one in a partition.
    prior = Plateau.dist(start=0.0, width=1.0, stretch=1.0, depth=0.0)
    log_rate = Guided("log_false_positive_rate", prior, guide, dims=dim)
    rates = spread_over("target", blanks.index, pt.exp(log_rate))
    return pm.Deterministic("false_positive_rate", rates, dims="target")


def _log_volume(part: Measurements, tubes: pd.DataFrame, volume_sd: float, priors: Priors) -> Any:
    log_volume = data(np.log(tubes.volume))
    if volume_sd:
        log_volume += data(float(volume_sd)) * pm.Normal("volume_error")
    members = part.runs[part.runs.target_id.duplicated(keep=False)]
    if not priors.vanishes("plate_sd") and not members.empty:
        add_dim("digital_run", part.runs.target, part.runs.plate)
        dim = add_dim("digital_plate_run", members.target, members.plate)
        sd = priors.variable("plate_sd")[index(members.target_id)]
        effect = normal_effect("plate_effect", sd, Evidence(0.0, 0.0), dim)
        log_volume += spread_over("digital_run", members.index, effect)[index(tubes.run)]
    return log_volume


def _timing(design: Design, tubes: pd.DataFrame, law: WellLaw, priors: Priors) -> assay.Variables:
    """The assay's parameters, where it matters when a partition crosses."""
    assert design.digital is not None
    count, timed = len(design.targets), design.kind == "partitions"
    clock = assay.steady_clock(priors, Evidence(data(np.zeros(count)), 0.0))
    prior: tuple[Any, Any] = assay.NANOLITRE_PARTITIONS
    guess = np.full(count, prior[0])
    if timed:
        rows = design.digital.rows
        # A target with no Ct says nothing of timing, and a slow enough assay would excuse any
        # amount. So, as for counts, its occupied partitions are taken to cross in time.
        seen = rows.groupby("target_id").ct.median()
        guess = seen.fillna(np.minimum(prior[0], rows.groupby("target_id").cycles.min() - 12))
        prior = data(guess.mask(seen.notna(), prior[0])), data(np.where(seen.isna(), 1.0, prior[1]))
    return {
        "rate": clock.rate,
        "log_threshold": assay.log_threshold(priors, clock, prior, np.asarray(guess)),
        **(assay.well_scatter(priors, clock, law.likelihood) if timed else {}),
    }


def _well_delays(part: Measurements, variables: assay.Variables, priors: Priors) -> None:
    """Let the wells of a target differ in threshold, as the panels of a chip do."""
    tubes = rough.tube_readings(part)
    members = tubes[tubes.target_id.duplicated(keep=False)]
    if priors.vanishes("well_ct_sd") or members.empty:
        return
    dim = add_dim("delayed_well", members.plate, members.well, members.target)
    lam = -np.log1p(-(members.detected + 0.5) / (members.wells + 1))
    single = members.ct + np.log(lam / -np.expm1(-lam)) / TYPICAL_RATE
    expected = (variables["log_threshold"] / variables["rate"])[index(members.target_id)]
    sd = priors.variable("well_ct_sd")[index(members.target_id)]
    evidence = Evidence(data(single) - expected, data(2.0 * members.detected))
    delay = normal_effect("well_ct_shift", sd, evidence, dim)
    target = index(tubes.target_id)
    shift = spread_over("digital_well", members.index, delay) * variables["rate"][target]
    variables["tube_log_threshold"] = pm.Deterministic(
        "tube_log_threshold", variables["log_threshold"][target] + shift, dims="digital_well"
    )


def _crossing(tubes: pd.DataFrame, variables: assay.Variables) -> dict[str, Any]:
    target = index(tubes.target_id)
    log_threshold = variables.get("tube_log_threshold", variables["log_threshold"][target])
    crossing = {
        "rate": variables["rate"][target],
        "threshold": pt.exp(log_threshold),
        "cycles": data(tubes.cycles),
    }
    if "dispersion" in variables:
        crossing["dispersion"] = variables["dispersion"][target]
    return crossing


def _allow_for_late(evidence: Evidence, crossing: dict[str, Any]) -> Evidence:
    """Find the λ that gives the observed share of positives when some cross too late."""
    need = pt.minimum(crossing["threshold"] * pt.exp(-crossing["rate"] * crossing["cycles"]), 1e6)
    seen = pt.exp(evidence.estimate)
    guess = pt.minimum(evidence.estimate + need, 2 * pt.log(pt.sqrt(seen) + pt.sqrt(need)))
    for _ in range(2):
        here, above = (
            pt.log(1e-300 - log_outcomes(PYTENSOR, pt.exp(guess + step), **crossing)[1])
            for step in (0.0, 0.05)
        )
        slope = pt.maximum((above - here) / 0.05, 0.5)
        guess += (evidence.estimate - here) / slope
    return Evidence(guess, evidence.precision * slope**2)


def droplets(design: Design, law: WellLaw | None, volume_sd: float, priors: Priors) -> Droplets:
    """Add what digital wells share: volume, plates, false positives and, given `law`, timing."""
    part = design.digital
    assert part is not None
    tubes = well_readings(part)
    add_dim("digital_well", tubes.plate, tubes.well, tubes.target)
    target = index(tubes.target_id)
    evidence = Evidence(data(np.log(tubes.lam)), data(1 / tubes.variance))
    variables: assay.Variables = {}
    if law is not None:
        if tubes.cycles.isna().any():
            raise InputError(
                "The correction for late partitions needs the number of cycles run. Give "
                "--cycles, or a cycles column."
            )
        variables = _timing(design, tubes, law, priors)
        if design.kind == "partitions" and law.likelihood == "noisy":
            _well_delays(part, variables, priors)
        rows = part.rows[part.rows.ct.notna()]
        if design.kind == "counts" or (rows.ct > rows.cycles - 2).mean() > 0.02:
            evidence = _allow_for_late(evidence, _crossing(tubes, variables))
    return Droplets(
        law,
        part,
        tubes,
        variables,
        _log_volume(part, tubes, volume_sd, priors),
        _background(design, tubes, priors)[target],
        None if priors.vanishes("well_sd") else priors.variable("well_sd")[target],
        evidence,
    )


def observe_digital(wells: Droplets, expected: TensorVariable, priors: Priors) -> None:
    """Add each well's scatter about its `expected` ln λ, and the counts or the partitions' Cts."""
    tubes, variables = wells.tubes, wells.variables
    filled = data(tubes.role != "blank")
    if wells.well_sd is not None:
        evidence = Evidence(wells.evidence.estimate - expected, wells.evidence.precision * filled)
        expected = expected + heavy_effect("well_effect", wells.well_sd, evidence, "digital_well")
    lam = pm.Deterministic("lam", pt.exp(expected) * filled + wells.background, dims="digital_well")

    if wells.part.rows.partition.isna().all():
        crossing = _crossing(tubes, variables) if wells.law else {}
        partitions, positives = index(tubes.partitions), index(tubes.positives)
        positives.name = "positives_observed"
        PositivePartitions(
            "positives", partitions, lam, **crossing, observed=positives, dims="digital_well"
        )
        return

    assert wells.law is not None
    variables["log_molecules"] = pm.Deterministic("log_molecules", pt.log(lam), dims="digital_well")
    variables["stray_share"] = priors.variable("stray_share")
    cases, rows = wells.part.cases, wells.part.rows
    negative = ((cases.kind == PENDING) & (cases.ct == cases.cycles)).to_numpy()
    positive = ~negative[wells.part.case_of_row]
    seen = rows[positive]
    dim = add_dim("positive_partition", seen.plate, seen.well, seen.partition, seen.target)
    position = np.cumsum(~negative)[wells.part.case_of_row[positive]] - 1
    observe_cts(wells.law, variables, cases[~negative], position, dim)
    columns = {name: data(column) for name, column in cases[negative].items()}
    each = wells.law.log_probability(
        PENDING, columns["ct"], columns["cycles"], reaction_of(variables, columns)
    )
    pm.Potential("negative_partitions", columns["count"] * each)
