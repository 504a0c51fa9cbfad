"""Validation of arguments. Each check returns a float array, or raises an error that names it."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from pcrbayes.errors import InputError
from pcrbayes.theory.clock import Array, Clock

# The kernels lose a digit for each hundredfold rise in a count, and have six left at this one.
LARGEST_COUNT = 1e18
# Above this, rounding a threshold to a whole number changes it by less than 2e-10 of its value.
_ROUND_THRESHOLD_ABOVE = 2.0**32


def require(holds: ArrayLike, name: str, value: ArrayLike, condition: str) -> None:
    """Raise unless `holds` everywhere, quoting the first value for which it does not."""
    holds, value = np.broadcast_arrays(holds, value)
    if not holds.all():
        raise InputError(f"{name} must be {condition}, not {value[~holds][0]:.12g}.")


def numbers(name: str, value: ArrayLike | None) -> Array:
    """Return a copy of `value` as floats."""
    try:
        if value is not None:
            return np.array(value, dtype=float)
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{name} must be a number or an array of numbers, not {value!r}.")


def positive(name: str, value: ArrayLike | None) -> Array:
    value = numbers(name, value)
    require((value > 0) & (value < np.inf), name, value, "positive and finite")
    return value


def within(name: str, value: ArrayLike | None, low: float, high: float) -> Array:
    value = numbers(name, value)
    require((value >= low) & (value <= high), name, value, f"from {low:g} to {high:g}")
    return value


def whole(name: str, value: ArrayLike | None, low: float) -> Array:
    value = within(name, value, low, LARGEST_COUNT)
    require(value == np.floor(value), name, value, "a whole number")
    return value


def probability(name: str, value: ArrayLike) -> Array:
    value = numbers(name, value)
    require((value > 0) & (value < 1), name, value, "between 0 and 1, both excluded")
    return value


def fixed_start(n: ArrayLike | None) -> Array:
    return within("n", n, 1, LARGEST_COUNT)


def poisson_start(lam: ArrayLike | None, nonempty: bool = False) -> Array:
    lam = within("lam", lam, 0, LARGEST_COUNT)
    if nonempty:
        require(lam > 0, "lam", lam, "positive in a well that is known to be nonempty")
    return lam


def either_start(n: ArrayLike | None, lam: ArrayLike | None) -> Array:
    if (n is None) == (lam is None):
        raise InputError("Give either n, for a fixed start, or lam, for a Poisson start.")
    return fixed_start(n) if lam is None else poisson_start(lam)


def threshold(value: ArrayLike) -> Array:
    return within("threshold", value, 1, LARGEST_COUNT)


def whole_threshold(value: ArrayLike) -> Array:
    """Check a threshold for the formulas that sum over the counts from 1 to it."""
    x = threshold(value)
    return whole("threshold", np.where(x > _ROUND_THRESHOLD_ABOVE, np.round(x), x), 2)


def common_shape(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    """Broadcast the shapes of the named arguments."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise InputError(f"These shapes do not broadcast: {listed}.") from None


@dataclass(frozen=True)
class Phases:
    """Checked rates and phase lengths, each with a last axis of phases even if there is one."""

    rates: Array
    lengths: Array
    shape: tuple[int, ...]

    @classmethod
    def of(cls, rate: ArrayLike | None, phase_lengths: ArrayLike | None) -> Self:
        rates = positive("rate", rate)
        if phase_lengths is None:
            return cls(rates[..., None], np.empty(0), rates.shape)
        rates = np.atleast_1d(rates)
        lengths = np.atleast_1d(numbers("phase_lengths", phase_lengths))
        require((lengths >= 0) & (lengths < np.inf), "phase_lengths", lengths, "finite and ≥ 0")
        if lengths.shape[-1] != rates.shape[-1] - 1:
            raise InputError(
                f"phase_lengths has {lengths.shape[-1]} along its last axis, and rate has "
                f"{rates.shape[-1]}. Give one length fewer than rates: the last phase never ends."
            )
        shape = common_shape(rate=rates.shape[:-1], phase_lengths=lengths.shape[:-1])
        return cls(rates, lengths, shape)

    @property
    def clock(self) -> Clock:
        if self.lengths.shape[-1] == 0:
            return Clock(np.broadcast_to(self.rates[..., 0], self.shape))
        return Clock(self.rates, self.lengths)

    def rate_at(self, t: ArrayLike) -> Array:
        return self.clock.rate_at(t) * np.ones_like(t, dtype=float)

    def time_at(self, z: ArrayLike) -> Array:
        return self.clock.time_at(np.asarray(z, dtype=float))
