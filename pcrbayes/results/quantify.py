"""New wells against a finished calibration, by integration and with no sampling."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from pcrbayes.design.hierarchy import Hierarchy
from pcrbayes.design.indexing import Design, Measurements
from pcrbayes.errors import InputError, InputWarning
from pcrbayes.results.conditional import complete
from pcrbayes.results.plates import plate_curve
from pcrbayes.results.posterior import Posterior
from pcrbayes.shared_math.ct_likelihood import ERROR_TAILS, fitted_clock, usual_rate

_DRAWS = 2000
_SHARED = (
    "rate",
    "log_threshold",
    "phase_lengths",
    "dispersion",
    "noise",
    "stray_share",
    "failure_share",
    "detection_midpoint",
    "detection_slope",
    "scale",
    "preparation_sd",
    "standard_preparation_sd",
)


def calibrated_posterior(calibration: Posterior, wells: pd.DataFrame) -> Posterior:
    """Return draws for the new wells, with the names that a full fit of them would have."""
    design = _new_design(calibration, wells)
    assert design.qpcr is not None
    rng = np.random.default_rng(0)
    source = calibration.thin(_DRAWS)
    target = pd.Index(source.design.targets.target).get_indexer(design.targets.target)
    variables = {name: source[name][target] for name in _SHARED if name in source}
    variables["efficiency"] = np.expm1(variables["rate"])
    variables |= _plates(source, design, target, rng)
    # Each new sample stands by itself, under the default prior.
    options = replace(source.options, formula=None, reference=(), baseline=None, priors={})
    unlabelled = replace(design, samples=design.samples.assign(nominal=False))
    if "preparation_sd" not in variables:
        variables["preparation_sd"] = np.zeros((len(target), source.size))
    wanted = ["log_amount", "preparation_error", "half_molecule_root"]
    variables = complete(Hierarchy.of(unlabelled, options), variables, wanted, rng)
    # A standard's row is what its wells show, which has its errors in it already.
    del variables["preparation"]
    arrays = {
        name: (
            ("chain", "draw", *(f"{name}_{i}" for i in range(value.ndim - 1))),
            np.swapaxes(value, 0, 1)[None],
        )
        for name, value in variables.items()
    }
    return Posterior(design, source.options, xr.Dataset(arrays))


def _new_design(calibration: Posterior, wells: pd.DataFrame) -> Design:
    known = calibration.design
    if known.qpcr is None:
        raise InputError("This fit is of digital PCR, which needs no calibration. Use fit instead.")
    design = Design.from_wells(wells)
    if design.kind != "qpcr":
        raise InputError("quantify takes qPCR wells alone, and these include digital ones.")
    names = known.qpcr.runs.target.unique()
    strangers = design.targets.target[~design.targets.target.isin(names)]
    if not strangers.empty:
        raise InputError(
            f"The calibration has no target {strangers.iloc[0]!r}. It has: {', '.join(names)}. "
            "Rename the target, or leave its wells out."
        )
    targets = known.targets.set_index("target").loc[design.targets.target].reset_index()
    return Design(wells, targets, design.samples, design.qpcr, None)


def _plates(
    source: Posterior, design: Design, target: np.ndarray, rng: np.random.Generator
) -> dict:
    """Give each tube its plate's threshold and speed: the fitted ones, or those of a new plate."""
    old, new = source.design.qpcr, design.qpcr
    assert isinstance(old, Measurements) and isinstance(new, Measurements)
    plates = old.runs.target.value_counts()
    lonely = [name for name in design.targets.target if plates[name] == 1]
    if lonely:
        warnings.warn(
            f"The calibration of {', '.join(lonely)} is from one plate, so it cannot know how much "
            "plates differ, which is often half a cycle or more. Unless these wells were on that "
            "plate, the intervals are too narrow. Calibrate on two or more plates.",
            InputWarning,
            stacklevel=4,
        )
    thresholds, speeds = np.empty((2, len(new.runs), source.size))
    fitted = {(row.target, row.plate): row.Index for row in old.runs.itertuples()}
    for run, row in enumerate(new.runs.itertuples()):
        i = target[row.target_id]
        if (row.target, row.plate) in fitted:
            thresholds[run], speeds[run] = plate_curve(source, fitted[row.target, row.plate])
            continue
        width = (
            0.0
            if row.target in lonely
            else 1.0
            if design.targets.calibrated[row.target_id]
            else np.sqrt(2)
        )
        change, delay = (
            width * source.or_zero(name)[i] * rng.normal(size=source.size)
            for name in ("plate_rate_sd", "plate_ct_sd")
        )
        speeds[run] = np.exp(change * (width == 1))
        lengths = source["phase_lengths"][i] if "phase_lengths" in source else None
        shift = delay * usual_rate(fitted_clock(source["rate"][i], lengths))
        thresholds[run] = source["log_threshold"][i] * speeds[run] + shift
    samples = design.samples
    scale = source.or_zero("inhibition_sd")[target[samples.target_id]]
    own = (
        scale
        * rng.standard_t(ERROR_TAILS, scale.shape)
        * (samples.role == "unknown").to_numpy()[:, None]
    )
    return {
        "tube_log_threshold": thresholds[new.tubes.run],
        "tube_speed": speeds[new.tubes.run] * np.exp(own)[new.tubes.sample_id],
    }
