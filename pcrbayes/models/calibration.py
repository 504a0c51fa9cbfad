"""An earlier fit's posterior as the prior of the assay."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pcrbayes.design.external_curves import calibrated_assays
from pcrbayes.design.indexing import Design
from pcrbayes.design.options import DEFAULTS, Options
from pcrbayes.design.screening import noted
from pcrbayes.errors import InputError
from pcrbayes.io.notes import listing
from pcrbayes.models.levels import TARGET, add_dim, spread
from pcrbayes.models.priors import HALF_T, LOG_NORMAL, Priors
from pcrbayes.results import storage
from pcrbayes.results.analysis import Analysis
from pcrbayes.results.assay_posterior import CURVE_LEVEL, LOG_OF, summarise
from pcrbayes.shared_math.ct_likelihood import SHIFT_SPREAD

# The priors that would contradict a calibration's curve.
_CURVE = {"rate", "efficiency", "slope", "intercept", "threshold", "single_copy_ct", "scale"}
# So many Cts in common with the calibration, in the same wells, are not chance.
_SAME_WELLS = 3


def with_calibration(wells: pd.DataFrame, options: Options) -> tuple[pd.DataFrame, Options]:
    """Replace a calibration, given as a fit or its file, by its record. Warn of what it lacks."""
    given = options.calibration
    if given is None or (isinstance(given, Mapping) and "assays" in given):
        return wells, options
    is_file = isinstance(given, str | PathLike)
    fit = storage.load(Path(given)) if is_file else getattr(given, "analysis", None)
    if not isinstance(fit, Analysis):
        raise InputError(
            f"calibration is a {type(given).__name__}, but must be a fit, or the path of the "
            "fit.nc that one was saved as."
        )
    if clash := sorted(_CURVE & set(options.priors)):
        raise InputError(
            f"The calibration gives the standard curve, so priors cannot also give {clash[0]}."
        )
    targets = set(wells.target[wells.status != "excluded"]) - {options.control}
    if not targets:
        raise InputError("Every well is excluded, so there is nothing to fit.")
    record = summarise(fit, targets, {*LOG_NORMAL, *HALF_T})
    for name in ("likelihood", "start", "phases"):
        if getattr(options, name) not in (DEFAULTS[name], getattr(fit.options, name)):
            raise InputError(
                f"{name} is {getattr(options, name)!r}, but the calibration was fitted with "
                f"{getattr(fit.options, name)!r}. Leave it out: the calibration decides it."
            )
    for note in _warnings(wells, targets, fit, record):
        wells = noted(wells, note)
    return wells, replace(
        options, calibration=record, likelihood=record["likelihood"], start=record["start"]
    )


def _warnings(wells: pd.DataFrame, targets: set[str], fit: Analysis, record: dict) -> list[str]:
    notes = []
    if absent := sorted(targets - set(record["assays"])):
        notes.append(
            f"The calibration has no target {listing(absent)}, so that is fitted without it. If "
            "it has the target under another name, rename it."
        )
    if record["standards_disagree"]:
        notes.append(
            f"In the calibration, a standard of {listing(record['standards_disagree'])} is off the "
            "curve. Check that fit's report before relying on its curve."
        )
    if record["changed_model"]:
        notes.append(
            "The calibration's model was changed, but these wells are read by the usual model, "
            "with its assay. Their intervals leave out any effect that was added."
        )
    keys = ["target", "well", "sample", "ct"]
    new, old = (
        table.reindex(columns=keys)[table.status == "detected"].dropna().drop_duplicates()
        for table in (wells, fit.design.wells)
    )
    if (repeated := len(new.merge(old))) >= _SAME_WELLS:
        notes.append(
            f"{repeated:,} of these wells are in the calibration too, so they count twice, and "
            "their plate is taken to be a new one. Fit a plate that has its own standards without "
            "a calibration."
        )
    return notes


def calibration_prior(design: Design, priors: Priors, variables: Sequence[TensorVariable]) -> None:
    """Give those of the `variables` that the calibration knows its joint posterior as their prior.

    The potential ``calibration`` is the log of that density, less the log of their usual priors.
    It thus stands for the likelihood of the calibration's wells. Any other variable, and one for
    which the user gave a prior, keeps its own.
    """
    targets, assays = design.targets, calibrated_assays(design.options)
    values, usual = _coordinates(design, priors, variables)
    names = [name for name in values if any(name in each["names"] for each in assays.values())]
    mean, used = np.zeros((2, len(targets), len(names)))
    whitening = np.zeros((len(targets), len(names), len(names)))
    for i, target in enumerate(targets.target):
        if (assay := assays.get(target)) is None:
            continue
        here = [j for j, x in enumerate(names) if x in assay["names"] and values[x][1][i]]
        there = [assay["names"].index(names[j]) for j in here]
        factor = np.linalg.cholesky(np.array(assay["covariance"])[np.ix_(there, there)])
        mean[i, here], used[i, here] = np.array(assay["mean"])[there], 1.0
        whitening[i][np.ix_(here, here)] = np.tril(np.linalg.inv(factor))
    centred = pt.stack([values[name][0] for name in names], axis=1) - mean
    standardised = (whitening * centred[:, None, :]).sum(axis=2)
    replaced = (pt.stack([usual[name] for name in names], axis=1) * used).sum(axis=1)
    pm.Potential("calibration", -0.5 * (standardised**2).sum(axis=1) - replaced, dims=TARGET)


def _coordinates(
    design: Design, priors: Priors, variables: Sequence[TensorVariable]
) -> tuple[dict[str, tuple[TensorVariable, np.ndarray]], dict[str, TensorVariable]]:
    """Return the variables as the calibration's record has them, and their usual log priors.

    Each has an entry for every target, and comes with a mask of the targets that have it.
    """
    model, targets = pm.modelcontext(None), design.targets.target
    values, usual = {}, {}
    for variable in variables:
        name, dims = variable.name, model.named_vars_to_dims.get(variable.name, ())
        labels = list(model.coords[dims[0]]) if len(dims) == 1 else []
        if not labels or not set(targets).issuperset(labels) or name in priors.given:
            continue
        value, log_prior = variable, pm.logp(variable, variable, warn_rvs=False)
        if name in LOG_NORMAL or name in HALF_T:
            name, value = LOG_OF + name, pt.log(variable)
            log_prior += value  # the Jacobian
        level = pd.DataFrame(index=labels)
        values[name] = spread(value, level, targets), targets.isin(labels).to_numpy()
        usual[name] = spread(log_prior, level, targets)

    assays = [calibrated_assays(design.options).get(name) for name in targets]
    alone = design.targets[[bool(x and x["one_plate"] and x["has_scale"]) for x in assays]]
    alone = alone[alone.calibrated]
    for name, effect, sd in (
        ("log_rate", "calibration_log_rate", "plate_rate_sd"),
        ("single_copy_ct", "calibration_ct_shift", "plate_ct_sd"),
    ):
        # A curve from one plate has that plate's effects in it, which all new plates then share.
        if not alone.empty and sd in model.named_vars:
            dims = add_dim("calibration_plate", alone, TARGET)
            sigma = model[sd][alone.index.to_numpy()]
            if sd == "plate_ct_sd":  # Any plate's shift has heavy tails.
                sigma *= pm.LogNormal(f"{effect}_weight", 0, SHIFT_SPREAD, dims=dims)
            shift = pm.Normal(effect, 0, sigma, dims=dims)
            values[name] = values[name][0] + spread(shift, alone, targets.index), values[name][1]
    if "log_scale" in values:
        (log_scale, present), usual[CURVE_LEVEL] = values["log_scale"], usual["log_scale"]
        central = np.array([0.0 if each is None else each["central_ct"] for each in assays])
        cycles = values["single_copy_ct"][0] - central
        values[CURVE_LEVEL] = pt.exp(values["log_rate"][0]) * cycles - log_scale, present
    return values, usual
