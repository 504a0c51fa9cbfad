"""Random draws of molecule counts and Cts, on either NumPy or PyTensor.

`rng` is a NumPy generator, or a `pcrbayes.distributions.base.Stream`, which has the same methods.
Arguments must already broadcast to `size`.
"""

from typing import Any

from pcrbayes.kernels.arrays import Backend
from pcrbayes.shared_math.ct_likelihood import (
    NEAR_OUTLIER_SHARE,
    OUTLIER_SCALE,
    Reaction,
    WellDistribution,
)
from pcrbayes.shared_math.nonspecific import with_other_products

# Above this mean the count is set to the mean, which it equals to seven digits. NumPy cannot draw
# Poisson counts beyond about 1e19.
_HUGE_MEAN = 1e15


def poisson_count(backend: Backend, rng: Any, size: Any, lam: Any, nonempty: Any = 0) -> Any:
    """Draw a starting count, conditional on at least one molecule where `nonempty`."""
    xp = backend.xp
    # A zero-truncated Poisson count is that of a Poisson process with an arrival in (0, λ). Draw
    # the first arrival's time from a truncated exponential, and then count the later arrivals.
    first = -xp.log1p(rng.uniform(size=size) * xp.expm1(-lam))
    mean = xp.maximum(lam - nonempty * first, 0.0)
    count = rng.poisson(xp.minimum(mean, _HUGE_MEAN), size=size)
    return xp.where(mean > _HUGE_MEAN, mean, count) + nonempty


def _log_gamma(backend: Backend, rng: Any, size: Any, shape: Any) -> Any:
    """Draw the log of a gamma variable, as ln Gamma(shape + 1) + ln(Uniform) / shape."""
    # A direct draw would underflow to zero for a small shape.
    xp = backend.xp
    return xp.log(rng.gamma(shape + 1.0, size=size)) + xp.log1p(-rng.uniform(size=size)) / shape


def exact_clock(backend: Backend, rng: Any, size: Any, count: Any, threshold: Any) -> Any:
    """Draw z(Ct) = ln(1 + Gamma(x − n + 1) / Gamma(n)), for n = `count` and x = `threshold`."""
    xp = backend.xp
    remaining = threshold - count + 1.0
    log_numerator = _log_gamma(backend, rng, size, xp.where(remaining > 0, remaining, 1.0))
    log_denominator = _log_gamma(backend, rng, size, xp.where(count > 0, count, 1.0))
    z = xp.where(remaining > 0, backend.softplus(log_numerator - log_denominator), 0.0)
    return xp.where(count > 0, z, float("inf"))


def noisy_clock(
    backend: Backend, rng: Any, size: Any, count: Any, threshold: Any, dispersion: Any, noise: Any
) -> Any:
    """Draw z(Ct) = ln x − ln U − s ε, where U is Gamma(shape `count`/φ, scale φ)."""
    xp = backend.xp
    log_yield = _log_gamma(backend, rng, size, xp.where(count > 0, count, 1.0) / dispersion)
    z = xp.log(threshold / dispersion) - log_yield - noise * rng.normal(size=size)
    return xp.where(count > 0, z, float("inf"))


def time_of(clock: Any, z: Any) -> Any:
    """Return the cycle at which the integrated rate reaches z, which may be infinite."""
    xp = clock.backend.xp
    return xp.where(xp.isinf(z), z, clock.time_at(xp.where(xp.isinf(z), 0.0, z)))


def well_ct(
    distribution: WellDistribution, rng: Any, size: Any, cycles: Any, reaction: Reaction
) -> Any:
    """Draw uncensored Cts, including outliers. An empty or failed well has an infinite Ct."""
    backend, xp = distribution.backend, distribution.backend.xp
    if distribution.likelihood == "normal":
        z = reaction.log_threshold - reaction.log_molecules - reaction.noise * rng.normal(size=size)
        detected = rng.uniform(size=size) < backend.sigmoid(distribution.detection_logit(reaction))
        z = xp.where(detected, z, float("inf"))
    else:
        count, threshold = xp.exp(reaction.log_molecules), xp.exp(reaction.log_threshold)
        if reaction.crowding is not None:
            count = poisson_count(backend, rng, size, count * reaction.crowding, nonempty=1)
            count *= rng.uniform(size=size) < distribution.occupied(reaction)
        elif distribution.start == "poisson":
            count = poisson_count(backend, rng, size, count)
        if distribution.likelihood == "paper":
            z = exact_clock(backend, rng, size, count, threshold)
        else:
            z = noisy_clock(
                backend, rng, size, count, threshold, reaction.dispersion, reaction.noise
            )
    z = with_other_products(backend, rng, size, z, reaction)
    component, position = rng.uniform(size=size), rng.uniform(size=size)
    occupied = rng.uniform(size=size) < distribution.occupied(reaction)
    logistic_z = distribution.outlier_centre(
        distribution.crowded(reaction)
    ) + OUTLIER_SCALE * xp.log(position / (1 - position))
    z = xp.where(component < reaction.stray_share, xp.where(occupied, logistic_z, float("inf")), z)
    z = xp.where(component > 1 - reaction.failure_share, float("inf"), z)
    is_uniform_outlier = component < (1 - NEAR_OUTLIER_SHARE) * reaction.stray_share
    if distribution.partitions:
        is_uniform_outlier &= occupied
    return xp.where(is_uniform_outlier, cycles * position, time_of(distribution.clock(reaction), z))
