"""How plates, samples and digital wells depart from their target's assay."""

import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pcrbayes.distributions.hierarchy import SoftLogUniform
from pcrbayes.distributions.ops import PYTENSOR
from pcrbayes.models.parts import Data, variables
from pcrbayes.models.priors import Priors
from pcrbayes.shared_math.ct_likelihood import ERROR_TAILS, usual_rate
from pcrbayes.shared_math.hierarchy import pick
from pcrbayes.theory.clock import Clock


def _effect(data: Data, priors: Priors, name: str, sd: str, dim: str) -> TensorVariable | None:
    """Add a partly pooled effect for each entry of `dim`, if it has any."""
    if priors.vanishes(sd) or not data.has(dim):
        return None
    sigma = priors.variable(sd)[data[dim]["target_id"]] * data[dim].get("width", 1.0)
    return pm.Normal(name, 0, sigma, dims=data.dims(dim))


def qpcr_plates(data: Data, priors: Priors, clock: Clock) -> None:
    """Add each tube's threshold, and its speed: its rate over its target's."""
    tubes, dims = data["tube"], data.dims("tube")
    change = _effect(data, priors, "plate_log_rate", "plate_rate_sd", "sloped_run")
    delay = _effect(data, priors, "plate_ct_shift", "plate_ct_sd", "shifted_run")
    # A plate's line turns about the single-copy Ct.
    speed = pt.exp(pick(PYTENSOR, change, tubes["sloped_run"]))
    if change is not None or delay is not None:
        shift = pick(PYTENSOR, delay, tubes["shifted_run"]) * usual_rate(clock)[tubes["target_id"]]
        threshold = variables()["log_threshold"][tubes["target_id"]] * speed + shift
        pm.Deterministic("tube_log_threshold", threshold, dims=dims)

    inhibited = data.options.inhibition and not priors.vanishes("inhibition_sd")
    if inhibited:
        # The threshold stays, so a slower sample is later in proportion to its Ct.
        scale = priors.variable("inhibition_sd")[data["unknown"]["target_id"]]
        own = pm.StudentT("sample_log_rate", ERROR_TAILS, sigma=scale, dims=data.dims("unknown"))
        speed *= pt.exp(pick(PYTENSOR, own, tubes["unknown"]))
    if inhibited or change is not None:
        pm.Deterministic("tube_speed", speed, dims=dims)


def well_delays(data: Data, priors: Priors, clock: Clock) -> None:
    """Let the wells of a target differ in threshold, as the panels of a chip do."""
    wells = data["digital_well"]
    delay = _effect(data, priors, "well_ct_shift", "well_ct_sd", "delayed_well")
    if delay is not None:
        shift = pick(PYTENSOR, delay, wells["delayed_well"]) * clock.rate[wells["target_id"]]
        threshold = variables()["log_threshold"][wells["target_id"]] + shift
        pm.Deterministic("tube_log_threshold", threshold, dims=data.dims("digital_well"))


def digital_plates(data: Data, priors: Priors) -> None:
    """Add the errors of volume, and the false positives: from blanks, and none without them."""
    _effect(data, priors, "plate_effect", "plate_sd", "digital_plate_run")
    if data.options.volume_sd:
        pm.Normal("log_volume_error", 0, data.options.volume_sd)
    if priors.which("false_positive_rate"):
        priors.variable("false_positive_rate")
        return
    rate = pt.zeros(0)
    if data.has("blanked_target"):
        # Jeffreys's prior, in proportion to the square root, as far up as one in a partition.
        dims = data.dims("blanked_target")
        rate = pt.exp(SoftLogUniform("log_false_positive_rate", 0.0, 1.0, 1.0, 0.0, dims=dims))
    rate = pick(PYTENSOR, rate, data["target"]["blanked_target"])
    pm.Deterministic("false_positive_rate", rate, dims="target")
