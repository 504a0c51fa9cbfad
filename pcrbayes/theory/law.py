"""The interface of a frozen SciPy distribution, over a log density and two log tails."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from pcrbayes.errors import InputError
from pcrbayes.kernels.censoring import LEFT_CENSORED, OBSERVED, RIGHT_CENSORED
from pcrbayes.theory import checks
from pcrbayes.theory.clock import Array
from pcrbayes.theory.numerics import Cumulants, Real, first_reached

type Seed = int | np.random.Generator | None


class Law(ABC):
    """A distribution with the methods of SciPy's frozen ones. All of them broadcast."""

    shape: tuple[int, ...]

    @abstractmethod
    def _log(self, kind: int, value: Array) -> Array:
        """Return the log density, the log cdf (CROSSED) or the log survival (PENDING)."""

    @abstractmethod
    def _range(self) -> tuple[Real, Real, Real]:
        """Return the support's two ends, and a finite value beyond every finite quantile."""

    @abstractmethod
    def _cumulants(self) -> Cumulants:
        """Return the first four cumulants."""

    @abstractmethod
    def _draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        """Return draws of a shape to which the parameters broadcast."""

    def _checked_log(self, kind: int, x: ArrayLike) -> Array:
        x = checks.numbers("x", x)
        checks.common_shape(x=x.shape, parameters=self.shape)
        return self._log(kind, x)[()]

    def _filled(self, value: Real) -> Array:
        return value + np.zeros(self.shape)

    def _quantile(self, kind: int, q: Array) -> Array:
        low, high, reach = self._range()
        sign = 1 if kind == LEFT_CENSORED else -1
        with np.errstate(divide="ignore"):
            log_q = np.log(np.where((q == 0) | (q == 1), 0.5, q))
        distance = first_reached(
            lambda d: sign * (self._log(kind, d + low) - log_q), np.subtract(reach, low)
        )
        at_low, at_high = (q == 0, q == 1) if kind == LEFT_CENSORED else (q == 1, q == 0)
        return np.where(at_low, low, np.where(at_high, high, low + distance))

    def _checked_quantile(self, kind: int, q: ArrayLike) -> Array:
        q = checks.within("q", q, 0, 1)
        checks.common_shape(q=q.shape, parameters=self.shape)
        return self._quantile(kind, q)[()]

    @cached_property
    def _known_cumulants(self) -> list[Array]:
        return [self._filled(cumulant) for cumulant in self._cumulants()]

    def logcdf(self, x: ArrayLike) -> Array:
        """Return ln P(X ≤ x)."""
        return self._checked_log(LEFT_CENSORED, x)

    def logsf(self, x: ArrayLike) -> Array:
        """Return ln P(X > x)."""
        return self._checked_log(RIGHT_CENSORED, x)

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
        low, high, _ = self._range()
        return self._filled(low), self._filled(high)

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
        return self._filled((1.0, m, second, third, fourth)[int(order)])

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


class Continuous(Law):
    """A law with a density."""

    def logpdf(self, x: ArrayLike) -> Array:
        """Return the log density."""
        return self._checked_log(OBSERVED, x)

    def pdf(self, x: ArrayLike) -> Array:
        """Return the density."""
        return np.exp(self.logpdf(x))


class Discrete(Law):
    """A law on the support's lower end, and on whole steps up from it."""

    # A tail this close to q, as a share of its logarithm, counts as equal to it.
    _TIE = 1e-11
    # n + k − n may differ from k by this share of n + k, when n is not whole.
    _ROUNDING = 4e-16

    @abstractmethod
    def _log_at_count(self, kind: int, count: Array) -> Array:
        """Do as `_log` does, where `count` is a whole number of steps from the lower end."""

    def _snap(self, value: Array) -> tuple[Array, Array]:
        """Return the step at or below `value`, and how far below it is."""
        fraction = np.mod(self._range()[0], 1)
        with np.errstate(invalid="ignore"):
            slack = np.where(fraction > 0, np.minimum(self._ROUNDING * np.abs(value), 0.5), 0)
            count = fraction + np.floor(value - fraction + slack)
            return count, np.maximum(value - count - slack, 0)

    def _log(self, kind: int, value: Array) -> Array:
        count, beyond = self._snap(value)
        logs = self._log_at_count(kind, count)
        return np.where(beyond > 0, -np.inf, logs) if kind == OBSERVED else logs

    def _quantile(self, kind: int, q: Array) -> Array:
        lenient = q ** (1 + self._TIE if kind == LEFT_CENSORED else 1 - self._TIE)
        return self._snap(super()._quantile(kind, lenient))[0]

    def logpmf(self, x: ArrayLike) -> Array:
        """Return ln P(X = x)."""
        return self._checked_log(OBSERVED, x)

    def pmf(self, x: ArrayLike) -> Array:
        """Return P(X = x)."""
        return np.exp(self.logpmf(x))
