"""The posterior of the starting amount, given one Ct and a flat prior.

With w = exp(−z(Ct)) and the threshold x,

    n | Ct ~ 1 + Binomial(x − 1, w),        λ | n ~ Gamma(n + 1).

Integrals over λ are taken in √λ, the variance-stabilising transform, in which the posterior has
nearly the same width wherever it lies. `pcrbayes.theory.numerics.adaptive_nodes` computes them.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import zeta, zetac

from pcrbayes.kernels.arrays import evaluate
from pcrbayes.kernels.censoring import LEFT_CENSORED, NONEMPTY, OBSERVED
from pcrbayes.kernels.ct import exact
from pcrbayes.theory import checks
from pcrbayes.theory.checks import Phases
from pcrbayes.theory.clock import Array
from pcrbayes.theory.frozen import Continuous, Discrete
from pcrbayes.theory.numerics import (
    Cumulants,
    Real,
    adaptive_nodes,
    log_difference,
    log_integral,
    mixture_cumulants,
)

# ζ(n + 1) − 1 is below 1e-16 after this many n.
_ZETA_TERMS = 53
# An interval of this half-width in √lam, or in √(x·w), leaves out a probability below exp(−45).
WINDOW = 7.0
# This far above the centre, on the square-root scale, the tail probability underflows.
UNDERFLOW_DISTANCE = 45.0
# This stands for 0 where only the limit is defined, as for the z of a well that starts above the
# threshold.
TINY = 1e-100
# This z is far beyond that of any real Ct. For a larger one, w would underflow.
_MAX_Z = 600.0


def tail_from_smaller(kind: int, small: Array, small_is_lower: ArrayLike) -> Array:
    """Return the log tail probability that `kind` selects, given the log of the smaller tail."""
    return np.where(
        np.equal(small_is_lower, kind == LEFT_CENSORED), small, log_difference(0, small)
    )


@dataclass(frozen=True, eq=False)
class PosteriorN(Discrete):
    """The distribution that `posterior_n` returns."""

    z: Array
    threshold: Array
    shape: tuple[int, ...] = ()

    def _log_probability_at_count(self, kind: int, count: Array) -> Array:
        z, x = self.z, self.threshold
        if kind == OBSERVED:
            logs = evaluate(exact.fixed, OBSERVED, z, count, x) + z - np.log(x)
            return np.where((count < 1) | (count > x), -np.inf, logs)
        # Binomial(x − 1, w) < count exactly when a start of `count` has crossed the threshold
        # x − 1.
        logs = evaluate(exact.fixed, kind, z, count, x - 1)
        below, above = (-np.inf, 0.0) if kind == LEFT_CENSORED else (0.0, -np.inf)
        return np.where(count < 1, below, np.where(count >= x, above, logs))

    def _bounds(self) -> tuple[Real, Real, Real]:
        return 1.0, self.threshold, self.threshold

    def _cumulants(self) -> Cumulants:
        w, rest = np.exp(-self.z), -np.expm1(-self.z)
        mean = (self.threshold - 1) * w
        return 1 + mean, mean * rest, mean * rest * (rest - w), mean * rest * (1 - 6 * w * rest)

    def _draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        # Invert the cdf, because some versions of NumPy's binomial lose a small w in 1 − w.
        return self._quantile(LEFT_CENSORED, rng.random(shape))


@dataclass(frozen=True, eq=False)
class PosteriorLam(Continuous):
    """The distribution that `posterior_lam` returns."""

    z: Array
    threshold: Array
    nonempty: bool
    shape: tuple[int, ...] = ()

    @cached_property
    def _log_evidence(self) -> Array:
        """The log normalising constant: x·w, times the mean of ζ(n + 1) if `nonempty`."""
        z, x = np.broadcast_arrays(self.z, self.threshold)
        if not self.nonempty:
            return np.log(x) - z
        n = np.arange(1.0, _ZETA_TERMS + 1)
        probabilities = np.exp(
            PosteriorN(z[..., None], x[..., None])._log_probability_at_count(OBSERVED, n)
        )
        return np.log(x) - z + np.log1p(probabilities @ zetac(n + 1))

    @property
    def _centre(self) -> Array:
        """An approximation to the median of √lam."""
        return np.sqrt((self.threshold - 1) * np.exp(-self.z) + 1.5)

    def _log_likelihood(self, lam: Array, z: Array, x: Array) -> Array:
        return evaluate(exact.poisson, OBSERVED | NONEMPTY * self.nonempty, z, lam, x)

    def _log_density_of_root(self, root: Array, z: Array, x: Array) -> Array:
        """Return the unnormalised log posterior density of √lam."""
        root = np.maximum(root, TINY)
        return self._log_likelihood(root**2, z, x) + np.log(2 * root)

    def _log_probability(self, kind: int, value: Array) -> Array:
        z, x = self.z, self.threshold
        outside = (value < 0) | (value == np.inf)
        if kind == OBSERVED:
            # At 0 the density is its limit, which under `nonempty` is not 0.
            lam = np.maximum(value, np.finfo(float).tiny * self.nonempty)
            return np.where(outside, -np.inf, self._log_likelihood(lam, z, x) - self._log_evidence)
        root = np.sqrt(np.where(outside, 0, value))
        lower = np.where(outside, value < 0, root < self._centre)
        width = WINDOW**2 / (np.hypot(root - self._centre, WINDOW) + abs(root - self._centre))
        ends = np.maximum(root - width * lower, 0), root + width * ~lower
        smaller_tail = log_integral(self._log_density_of_root, *ends, z, x) - self._log_evidence
        return tail_from_smaller(kind, np.where(outside, -np.inf, smaller_tail), lower)

    def _bounds(self) -> tuple[Real, Real, Real]:
        return 0.0, np.inf, (self._centre + UNDERFLOW_DISTANCE) ** 2

    def _cumulants(self) -> Cumulants:
        ends = np.maximum(self._centre - WINDOW, 0), self._centre + WINDOW
        roots, log_terms = adaptive_nodes(self._log_density_of_root, *ends, self.z, self.threshold)
        return mixture_cumulants(np.exp(log_terms - self._log_evidence), roots**2)

    def _draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        counts = PosteriorN(self.z, self.threshold)
        n = counts._draw(rng, shape)
        if not self.nonempty:
            return rng.gamma(n + 1)
        # 1 / (exp(lam) − 1) is the sum of exp(−m · lam) over m ≥ 1. So lam is Gamma(n + 1) divided
        # by Zipf(n + 1), and each n has the extra weight ζ(n + 1), which rejection sampling
        # applies.
        rejected = np.ones(shape, dtype=bool)
        while (rejected := rejected & (rng.random(shape) * zeta(2) > zeta(n + 1))).any():
            z, x = (np.broadcast_to(array, shape)[rejected] for array in (self.z, self.threshold))
            n = np.array(n)
            n[rejected] = PosteriorN(z, x)._draw(rng, z.shape)
        return rng.gamma(n + 1) / rng.zipf(np.minimum(n, _ZETA_TERMS) + 1)


def _observed(
    ct: ArrayLike, rate: ArrayLike, threshold: ArrayLike, phase_lengths: ArrayLike | None
) -> tuple[Array, Array, tuple[int, ...]]:
    ct, x = checks.positive("ct", ct), checks.whole_threshold(threshold)
    phases = Phases.of(rate, phase_lengths)
    shape = checks.common_shape(ct=ct.shape, rate=phases.shape, threshold=x.shape)
    z = phases.clock(ct)
    checks.require(z <= _MAX_Z, "rate × ct", z, f"at most {_MAX_Z:g}")
    return z, x, shape


def posterior_n(
    ct: ArrayLike, rate: ArrayLike, threshold: ArrayLike, *, phase_lengths: ArrayLike | None = None
) -> PosteriorN:
    """Return the posterior of the starting count, given one Ct and a flat prior (equation 14).

    Parameters
    ----------
    ct : array_like
        The observed value. An array gives a separate posterior for each.
    rate, threshold, phase_lengths
        As for `ct`. The threshold is a whole number, and is rounded to one above 2³².

    Returns
    -------
    PosteriorN
        It has the methods of the result of `ct`, with ``pmf`` in place of ``pdf``.

    Examples
    --------
    >>> np.array(posterior_n(30, np.log(2), 2**35).interval(0.95))
    array([22., 45.])
    """
    return PosteriorN(*_observed(ct, rate, threshold, phase_lengths))


def posterior_lam(
    ct: ArrayLike,
    rate: ArrayLike,
    threshold: ArrayLike,
    *,
    phase_lengths: ArrayLike | None = None,
    nonempty: bool = False,
) -> PosteriorLam:
    """Return the posterior of the Poisson mean, given one Ct and a flat prior.

    Parameters
    ----------
    ct, rate, threshold, phase_lengths
        As for `posterior_n`.
    nonempty : bool
        Condition the likelihood on at least one molecule, as equations 25, 127 and 128 do. That
        suits a well that was picked because it amplified.

    Returns
    -------
    PosteriorLam
        It has the methods of the result of `ct`.

    Examples
    --------
    >>> np.round(posterior_lam(30, np.log(2), 2**35, nonempty=True).interval(0.95), 1)
    array([19.5, 51.3])
    """
    z, x, shape = _observed(ct, rate, threshold, phase_lengths)
    return PosteriorLam(z, x, bool(nonempty), shape)
