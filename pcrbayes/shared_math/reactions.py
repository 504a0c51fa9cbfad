"""Operations on all of a `Reaction`'s parameters at once."""

from typing import Any

from pcrbayes.shared_math.ct_likelihood import Reaction


def faster(rate: Any, speed: Any) -> Any:
    """Multiply the rate of every phase by `speed`."""
    return rate * (speed[..., None] if rate.ndim > speed.ndim else speed)


def arrays_of(reaction: Reaction) -> dict[str, Any]:
    """Return the parameters that are arrays or tensors, by name."""
    return {name: value for name, value in reaction._asdict().items() if hasattr(value, "ndim")}


def take(reaction: Reaction, positions: Any) -> Reaction:
    """Index every parameter along its first axis: from targets to tubes, or tubes to wells."""
    return reaction._replace(**{name: x[positions] for name, x in arrays_of(reaction).items()})


def where_possible(reaction: Reaction, can_be_outlier: Any, can_fail: Any) -> Reaction:
    """Set the shares of outliers and failures to zero for wells that no replicate could expose."""
    return reaction._replace(
        stray_share=reaction.stray_share * can_be_outlier,
        failure_share=reaction.failure_share * can_fail,
    )
