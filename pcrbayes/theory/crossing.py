"""The distribution of Ct, the cycle at which the molecule count first exceeds the threshold."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import polygamma

from pcrbayes.errors import InputError
from pcrbayes.kernels.arrays import evaluate
from pcrbayes.kernels.censoring import LEFT_CENSORED, NONEMPTY, OBSERVED, RIGHT_CENSORED
from pcrbayes.kernels.ct import exact
from pcrbayes.theory import checks
from pcrbayes.theory.checks import Phases
from pcrbayes.theory.clock import Array
from pcrbayes.theory.frozen import Continuous
from pcrbayes.theory.numerics import (
    Cumulants,
    Real,
    gauss_legendre,
    log_difference,
    mixture_cumulants,
)

# Once z is this far past ln x, the probability of a later Ct underflows.
_UNDERFLOW_Z = 800.0
# Conditioning on an event whose log probability is below this would leave under seven digits.
_MIN_LOG_CONDITION = -1e8
# Moments come from composite Gauss–Legendre quadrature, which leaves out this much of each tail.
# With this many panels, their error is 1e-10.
_TAIL = 1e-20
_PANELS = 12


def draw_clock(rng: np.random.Generator, n: NDArray, x: Array, shape: tuple[int, ...]) -> Array:
    """Draw z(Ct) = ln(1 + Gamma(x − n + 1) / Gamma(n)). It is inf if n = 0, and 0 if n ≥ x + 1."""
    with np.errstate(divide="ignore"):
        rest = rng.gamma(np.maximum(x - n + 1, 0), size=shape)
        return np.log1p(rest / rng.gamma(n, size=shape))


def draw_nonempty(rng: np.random.Generator, lam: Array, shape: tuple[int, ...]) -> NDArray:
    """Draw a zero-truncated Poisson count, from a Poisson process's first arrival and the rest."""
    first = -np.log1p(rng.random(shape) * np.expm1(-lam))
    return 1.0 + rng.poisson(np.maximum(lam - first, 0))


@dataclass(frozen=True, eq=False)
class CtDistribution(Continuous):
    """The distribution that `ct` and `poisson_ct` return."""

    amount: Array
    threshold: Array
    phases: Phases
    poisson: bool
    nonempty: bool
    last_phase: bool
    shape: tuple[int, ...]

    def __post_init__(self) -> None:
        if self.last_phase and (self._at_start[RIGHT_CENSORED] < _MIN_LOG_CONDITION).any():
            raise InputError(
                "last_phase=True conditions on a Ct in the last phase, but with these "
                "phase_lengths the threshold is all but certain to be crossed before it."
            )

    def _log_probability_of_z(self, kind: int, z: ArrayLike) -> Array:
        kernel = exact.poisson if self.poisson else exact.fixed
        return evaluate(kernel, kind | NONEMPTY * self.nonempty, z, self.amount, self.threshold)

    @property
    def _start(self) -> Array:
        return self.phases.lengths.sum(axis=-1) * self.last_phase

    @cached_property
    def _at_start(self) -> dict[int, Array]:
        z = self.phases.clock(self._start)
        return {
            kind: self._log_probability_of_z(kind, z) for kind in (LEFT_CENSORED, RIGHT_CENSORED)
        }

    def _log_probability(self, kind: int, value: Array) -> Array:
        if not self.last_phase:
            logs = self._log_probability_of_z(kind, self.phases.clock(value))
            return logs + np.log(self.phases.rate_at(value)) if kind == OBSERVED else logs
        untruncated, at_start = replace(self, last_phase=False), self._at_start
        if kind == OBSERVED:
            return np.where(
                value < self._start,
                -np.inf,
                untruncated._log_probability(kind, value) - at_start[RIGHT_CENSORED],
            )
        log_cdf, log_survival = (
            untruncated._log_probability(k, np.maximum(value, self._start)) for k in at_start
        )
        # P(start < Ct ≤ value) is a difference of cdfs or of survivals. Use the smaller pair.
        log_between = np.where(
            log_cdf < at_start[RIGHT_CENSORED],
            log_difference(log_cdf, at_start[LEFT_CENSORED]),
            log_difference(at_start[RIGHT_CENSORED], log_survival),
        )
        requested, other = (
            (log_between, log_survival) if kind == LEFT_CENSORED else (log_survival, log_between)
        )
        return np.where(
            requested < other,
            requested - at_start[RIGHT_CENSORED],
            log_difference(0, other - at_start[RIGHT_CENSORED]),
        )

    def _bounds(self) -> tuple[Real, Real, Real]:
        latest = self.phases.clock(self._start) + np.log(self.threshold) + _UNDERFLOW_Z
        return self._start, np.inf, self.phases.time_at(latest)

    def _cumulants(self) -> Cumulants:
        if self.poisson and not self.nonempty:
            return (np.array(np.inf),) * 4
        if not self.poisson and not self.phases.lengths.size:
            rate, n, x = self.phases.rates[..., 0], self.amount, self.threshold
            k1, k2, k3, k4 = (
                (polygamma(k, n) - polygamma(k, x + 1)) / (-rate) ** (k + 1) for k in range(4)
            )
            return k1, k2, k3, k4
        # Panels are evenly spaced in ln t, which suits a start near the threshold as well as one
        # far below it. They are also split at the phase boundaries, where the density jumps.
        last = np.maximum(self.isf(_TAIL), np.finfo(float).tiny / _TAIL)
        first = np.maximum(self.ppf(_TAIL), last * _TAIL)
        boundaries = np.cumsum(self.phases.lengths, axis=-1)
        boundaries = np.moveaxis(
            np.broadcast_to(boundaries, self.shape + boundaries.shape[-1:]), -1, 0
        )
        edges = np.concatenate(
            [np.geomspace(first, last, _PANELS + 1), boundaries.clip(first, last)]
        )
        edges.sort(axis=0)
        t, weights = map(np.concatenate, gauss_legendre(edges[:-1], edges[1:]))
        # Wells that start above the threshold are a point mass, which the density leaves out.
        weights = np.concatenate([[self.cdf(first)], weights * self.pdf(t)])
        return mixture_cumulants(weights, np.concatenate([[first], t]))

    def _draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        if self.last_phase:
            return self.ppf(rng.random(shape))
        n: NDArray = self.amount
        if self.poisson:
            n = (
                draw_nonempty(rng, self.amount, shape)
                if self.nonempty
                else rng.poisson(self.amount, shape)
            )
        return self.phases.time_at(draw_clock(rng, n, self.threshold, shape))


