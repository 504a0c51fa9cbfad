"""The number of molecules at a given cycle, and the fluorescence that it gives."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pcrbayes.kernels import fluorescence as kernels
from pcrbayes.kernels.arrays import evaluate
from pcrbayes.theory import checks
from pcrbayes.theory.checks import Phases
from pcrbayes.theory.clock import Array
from pcrbayes.theory.frozen import Continuous, Discrete
from pcrbayes.theory.numerics import Cumulants, Real

# Beyond this integrated rate, the count's fourth moment overflows.
_MAX_Z = 130.0
# Above this mean, NumPy's Poisson draws lose accuracy, and a normal approximation is used. The
# skewness that it ignores is only 1e-6.
_NORMAL_FROM = 1e12
# √(count / exp(z)) never exceeds √(starting amount) by this much, which bounds the quantile search.
_MAX_ROOT_EXCESS = 30.0


@dataclass(frozen=True, eq=False)
class CountDistribution(Discrete):
    """The distribution that `molecules` returns."""

    amount: Array
    z: Array
    poisson: bool
    shape: tuple[int, ...]

    def _log_probability_at_count(self, kind: int, count: Array) -> Array:
        if self.poisson:
            return evaluate(kernels.poisson_count, kind, count, self.z, self.amount)
        return evaluate(kernels.fixed_count, kind, count, self.z, self.amount)

    def _bounds(self) -> tuple[Real, Real, Real]:
        search_limit = np.exp(self.z) * (np.sqrt(self.amount) + _MAX_ROOT_EXCESS) ** 2
        return 0.0 if self.poisson else self.amount, np.inf, search_limit

    def _cumulants(self) -> Cumulants:
        # The number of one molecule's descendants is geometric with mean m. A fixed start
        # multiplies its cumulants by n. A Poisson start has cumulants that are λ times its raw
        # moments.
        m, mean = np.exp(self.z), self.amount * np.exp(self.z)
        moment_term = 6 * m * np.expm1(self.z)
        if self.poisson:
            return (
                mean,
                mean * (2 * m - 1),
                mean * (moment_term + 1),
                mean * (2 * m - 1) * (2 * moment_term + 1),
            )
        variance = mean * np.expm1(self.z)
        return mean, variance, variance * (2 * m - 1), variance * (moment_term + 1)

    def _draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        def poisson(mean: Array) -> Array:
            normal = np.round(rng.normal(mean, np.sqrt(mean), shape))
            exact = rng.poisson(np.minimum(mean, _NORMAL_FROM), shape)
            return np.where(mean < _NORMAL_FROM, exact, normal)

        n = poisson(self.amount) if self.poisson else self.amount
        return n + poisson(rng.gamma(n, np.expm1(self.z), shape))

    def pgf(self, s: ArrayLike) -> NDArray:
        """Return the mean of `s` to the power of the count (equations 2 and 15).

        `s` may be negative or complex, if the count is a whole number.
        """
        s = np.asarray(s) if np.iscomplexobj(s) else checks.numbers("s", s)
        checks.common_shape(s=s.shape, parameters=self.shape)
        w = np.exp(-self.z)
        checks.require(abs(s) - 1 < abs(s) * w, "s", s, "below 1 / (1 − exp(−z)) in size")
        # The paper's form, 1 − s (1 − w), would lose w to rounding at late cycles.
        denominator = 1 - s + s * w
        if self.poisson:
            return np.exp(self.amount * (s - 1) / denominator)
        checks.require((s == abs(s)) | (self.amount % 1 == 0), "s", s, "≥ 0 when n is not whole")
        return (s * w / denominator) ** self.amount


@dataclass(frozen=True, eq=False)
class FluorescenceDistribution(Continuous):
    """The distribution that `fluorescence` returns."""

    count: CountDistribution
    gain: Array
    background: Array
    shape: tuple[int, ...]

    def _log_probability(self, kind: int, value: Array) -> Array:
        count = self.count
        kernel = kernels.poisson if count.poisson else kernels.fixed
        return evaluate(kernel, kind, value, count.z, count.amount, self.gain, self.background)

    def _bounds(self) -> tuple[Real, Real, Real]:
        low, high, search_limit = self.count._bounds()
        return (
            self.background + self.gain * (low - 1),
            high,
            self.background + self.gain * search_limit,
        )

    def _cumulants(self) -> Cumulants:
        k1, k2, k3, k4 = self.count._cumulants()
        gain = self.gain
        # The smoothing noise, a difference of two uniforms, has cumulants 0, 1/6, 0 and −1/60.
        return (
            self.background + gain * k1,
            gain**2 * (k2 + 1 / 6),
            gain**3 * k3,
            gain**4 * (k4 - 1 / 60),
        )

    def _draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        smoothed = self.count._draw(rng, shape) + rng.triangular(-1, 0, 1, shape)
        return self.background + self.gain * smoothed


def molecules(
    *,
    n: ArrayLike | None = None,
    lam: ArrayLike | None = None,
    cycle: ArrayLike,
    rate: ArrayLike,
    phase_lengths: ArrayLike | None = None,
) -> CountDistribution:
    """Return the distribution of the number of molecules at `cycle` (equations 2, 4, 15, 16).

    It is negative binomial from a fixed start, and Pólya–Aeppli from a Poisson one, whose empty
    well is the count 0.

    Parameters
    ----------
    n, lam : array_like
        One of them: the starting molecules, or their Poisson mean.
    cycle : array_like
        Any real number from 0.
    rate, phase_lengths
        As for `ct`.

    Returns
    -------
    CountDistribution
        It has the methods of the result of `ct`, with ``pmf`` in place of ``pdf``, and the
        generating function ``pgf``.

    Examples
    --------
    >>> count = molecules(n=1, cycle=1, rate=np.log(2))
    >>> count.pmf([1, 2, 3])
    array([0.5  , 0.25 , 0.125])
    >>> print(f"{count.mean():.1f} {count.pgf(0.5):.3f}")
    2.0 0.333
    """
    amount, cycle = checks.either_start(n, lam), checks.within("cycle", cycle, 0, np.inf)
    phases = Phases.of(rate, phase_lengths)
    start = {"n" if lam is None else "lam": amount.shape}
    shape = checks.common_shape(**start, cycle=cycle.shape, rate=phases.shape)
    z = phases.clock(cycle)
    checks.require(z <= _MAX_Z, "rate × cycle", z, f"at most {_MAX_Z:g}")
    return CountDistribution(amount, z, lam is not None, shape)


def fluorescence(
    *,
    n: ArrayLike | None = None,
    lam: ArrayLike | None = None,
    cycle: ArrayLike,
    rate: ArrayLike,
    gain: ArrayLike,
    background: ArrayLike,
    phase_lengths: ArrayLike | None = None,
) -> FluorescenceDistribution:
    """Return the distribution of background + gain × molecules at `cycle` (equations 30, 31).

    A count has no density, so it is smoothed by adding triangular noise on (−1, 1). At a whole
    count, the density is that count's probability divided by `gain`. An empty well gives values
    within `gain` of the background. There is no instrument noise.

    Parameters
    ----------
    n, lam, cycle, rate, phase_lengths
        As for `molecules`.
    gain : array_like
        Fluorescence of one molecule, the paper's α.
    background : array_like
        Fluorescence of none, the paper's β.

    Returns
    -------
    FluorescenceDistribution
        It has the methods of the result of `ct`.

    Examples
    --------
    >>> signal = fluorescence(n=100, cycle=25, rate=np.log(2), gain=1e-9, background=2)
    >>> np.round(signal.interval(0.95), 2)
    array([4.73, 6.04])
    """
    count = molecules(n=n, lam=lam, cycle=cycle, rate=rate, phase_lengths=phase_lengths)
    gain, background = checks.positive("gain", gain), checks.numbers("background", background)
    checks.require(np.isfinite(background), "background", background, "finite")
    shape = checks.common_shape(count=count.shape, gain=gain.shape, background=background.shape)
    return FluorescenceDistribution(count, gain, background, shape)


def narayana_coefficient(count: ArrayLike, k: ArrayLike) -> int | NDArray[np.object_]:
    """Return T(count, k), which is k! times the Narayana number (equation 17).

    The results are Python integers, and so exact at any size. They are 0 for k > count.

    Examples
    --------
    >>> narayana_coefficient(5, [1, 2, 3, 4, 5])
    array([1, 20, 120, 240, 120], dtype=object)
    """
    count, k = checks.whole("count", count, 1), checks.whole("k", k, 1)
    checks.common_shape(count=count.shape, k=k.shape)

    def entry(x: float, k: float) -> int:
        return math.comb(int(x), int(k) - 1) * math.perm(int(x) - 1, int(k) - 1)

    return np.frompyfunc(entry, 2, 1)(count, k)
