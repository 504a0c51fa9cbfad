"""The sampling distribution of the estimate from one well, given the true starting amount.

    P(estimate | truth) = ∫ P(estimate | Ct) p(Ct | truth) dCt.

The integral is taken over √w, where w = exp(−z(Ct)), because the integrand is smooth and unimodal
in that variable. `pcrbayes.theory.numerics.adaptive_nodes` gives the method and its error.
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
from pcrbayes.theory.frozen import Continuous, Discrete, FrozenDistribution
from pcrbayes.theory.numerics import (
    Cumulants,
    Real,
    adaptive_nodes,
    log_integral,
    mixture_cumulants,
)
from pcrbayes.theory.posteriors import (
    TINY,
    UNDERFLOW_DISTANCE,
    WINDOW,
    PosteriorLam,
    PosteriorN,
    tail_from_smaller,
)


@dataclass(frozen=True, eq=False)
class _Estimate(FrozenDistribution):
    """A posterior, averaged over the Ct values that the true start gives."""

    amount: Array
    threshold: Array
    shape: tuple[int, ...]

    @abstractmethod
    def _posterior(self, z: Array, x: Array) -> FrozenDistribution: ...

    @abstractmethod
    def _log_ct(self, kind: int, z: ArrayLike, amount: Array, x: Array) -> Array: ...

    def _log_density_of_root(self, root: Array, amount: Array, x: Array) -> Array:
        """Return the log density of √w, given the true amount."""
        return self._log_ct(OBSERVED, -2 * np.log(root), amount, x) + np.log(2 / root)

    def _window(self, value: Array) -> tuple[Array, Array]:
        """Return the range of √w outside which the integrand for `value` is negligible."""
        x = self.threshold
        roots = np.sqrt(self.amount), np.sqrt(np.clip(value, 0, x))
        low, high = np.minimum(*roots) - WINDOW, np.maximum(*roots) + WINDOW
        return np.maximum(low / np.sqrt(x), 0), np.minimum(high / np.sqrt(x), 1)

    def _averaged(self, kind: int, value: Array) -> Array:
        """Return the log of the integral, plus the point mass of wells that start at Ct = 0."""

        def joint(root: Array, value: Array, amount: Array, x: Array) -> Array:
            posterior = self._posterior(-2 * np.log(root), x)
            return self._log_density_of_root(root, amount, x) + posterior._log_probability(
                kind, value
            )

        amount, x = self.amount, self.threshold
        continuous_part = log_integral(joint, *self._window(value), value, amount, x)
        at_zero = self._posterior(np.array(TINY), x)._log_probability(kind, value)
        with np.errstate(invalid="ignore"):
            return np.logaddexp(
                continuous_part, self._log_ct(LEFT_CENSORED, 0, amount, x) + at_zero
            )

    def _log_estimate(self, kind: int, value: Array) -> Array:
        if kind == OBSERVED:
            return self._averaged(kind, value)
        value, lower = np.broadcast_arrays(value, value < self.amount)
        smaller_tail = np.full(np.broadcast_shapes(value.shape, self.shape), np.nan)
        for tail, selected in ((LEFT_CENSORED, lower), (RIGHT_CENSORED, ~lower)):
            if selected.any():
                smaller_tail = np.where(selected, self._averaged(tail, value), smaller_tail)
        return tail_from_smaller(kind, smaller_tail, lower)

    def _cumulants(self) -> Cumulants:
        amount, x = np.broadcast_arrays(self.amount, self.threshold)
        roots, log_terms = adaptive_nodes(
            self._log_density_of_root, *self._window(amount), amount, x
        )
        z = np.concatenate([np.full((1, *x.shape), TINY), -2 * np.log(roots)])
        log_terms = np.concatenate([[self._log_ct(LEFT_CENSORED, 0, amount, x)], log_terms])
        return mixture_cumulants(np.exp(log_terms), *self._posterior(z, x)._cumulants())

    def _draw_given(self, rng: np.random.Generator, n: Array, shape: tuple[int, ...]) -> Array:
        z = np.maximum(draw_clock(rng, n, self.threshold, shape), TINY)
        return self._posterior(z, self.threshold)._draw(rng, shape)


class EstimatedN(_Estimate, Discrete):
    """The distribution that `estimated_n` returns."""

    def _posterior(self, z: Array, x: Array) -> FrozenDistribution:
        return PosteriorN(z, x)

    def _log_ct(self, kind: int, z: ArrayLike, amount: Array, x: Array) -> Array:
        return evaluate(exact.fixed, kind, z, amount, x)

    def _log_probability_at_count(self, kind: int, count: Array) -> Array:
        return self._log_estimate(kind, count)

    def _bounds(self) -> tuple[Real, Real, Real]:
        search_limit = np.minimum((np.sqrt(self.amount) + UNDERFLOW_DISTANCE) ** 2, self.threshold)
        return 1.0, self.threshold, search_limit

    def _draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return self._draw_given(rng, self.amount, shape)


class EstimatedLam(_Estimate, Continuous):
    """The distribution that `estimated_lam` returns."""

    def _posterior(self, z: Array, x: Array) -> FrozenDistribution:
        return PosteriorLam(z, x, nonempty=True)

    def _log_ct(self, kind: int, z: ArrayLike, amount: Array, x: Array) -> Array:
        return evaluate(exact.poisson, kind | NONEMPTY, z, amount, x)

    def _log_probability(self, kind: int, value: Array) -> Array:
        return self._log_estimate(kind, value)

    def _bounds(self) -> tuple[Real, Real, Real]:
        return 0.0, np.inf, (np.sqrt(self.amount) + UNDERFLOW_DISTANCE) ** 2

    def _draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return self._draw_given(rng, draw_nonempty(rng, self.amount, shape), shape)


def estimated_n(n: ArrayLike, threshold: ArrayLike) -> EstimatedN:
    """Return P(n̂ | n), the distribution of a draw from `posterior_n` over wells with `n` molecules.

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
    """Return P(λ̂ | λ), the distribution of a draw from `posterior_lam` over wells with mean `lam`.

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
