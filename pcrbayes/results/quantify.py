"""New wells against a finished calibration, by integration and with no sampling."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pcrbayes.design.indexing import Design, Measurements
from pcrbayes.errors import InputError, InputWarning
from pcrbayes.kernels.arrays import NUMPY
from pcrbayes.laws import plateau
from pcrbayes.laws.wells import ERROR_TAILS, fitted_clock, usual_rate
from pcrbayes.results import conditional
from pcrbayes.results.posterior import Posterior

# A posterior's shape changes little between draws, and its position much. So it is integrated for
# a few draws, and then moved to where each of many puts it.
_SHAPES, _POSITIONS = 20, 2000
_AROUND = np.sinh(0.6 * np.linspace(-5, 5, 21))[:, None] / 0.6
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
)


def calibrated_posterior(calibration: Posterior, wells: pd.DataFrame) -> Posterior:
    """Return draws for the new wells, with the names that a full fit of them would have."""
    design = _new_design(calibration, wells)
    assert design.qpcr is not None
    rng = np.random.default_rng(0)
    source = calibration.thin(_POSITIONS)
    target = pd.Index(source.design.targets.target).get_indexer(design.targets.target)
    tubes = design.qpcr.tubes
    variables = {name: source[name][target] for name in _SHARED if name in source}
    variables["efficiency"] = np.expm1(variables["rate"])
    variables |= _plates(source, design, target, rng)
    volume = np.log(source.options.template / tubes.dilution.to_numpy())
    variables["log_molecules"] = np.repeat(volume[:, None], source.size, axis=1)

    def as_posterior() -> Posterior:
        arrays = {
            name: (
                ("chain", "draw", *(f"{name}_{i}" for i in range(value.ndim - 1))),
                np.swapaxes(value, 0, 1)[None],
            )
            for name, value in variables.items()
        }
        return Posterior(design, source.options, xr.Dataset(arrays))

    # With every amount at 1, a shift of ln λ is the log amount itself.
    many = as_posterior()
    few = many.thin(_SHAPES)
    cases = design.qpcr.cases
    amounts = np.empty((len(design.samples), many.size))
    for sample, own in cases.groupby(tubes.sample_id.to_numpy()[cases.tube]):
        amounts[sample] = _log_amount(many, few, own, rng)
    variables["log_molecules"] = amounts[tubes.sample_id] + volume[:, None]
    unit = 1.0 if source.design.kind == "joint" else variables["scale"][design.samples.target_id]
    variables["quantity"] = np.exp(amounts) / unit
    return as_posterior()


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
    fitted = old.tubes.drop_duplicates("run").set_index(["target", "plate"]).tube
    for run, row in enumerate(new.runs.itertuples()):
        i = target[row.target_id]
        if "tube_log_threshold" in source and (row.target, row.plate) in fitted.index:
            tube = fitted[row.target, row.plate]
            thresholds[run] = source["tube_log_threshold"][tube]
            speeds[run] = source["tube_speed"][tube] if "tube_speed" in source else 1.0
            if "sample_log_rate" in source:
                speeds[run] /= np.exp(_own_rate(source, old.tubes.sample_id[tube]))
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


def _own_rate(source: Posterior, sample: int) -> Any:
    unknown = source.design.samples.role == "unknown"
    return source["sample_log_rate"][unknown[:sample].sum()] if unknown[sample] else 0.0


def _student_cdf(x: np.ndarray) -> np.ndarray:
    """Student's t with four degrees of freedom, which is `ERROR_TAILS`."""
    w = x / np.sqrt(4 + x * x)
    return 0.5 + w * (0.75 - 0.25 * w * w)


def _log_amount(
    many: Posterior, few: Posterior, cases: pd.DataFrame, rng: np.random.Generator
) -> np.ndarray:
    """Draw one sample's log amount for each of the many draws."""
    law, target = few.law, cases.target_id.iloc[0]
    error = np.maximum(few.or_zero("preparation_sd")[target], 1e-6)
    tubes, points = [], []
    for _, own in cases.groupby("tube") if cases.tube.nunique() > 1 else [(0, cases)]:
        reaction = few.reaction(own)
        nodes = conditional.nodes(law, own, reaction)
        log_likelihood = conditional.log_likelihood(law, own, reaction, nodes)
        tubes.append((nodes, conditional.cumulative(nodes, log_likelihood)))
        peak = np.take_along_axis(nodes, log_likelihood.argmax(axis=0)[None], axis=0)
        points += [nodes, peak + error * _AROUND]
    amounts = np.sort(np.concatenate(points), axis=0)

    reaction = many.reaction(cases)
    starts = -reaction.log_molecules[:, 0]
    rate = np.broadcast_to(law.clock(reaction).rate_at(cases.ct.to_numpy()[:, None])[0], many.size)
    log_density = plateau.log_density(
        NUMPY,
        amounts,
        starts.min(),
        plateau.QPCR_WIDTH + np.ptp(starts),
        rate[few.numbers] / plateau.TYPICAL_RATE,
    )
    for nodes, cdf in tubes:
        # The tube's likelihood, as a step function, blurred by its error of preparation.
        height = np.diff(cdf, axis=0) / np.maximum(np.diff(nodes, axis=0), 1e-300)
        share = np.diff(_student_cdf((nodes[:, None] - amounts) / error), axis=0)
        log_density += np.log(np.einsum("nd,nad->ad", height, share).clip(1e-300))

    molecules = conditional.implied_log_molecules(law, cases, reaction)
    implied = molecules - reaction.log_molecules
    sd = conditional.well_sd(reaction, law, molecules) + error.mean()
    position = conditional.consensus_weights(cases, implied, sd) @ implied
    # Evenly spaced probabilities, in random order, leave less noise than random ones.
    rows = -(-many.size // few.size)
    q = (rng.permutation(rows * few.size) + 0.5).reshape(rows, few.size) / (rows * few.size)
    offsets = conditional.quantiles(amounts, log_density, q) - position[few.numbers]
    return position + offsets.ravel()[: many.size]
