"""Base classes with the interface of a frozen SciPy distribution.

A subclass supplies its log probabilities, bounds, cumulants and draws. Quantiles are found by
bisection, and are the exact floating-point inverse of the computed cdf.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from pcrbayes.errors import InputError
from pcrbayes.kernels.censoring import LEFT_CENSORED, OBSERVED, RIGHT_CENSORED
from pcrbayes.theory import checks
from pcrbayes.theory.clock import Array
from pcrbayes.theory.numerics import Cumulants, Real, bisect_floats

type Seed = int | np.random.Generator | None


class FrozenDistribution(ABC):
    """A distribution with the methods of SciPy's frozen ones. All of them broadcast."""

    shape: tuple[int, ...]

    @abstractmethod
    def _log_probability(self, kind: int, value: Array) -> Array:
        """Return the log density, log cdf (LEFT_CENSORED) or log survival (RIGHT_CENSORED)."""

    @abstractmethod
    def _bounds(self) -> tuple[Real, Real, Real]:
        """Return the support's two ends, and a finite upper limit for the search for quantiles."""

    @abstractmethod
    def _cumulants(self) -> Cumulants:
        """Return the first four cumulants."""

    @abstractmethod
    def _draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        """Return draws of a shape to which the parameters broadcast."""

    def _checked_log_probability(self, kind: int, x: ArrayLike) -> Array:
        x = checks.numbers("x", x)
        checks.common_shape(x=x.shape, parameters=self.shape)
        return self._log_probability(kind, x)[()]

    def _broadcast(self, value: Real) -> Array:
        return value + np.zeros(self.shape)

    def _quantile(self, kind: int, q: Array) -> Array:
        low, high, search_limit = self._bounds()
        sign = 1 if kind == LEFT_CENSORED else -1
        with np.errstate(divide="ignore"):
            log_q = np.log(np.where((q == 0) | (q == 1), 0.5, q))
        distance = bisect_floats(
            lambda d: sign * (self._log_probability(kind, d + low) - log_q),
            np.subtract(search_limit, low),
        )
        at_low, at_high = (q == 0, q == 1) if kind == LEFT_CENSORED else (q == 1, q == 0)
        return np.where(at_low, low, np.where(at_high, high, low + distance))

    def _checked_quantile(self, kind: int, q: ArrayLike) -> Array:
        q = checks.within("q", q, 0, 1)
        checks.common_shape(q=q.shape, parameters=self.shape)
        return self._quantile(kind, q)[()]

    @cached_property
    def _known_cumulants(self) -> list[Array]:
        return [self._broadcast(cumulant) for cumulant in self._cumulants()]

    def logcdf(self, x: ArrayLike) -> Array:
        """Return ln P(X ≤ x)."""
        return self._checked_log_probability(LEFT_CENSORED, x)

    def logsf(self, x: ArrayLike) -> Array:
        """Return ln P(X > x)."""
        return self._checked_log_probability(RIGHT_CENSORED, x)

    def cdf(self, x: ArrayLike) -> Array:
        """Return P(X ≤ x)."""
        return np.exp(self.logcdf(x))

    def sf(self, x: ArrayLike) -> Array:
        """Return P(X > x)."""
        return np.exp(self.logsf(x))

    def ppf(self, q: ArrayLike) -> Array:
        """Return the least value whose cdf is at least `q`."""
        return self._checked_quantile(LEFT_CENSORED, q)

    def isf(self, q: ArrayLike) -> Array:
        """Return the least value whose survival is at most `q`."""
        return self._checked_quantile(RIGHT_CENSORED, q)

    def median(self) -> Array:
        """Return the median."""
        return self.ppf(0.5)

    def interval(self, confidence: ArrayLike) -> tuple[Array, Array]:
        """Return the equal-tailed interval that holds this much probability."""
        tail = (1 - checks.within("confidence", confidence, 0, 1)) / 2
        return self.ppf(tail), self.isf(tail)

    def support(self) -> tuple[Array, Array]:
        """Return the least and the greatest possible value."""
        low, high, _ = self._bounds()
        return self._broadcast(low), self._broadcast(high)

    def mean(self) -> Array:
        """Return the mean."""
        return self._known_cumulants[0].copy()

    def var(self) -> Array:
        """Return the variance."""
        return self._known_cumulants[1].copy()

    def std(self) -> Array:
        """Return the standard deviation."""
        return np.sqrt(self.var())

    def moment(self, order: int) -> Array:
        """Return the mean of X to the power `order`, from 0 to 4."""
        if order not in range(5):
            raise InputError(f"order must be 0, 1, 2, 3 or 4, not {order!r}.")
        m, v, k3, k4 = self._known_cumulants
        second, third = m**2 + v, m**3 + 3 * m * v + k3
        fourth = m**4 + 6 * m**2 * v + 4 * m * k3 + 3 * v**2 + k4
        return self._broadcast((1.0, m, second, third, fourth)[int(order)])

    def stats(self, moments: str = "mv") -> Array | tuple[Array, ...]:
        """Return any of the mean (m), variance (v), skewness (s) and excess kurtosis (k)."""
        if not moments or set(moments) - set("mvsk"):
            raise InputError(f"moments must be made of the letters m, v, s, k, not {moments!r}.")
        m, v, k3, k4 = self._known_cumulants
        with np.errstate(divide="ignore", invalid="ignore"):
            table = {"m": m, "v": v, "s": k3 / v**1.5, "k": k4 / v**2}
        chosen = tuple(value.copy() for letter, value in table.items() if letter in moments)
        return chosen[0] if len(chosen) == 1 else chosen

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Seed = None) -> Array:
        """Return random draws, as floats."""
        shape = self.shape if size is None else np.broadcast_shapes(size)
        if checks.common_shape(size=shape, parameters=self.shape) != shape:
            raise InputError(f"size {shape} must end in the parameters' shape, {self.shape}.")
        return np.asarray(self._draw(np.random.default_rng(random_state), shape), dtype=float)[()]


