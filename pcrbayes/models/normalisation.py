"""How much of each sample was loaded, as its reference genes show it.

A reference has some biological scatter of its own. The slope of a target's Ct on the reference's is
therefore less than the ratio of their rates, r₀/r, which is known as regression dilution. If the
loading were simply the reference's log amount, that slope would count as a measurement of the
rates. It would lower r₀, raise r, and so inflate every fold change.

So let d be the cycles by which a sample's reference is earlier than others of its group and plate.
In the reference's log amount, those cycles are worth r₀·d. In the loading they are worth

    r̂₀ · (r / r̂) · d,

where r̂₀ and r̂ are fixed estimates of the rates. The slope within groups is then r̂₀/r̂ whatever the
rates are, as in Pfaffl's method (Nucleic Acids Res. 29:e45). Differences in loading between the
groups are still converted by r₀, with its uncertainty.
"""

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.tensor import TensorVariable

from pcrbayes.design.external_curves import calibrated_assays
from pcrbayes.design.indexing import Design
from pcrbayes.design.plug_in import TUBE_VARIANCE, log_rates, tube_estimates
from pcrbayes.design.regression import Regression
from pcrbayes.models.assay import MEASURED_RATE, rate_in_cycles
from pcrbayes.models.priors import Priors
from pcrbayes.shared_math.amount_prior import TYPICAL_RATE
from pcrbayes.shared_math.ct_likelihood import Reaction

# So many draws from a user's prior give its mean to a twentieth of its SD.
_PRIOR_DRAWS = 400


def log_loading(
    design: Design,
    priors: Priors,
    study: Regression,
    assay: Reaction | None,
    log_amount: TensorVariable,
) -> TensorVariable:
    """Return the log loading of each of `study.samples`, from the `log_amount` of all samples."""
    loading = log_amount[study.references].mean(axis=1)
    # Counts of partitions need no rate, and with several phases no single rate applies.
    if design.kind != "qpcr" or assay is None or design.options.phases > 1:
        return loading
    assert design.qpcr is not None
    tubes, rate = tube_estimates(design.qpcr), rate_in_cycles(assay)
    fixed = _plug_in_rates(design, priors, tubes, rate)
    # Where a target is often undetected, its amount is measured by counting, and not by its rate.
    speed = (rate / fixed)[study.targets.target_id.to_numpy()] ** timed_share(design, study)
    for samples in study.references.T:
        reference = design.samples.target_id[samples[0]]
        cycles = _cycles_early(study, tubes, samples) / study.references.shape[1]
        loading += (fixed[reference] * speed[study.owner] - rate[reference]) * cycles
    return loading


def timed_share(design: Design, study: Regression) -> np.ndarray:
    """Return the share of each target's samples whose amounts are measured by Cts alone."""
    assert design.qpcr is not None
    rows, samples = design.qpcr.rows, study.samples
    all_detected = (rows.status != "undetected").groupby(rows.sample_id).all()
    timed = all_detected.reindex(samples.index, fill_value=False)
    if design.digital is not None:
        timed &= ~samples.index.isin(design.digital.tubes.sample_id)
    return timed.groupby(samples.target_id).mean()[study.targets.target_id].to_numpy()


def _cycles_early(study: Regression, tubes: pd.DataFrame, samples: np.ndarray) -> np.ndarray:
    """Return d: minus the residuals of some `samples`' Cts on the formula's terms and the plates.

    It is zero for a sample with too few positive wells for a Ct.
    """
    tubes = tubes[~tubes.thin]
    undiluted = tubes.ct - np.log(tubes.dilution) / TYPICAL_RATE
    ct = undiluted.groupby(tubes.sample_id).mean().reindex(samples).to_numpy()
    plates = pd.get_dummies(tubes.run).groupby(tubes.sample_id).mean().reindex(samples)
    terms, cycles = np.c_[study.matrix, plates], np.zeros(len(samples))
    for target in range(len(study.targets)):
        rows = (study.owner == target) & np.isfinite(ct)
        cycles[rows] = terms[rows] @ np.linalg.lstsq(terms[rows], ct[rows])[0] - ct[rows]
    return cycles


def _plug_in_rates(
    design: Design, priors: Priors, tubes: pd.DataFrame, rate: TensorVariable
) -> np.ndarray:
    """Return each target's r̂, a precision-weighted mean of its prior and its dilution series."""
    count, assays = len(design.targets), calibrated_assays(design.options)
    mean, variance = np.full(count, np.log(TYPICAL_RATE)), np.full(count, MEASURED_RATE[1] ** 2)
    for i, target in enumerate(design.targets.target):
        if target in assays and "log_rate" in (names := assays[target]["names"]):
            j = names.index("log_rate")
            mean[i], variance[i] = assays[target]["mean"][j], assays[target]["covariance"][j][j]
    if priors.which("rate", "efficiency", "slope"):
        draws = pm.draw(rate, _PRIOR_DRAWS, random_seed=0, mode="FAST_COMPILE")
        lower, mean, upper = np.log(np.nanquantile(draws, [0.16, 0.5, 0.84], axis=0).clip(0.01))
        variance = ((upper - lower) / 2) ** 2
    measured, leverage = log_rates(tubes, "target_id", count)
    weight = leverage * variance / (leverage * variance + TUBE_VARIANCE)
    return np.exp(mean + weight * (measured - mean))
