"""The posterior of a fit's assays, summarised so that it can be the prior of a later fit.

Each target's parameters get a multivariate normal approximation. They are taken as they are found
in the posterior, so one that a version of the model adds or lacks needs no change here.
"""

from typing import Any

import numpy as np
from scipy.special import logit

from pcrbayes.design.external_curves import (
    CalibratedAssay,
    given_curves,
    standard_levels,
)
from pcrbayes.errors import InputError
from pcrbayes.results.analysis import Analysis
from pcrbayes.results.limits import off_the_curve
from pcrbayes.results.posterior import Posterior

# The name of ln quantity at the central Ct. It stands in for ln scale, whose relation to the rate
# and the single-copy Ct is a narrow curved ridge that no normal distribution would follow.
CURVE_LEVEL = "log_quantity_at_central_ct"
# What precedes a parameter's name where the approximation is of its logarithm.
LOG_OF = "ln "
# A parameter that was fixed gets this SD, and one that was fixed at zero gets this value.
_LEAST_SD, _ALMOST_ZERO = 1e-3, 1e-6
# Below this SD of ln scale the ridge is straight, and ln scale itself serves better.
_WELL_KNOWN_SCALE = 0.1
_CENTRAL_CT_RANGE = (10.0, 40.0)
# These follow from the others.
_DERIVED = {"rate", "efficiency", "threshold", "log_threshold", "noise", "scale", "log_scale"}


def summarise(fit: Analysis, targets: set[str], positive: set[str]) -> dict[str, Any]:
    """Return a calibration's record for these targets. `positive` parameters go in as logs."""
    design, posterior = fit.design, fit.posterior
    if design.qpcr is None:
        raise InputError("The calibration is a fit of digital PCR alone, which has no qPCR assay.")
    if fit.options.phases > 1:
        raise InputError(
            "The calibration has several phases, whose posterior cannot be carried to another "
            "fit. Fit its wells together with these, or use quantify."
        )
    known = design.qpcr.runs.drop_duplicates("target")
    if targets.isdisjoint(known.target):
        raise InputError(
            f"The calibration has no target {min(targets)!r}. It has: {', '.join(known.target)}. "
            "Rename the target, or choose another calibration."
        )
    known, tubes = known[known.target.isin(targets)], design.qpcr.tubes
    off_curve = tubes.target[off_the_curve(posterior) & (tubes.role == "standard")]
    return {
        "assays": {
            name: _assay(posterior, i, positive)
            for name, i in zip(known.target, known.target_id, strict=True)
        },
        "likelihood": fit.options.likelihood,
        "start": fit.options.start,
        "converged": fit.converged,
        "changed_model": bool(fit.settings.get("extended") or posterior.has_well_effects),
        "standards_disagree": sorted(targets & set(off_curve)),
    }


def _assay(posterior: Posterior, target: int, positive: set[str]) -> CalibratedAssay:
    design, options = posterior.design, posterior.options
    assert design.qpcr is not None
    name, rows = design.targets.target[target], design.qpcr.rows
    rows = rows[(rows.target_id == target) & (rows.status != "undetected")]
    draws = _coordinates(posterior, name, positive)

    log_scale, central_ct = _log_molecules_per_unit(posterior, target), 0.0
    if log_scale is not None and log_scale.std() < _WELL_KNOWN_SCALE:
        draws["log_scale"] = log_scale
    elif log_scale is not None:
        rate, level = posterior["rate"][target], posterior["log_threshold"][target] - log_scale
        # ln quantity is level − rate · Ct, whose variance is least at this Ct.
        least = np.cov(level, rate)[0, 1] / max(rate.var(), 1e-12)
        central_ct = float(np.clip(least, *_CENTRAL_CT_RANGE))
        draws[CURVE_LEVEL] = level - rate * central_ct
    values = np.array(list(draws.values()))
    levels = standard_levels(rows, options) if design.digital is None else None
    plates = (design.qpcr.runs.target_id == target).sum()
    return CalibratedAssay(
        unit=design.targets.unit[target] if log_scale is not None else "copies",
        has_scale=log_scale is not None,
        standards=[] if levels is None else sorted(set(levels[levels.index == name].tolist())),
        given=name in given_curves(design.targets, options),
        one_plate=bool(plates == 1 and not design.targets.external[target]),
        names=list(draws),
        mean=values.mean(axis=1).tolist(),
        covariance=(np.cov(values) + _LEAST_SD**2 * np.eye(len(values))).tolist(),
        central_ct=central_ct,
    )


def _log_molecules_per_unit(posterior: Posterior, target: int) -> np.ndarray | None:
    """Return draws of the log molecules in a qPCR well for one reported unit, if that is known."""
    design = posterior.design
    assert design.qpcr is not None
    if design.digital is None:
        return np.log(posterior["scale"][target]) if design.targets.calibrated[target] else None
    tubes = design.qpcr.tubes[design.qpcr.tubes.target_id == target]
    tubes = tubes[tubes.sample_id.isin(design.digital.tubes.sample_id) & (tubes.role != "blank")]
    if tubes.empty:
        return None
    # Read from a tube, so that it includes whatever the joint model puts between the two methods.
    tube = tubes.iloc[0]
    error = posterior["preparation"][tube.tube] if "preparation" in posterior else 0.0
    diluted = posterior["quantity"][tube.sample_id] / tube.dilution
    return posterior["log_molecules"][tube.tube] - error - np.log(diluted)


def _coordinates(posterior: Posterior, target: str, positive: set[str]) -> dict[str, np.ndarray]:
    """Return the draws of each of a target's parameters, on a scale that has no bounds."""
    dataset, targets = posterior.dataset, set(posterior.design.targets.target)
    draws = {}
    for name in posterior:
        dims = dataset[name].dims[2:]
        labels = list(dataset.indexes.get(dims[0], ())) if len(dims) == 1 else []
        if target in labels and targets.issuperset(labels) and not name.startswith("do_"):
            draws[name] = posterior[name][labels.index(target)]

    # A user's prior, or an earlier version, may have sampled these in another form.
    draws["log_rate"] = np.log(draws["rate"])
    for name in [name for name in draws if name.endswith("_share")]:
        if f"{name}_log_odds" not in draws and (draws[name] < 1).all():
            draws[f"{name}_log_odds"] = logit(np.maximum(draws[name], _ALMOST_ZERO))
    if "preparation_sd" in draws:
        draws.setdefault("standard_preparation_sd", draws["preparation_sd"])
    logs = {x: np.log(np.maximum(draws[x], _ALMOST_ZERO)) for x in draws if x in positive}
    if "preparation_sd" in logs:
        draws["preparation_log_ratio"] = logs["preparation_sd"] - logs["standard_preparation_sd"]

    repeated = {name for name in draws if {f"log_{name}", f"{name}_log_odds"} & draws.keys()}
    return {
        LOG_OF + name if name in logs else name: logs.get(name, values)
        for name, values in draws.items()
        if name not in repeated | _DERIVED and np.isfinite(values).all()
    }
