"""New wells against a finished calibration, by integration and with no sampling."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri, stdtrit

from pcrbayes.design.amounts import sample_amounts
from pcrbayes.design.indexing import Design, Measurements
from pcrbayes.design.options import Options
from pcrbayes.design.screening import screened_design
from pcrbayes.errors import InputError, InputWarning, warn
from pcrbayes.kernels.quadrature.tables import stratified_uniform
from pcrbayes.results.integrals import Integrand, error_scale, log_volume
from pcrbayes.results.plates import plate_curve
from pcrbayes.results.posterior import Posterior, column
from pcrbayes.shared_math.amount_prior import NOTHING
from pcrbayes.shared_math.ct_likelihood import ERROR_TAILS, SHIFT_SPREAD, fitted_clock, usual_rate
from pcrbayes.shared_math.half_molecule import half_molecule
from pcrbayes.shared_math.reactions import ABSENT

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
    design, rng = _new_design(calibration, wells), np.random.default_rng(0)
    source = calibration.thin(_DRAWS)
    target = pd.Index(source.design.targets.target).get_indexer(design.targets.target)
    variables = {name: source[name][target] for name in _SHARED if name in source}
    of_some = ABSENT | {"qpcr_share": 1.0, "sample_delay": 0.0}
    variables |= {x: source.by_target(x, of_some[x])[target] for x in of_some if x in source}
    variables["efficiency"] = np.expm1(variables["rate"])
    variables |= _plates(source, design, target, rng)
    in_most_blanks = source.design.other_products.in_most_blanks.to_numpy()[target]
    variables |= _amounts(_posterior(design, variables), in_most_blanks, rng)
    return _posterior(design, variables)


def _posterior(design: Design, variables: dict[str, np.ndarray]) -> Posterior:
    arrays = {
        name: (
            ("chain", "draw", *(f"{name}_{i}" for i in range(value.ndim - 1))),
            np.swapaxes(value, 0, 1)[None],
        )
        for name, value in variables.items()
    }
    return Posterior(design, xr.Dataset(arrays))


def _new_design(calibration: Posterior, wells: pd.DataFrame) -> Design:
    known = calibration.design
    if known.qpcr is None:
        raise InputError("This fit is of digital PCR, which needs no calibration. Use fit instead.")
    control = known.options.control
    spiked = control if (wells.target == control).any() else None
    design = screened_design(wells, Options(control=spiked))
    if design.kind != "qpcr":
        raise InputError("quantify takes qPCR wells alone, and these include digital ones.")
    names = known.qpcr.runs.target.unique()
    strangers = design.targets.target[~design.targets.target.isin(names)]
    if not strangers.empty:
        raise InputError(
            f"The calibration has no target {strangers.iloc[0]!r}. It has: {', '.join(names)}. "
            "Rename the target, or leave its wells out."
        )
    assert design.qpcr is not None
    rows = design.qpcr.rows
    if len(amplified := rows.target[(rows.role == "blank") & (rows.status != "undetected")]):
        warn(
            f"Blanks of {', '.join(amplified.unique())} amplified among the new wells. Samples "
            "that are not clearly above them are flagged, but no quantity is corrected for them. "
            "To correct the quantities, use pcrbayes.fit(new_wells, calibration=fit).",
            InputWarning,
        )
    targets = known.targets.set_index("target").loc[design.targets.target].reset_index()
    targets["target_id"] = targets.index
    return replace(
        design, targets=targets, options=known.options, template_volume=known.template_volume
    )


def _amounts(
    assay: Posterior, in_most_blanks: np.ndarray, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Draw each sample's `quantity` and each tube's `log_molecules`, given each draw of the assay.

    Every sample stands by itself under the default prior. So does a standard, whose row in the
    results is what its wells show. `in_most_blanks` marks the targets whose calibration found
    non-specific product in most blanks.
    """
    design, size = assay.design, assay.size
    assert design.qpcr is not None
    unlabelled = design.samples.assign(nominal=False)
    options = replace(design.options, priors={}, formula=None)
    samples = sample_amounts(replace(design, samples=unlabelled, options=options), in_most_blanks)
    if samples.masked.any():  # Their prior starts at the non-specific product, as in a fit.
        floor = np.logaddexp(0, np.median(assay.assay.nonspecific_log_yield, axis=1))
        samples["start"] += floor[samples.target_id] * samples.masked
    tubes, reactions = design.qpcr.tubes.copy(), assay.tube_reaction
    # The error of a sample's only tube cannot be told from its amount, whose prior is flat. So it
    # is left out of the integral, and drawn from its own prior.
    tubes["integrated"] = tubes.sample_id.duplicated(keep=False)
    measured = tubes[samples.free.to_numpy()[tubes.sample_id]].sort_values(
        "sample_id", kind="stable"
    )

    free, scale = samples[samples.free], error_scale(assay, tubes)
    integrand = Integrand(assay)
    integrand.add_cts(measured, scale[measured.index] * column(measured, "integrated"), reactions)
    first = design.qpcr.observations.loc[free.observation]
    rate = assay.distribution.clock(reactions(first)).rate_at(column(first, "ct"))
    integral, values = integrand.integral(free, rate)
    amounts, errors, _ = integral.draw(values.__getitem__, size, rng)
    log_amount = np.full((len(samples), size), NOTHING)
    log_amount[samples.free] = amounts
    error = scale * stdtrit(ERROR_TAILS, stratified_uniform(rng, len(tubes), size))
    error[measured.index[measured.integrated]] = errors[measured.integrated]
    only = measured[~measured.integrated]
    log_amount[only.sample_id] -= error[only.index]

    sparse = samples[samples.half_molecule]
    columns = {name: column(sparse, name) for name in ("wells", "cycles", "empty", "start")}
    root = ndtri(stratified_uniform(rng, len(sparse), size))
    half = half_molecule(assay.distribution, assay.tube_reaction(sparse), root, columns)
    half /= assay.by_target("qpcr_share", 1.0)[sparse.target_id]
    log_amount[sparse.index] = np.log(np.exp(log_amount[sparse.index]) + half)
    unit = assay["scale"][samples.target_id] if design.template_volume is None else 1.0
    return {
        "quantity": np.exp(log_amount) / unit,
        "log_molecules": log_amount[tubes.sample_id] + log_volume(assay, tubes) + error,
    }


