"""How often one well misses, and how much it scatters: what limits and plans are made from.

Quantities are in the user's units, and arrays run over posterior draws.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gammaincinv, pdtr, pdtrik

from pcrbayes.kernels.censoring import LEFT_CENSORED, RIGHT_CENSORED
from pcrbayes.results.posterior import Posterior
from pcrbayes.shared_math.ct_likelihood import ERROR_TAILS, Reaction, WellDistribution

# The variance of an error with Student's tails, over its scale squared.
_TAIL_VARIANCE = ERROR_TAILS / (ERROR_TAILS - 2)
_FEWEST, _MOST = np.log(1e-4), np.log(1e10)


@dataclass(frozen=True)
class Performance:
    """One target's wells. Their squared CV at a quantity q is ``floor + linear/q + square/q²``."""

    miss: Callable[[Any], np.ndarray]  # the chance that a well at q is negative
    lod: Callable[[int, float], np.ndarray]  # for a number of wells and a chance of missing
    floor: Any
    linear: Any
    square: Any
    tube_variance: Any  # of the log quantity, which replicate wells do not average away

    def variance(self, quantity: Any) -> np.ndarray:
        return self.floor + self.linear / quantity + self.square / quantity**2

    def quantity_at(self, variance: float) -> np.ndarray:
        """Return the least quantity whose wells scatter this little; infinite if none does."""
        room = variance - np.asarray(self.floor)
        with np.errstate(divide="ignore", invalid="ignore"):
            root = (self.linear + np.sqrt(self.linear**2 + 4 * room * self.square)) / (2 * room)
        return np.where(room > 0, root, np.inf)


def qpcr_performance(
    distribution: WellDistribution,
    reaction: Reaction,
    cycles: float,
    per_unit: Any,
    preparation_sd: Any,
) -> Performance:
    """`per_unit` is the molecules in a well for one unit of quantity."""

    def miss_at(log_molecules: Any) -> np.ndarray:
        well = reaction._replace(log_molecules=log_molecules)
        pending = np.exp(distribution.log_inlier(RIGHT_CENSORED, np.float64(cycles), well))
        return reaction.failure_share + (1 - reaction.failure_share) * pending

    def lod(wells: int, alpha: float) -> np.ndarray:
        goal = alpha ** (1 / wells)
        # The exact law needs fewer molecules than its threshold.
        high = np.minimum(_MOST, reaction.log_threshold - 1.0)
        low, reachable = np.full_like(high, _FEWEST), miss_at(high) <= goal
        # Most limits are under 30 molecules, where a tail costs far less than above.
        near = miss_at(np.minimum(high, 3.5)) <= goal
        high = np.where(near, np.minimum(high, 3.5), high)
        for _ in range(18):
            middle = (low + high) / 2
            enough = miss_at(middle) <= goal
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        return np.where(reachable, np.exp((low + high) / 2) / per_unit, np.inf)

    blur = np.exp(0.0 if reaction.noise is None else reaction.noise**2)
    yields = 1.0 if reaction.dispersion is None else reaction.dispersion
    counting = (
        0.0 if distribution.likelihood == "normal" else yields + (distribution.start == "poisson")
    )
    return Performance(
        lambda quantity: miss_at(np.log(quantity * per_unit)),
        lod,
        blur - 1,
        counting * blur / per_unit,
        0.0,
        _TAIL_VARIANCE * preparation_sd**2,
    )


def digital_performance(per_unit: Any, false_positives: Any, well_sd: Any) -> Performance:
    """`per_unit` is a well's positives for one unit of quantity, short of saturation."""

    def lod(wells: int, alpha: float) -> np.ndarray:
        # A detection is more positives than blanks give but for a chance of alpha.
        noise = wells * false_positives
        critical = np.where(
            pdtr(0, noise) >= 1 - alpha, 0, np.ceil(pdtrik(1 - alpha, np.maximum(noise, 1e-9)))
        )
        return (gammaincinv(critical + 1, 1 - alpha) - noise) / (wells * per_unit)

    return Performance(
        lambda quantity: np.exp(-quantity * per_unit),
        lod,
        _TAIL_VARIANCE * well_sd**2,
        1 / per_unit,
        false_positives / per_unit**2,
        0.0,
    )


def typical_reaction(posterior: Posterior, target: int) -> Reaction:
    """Return the parameters of a well with one molecule expected, on a typical plate."""
    fields = {name: posterior[name][target] for name in Reaction._fields[1:] if name in posterior}
    return Reaction(np.zeros(posterior.size), **fields)


def single_molecule_detection(posterior: Posterior, target: int) -> np.ndarray:
    """Return the chance that exactly one molecule crosses the threshold before the run ends."""
    part = posterior.design.parts[0]
    cycles = np.float64(part.tubes.cycles[part.tubes.target_id == target].median())
    distribution = WellDistribution(posterior.distribution.likelihood, "fixed")
    return np.exp(
        distribution.log_inlier(LEFT_CENSORED, cycles, typical_reaction(posterior, target))
    )


def performance(posterior: Posterior, target: int) -> Performance:
    """Describe a target's qPCR wells or, if it has none, its digital ones."""
    design, options = posterior.design, posterior.options
    if design.qpcr is not None and (design.qpcr.tubes.target_id == target).any():
        tubes = design.qpcr.tubes
        return qpcr_performance(
            posterior.distribution,
            typical_reaction(posterior, target),
            tubes.cycles[tubes.target_id == target].median(),
            options.template_volume or posterior["scale"][target],
            posterior.or_zero("preparation_sd")[target],
        )
    assert design.digital is not None
    wells = design.digital.tubes[design.digital.tubes.target_id == target]
    timed = design.kind != "joint" and options.likelihood is not None
    counted = wells.partitions.median() * (
        single_molecule_detection(posterior, target) if timed else 1.0
    )
    return digital_performance(
        counted * wells.partition_volume.median() / 1000,
        counted * posterior["false_positive_rate"][target],
        posterior.or_zero("well_sd")[target],
    )
