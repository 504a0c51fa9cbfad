"""The likelihood of one well's Ct, allowing for outliers and for wells that fail to amplify.

    p = (1 − π − f) · inlier + π · outlier + f · [the well is right-censored].

Here π is `stray_share` and f is `failure_share`. Each term is a density for an observed Ct, and a
probability for a censored one. An inlier may have other products beside the target's, as
`pcrbayes.shared_math.nonspecific` describes. The code runs on either backend: the models use it to
build a PyTensor graph, and a finished fit evaluates it on its draws with NumPy, without importing
PyMC.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

from pcrbayes.kernels.arrays import NUMPY, Backend
from pcrbayes.kernels.censoring import OBSERVED, RIGHT_CENSORED
from pcrbayes.kernels.ct import exact, noisy, real_wells
from pcrbayes.kernels.ct.real_wells import NEAR_OUTLIER_SHARE, OUTLIER_SCALE
from pcrbayes.shared_math.nonspecific import other_products
from pcrbayes.theory.clock import Clock

# A fitted rate changes between phases along a logistic curve with this scale, so over about four
# times this many cycles. With a step, the likelihood would jump whenever a boundary passed a well's
# Ct, and a gradient-based sampler cannot anticipate jumps.
PHASE_BLEND = 0.25
# Most dilution series have their Cts between these cycles, so the data determine the mean rate
# there. The rate of the last phase may be determined by its prior alone.
USUAL_CYCLES = (20.0, 30.0)
# The degrees of freedom of the Student's t errors of a tube's preparation and of a digital well.
ERROR_TAILS = 4.0
# The SD of the log of the weight on a plate's SD of shift, which gives shifts a kurtosis of 7.
SHIFT_SPREAD = 0.45


def fitted_clock(rate: Any, lengths: Any = None, backend: Backend = NUMPY) -> Clock:
    """Return the integrated rate z(t) of a fitted assay, with smooth changes between phases."""
    return Clock(rate, lengths, backend, PHASE_BLEND)


def usual_rate(clock: Clock) -> Any:
    """Return the mean rate over USUAL_CYCLES, which converts cycles to units of log amount."""
    if clock.lengths is None:
        return clock.rate
    first, last = USUAL_CYCLES
    return (clock(last) - clock(first)) / (last - first)


class Reaction(NamedTuple):
    """The parameters of wells, as arrays that broadcast. Those that a likelihood lacks are None."""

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
    nonspecific_share: Any = None
    nonspecific_log_yield: Any = None
    nonspecific_sd: Any = None
    artefact_share: Any = None
    artefact_ratio: Any = None
    artefact_log_delay: Any = None


# The fields that describe other products than the target's, in the order of the quadrature's.
OTHER_PRODUCTS = Reaction._fields[-6:]


@dataclass(frozen=True)
class WellDistribution:
    """The distribution of a well's Ct, for one choice of likelihood and start.

    Set `partitions` for the partitions of a digital well. Empty partitions are never outliers: they
    are so numerous that any outlier probability would give more false Cts than there are true ones.
    """

    likelihood: str = "noisy"
    start: str = "poisson"
    backend: Backend = NUMPY
    partitions: bool = False

    def clock(self, reaction: Reaction) -> Clock:
        """Return the wells' integrated rate z(t)."""
        return fitted_clock(reaction.rate, reaction.phase_lengths, self.backend)

    def detection_logit(self, reaction: Reaction) -> Any:
        """Return the log odds of detection under the normal likelihood, which is linear in ln λ."""
        return reaction.detection_slope * (reaction.log_molecules - reaction.detection_midpoint)

    def log_inlier(self, kind: Any, ct: Any, reaction: Reaction) -> Any:
        """Return the log density or log tail probability of an inlier, which has not failed."""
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

    def other_products(self, kind: Any, ct: Any, reaction: Reaction) -> tuple[Any, Any]:
        """Return the factor and the added term by which other products change an inlier's p."""
        xp, clock = self.backend.xp, self.clock(reaction)
        y = reaction.log_threshold - clock(ct)
        factor, term = other_products(self.backend, kind, y, reaction, self.start == "poisson")
        return factor, term * xp.where(xp.equal(kind, OBSERVED), clock.rate_at(ct), 1.0)

    def occupied(self, reaction: Reaction) -> Any:
        """Return the probability that a well holds at least one molecule."""
        xp = self.backend.xp
        return 1.0 if self.start == "fixed" else -xp.expm1(-xp.exp(reaction.log_molecules))

    def crowded(self, reaction: Reaction) -> Reaction:
        """Return the parameters for an occupied partition's Ct, in which λ is times `crowding`.

        The Cts of real partitions imply a slightly different λ from the fraction of negative
        partitions, under every likelihood here. With `crowding` as a free parameter, that mismatch
        cannot bias the concentration, which the fraction of negatives determines.
        """
        if reaction.crowding is None:
            return reaction
        log_crowded = reaction.log_molecules + self.backend.xp.log(reaction.crowding)
        return reaction._replace(log_molecules=log_crowded, crowding=None)

    def outlier_centre(self, reaction: Reaction) -> Any:
        """Return the centre of the outliers' logistic component in z, which is ln x − ln(1 + λ)."""
        return reaction.log_threshold - self.backend.softplus(reaction.log_molecules)

    def contaminant(self, kind: Any, ct: Any, cycles: Any, reaction: Reaction) -> Any:
        """Return π · outlier + f · [right-censored], the mixture's other terms, not in logs.

        An outlier is logistic in z about `outlier_centre` with probability NEAR_OUTLIER_SHARE, and
        is otherwise uniform over the cycles of the run.
        """
        xp, clock = self.backend.xp, self.clock(reaction)
        is_observed, is_right_censored = xp.equal(kind, OBSERVED), xp.equal(kind, RIGHT_CENSORED)
        survival = self.backend.sigmoid((self.outlier_centre(reaction) - clock(ct)) / OUTLIER_SCALE)
        density = survival * (1 - survival) * clock.rate_at(ct) / OUTLIER_SCALE
        logistic = xp.where(
            is_observed, density, xp.where(is_right_censored, survival, 1 - survival)
        )
        uniform = xp.where(is_observed, 1.0, xp.where(is_right_censored, cycles - ct, ct)) / cycles
        outlier = NEAR_OUTLIER_SHARE * logistic + (1 - NEAR_OUTLIER_SHARE) * uniform
        # An empty well can give a uniform outlier. It has no expected Ct for a logistic one, which
        # becomes a non-detect.
        if_empty = (
            is_right_censored
            if self.partitions
            else NEAR_OUTLIER_SHARE * is_right_censored + (1 - NEAR_OUTLIER_SHARE) * uniform
        )
        outlier = if_empty + self.occupied(reaction) * (outlier - if_empty)
        return reaction.stray_share * outlier + reaction.failure_share * is_right_censored

    def log_probability(self, kind: Any, ct: Any, cycles: Any, reaction: Reaction) -> Any:
        """Return the mixture's log density or log tail probability, as `kind` selects.

        With crowding, a partition is empty with probability exp(−λ). Otherwise its Ct is
        distributed as that of an occupied partition with the `crowded` parameters.
        """
        xp, crowded = self.backend.xp, self.crowded(reaction)
        share = 1 - crowded.stray_share - crowded.failure_share
        others = self.contaminant(kind, ct, cycles, crowded)
        if reaction.nonspecific_share is not None or reaction.artefact_share is not None:
            factor, term = self.other_products(kind, ct, reaction)
            share, others = share * factor, others + share * term
        log_inlier = self.log_inlier(kind, ct, crowded)
        value = self.backend.kernel(real_wells.mixture, kind, log_inlier, share, others)
        if crowded is reaction:
            return value
        occupancy_ratio = self.occupied(reaction) / self.occupied(crowded)
        occupied_and_late = xp.maximum(
            xp.exp(value) - xp.exp(-xp.exp(crowded.log_molecules)), 1e-300
        )
        log_survival = xp.logaddexp(
            -xp.exp(reaction.log_molecules), xp.log(occupancy_ratio * occupied_and_late)
        )
        return xp.where(
            xp.equal(kind, RIGHT_CENSORED), log_survival, value + xp.log(occupancy_ratio)
        )
