"""One well's probability of a non-detect and its variance, on which limits and plans are based.

Quantities are in the user's units, and arrays run over posterior draws.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.special import gammaincinv, ndtri, pdtr, pdtrik

from pcrbayes.kernels.censoring import LEFT_CENSORED, RIGHT_CENSORED
from pcrbayes.results.posterior import Posterior
from pcrbayes.shared_math.ct_likelihood import ERROR_TAILS, Reaction, WellDistribution
from pcrbayes.shared_math.reactions import take

# The variance of Student's t distribution with a scale of 1.
_TAIL_VARIANCE = ERROR_TAILS / (ERROR_TAILS - 2)
# The range of ln molecules in which the limit of detection is searched for.
_MIN_LOG_LOD, _MAX_LOG_LOD = np.log(1e-4), np.log(1e10)
# The share of wells below which non-specific product adds nothing to a well's variance.
_RARE = 0.05


@dataclass(frozen=True)
class Performance:
    """The performance of one target's wells.

    At a quantity q, the estimate from one well has a squared coefficient of variation of
    ``floor + linear/q + square/q²``.
    """

    miss: Callable[[Any], np.ndarray]  # the probability that a well at q is negative
    lod: Callable[[int, float], np.ndarray]  # given the wells, and the probability that all miss
    floor: Any
    linear: Any
    square: Any
    tube_variance: Any  # of the log quantity, which replicate wells do not average away

    def variance(self, quantity: Any) -> np.ndarray:
        """Return one well's squared coefficient of variation."""
        return self.floor + self.linear / quantity + self.square / quantity**2

    def quantity_at(self, variance: float) -> np.ndarray:
        """Solve for the quantity at which the squared CV is `variance`, or inf if there is none."""
        above_floor = variance - np.asarray(self.floor)
        with np.errstate(divide="ignore", invalid="ignore"):
            root = (self.linear + np.sqrt(self.linear**2 + 4 * above_floor * self.square)) / (
                2 * above_floor
            )
        return np.where(above_floor > 0, root, np.inf)


def qpcr_performance(
    distribution: WellDistribution,
    reaction: Reaction,
    cycles: float,
    per_unit: Any,
    preparation_sd: Any,
) -> Performance:
    """Return the performance of qPCR wells with `per_unit` molecules for each unit of quantity.

    With λ molecules, dispersion φ and noise s, the squared CV is

        (1 + (1 + φ) / λ) · exp(s²) − 1.

    A fixed start has φ in place of 1 + φ, and the normal likelihood has 0. The limit of detection
    for k wells solves P(non-detect)ᵏ = alpha. It takes 18 bisections in ln λ, which leave an error
    under 1e-4.

    With non-specific product, a detection is a Ct before the critical one, which any of k blank
    wells would pass with probability alpha (Currie 1968). That product's variance adds to the CV.
    """
    share = reaction.nonspecific_share

    def miss_before(last: Any, log_molecules: Any) -> np.ndarray:
        well = reaction._replace(log_molecules=log_molecules)
        survival = np.exp(distribution.log_inlier(RIGHT_CENSORED, last, well))
        if share is not None:
            factor, term = distribution.other_products(RIGHT_CENSORED, last, well)
            survival = factor * survival + term
        return reaction.failure_share + (1 - reaction.failure_share) * survival

    def lod(wells: int, alpha: float) -> np.ndarray:
        max_miss = alpha ** (1 / wells)
        last: Any = np.float64(cycles)
        if share is not None:
            passing = np.minimum((1 - (1 - alpha) ** (1 / wells)) / share, 1 - 1e-12)
            sd = np.hypot(reaction.nonspecific_sd, reaction.noise)
            z = reaction.log_threshold - reaction.nonspecific_log_yield + sd * ndtri(passing)
            critical = distribution.clock(reaction).time_at(z)
            last = np.where(passing < 1 - 1e-9, np.minimum(critical, last), last)
        miss_at = partial(miss_before, last)
        # The exact distribution requires fewer molecules than its threshold.
        high = np.minimum(_MAX_LOG_LOD, reaction.log_threshold - 1.0)
        low, reachable = np.full_like(high, _MIN_LOG_LOD), miss_at(high) <= max_miss
        # Most limits are under 30 molecules, where tail probabilities are much cheaper to compute.
        is_low = miss_at(np.minimum(high, 3.5)) <= max_miss
        high = np.where(is_low, np.minimum(high, 3.5), high)
        for _ in range(18):
            middle = (low + high) / 2
            enough = miss_at(middle) <= max_miss
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        return np.where(reachable, np.exp((low + high) / 2) / per_unit, np.inf)

    noise_factor = np.exp(0.0 if reaction.noise is None else reaction.noise**2)
    dispersion = 1.0 if reaction.dispersion is None else reaction.dispersion
    count_variance = (
        0.0
        if distribution.likelihood == "normal"
        else dispersion + (distribution.start == "poisson")
    )
    other_variance = 0.0
    if share is not None:
        factor = np.exp(reaction.nonspecific_sd**2)
        # A product that is too rare to set the critical Ct is an outlier, and not noise.
        other_variance = np.exp(2 * reaction.nonspecific_log_yield) * factor * share
        other_variance *= (factor - share) * (share > _RARE)
    return Performance(
        lambda quantity: miss_before(np.float64(cycles), np.log(quantity * per_unit)),
        lod,
        noise_factor - 1,
        count_variance * noise_factor / per_unit,
        other_variance / per_unit**2,
        _TAIL_VARIANCE * preparation_sd**2,
    )