def ct(
    n: ArrayLike,
    rate: ArrayLike,
    threshold: ArrayLike,
    *,
    phase_lengths: ArrayLike | None = None,
    last_phase: bool = False,
    jeffreys: bool = False,
) -> CtDistribution:
    """Return the distribution of Ct from exactly `n` molecules (equations 5 to 13).

    With z the integral of the rate up to Ct, exp(−z) is Beta(n, threshold − n + 1).

    Parameters
    ----------
    n : array_like
        Starting molecules, any real number from 1 to `threshold`.
    rate : array_like
        Splits per molecule and cycle: ln 2 for doubling. See `to_rate`.
    threshold : array_like
        Ct is when the count first exceeds this.
    phase_lengths : array_like, optional
        Cycles in each phase but the last, along the last axis. `rate` then has a last axis that
        is longer by one.
    last_phase : bool
        Condition on Ct falling in the last phase, as equations 5, 8 and 11 do.
    jeffreys : bool
        Use the appendix's variant under Jeffreys' prior, which has threshold − ½ for threshold.

    Returns
    -------
    CtDistribution
        It acts like a frozen SciPy distribution, with ``pdf``, ``cdf``, ``sf``, their logarithms,
        ``ppf``, ``isf``, ``interval``, ``median``, ``mean``, ``var``, ``std``, ``moment``,
        ``stats``, ``support`` and ``rvs``.

    Examples
    --------
    >>> dist = ct(n=1, rate=0.95 * np.log(2), threshold=2**35)
    >>> dist.cdf([35, 40, 45]).round(3)
    array([0.035, 0.882, 0.995])
    """
    n, x = checks.fixed_start(n), checks.threshold(threshold) - 0.5 * jeffreys
    phases = Phases.of(rate, phase_lengths)
    shape = checks.common_shape(n=n.shape, rate=phases.shape, threshold=x.shape)
    checks.require(n <= x, "n", n, "at most threshold" + " − ½" * jeffreys)
    return CtDistribution(n, x, phases, False, False, last_phase, shape)


def poisson_ct(
    lam: ArrayLike,
    rate: ArrayLike,
    threshold: ArrayLike,
    *,
    phase_lengths: ArrayLike | None = None,
    nonempty: bool = False,
    last_phase: bool = False,
) -> CtDistribution:
    """Return the distribution of Ct from Poisson(`lam`) molecules (equations 18 to 24).

    An empty well never crosses, and its Ct is inf. Unless `nonempty` is set, the cdf therefore
    stops at 1 − exp(−lam), and the mean and variance are inf. A well that starts above the
    threshold has a Ct of 0.

    Parameters
    ----------
    lam : array_like
        Mean number of starting molecules. It may be 0, unless `nonempty` is set.
    rate, threshold, phase_lengths
        As for `ct`.
    nonempty : bool
        Condition on at least one molecule, as all of the paper's formulas do.
    last_phase : bool
        Condition on Ct not coming before the last phase, as equations 18, 20 and 23 do.

    Returns
    -------
    CtDistribution
        As for `ct`.

    Examples
    --------
    >>> dist = poisson_ct(lam=3, rate=np.log(2), threshold=2**35, nonempty=True)
    >>> print(f"{dist.mean():.2f} ± {dist.std():.2f}")
    33.89 ± 1.52
    """
    lam, x = checks.poisson_start(lam, nonempty), checks.threshold(threshold)
    phases = Phases.of(rate, phase_lengths)
    shape = checks.common_shape(lam=lam.shape, rate=phases.shape, threshold=x.shape)
    return CtDistribution(lam, x, phases, True, bool(nonempty), last_phase, shape)