def _plates(
    source: Posterior, design: Design, target: np.ndarray, rng: np.random.Generator
) -> dict:
    """Give each tube its plate's threshold and speed: the fitted ones, or those of a new plate."""
    old, new = source.design.qpcr, design.qpcr
    assert isinstance(old, Measurements) and isinstance(new, Measurements)
    plates = old.runs.target.value_counts()
    lonely = [name for name in design.targets.target[~design.targets.external] if plates[name] == 1]
    if lonely:
        warn(
            f"The calibration of {', '.join(lonely)} is from one plate, so it cannot know how much "
            "plates differ, which is often half a cycle or more. Unless these wells were on that "
            "plate, the intervals are too narrow. Calibrate on two or more plates.",
            InputWarning,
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
        change = width * source.or_zero("plate_rate_sd")[i] * rng.normal(size=source.size)
        delay = width * source.or_zero("plate_ct_sd")[i] * rng.normal(size=source.size)
        if "plate_ct_shift_weight" in source:
            delay *= rng.lognormal(0, SHIFT_SPREAD, source.size)
        speeds[run] = np.exp(change * (width == 1))
        lengths = source["phase_lengths"][i] if "phase_lengths" in source else None
        shift = delay * usual_rate(fitted_clock(source["rate"][i], lengths))
        thresholds[run] = source["log_threshold"][i] * speeds[run] + shift
    samples = design.samples
    scale = source.or_zero("inhibition_sd")[target[samples.target_id]]
    fitted_plates = (
        scale
        * rng.standard_t(ERROR_TAILS, scale.shape)
        * (samples.role == "unknown").to_numpy()[:, None]
    )
    return {
        "tube_log_threshold": thresholds[new.tubes.run],
        "tube_speed": speeds[new.tubes.run] * np.exp(fitted_plates)[new.tubes.sample_id],
    }
