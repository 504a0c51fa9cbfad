"""How far the estimate from one well strays from the true start.

The average over Ct is taken in √w, where w = exp(−z), in which the integrand is one smooth bell.
"""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pcrbayes.kernels.arrays import evaluate
from pcrbayes.kernels.censoring import LEFT_CENSORED, NONEMPTY, OBSERVED, RIGHT_CENSORED
from pcrbayes.kernels.ct import exact
from pcrbayes.theory import checks
from pcrbayes.theory.clock import Array
from pcrbayes.theory.crossing import draw_clock, draw_nonempty
from pcrbayes.theory.law import Continuous, Discrete, Law
from pcrbayes.theory.numerics import (
    Cumulants,
    Real,
    around_peak,
    log_integral,
    mixed_cumulants,
)
from pcrbayes.theory.posteriors import (
    AT_ONCE,
    FARTHEST,
    WINDOW,
    PosteriorLam,
    PosteriorN,
    both_tails,
)


@dataclass(frozen=True, eq=False)
class _Estimate(Law):
    """A posterior, averaged over the Ct values that the true start gives."""

    amount: Array
    threshold: Array
    shape: tuple[int, ...]

    @abstractmethod
    def _posterior(self, z: Array, x: Array) -> Law: ...

    @abstractmethod
    def _log_ct(self, kind: int, z: ArrayLike, amount: Array, x: Array) -> Array: ...

    def _in_root(self, root: Array, amount: Array, x: Array) -> Array:
        """The log density of √w."""
        return self._log_ct(OBSERVED, -2 * np.log(root), amount, x) + np.log(2 / root)

    def _window(self, value: Array) -> tuple[Array, Array]:
        """The range of √w in which both the truth and `value` are plausible."""
        x = self.threshold
        roots = np.sqrt(self.amount), np.sqrt(np.clip(value, 0, x))
        low, high = np.minimum(*roots) - WINDOW, np.maximum(*roots) + WINDOW
        return np.maximum(low / np.sqrt(x), 0), np.minimum(high / np.sqrt(x), 1)

    def _averaged(self, kind: int, value: Array) -> Array:
        def joint(root: Array, value: Array, amount: Array, x: Array) -> Array:
            posterior = self._posterior(-2 * np.log(root), x)
            return self._in_root(root, amount, x) + posterior._log(kind, value)

        amount, x = self.amount, self.threshold
        spread = log_integral(joint, *self._window(value), value, amount, x)
        at_once = self._posterior(np.array(AT_ONCE), x)._log(kind, value)
        with np.errstate(invalid="ignore"):
            return np.logaddexp(spread, self._log_ct(LEFT_CENSORED, 0, amount, x) + at_once)

    def _log_estimate(self, kind: int, value: Array) -> Array:
        if kind == OBSERVED:
            return self._averaged(kind, value)
        value, lower = np.broadcast_arrays(value, value < self.amount)
        small = np.full(np.broadcast_shapes(value.shape, self.shape), np.nan)
        for tail, wanted in ((LEFT_CENSORED, lower), (RIGHT_CENSORED, ~lower)):
            if wanted.any():
                small = np.where(wanted, self._averaged(tail, value), small)
        return both_tails(kind, small, lower)

    def _cumulants(self) -> Cumulants:
        amount, x = np.broadcast_arrays(self.amount, self.threshold)
        roots, parts = around_peak(self._in_root, *self._window(amount), amount, x)
        z = np.concatenate([np.full((1, *x.shape), AT_ONCE), -2 * np.log(roots)])
        parts = np.concatenate([[self._log_ct(LEFT_CENSORED, 0, amount, x)], parts])
        return mixed_cumulants(np.exp(parts), *self._posterior(z, x)._cumulants())

    def _draw_given(self, rng: np.random.Generator, n: Array, shape: tuple[int, ...]) -> Array:
        z = np.maximum(draw_clock(rng, n, self.threshold, shape), AT_ONCE)
        return self._posterior(z, self.threshold)._draw(rng, shape)


class EstimatedN(_Estimate, Discrete):
    """What `estimated_n` returns."""

    def _posterior(self, z: Array, x: Array) -> Law:
        return PosteriorN(z, x)

    def _log_ct(self, kind: int, z: ArrayLike, amount: Array, x: Array) -> Array:
        return evaluate(exact.fixed, kind, z, amount, x)

    def _log_at_count(self, kind: int, count: Array) -> Array:
        return self._log_estimate(kind, count)

    def _range(self) -> tuple[Real, Real, Real]:
        reach = np.minimum((np.sqrt(self.amount) + FARTHEST) ** 2, self.threshold)
        return 1.0, self.threshold, reach

    def _draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return self._draw_given(rng, self.amount, shape)


class EstimatedLam(_Estimate, Continuous):
    """What `estimated_lam` returns."""

    def _posterior(self, z: Array, x: Array) -> Law:
        return PosteriorLam(z, x, nonempty=True)

    def _log_ct(self, kind: int, z: ArrayLike, amount: Array, x: Array) -> Array:
        return evaluate(exact.poisson, kind | NONEMPTY, z, amount, x)

    def _log(self, kind: int, value: Array) -> Array:
        return self._log_estimate(kind, value)

    def _range(self) -> tuple[Real, Real, Real]:
        return 0.0, np.inf, (np.sqrt(self.amount) + FARTHEST) ** 2

    def _draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return self._draw_given(rng, draw_nonempty(rng, self.amount, shape), shape)


def estimated_n(n: ArrayLike, threshold: ArrayLike) -> EstimatedN:
    """Return P(n̂ | n): the law of a draw from `posterior_n`, over wells that hold `n` molecules.

    This is equation 97. It does not depend on the rate or the phases.

    Parameters
    ----------
    n : array_like
        The true count, a whole number.
    threshold : array_like
        As for `posterior_n`.

    Examples
    --------
    >>> estimated_n(1, 2**35).pmf([1, 2, 3])
    array([0.5  , 0.25 , 0.125])
    """
    n, x = checks.whole("n", n, 1), checks.whole_threshold(threshold)
    shape = checks.common_shape(n=n.shape, threshold=x.shape)
    checks.require(n <= x, "n", n, "at most threshold")
    return EstimatedN(n, x, shape)


def estimated_lam(lam: ArrayLike, threshold: ArrayLike) -> EstimatedLam:
    """Return P(λ̂ | λ): the law of a draw from `posterior_lam`, over wells with mean `lam`.

    These are equations 129 and 130. An empty well has no Ct, so both the wells and the posterior
    are conditional on at least one molecule. It does not depend on the rate or the phases.

    Parameters
    ----------
    lam : array_like
        The true mean.
    threshold : array_like
        As for `posterior_n`.

    Examples
    --------
    >>> estimated_lam(30, 2**35).cdf([15, 60]).round(3)
    array([0.041, 0.986])
    """
    lam, x = checks.poisson_start(lam, nonempty=True), checks.whole_threshold(threshold)
    shape = checks.common_shape(lam=lam.shape, threshold=x.shape)
    checks.require(lam <= x, "lam", lam, "at most threshold")
    return EstimatedLam(lam, x, shape)
