"""Digital PCR, when a partition is positive only if its Ct comes within the cycles run."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betaincinv, ndtri, stdtrit

from pcrbayes.errors import InputError
from pcrbayes.theory import checks
from pcrbayes.theory.clock import Array
from pcrbayes.theory.crossing import CtDistribution, poisson_ct
from pcrbayes.theory.numerics import bisect_floats
from pcrbayes.theory.posteriors import PosteriorN

# The search for a mean treats anything below this as zero.
_MIN_LAM = 1e-300


class Interval(NamedTuple):
    """A value, and the ends of an equal-tailed interval."""

    estimate: Array
    lower: Array
    upper: Array


def _cycles(distribution: CtDistribution, cycles: ArrayLike, **others: Array) -> Array:
    """Validate `cycles`, and check that it broadcasts with the other arguments."""
    cycles = checks.numbers("cycles", cycles)
    checks.require(cycles > 0, "cycles", cycles, "positive")
    shapes = {name: value.shape for name, value in others.items()}
    checks.common_shape(parameters=distribution.shape, cycles=cycles.shape, **shapes)
    return cycles


def _standard_estimates(
    distribution: CtDistribution, cycles: ArrayLike, partitions: ArrayLike | None, prob: ArrayLike
) -> Array:
    """Return the standard estimate, −ln(1 − positive fraction), and the ends of its sampling range.

    The estimate is its limit for infinitely many partitions. The range has probability `prob` for a
    well with this many `partitions`.
    """
    prob = checks.probability("prob", prob)
    total = checks.whole("partitions", 1 if partitions is None else partitions, 1)
    limit = -distribution.logsf(_cycles(distribution, cycles, partitions=total, prob=prob))
    if partitions is None:
        return np.stack([limit + np.zeros(prob.shape)] * 3)
    # PosteriorN is 1 + Binomial(x − 1, exp(−z)), so here it is the number of negatives plus one.
    fewest, most = PosteriorN(np.asarray(limit), total + 1).interval(prob)
    with np.errstate(divide="ignore"):
        ends = [np.log(total / (negatives - 1)) for negatives in (most, fewest)]
    return np.stack(np.broadcast_arrays(limit, *ends))


def _solve(
    distribution: CtDistribution, cycles: Array, positives: Array, partitions: Array, prob: Array
) -> Interval:
    """Solve P(Ct ≤ cycles | λ) = p for λ, at the observed fraction and its confidence limits.

    The limits are the exact binomial ones of Clopper and Pearson (1934, Biometrika 26, 404).
    """
    negatives, tail = partitions - positives, (1 - prob) / 2
    lower = np.where(positives > 0, betaincinv(positives, negatives + 1, tail), 0)
    upper = np.where(negatives > 0, 1 - betaincinv(negatives, positives + 1, tail), 1)

    def mean_for(fraction: Array) -> Array:
        with np.errstate(divide="ignore"):
            target = np.log1p(-fraction)

        def excess(lam: Array) -> Array:
            return target - replace(distribution, amount=np.maximum(lam, _MIN_LAM)).logsf(cycles)

        return bisect_floats(excess, checks.LARGEST_COUNT)

    means = np.broadcast_arrays(*map(mean_for, (positives / partitions, lower, upper)))
    return Interval(*np.stack(means))


def dpcr_fraction(
    lam: ArrayLike,
    rate: ArrayLike,
    threshold: ArrayLike,
    cycles: ArrayLike,
    *,
    partitions: ArrayLike | None = None,
    prob: ArrayLike = 0.95,
    phase_lengths: ArrayLike | None = None,
    nonempty: bool = False,
) -> Interval:
    """Return the fraction of partitions that are positive.

    Parameters
    ----------
    lam : array_like
        Mean molecules per partition.
    rate, threshold, phase_lengths
        As for `ct`.
    cycles : array_like
        Cycles run. With ``np.inf`` every occupied partition is positive, as the standard method
        assumes.
    partitions : array_like, optional
        Partitions in a well. The default is infinitely many, for which the interval is a point.
    prob : array_like
        The least probability that the interval holds.
    nonempty : bool
        Give the fraction of the occupied partitions, equation 24, which the paper uses as the
        fraction of all.

    Returns
    -------
    Interval
        The expected fraction as ``estimate``, and its binomial range as ``lower`` and ``upper``.

    Examples
    --------
    >>> np.round(dpcr_fraction(1, 0.95 * np.log(2), 2**35, 35, partitions=20_000), 4)
    array([0.0733, 0.0697, 0.0769])
    """
    distribution = poisson_ct(lam, rate, threshold, phase_lengths=phase_lengths, nonempty=nonempty)
    return Interval(*-np.expm1(-_standard_estimates(distribution, cycles, partitions, prob)))


def dpcr_bias(
    lam: ArrayLike,
    rate: ArrayLike,
    threshold: ArrayLike,
    cycles: ArrayLike,
    *,
    partitions: ArrayLike | None = None,
    prob: ArrayLike = 0.95,
    phase_lengths: ArrayLike | None = None,
    nonempty: bool = False,
) -> Interval:
    """Return λ̂ / λ for the standard estimator, λ̂ = −ln(1 − positive fraction).

    The parameters are those of `dpcr_fraction`. With ``nonempty=True`` this is equation 29.

    Returns
    -------
    Interval
        The ratio at the expected fraction, and at the ends of that fraction's range.

    Examples
    --------
    >>> dpcr_bias(1, 0.95 * np.log(2), 2**35, [35, 40, 45]).estimate.round(3)
    array([0.076, 0.886, 0.995])
    """
    lam = checks.positive("lam", lam)  # a ratio to 0 has no meaning
    distribution = poisson_ct(lam, rate, threshold, phase_lengths=phase_lengths, nonempty=nonempty)
    return Interval(
        *_standard_estimates(distribution, cycles, partitions, prob) / distribution.amount
    )


def dpcr_estimate(
    positives: ArrayLike,
    partitions: ArrayLike,
    rate: ArrayLike,
    threshold: ArrayLike,
    cycles: ArrayLike,
    *,
    prob: ArrayLike = 0.95,
    phase_lengths: ArrayLike | None = None,
    nonempty: bool = False,
) -> Interval:
    """Return the mean molecules per partition, corrected for those that amplify too late.

    Parameters
    ----------
    positives, partitions : array_like
        The well's counts.
    rate, threshold, cycles, phase_lengths, nonempty
        As for `dpcr_fraction`. They are taken as known. ``cycles=np.inf`` gives the standard
        estimator.
    prob : array_like
        The confidence level.

    Returns
    -------
    Interval
        The maximum likelihood estimate, with the exact (Clopper–Pearson) confidence interval. If
        every partition is positive, the estimate and the upper end are inf. With `nonempty`, no
        mean gives a fraction below that of single molecules, and such a fraction gives 0.

    Examples
    --------
    >>> np.round(dpcr_estimate(1466, 20_000, 0.95 * np.log(2), 2**35, 35), 2)
    array([1.  , 0.97, 1.03])
    """
    positives = checks.whole("positives", positives, 0)
    partitions, prob = checks.whole("partitions", partitions, 1), checks.probability("prob", prob)
    distribution = poisson_ct(1, rate, threshold, phase_lengths=phase_lengths, nonempty=nonempty)
    cycles = _cycles(distribution, cycles, positives=positives, partitions=partitions, prob=prob)
    checks.require(positives <= partitions, "positives", positives, "at most partitions")
    return _solve(distribution, cycles, positives, partitions, prob)


def dpcr_moments(
    positives: ArrayLike,
    group_size: ArrayLike,
    rate: ArrayLike,
    threshold: ArrayLike,
    cycles: ArrayLike,
    *,
    prob: ArrayLike = 0.95,
    phase_lengths: ArrayLike | None = None,
    nonempty: bool = False,
) -> Interval:
    """Return the mean molecules per partition, by the moment method of the paper's Discussion.

    Both moments of the groups' counts depend on the positive fraction alone, so they cannot give
    the rate as well, and it is an argument. The first moment gives the estimate. The second
    widens the interval of `dpcr_estimate` by as much as the groups may vary more than binomial
    counts do, through the effective sample size of Korn and Graubard (1998, Survey Methodology
    24, 193).

    Parameters
    ----------
    positives : array_like
        Positive partitions in each of two or more groups, along the last axis.
    group_size : array_like
        Partitions in a group, the same for all groups.
    rate, threshold, cycles, prob, phase_lengths, nonempty
        As for `dpcr_estimate`.

    Returns
    -------
    Interval

    Examples
    --------
    >>> np.round(dpcr_moments([352, 391, 360, 363], 5000, 0.95 * np.log(2), 2**35, 35), 2)
    array([1.  , 0.95, 1.05])
    """
    counts, size = (
        checks.whole("positives", positives, 0),
        checks.whole("group_size", group_size, 1),
    )
    if not counts.ndim or (groups := counts.shape[-1]) < 2:
        raise InputError("positives must have a count for each of two or more groups.")
    mean, prob = counts.mean(axis=-1), checks.probability("prob", prob)
    distribution = poisson_ct(1, rate, threshold, phase_lengths=phase_lengths, nonempty=nonempty)
    cycles = _cycles(distribution, cycles, positives=mean, group_size=size, prob=prob)
    checks.require(counts <= size[..., None], "positives", counts, "at most group_size")
    level = (1 + prob) / 2
    inflated_variance = (
        counts.var(axis=-1, ddof=1) * (stdtrit(groups - 1, level) / ndtri(level)) ** 2
    )
    with np.errstate(invalid="ignore"):
        effective_groups = groups / np.fmax(inflated_variance / (mean * (1 - mean / size)), 1)
    return _solve(distribution, cycles, effective_groups * mean, effective_groups * size, prob)
