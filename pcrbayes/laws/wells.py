"""The likelihood of a real well, written once for NumPy and for PyTensor.

The models build it as a graph. A finished fit evaluates the same lines on its draws, with no PyMC.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from pcrbayes.kernels import exact, noisy, wells
from pcrbayes.kernels.arrays import evaluate
from pcrbayes.kernels.kinds import DENSITY, PENDING

# A fitted rate changes over about four times this many cycles. A step would make the likelihood
# jump each time that a boundary passed a well, which no gradient can warn the sampler of.
PHASE_BLEND = 0.25
# Most dilution series cross between these cycles, so the mean rate there is known. That of the last
# phase may rest on its prior alone.
USUAL_CYCLES = (20.0, 30.0)
# Degrees of freedom of the Student's t errors: a tube's preparation, a digital well's scatter.
ERROR_TAILS = 4.0
# This share of stray Cts is logistic about the expected one, with this scale in log amount (an SD
# of two cycles). The rest fall anywhere in the run. Were all of them so, replicates that disagree
# would leave valleys in the posterior too deep for a sampler to cross.
NEAR_STRAYS, STRAY_SCALE = 0.75, 0.8


class Backend(NamedTuple):
    """Array functions: a module that has NumPy's names, and the three that it lacks."""

    xp: Any
    softplus: Callable[[Any], Any]
    sigmoid: Callable[[Any], Any]
    kernel: Callable[..., Any]


NUMPY = Backend(np, lambda x: np.logaddexp(0.0, x), expit, evaluate)


@dataclass(frozen=True)
class Clock:
    """z(t), with each change of rate spread over a few times `blend` cycles.

    With `lengths`, the last axis of `rate` is the phase.
    """

    rate: Any
    lengths: Any = None
    backend: Backend = NUMPY
    blend: float = PHASE_BLEND

    def _past_boundaries(self, t: Any) -> Any:
        xp = self.backend.xp
        return xp.expand_dims(t, -1) - xp.cumsum(self.lengths, axis=-1)

    def __call__(self, t: Any) -> Any:
        if self.lengths is None:
            return self.rate * t
        past = self._past_boundaries(t)
        if self.blend:
            past = self.blend * self.backend.softplus(past / self.blend)
        else:
            past = self.backend.xp.maximum(past, 0.0)
        changes = self.rate[..., 1:] - self.rate[..., :-1]
        return self.rate[..., 0] * t + (changes * past).sum(axis=-1)

    def rate_at(self, t: Any) -> Any:
        if self.lengths is None:
            return self.rate
        past = self._past_boundaries(t)
        begun = self.backend.sigmoid(past / self.blend) if self.blend else past >= 0
        changes = self.rate[..., 1:] - self.rate[..., :-1]
        return self.rate[..., 0] + (changes * begun).sum(axis=-1)

    @property
    def usual_rate(self) -> Any:
        """The rate that turns a scatter or a shift in cycles into one in log amount."""
        if self.lengths is None:
            return self.rate
        first, last = USUAL_CYCLES
        return (self(last) - self(first)) / (last - first)

    def time_at(self, z: Any) -> Any:
        if self.lengths is None:
            return z / self.rate
        # The inverse of a piecewise linear clock is another one.
        t = Clock(1 / self.rate, self.rate[..., :-1] * self.lengths, self.backend, 0.0)(z)
        for _ in range(3 if self.blend else 0):
            t = t - (self(t) - z) / self.rate_at(t)
        return t


class Reaction(NamedTuple):
    """The parameters of wells, as arrays that broadcast. Those that a law lacks are None."""

    log_molecules: Any
    log_threshold: Any
    rate: Any
    phase_lengths: Any = None
    dispersion: Any = None
    noise: Any = None
    detection_midpoint: Any = None
    detection_slope: Any = None
    stray_share: Any = 0.0
    failure_share: Any = 0.0


@dataclass(frozen=True)
class WellLaw:
    """A choice of likelihood and start.

    Empty `partitions` never stray: they so outnumber the others that any share would swamp those.
    """

    likelihood: str = "noisy"
    start: str = "poisson"
    backend: Backend = NUMPY
    partitions: bool = False

    def clock(self, reaction: Reaction) -> Clock:
        return Clock(reaction.rate, reaction.phase_lengths, self.backend)

    def detection_logit(self, reaction: Reaction) -> Any:
        return reaction.detection_slope * (reaction.log_molecules - reaction.detection_midpoint)

    def log_sound(self, kind: Any, ct: Any, reaction: Reaction) -> Any:
        """Return the log density or tail, by `kind`, for a well that neither fails nor strays."""
        xp, kernel, clock = self.backend.xp, self.backend.kernel, self.clock(reaction)
        z = clock(ct)
        y = reaction.log_threshold - z
        if self.likelihood == "normal":
            residual = y - reaction.log_molecules
            value = kernel(
                wells.normal, kind, residual, reaction.noise, self.detection_logit(reaction)
            )
        elif self.likelihood == "paper":
            amount, threshold = xp.exp(reaction.log_molecules), xp.exp(reaction.log_threshold)
            value = kernel(getattr(exact, self.start), kind, z, amount, threshold)
        else:
            amount = xp.exp(reaction.log_molecules)
            value = kernel(
                getattr(noisy, self.start), kind, y, amount, reaction.dispersion, reaction.noise
            )
        return value + xp.where(xp.equal(kind, DENSITY), xp.log(clock.rate_at(ct)), 0.0)

    def occupied(self, reaction: Reaction) -> Any:
        xp = self.backend.xp
        return 1.0 if self.start == "fixed" else -xp.expm1(-xp.exp(reaction.log_molecules))

    def stray_centre(self, reaction: Reaction) -> Any:
        """Return the clock's reading about which near strays fall."""
        return reaction.log_threshold - self.backend.softplus(reaction.log_molecules)

    def unsound(self, kind: Any, ct: Any, cycles: Any, reaction: Reaction) -> Any:
        """Return the same, not in logs, jointly with the well's failing or straying."""
        xp, clock = self.backend.xp, self.clock(reaction)
        exact, pending = xp.equal(kind, DENSITY), xp.equal(kind, PENDING)
        later = self.backend.sigmoid((self.stray_centre(reaction) - clock(ct)) / STRAY_SCALE)
        density = later * (1 - later) * clock.rate_at(ct) / STRAY_SCALE
        near = xp.where(exact, density, xp.where(pending, later, 1 - later))
        anywhere = xp.where(exact, 1.0, xp.where(pending, cycles - ct, ct)) / cycles
        stray = NEAR_STRAYS * near + (1 - NEAR_STRAYS) * anywhere
        # An empty well can give a spurious Ct, but has no true one to be near.
        empty = pending if self.partitions else NEAR_STRAYS * pending + (1 - NEAR_STRAYS) * anywhere
        stray = empty + self.occupied(reaction) * (stray - empty)
        return reaction.stray_share * stray + reaction.failure_share * pending

    def log_probability(self, kind: Any, ct: Any, cycles: Any, reaction: Reaction) -> Any:
        """Return the log density or tail of any well."""
        return self.backend.kernel(
            wells.mixture,
            kind,
            self.log_sound(kind, ct, reaction),
            1 - reaction.stray_share - reaction.failure_share,
            self.unsound(kind, ct, cycles, reaction),
        )
