"""How plates, inhibited samples and digital wells depart from their target's assay."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pcrbayes.design.indexing import Design, Measurements
from pcrbayes.distributions.soft_log_uniform import SoftLogUniform
from pcrbayes.models.assay import rate_in_cycles
from pcrbayes.models.levels import PLATE, SAMPLE, TARGET, WELL, add_dim, group_effect, spread
from pcrbayes.models.priors import Priors
from pcrbayes.shared_math.ct_likelihood import ERROR_TAILS, SHIFT_SPREAD, Reaction
from pcrbayes.shared_math.reactions import faster, take


def qpcr_reactions(design: Design, part: Measurements, priors: Priors, assay: Reaction) -> Reaction:
    """Return each tube's reaction: its target's, with its plate's random slope and intercept."""
    runs, tubes = part.runs, part.tubes
    reaction = take(assay, tubes.target_id.to_numpy())
    # A target on one plate has no plate effects. Without standards no slope can be seen, and the
    # first plate is the reference, from which each other plate differs by two plates' shifts.
    calibrated = design.targets.calibrated.to_numpy()[runs.target_id]
    external = design.targets.external.to_numpy()[runs.target_id]  # Its curve is another plate's.
    has_slope = calibrated & (runs.target_id.duplicated(keep=False) | external)
    has_shift = has_slope | runs.target_id.duplicated() | external
    log_speed = group_effect(
        "plate_log_rate", priors, "plate_rate_sd", ("sloped_run", PLATE), runs[has_slope], tubes.run
    )
    shift = group_effect(
        "plate_ct_shift",
        priors,
        "plate_ct_sd",
        ("shifted_run", PLATE),
        runs[has_shift],
        tubes.run,
        sd_factor=np.where(has_slope, 1, np.sqrt(2))[has_shift],
        sd_spread=SHIFT_SPREAD,
    )
    if log_speed is not None or shift is not None:
        # The threshold changes with the rate, so that a plate's line turns about the single-copy
        # Ct.
        threshold = reaction.log_threshold * (1.0 if log_speed is None else pt.exp(log_speed))
        threshold += 0.0 if shift is None else shift * rate_in_cycles(reaction)
        threshold = pm.Deterministic("tube_log_threshold", threshold, dims="tube")
        reaction = reaction._replace(log_threshold=threshold)

    changes = [x for x in (log_speed, _inhibition(design, part, priors)) if x is not None]
    if not changes:
        return reaction
    speed = pm.Deterministic("tube_speed", pt.exp(sum(changes)), dims="tube")
    return reaction._replace(rate=faster(reaction.rate, speed))


def _inhibition(design: Design, part: Measurements, priors: Priors) -> TensorVariable | None:
    """Add each unknown's own change of ln rate, and return it for each tube.

    The threshold stays as it is, so a slower sample is later in proportion to its Ct.
    """
    if not design.options.inhibition or priors.vanishes("inhibition_sd"):
        return None
    unknowns = design.samples[design.samples.role == "unknown"]
    scale = priors.variable("inhibition_sd")[unknowns.target_id.to_numpy()]
    dims = add_dim("unknown", unknowns, SAMPLE)
    change = pm.StudentT("sample_log_rate", ERROR_TAILS, sigma=scale, dims=dims)
    return spread(change, unknowns, part.tubes.sample_id)


def partition_reactions(design: Design, priors: Priors, assay: Reaction) -> Reaction:
    """Return each digital well's reaction. Its threshold may differ, as a chip's panels do."""
    wells = design.parts[0].tubes
    reaction = take(assay, wells.target_id.to_numpy())
    if design.kind != "partitions" or design.options.likelihood != "noisy":
        return reaction
    several = wells[wells.target_id.duplicated(keep=False)]
    shift = group_effect(
        "well_ct_shift", priors, "well_ct_sd", ("delayed_well", WELL), several, wells.index
    )
    if shift is None:
        return reaction
    threshold = reaction.log_threshold + shift * reaction.rate
    threshold = pm.Deterministic("tube_log_threshold", threshold, dims="digital_well")
    return reaction._replace(log_threshold=threshold)


def log_detection(part: Measurements, wells: Reaction) -> TensorVariable:
    """Return about the log probability that one molecule crosses in time, for each digital well.

    It is −x exp(−rC) / φ, which is the exponent in the upper tail of the molecule's gamma yield.
    """
    needed = pt.exp(wells.log_threshold - wells.rate * part.tubes.cycles.to_numpy(float))
    return -needed if wells.dispersion is None else -needed / wells.dispersion


def volume_errors(design: Design, part: Measurements, priors: Priors) -> TensorVariable:
    """Return what errors of volume add to each digital well's ln λ: its plate's, and all wells'."""
    several = part.runs[part.runs.target_id.duplicated(keep=False)]
    error = group_effect(
        "plate_effect", priors, "plate_sd", ("digital_plate_run", PLATE), several, part.tubes.run
    )
    error = pt.zeros(len(part.tubes)) if error is None else error
    if design.options.volume_sd:
        error += pm.Normal("log_volume_error", 0, design.options.volume_sd)
    return error


def false_positive_rate(design: Design, part: Measurements, priors: Priors) -> TensorVariable:
    """Add each target's false positives per partition. A target without blanks has none."""
    if priors.which("false_positive_rate"):
        return priors.variable("false_positive_rate")
    targets, wells = design.targets, part.tubes
    blanked = targets[targets.index.isin(wells.target_id[wells.role == "blank"])]
    rate = pt.zeros(len(targets))
    if not blanked.empty:
        # The lower tail of this distribution is Jeffreys's prior, up to a rate of one.
        dims = add_dim("blanked_target", blanked, TARGET)
        log_rate = SoftLogUniform("log_false_positive_rate", 0.0, 1.0, dims=dims)
        rate = spread(pt.exp(log_rate), blanked, targets.index)
    return pm.Deterministic("false_positive_rate", rate, dims=TARGET)
