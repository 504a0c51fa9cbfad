"""The likelihood of a real well, written once for NumPy and for PyTensor.

The models build it as a graph. A finished fit evaluates the same lines on its draws, with no PyMC.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

from pcrbayes.kernels.arrays import NUMPY, Backend
from pcrbayes.kernels.censoring import OBSERVED, RIGHT_CENSORED
from pcrbayes.kernels.ct import exact, noisy, real_wells
from pcrbayes.kernels.ct.real_wells import NEAR_OUTLIER_SHARE, OUTLIER_SCALE
from pcrbayes.theory.clock import Clock

# A fitted rate changes over about four times this many cycles. A step would make the likelihood
# jump each time that a boundary passed a well, which no gradient can warn the sampler of.
PHASE_BLEND = 0.25
# Most dilution series cross between these cycles, so the mean rate there is known. That of the last
# phase may rest on its prior alone.
USUAL_CYCLES = (20.0, 30.0)
# Degrees of freedom of the Student's t errors: a tube's preparation, a digital well's scatter.
ERROR_TAILS = 4.0


def fitted_clock(rate: Any, lengths: Any = None, backend: Backend = NUMPY) -> Clock:
    """Return the clock of a fitted assay, whose rate changes smoothly."""
    return Clock(rate, lengths, backend, PHASE_BLEND)


def usual_rate(clock: Clock) -> Any:
    """Return the rate that turns a scatter or a shift in cycles into one in log amount."""
    if clock.lengths is None:
        return clock.rate
    first, last = USUAL_CYCLES
    return (clock(last) - clock(first)) / (last - first)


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
    crowding: Any = None


@dataclass(frozen=True)
class WellDistribution:
    """A choice of likelihood and start.

    Empty `partitions` never stray: they so outnumber the others that any share would swamp those.
    """

    likelihood: str = "noisy"
    start: str = "poisson"
    backend: Backend = NUMPY
    partitions: bool = False

    def clock(self, reaction: Reaction) -> Clock:
        return fitted_clock(reaction.rate, reaction.phase_lengths, self.backend)

    def detection_logit(self, reaction: Reaction) -> Any:
        return reaction.detection_slope * (reaction.log_molecules - reaction.detection_midpoint)

    def log_inlier(self, kind: Any, ct: Any, reaction: Reaction) -> Any:
        """Return the log density or tail, by `kind`, for a well that neither fails nor strays."""
        xp, kernel, clock = self.backend.xp, self.backend.kernel, self.clock(reaction)
        z = clock(ct)
        y = reaction.log_threshold - z
        if self.likelihood == "normal":
            residual = y - reaction.log_molecules
            value = kernel(
                real_wells.normal, kind, residual, reaction.noise, self.detection_logit(reaction)
            )
        elif self.likelihood == "paper":
            amount, threshold = xp.exp(reaction.log_molecules), xp.exp(reaction.log_threshold)
            value = kernel(getattr(exact, self.start), kind, z, amount, threshold)
        else:
            amount = xp.exp(reaction.log_molecules)
            value = kernel(
                getattr(noisy, self.start), kind, y, amount, reaction.dispersion, reaction.noise
            )
        return value + xp.where(xp.equal(kind, OBSERVED), xp.log(clock.rate_at(ct)), 0.0)

    def occupied(self, reaction: Reaction) -> Any:
        xp = self.backend.xp
        return 1.0 if self.start == "fixed" else -xp.expm1(-xp.exp(reaction.log_molecules))

    def crowded(self, reaction: Reaction) -> Reaction:
        """Return the reaction that an occupied partition is like. It has `crowding` times the λ.

        Real chambers' Cts show their molecules a little differently from any law here. With this
        free, that cannot bias the concentration, which the share of negative chambers gives.
        """
        if reaction.crowding is None:
            return reaction
        more = reaction.log_molecules + self.backend.xp.log(reaction.crowding)
        return reaction._replace(log_molecules=more, crowding=None)

    def outlier_centre(self, reaction: Reaction) -> Any:
        """Return the clock's reading about which near strays fall."""
        return reaction.log_threshold - self.backend.softplus(reaction.log_molecules)

    def contaminant(self, kind: Any, ct: Any, cycles: Any, reaction: Reaction) -> Any:
        """Return the same, not in logs, jointly with the well's failing or straying."""
        xp, clock = self.backend.xp, self.clock(reaction)
        exact, pending = xp.equal(kind, OBSERVED), xp.equal(kind, RIGHT_CENSORED)
        later = self.backend.sigmoid((self.outlier_centre(reaction) - clock(ct)) / OUTLIER_SCALE)
        density = later * (1 - later) * clock.rate_at(ct) / OUTLIER_SCALE
        near = xp.where(exact, density, xp.where(pending, later, 1 - later))
        anywhere = xp.where(exact, 1.0, xp.where(pending, cycles - ct, ct)) / cycles
        stray = NEAR_OUTLIER_SHARE * near + (1 - NEAR_OUTLIER_SHARE) * anywhere
        # An empty well can give a spurious Ct, but has no true one to be near.
        empty = (
            pending
            if self.partitions
            else NEAR_OUTLIER_SHARE * pending + (1 - NEAR_OUTLIER_SHARE) * anywhere
        )
        stray = empty + self.occupied(reaction) * (stray - empty)
        return reaction.stray_share * stray + reaction.failure_share * pending

    def log_probability(self, kind: Any, ct: Any, cycles: Any, reaction: Reaction) -> Any:
        """Return the log density or tail of any well."""
        xp, like = self.backend.xp, self.crowded(reaction)
        value = self.backend.kernel(
            real_wells.mixture,
            kind,
            self.log_inlier(kind, ct, like),
            1 - like.stray_share - like.failure_share,
            self.contaminant(kind, ct, cycles, like),
        )
        if like is reaction:
            return value
        share = self.occupied(reaction) / self.occupied(like)
        late = xp.maximum(xp.exp(value) - xp.exp(-xp.exp(like.log_molecules)), 1e-300)
        pending = xp.logaddexp(-xp.exp(reaction.log_molecules), xp.log(share * late))
        return xp.where(xp.equal(kind, RIGHT_CENSORED), pending, value + xp.log(share))