def digital_performance(per_unit: Any, false_positives: Any, well_sd: Any) -> Performance:
    """Return the performance of digital wells, far from saturation.

    `per_unit` is a well's expected positives for each unit of quantity, and `false_positives` is
    its expected number without any target. The limit of detection is Currie's (1968, Anal. Chem.
    40, 586) for Poisson counts, with both error rates equal to alpha.
    """

    def lod(wells: int, alpha: float) -> np.ndarray:
        # A detection is a count above the critical value, the 1 − alpha quantile of a blank's.
        background = wells * false_positives
        critical = np.where(
            pdtr(0, background) >= 1 - alpha,
            0,
            np.ceil(pdtrik(1 - alpha, np.maximum(background, 1e-9))),
        )
        return (gammaincinv(critical + 1, 1 - alpha) - background) / (wells * per_unit)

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
    reaction = take(posterior.assay, target)._replace(log_molecules=np.zeros(posterior.size))
    if reaction.nonspecific_share is not None and not reaction.nonspecific_share.any():
        reaction = reaction._replace(nonspecific_share=None)
    # A late artefact is not a detection.
    return reaction._replace(artefact_share=None)


def single_molecule_detection(posterior: Posterior, target: int) -> np.ndarray:
    """Return the probability that a single molecule crosses the threshold before the run ends."""
    part = posterior.design.parts[0]
    cycles = np.float64(part.tubes.cycles[part.tubes.target_id == target].median())
    distribution = WellDistribution(posterior.distribution.likelihood, "fixed")
    return np.exp(
        distribution.log_inlier(LEFT_CENSORED, cycles, typical_reaction(posterior, target))
    )


def performance(posterior: Posterior, target: int) -> Performance:
    """Return the performance of a target's qPCR wells or, if it has none, of its digital wells."""
    design, options = posterior.design, posterior.options
    if design.qpcr is not None and (design.qpcr.tubes.target_id == target).any():
        tubes = design.qpcr.tubes
        return qpcr_performance(
            posterior.distribution,
            typical_reaction(posterior, target),
            tubes.cycles[tubes.target_id == target].median(),
            posterior["scale"][target]
            if design.template_volume is None
            else design.template_volume * posterior.by_target("qpcr_share", 1.0)[target],
            posterior.or_zero("preparation_sd")[target],
        )
    assert design.digital is not None
    wells = design.digital.tubes[design.digital.tubes.target_id == target]
    models_late_partitions = design.kind != "joint" and options.likelihood is not None
    effective_partitions = wells.partitions.median() * (
        single_molecule_detection(posterior, target) if models_late_partitions else 1.0
    )
    return digital_performance(
        effective_partitions * wells.partition_volume.median() / 1000,
        effective_partitions * posterior["false_positive_rate"][target],
        posterior.or_zero("well_sd")[target],
    )
