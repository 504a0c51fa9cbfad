"""What one Ct says about the start, under a flat prior.

Given w = exp(−z) at Ct, the posterior of n is 1 + Binomial(x − 1, w), and that of lam is a
mixture of Gamma(n + 1) over the same n. Integrals are taken in √lam, in which that law has
nearly the same width wherever it lies.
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
from pcrbayes.theory.law import Continuous, Discrete
from pcrbayes.theory.numerics import (
    Cumulants,
    Real,
    around_peak,
    log_difference,
    log_integral,
    mixed_cumulants,
)

# ζ(n + 1) − 1 is below 1e-16 after this many n.
_ZETA_TERMS = 53
# A window of this half-width in √lam, or in √(x·w), leaves out less than exp(−45) of a law.
WINDOW = 7.0
# This far above its centre, in the square root, a tail underflows.
FARTHEST = 45.0
# The clock of a well that starts above the threshold: 0, as a limit.
AT_ONCE = 1e-100
# Far beyond any Ct. Later, w would underflow.
_LATEST_CLOCK = 600.0


def both_tails(kind: int, small: Array, small_is_lower: ArrayLike) -> Array:
    """Return the tail asked for, from the smaller one."""
    return np.where(
        np.equal(small_is_lower, kind == LEFT_CENSORED), small, log_difference(0, small)
    )


@dataclass(frozen=True, eq=False)
class PosteriorN(Discrete):
    """What `posterior_n` returns."""

    z: Array
    threshold: Array
    shape: tuple[int, ...] = ()

    def _log_at_count(self, kind: int, count: Array) -> Array:
        z, x = self.z, self.threshold
        if kind == OBSERVED:
            logs = evaluate(exact.fixed, OBSERVED, z, count, x) + z - np.log(x)
            return np.where((count < 1) | (count > x), -np.inf, logs)
        # Binomial(x − 1, w) is below `count` exactly when that many molecules have passed x − 1.
        logs = evaluate(exact.fixed, kind, z, count, x - 1)
        below, above = (-np.inf, 0.0) if kind == LEFT_CENSORED else (0.0, -np.inf)
        return np.where(count < 1, below, np.where(count >= x, above, logs))

    def _range(self) -> tuple[Real, Real, Real]:
        return 1.0, self.threshold, self.threshold

    def _cumulants(self) -> Cumulants:
        w, rest = np.exp(-self.z), -np.expm1(-self.z)
        mean = (self.threshold - 1) * w
        return 1 + mean, mean * rest, mean * rest * (rest - w), mean * rest * (1 - 6 * w * rest)

    def _draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        # Not NumPy's binomial, which in some versions rounds 1 − w.
        return self._quantile(LEFT_CENSORED, rng.random(shape))


@dataclass(frozen=True, eq=False)
class PosteriorLam(Continuous):
    """What `posterior_lam` returns."""

    z: Array
    threshold: Array
    nonempty: bool
    shape: tuple[int, ...] = ()

    @cached_property
    def _log_evidence(self) -> Array:
        """The likelihood's integral: x·w, and under `nonempty` times the mean of ζ(n + 1)."""
        z, x = np.broadcast_arrays(self.z, self.threshold)
        if not self.nonempty:
            return np.log(x) - z
        n = np.arange(1.0, _ZETA_TERMS + 1)
        shares = np.exp(PosteriorN(z[..., None], x[..., None])._log_at_count(OBSERVED, n))
        return np.log(x) - z + np.log1p(shares @ zetac(n + 1))

    @property
    def _centre(self) -> Array:
        """Close to the median of √lam."""
        return np.sqrt((self.threshold - 1) * np.exp(-self.z) + 1.5)

    def _log_likelihood(self, lam: Array, z: Array, x: Array) -> Array:
        return evaluate(exact.poisson, OBSERVED | NONEMPTY * self.nonempty, z, lam, x)

    def _in_root(self, root: Array, z: Array, x: Array) -> Array:
        root = np.maximum(root, AT_ONCE)
        return self._log_likelihood(root**2, z, x) + np.log(2 * root)

    def _log(self, kind: int, value: Array) -> Array:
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
        small = log_integral(self._in_root, *ends, z, x) - self._log_evidence
        return both_tails(kind, np.where(outside, -np.inf, small), lower)

    def _range(self) -> tuple[Real, Real, Real]:
        return 0.0, np.inf, (self._centre + FARTHEST) ** 2

    def _cumulants(self) -> Cumulants:
        ends = np.maximum(self._centre - WINDOW, 0), self._centre + WINDOW
        roots, parts = around_peak(self._in_root, *ends, self.z, self.threshold)
        return mixed_cumulants(np.exp(parts - self._log_evidence), roots**2)

    def _draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        counts = PosteriorN(self.z, self.threshold)
        n = counts._draw(rng, shape)
        if not self.nonempty:
            return rng.gamma(n + 1)
        # 1 / (exp(lam) − 1) is the sum of exp(−m · lam) over m ≥ 1. That makes lam a
        # Gamma(n + 1) over a Zipf(n + 1), and weighs each n by ζ(n + 1).
        redo = np.ones(shape, dtype=bool)
        while (redo := redo & (rng.random(shape) * zeta(2) > zeta(n + 1))).any():
            z, x = (np.broadcast_to(array, shape)[redo] for array in (self.z, self.threshold))
            n = np.array(n)
            n[redo] = PosteriorN(z, x)._draw(rng, z.shape)
        return rng.gamma(n + 1) / rng.zipf(np.minimum(n, _ZETA_TERMS) + 1)


def _observed(
    ct: ArrayLike, rate: ArrayLike, threshold: ArrayLike, phase_lengths: ArrayLike | None
) -> tuple[Array, Array, tuple[int, ...]]:
    ct, x = checks.positive("ct", ct), checks.whole_threshold(threshold)
    phases = Phases.of(rate, phase_lengths)
    shape = checks.common_shape(ct=ct.shape, rate=phases.shape, threshold=x.shape)
    z = phases.clock(ct)
    checks.require(z <= _LATEST_CLOCK, "rate × ct", z, f"at most {_LATEST_CLOCK:g}")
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
        It has the methods of the law that `ct` returns, with ``pmf`` in place of ``pdf``.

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
        It has the methods of the law that `ct` returns.

    Examples
    --------
    >>> np.round(posterior_lam(30, np.log(2), 2**35, nonempty=True).interval(0.95), 1)
    array([19.5, 51.3])
    """
    z, x, shape = _observed(ct, rate, threshold, phase_lengths)
    return PosteriorLam(z, x, bool(nonempty), shape)