class Continuous(FrozenDistribution):
    """A distribution with a density."""

    def logpdf(self, x: ArrayLike) -> Array:
        """Return the log density."""
        return self._checked_log_probability(OBSERVED, x)

    def pdf(self, x: ArrayLike) -> Array:
        """Return the density."""
        return np.exp(self.logpdf(x))


class Discrete(FrozenDistribution):
    """A distribution on its lower bound plus 0, 1, 2, …. The bound need not be a whole number."""

    # A tail probability counts as equal to q if their logarithms agree to this relative tolerance.
    _TIE = 1e-11
    # When n is not whole, rounding can make (n + k) − n differ from k by this fraction of n + k.
    _ROUNDING = 4e-16

    @abstractmethod
    def _log_probability_at_count(self, kind: int, count: Array) -> Array:
        """Return `_log_probability` at a `count` that is a whole number above the lower end."""

    def _floor_to_support(self, value: Array) -> tuple[Array, Array]:
        """Return the support point at or below `value`, and its distance from `value`."""
        fraction = np.mod(self._bounds()[0], 1)
        with np.errstate(invalid="ignore"):
            tolerance = np.where(fraction > 0, np.minimum(self._ROUNDING * np.abs(value), 0.5), 0)
            count = fraction + np.floor(value - fraction + tolerance)
            return count, np.maximum(value - count - tolerance, 0)

    def _log_probability(self, kind: int, value: Array) -> Array:
        count, remainder = self._floor_to_support(value)
        logs = self._log_probability_at_count(kind, count)
        return np.where(remainder > 0, -np.inf, logs) if kind == OBSERVED else logs

    def _quantile(self, kind: int, q: Array) -> Array:
        relaxed_q = q ** (1 + self._TIE if kind == LEFT_CENSORED else 1 - self._TIE)
        return self._floor_to_support(super()._quantile(kind, relaxed_q))[0]

    def logpmf(self, x: ArrayLike) -> Array:
        """Return ln P(X = x)."""
        return self._checked_log_probability(OBSERVED, x)

    def pmf(self, x: ArrayLike) -> Array:
        """Return P(X = x)."""
        return np.exp(self.logpmf(x))
