"""Products that are not the sample's target, and their part in the likelihood of a well's Ct.

Everything here is in terms of y = ln x − z(Ct), the log number of molecules that a Ct implies.

*Non-specific product* is whatever makes a blank amplify, such as primer dimers or contamination. A
share q of wells make it, in a log-normal amount V that is worth exp(m) molecules at the median, and
has the SD κ in logs. It adds to the target's yield U, so that y = ln(U + V) + s·ε.

A *late artefact* crosses the threshold after a single molecule would have, so it shows only in a
well that has no other product. Its probability there is a = 1 − (1 − a₀)·exp(−ρλ), where ρ allows
for its being more common in samples that hold more target. Its delay, −y, has a Gumbel distribution
with the mode d and the scale d/2.

With f the target's own density or tail probability, and e = exp(−λ) the chance of an empty well,

    p = (1 − q) · (f + e·a·(Gumbel − [right-censored])) + q · (e·g + (1 − e)·h).

Here g is the normal distribution of ln V + s·ε. For h, the distribution of ln(U + V) + s·ε in an
occupied well, a normal one is used whose moments come from the delta method. Its cdf is within 0.05
of the exact one for κ up to 0.7 and a dispersion up to 0.3.

The functions run on either NumPy or PyTensor.
"""

from typing import TYPE_CHECKING, Any

from pcrbayes.kernels.arrays import Backend
from pcrbayes.kernels.censoring import OBSERVED, RIGHT_CENSORED
from pcrbayes.kernels.ct import real_wells

if TYPE_CHECKING:
    from pcrbayes.shared_math.ct_likelihood import Reaction

# With these log odds of detection, the kernel of the classical curve is a plain normal one.
_CERTAIN = 60.0
# Above this λ, the chance of an empty well is taken as zero.
_NEVER_EMPTY = 200.0


def artefact_probability(backend: Backend, reaction: "Reaction") -> Any:
    """Return a, the probability that a well with no other product has a late artefact."""
    xp = backend.xp
    rise = -xp.expm1(-reaction.artefact_ratio * xp.exp(reaction.log_molecules))
    return reaction.artefact_share + (1 - reaction.artefact_share) * rise


def _artefact_term(backend: Backend, kind: Any, y: Any, delay: Any) -> Any:
    """Return the Gumbel density or tail probability, less 1 for a right-censored well."""
    xp = backend.xp
    hazard = xp.exp(xp.minimum(2 + 2 * y / delay, 30.0))
    crossed = xp.exp(-hazard)
    censored = xp.where(xp.equal(kind, RIGHT_CENSORED), -crossed, crossed)
    return xp.where(xp.equal(kind, OBSERVED), 2 / delay * hazard * crossed, censored)


def _sum_moments(backend: Backend, reaction: "Reaction", poisson: bool) -> tuple[Any, Any]:
    """Return the mean and the variance of ln(U + V) in an occupied well, by the delta method.

    With μ the mean of U, c its squared coefficient of variation, and w = exp(m) / (μ + exp(m)),

        mean = ln(μ + exp(m)) + (1 − w)·(wκ² − (1 − w)·c) / 2,    variance = (1 − w)²c + w²κ².
    """
    xp, log_mean, count_variance = backend.xp, reaction.log_molecules, 0.0
    if poisson:
        lam = xp.exp(xp.maximum(log_mean, -20.0))
        log_mean = xp.log(lam / -xp.expm1(-lam))
        count_variance = 1 - lam * xp.exp(-lam) / -xp.expm1(-lam)
    squared_cv = (reaction.dispersion + count_variance) * xp.exp(-log_mean)
    log_ratio, variance = reaction.nonspecific_log_yield - log_mean, reaction.nonspecific_sd**2
    w, rest = backend.sigmoid(log_ratio), backend.sigmoid(-log_ratio)
    mean = log_mean + backend.softplus(log_ratio) + rest * (w * variance - rest * squared_cv) / 2
    return mean, rest**2 * squared_cv + w**2 * variance


def other_products(
    backend: Backend, kind: Any, y: Any, reaction: "Reaction", poisson: bool = True
) -> tuple[Any, Any]:
    """Return the factor on f in p, and the terms of p that are free of f.

    A density is per unit of y. Without a `poisson` start, no well is empty.
    """
    xp, lam = backend.xp, backend.xp.exp(reaction.log_molecules)
    empty = xp.where(lam < _NEVER_EMPTY, xp.exp(-lam), 0.0) * float(poisson)
    late = 0.0
    if reaction.artefact_share is not None:
        term = _artefact_term(backend, kind, y, reaction.artefact_log_delay)
        late = empty * artefact_probability(backend, reaction) * term
    if (share := reaction.nonspecific_share) is None:
        return 1.0, late

    def normal(mean: Any, variance: Any) -> Any:
        sd = xp.sqrt(variance + reaction.noise**2)
        return xp.exp(backend.kernel(real_wells.normal, kind, y - mean, sd, _CERTAIN))

    alone = normal(reaction.nonspecific_log_yield, reaction.nonspecific_sd**2)
    summed = normal(*_sum_moments(backend, reaction, poisson))
    return 1 - share, (1 - share) * late + share * (empty * alone + (1 - empty) * summed)


def with_other_products(backend: Backend, rng: Any, size: Any, z: Any, reaction: "Reaction") -> Any:
    """Add draws of the other products to draws of the target's z(Ct), which may be infinite."""
    xp = backend.xp
    if reaction.nonspecific_share is not None:
        sd = xp.sqrt(reaction.nonspecific_sd**2 + reaction.noise**2)
        log_yield = reaction.nonspecific_log_yield + sd * rng.normal(size=size)
        other = reaction.log_threshold - log_yield
        summed = other - backend.softplus(other - xp.minimum(z, 1e3))
        z = xp.where(rng.uniform(size=size) < reaction.nonspecific_share, summed, z)
    if reaction.artefact_share is not None:
        gumbel = -xp.log(-xp.log(rng.uniform(size=size)))
        late = reaction.log_threshold + reaction.artefact_log_delay * (1 + gumbel / 2)
        occurs = rng.uniform(size=size) < artefact_probability(backend, reaction)
        z = xp.where(xp.isinf(z) & occurs, late, z)
    return z
