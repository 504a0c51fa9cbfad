"""From a model's variables to the parameters of its wells."""

from collections.abc import Mapping
from typing import Any

from pcrbayes.shared_math.ct_likelihood import Reaction

_BY_TARGET = (
    "phase_lengths", "dispersion", "noise", "detection_midpoint", "detection_slope", "crowding",
)  # fmt: skip


def faster(rate: Any, speed: Any) -> Any:
    """Multiply the rate of every phase by `speed`."""
    return rate * (speed[..., None] if rate.ndim > speed.ndim else speed)


def reaction_of(variables: Mapping[str, Any], observations: Mapping[str, Any]) -> Reaction:
    """Gather each case's parameters along the first axis, from tensors or from arrays of draws."""
    tube, target = observations["tube"], observations["target_id"]
    rate = variables["rate"][target]
    if "tube_speed" in variables:
        rate = faster(rate, variables["tube_speed"][tube])
    if "tube_log_threshold" in variables:
        log_threshold = variables["tube_log_threshold"][tube]
    else:
        log_threshold = variables["log_threshold"][target]
    shares = {
        name: variables[name][target] * observations[able]
        for name, able in (("stray_share", "can_be_outlier"), ("failure_share", "can_fail"))
        if name in variables and able in observations
    }
    return Reaction(
        variables["log_molecules"][tube] if "log_molecules" in variables else None,
        log_threshold,
        rate,
        **{name: variables[name][target] for name in _BY_TARGET if name in variables},
        **shares,
    )
