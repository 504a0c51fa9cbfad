"""Random wells, written once for NumPy and for PyTensor.

`rng` is a NumPy generator, or a symbolic stand-in with the same methods. Arguments must already
broadcast to `size`.
"""

from typing import Any

from pcrbayes.kernels.arrays import Backend
from pcrbayes.shared_math.ct_likelihood import (
    NEAR_OUTLIER_SHARE,
    OUTLIER_SCALE,
    Reaction,
    WellDistribution,
)

# NumPy's Poisson draws stop near 1e19; a count this large is its mean to seven digits.
_HUGE_MEAN = 1e15


def poisson_count(backend: Backend, rng: Any, size: Any, lam: Any, nonempty: Any = 0) -> Any:
    """Draw a starting count, conditional on at least one molecule where `nonempty`."""
    xp = backend.xp
    # Given an arrival in (0, λ), draw the first one's time, and then count the later ones.
    first = -xp.log1p(rng.uniform(size=size) * xp.expm1(-lam))
    mean = xp.maximum(lam - nonempty * first, 0.0)
    count = rng.poisson(xp.minimum(mean, _HUGE_MEAN), size=size)
    return xp.where(mean > _HUGE_MEAN, mean, count) + nonempty


def _log_gamma(backend: Backend, rng: Any, size: Any, shape: Any) -> Any:
    # A gamma variable of small shape underflows; one of shape + 1, shrunk in logs, does not.
    xp = backend.xp
    return xp.log(rng.gamma(shape + 1.0, size=size)) + xp.log1p(-rng.uniform(size=size)) / shape


def exact_clock(backend: Backend, rng: Any, size: Any, count: Any, threshold: Any) -> Any:
    """Draw z at Ct under the paper's process, from `count` molecules."""
    xp = backend.xp
    remaining = threshold - count + 1.0
    later = _log_gamma(backend, rng, size, xp.where(remaining > 0, remaining, 1.0))
    start = _log_gamma(backend, rng, size, xp.where(count > 0, count, 1.0))
    z = xp.where(remaining > 0, backend.softplus(later - start), 0.0)
    return xp.where(count > 0, z, float("inf"))


def noisy_clock(
    backend: Backend, rng: Any, size: Any, count: Any, threshold: Any, dispersion: Any, noise: Any
) -> Any:
    """Draw z at Ct under the noisy law, from `count` molecules."""
    xp = backend.xp
    log_yield = _log_gamma(backend, rng, size, xp.where(count > 0, count, 1.0) / dispersion)
    z = xp.log(threshold / dispersion) - log_yield - noise * rng.normal(size=size)
    return xp.where(count > 0, z, float("inf"))


def time_of(clock: Any, z: Any) -> Any:
    """Return the cycle at which `clock` reads z, which may be infinite."""
    xp = clock.backend.xp
    return xp.where(xp.isinf(z), z, clock.time_at(xp.where(xp.isinf(z), 0.0, z)))


def well_ct(
    distribution: WellDistribution, rng: Any, size: Any, cycles: Any, reaction: Reaction
) -> Any:
    """Draw the Ct of real wells, uncensored: infinite for one that is empty or fails."""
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
    fate, where = rng.uniform(size=size), rng.uniform(size=size)
    occupied = rng.uniform(size=size) < distribution.occupied(reaction)
    near = distribution.outlier_centre(distribution.crowded(reaction)) + OUTLIER_SCALE * xp.log(
        where / (1 - where)
    )
    z = xp.where(fate < reaction.stray_share, xp.where(occupied, near, float("inf")), z)
    z = xp.where(fate > 1 - reaction.failure_share, float("inf"), z)
    anywhere = fate < (1 - NEAR_OUTLIER_SHARE) * reaction.stray_share
    if distribution.partitions:
        anywhere &= occupied
    return xp.where(anywhere, cycles * where, time_of(distribution.clock(reaction), z))
