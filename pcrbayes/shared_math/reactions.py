"""Operations on all of a `Reaction`'s parameters at once."""

from collections.abc import Mapping
from typing import Any

from pcrbayes.kernels.arrays import NUMPY, Backend
from pcrbayes.shared_math.ct_likelihood import Reaction, fitted_clock, usual_rate
from pcrbayes.shared_math.nonspecific import artefact_probability

# The parameters of other products for a target that has none. The shares alone matter.
ABSENT = {
    "nonspecific_share": 0.0, "nonspecific_ct": 40.0, "nonspecific_ct_sd": 1.0,
    "artefact_share": 0.0, "artefact_ratio": 0.0, "artefact_delay": 5.0,
}  # fmt: skip


def faster(rate: Any, speed: Any) -> Any:
    """Multiply the rate of every phase by `speed`."""
    return rate * (speed[..., None] if rate.ndim > speed.ndim else speed)


def arrays_of(reaction: Reaction) -> dict[str, Any]:
    """Return the parameters that are arrays or tensors, by name."""
    return {name: value for name, value in reaction._asdict().items() if hasattr(value, "ndim")}


def take(reaction: Reaction, positions: Any) -> Reaction:
    """Index every parameter along its first axis: from targets to tubes, or tubes to wells."""
    return reaction._replace(**{name: x[positions] for name, x in arrays_of(reaction).items()})


def with_other_parameters(backend: Backend, assay: Reaction, values: Mapping[str, Any]) -> Reaction:
    """Add those of `ABSENT`'s parameters that are in `values`, turning cycles into log amounts."""
    clock = fitted_clock(assay.rate, assay.phase_lengths, backend)
    if "nonspecific_share" in values:
        assay = assay._replace(
            nonspecific_share=values["nonspecific_share"],
            nonspecific_log_yield=assay.log_threshold - clock(values["nonspecific_ct"]),
            nonspecific_sd=values["nonspecific_ct_sd"] * usual_rate(clock),
        )
    if "artefact_share" in values:
        assay = assay._replace(
            artefact_share=values["artefact_share"],
            artefact_ratio=values["artefact_ratio"],
            artefact_log_delay=values["artefact_delay"] * usual_rate(clock),
        )
    return assay


def in_samples(backend: Backend, tubes: Reaction, is_sample: Any, delay: Any = None) -> Reaction:
    """Apply what is true only of a sample's template: its `delay` in cycles, and its artefacts."""
    if delay is not None:
        rate = usual_rate(fitted_clock(tubes.rate, tubes.phase_lengths, backend))
        tubes = tubes._replace(log_threshold=tubes.log_threshold + delay * is_sample * rate)
    if tubes.artefact_ratio is not None:
        tubes = tubes._replace(artefact_ratio=tubes.artefact_ratio * is_sample)
    return tubes


def with_artefacts_fixed(reaction: Reaction) -> Reaction:
    """Return the same wells, with a chance of an artefact that no longer follows their λ."""
    if reaction.artefact_share is None:
        return reaction
    share = artefact_probability(NUMPY, reaction)
    return reaction._replace(artefact_share=share, artefact_ratio=0.0 * share)


def where_possible(reaction: Reaction, can_be_outlier: Any, can_fail: Any) -> Reaction:
    """Set the shares of outliers and failures to zero for wells that no replicate could expose."""
    return reaction._replace(
        stray_share=reaction.stray_share * can_be_outlier,
        failure_share=reaction.failure_share * can_fail,
    )
