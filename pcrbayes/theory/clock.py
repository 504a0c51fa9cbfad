"""The integrated rate z(t) = ∫₀ᵗ r, called the clock, on either NumPy or PyTensor.

A birth process with rate r(t) is a process with rate 1 that is observed at time z(t). So every
distribution depends on the rates and phases only through z.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pcrbayes.kernels.arrays import NUMPY, Backend

type Array = NDArray[np.float64]


@dataclass(frozen=True)
class Clock:
    """The integrated rate z(t), for any number of phases. The arguments are not validated.

    Without `lengths`, `rate` is a plain array. With them, `rate` has a last axis of p phases and
    `lengths` has one of p − 1: the last phase never ends, and the first extends to negative times.
    The paper's rate changes in steps. With `blend`, each step becomes a logistic curve with that
    scale in cycles, so that at boundaries bᵢ

        z(t) = r₀ t + Σᵢ (rᵢ − rᵢ₋₁) · blend · softplus((t − bᵢ) / blend).

    Examples
    --------
    >>> clock = Clock(np.array([0.5, 0.25]), np.array([10.0]))
    >>> clock([5, 20]), clock.rate_at([5, 10]), clock.time_at([2.5, 7.5])
    (array([2.5, 7.5]), array([0.5 , 0.25]), array([ 5., 20.]))
    """

    rate: Any
    lengths: Any = None
    backend: Backend = NUMPY
    blend: float = 0.0

    def _past_boundaries(self, t: Any) -> Any:
        xp = self.backend.xp
        return xp.expand_dims(t, -1) - xp.cumsum(self.lengths, axis=-1)

    @property
    def _changes(self) -> Any:
        return self.rate[..., 1:] - self.rate[..., :-1]

    def __call__(self, t: Any) -> Any:
        if self.lengths is None:
            return self.rate * t
        xp, past = self.backend.xp, self._past_boundaries(t)
        if self.blend:
            past = self.blend * self.backend.softplus(past / self.blend)
            return self.rate[..., 0] * t + (self._changes * past).sum(axis=-1)
        # Summing the time spent in each phase needs no subtraction, so it is right at t = inf too.
        past = xp.maximum(past, 0.0)
        first = self.rate[..., 0] * xp.minimum(t, self.lengths[..., 0])
        middle = self.rate[..., 1:-1] * xp.minimum(past[..., :-1], self.lengths[..., 1:])
        return first + middle.sum(axis=-1) + self.rate[..., -1] * past[..., -1]

    def rate_at(self, t: Any) -> Any:
        """Return the rate at cycle `t`. A boundary belongs to the phase that starts there."""
        if self.lengths is None:
            return self.rate
        past = self._past_boundaries(t)
        has_begun = self.backend.sigmoid(past / self.blend) if self.blend else past >= 0
        return self.rate[..., 0] + (self._changes * has_begun).sum(axis=-1)

    def time_at(self, z: Any) -> Any:
        """Return the cycle t at which z(t) = `z`. With `blend`, this takes three Newton steps."""
        if self.lengths is None:
            return z / self.rate
        # The inverse of a piecewise linear clock is another one.
        t = Clock(1 / self.rate, self.rate[..., :-1] * self.lengths, self.backend)(z)
        for _ in range(3 if self.blend else 0):
            t = t - (self(t) - z) / self.rate_at(t)
        return t
