"""The paper's limits of detection and of quantification."""

import math
from bisect import bisect_left
from collections.abc import Callable
from fractions import Fraction
from functools import cache, partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pcrbayes.errors import InputError
from pcrbayes.kernels.arrays import evaluate
from pcrbayes.kernels.censoring import NONEMPTY, RIGHT_CENSORED
from pcrbayes.kernels.ct import exact
from pcrbayes.theory import checks
from pcrbayes.theory.checks import Phases
from pcrbayes.theory.estimates import estimated_lam, estimated_n

type Start = Literal["poisson", "fixed"]
type Counts = int | NDArray[np.int64]


def _is_poisson(start: str) -> bool:
    if start not in ("poisson", "fixed"):
        raise InputError(f'start must be "poisson" or "fixed", not {start!r}.')
    return start == "poisson"


def _first_passing(passes: Callable[[int], Any], low: int, high: int) -> int:
    """Return the least count from `low` to `high` that passes, or high + 1 if `high` fails.

    This is exponential search: the step doubles until a count passes, and bisection follows. So the
    cost depends on the answer, and not on `high`.
    """
    step = 1
    while low + step <= high and not passes(low + step - 1):
        low, step = low + step, 2 * step
    return low + bisect_left(range(low, min(low + step, high + 1)), True, key=passes)


def _elementwise(limit: Callable[..., int], *arguments: NDArray) -> Counts:
    """Apply a scalar function to broadcast arguments. Return an int if they are all scalars."""
    combinations = np.broadcast(*arguments)
    counts = np.array(
        [limit(*combination) for combination in combinations], dtype=np.int64
    ).reshape(combinations.shape)
    return counts if counts.ndim else int(counts)


def lod(
    rate: ArrayLike,
    threshold: ArrayLike,
    cycles: ArrayLike,
    start: Start = "poisson",
    alpha: ArrayLike = 0.05,
    *,
    phase_lengths: ArrayLike | None = None,
    nonempty: bool = False,
) -> Counts:
    """Return the limit of detection: the fewest molecules missed less often than `alpha`.

    This is equation 26. A Poisson start has both sampling and amplification noise, and a fixed
    one has amplification noise alone. For sampling noise alone, pass ``cycles=np.inf``: every
    well that holds a molecule is then detected.

    Parameters
    ----------
    rate, threshold, phase_lengths
        As for `ct`.
    cycles : array_like
        Cycles run. A later Ct is a non-detect.
    start : {"poisson", "fixed"}
        Whether the limit is a Poisson mean or an exact count.
    alpha : array_like
        The share of wells that may be missed.
    nonempty : bool
        Leave empty wells out of the count of misses, as equation 24 does.

    Returns
    -------
    int or ndarray of int

    Raises
    ------
    InputError
        If no start up to the threshold is detected often enough.

    Examples
    --------
    >>> rate = 0.95 * np.log(2)
    >>> lod(rate, 2**35, 35), lod(rate, 2**35, 35, start="fixed"), lod(rate, 2**35, np.inf)
    (10, 8, 3)
    """
    poisson, phases = _is_poisson(start), Phases.of(rate, phase_lengths)
    x, alpha = checks.threshold(threshold), checks.probability("alpha", alpha)
    cycles = checks.numbers("cycles", cycles)
    checks.require(cycles > 0, "cycles", cycles, "positive")
    checks.common_shape(
        rate=phases.shape, threshold=x.shape, cycles=cycles.shape, alpha=alpha.shape
    )
    kernel = exact.poisson if poisson else exact.fixed
    kind = RIGHT_CENSORED | NONEMPTY * bool(nonempty)

    def limit(z: float, x: float, alpha: float) -> int:
        smallest = _first_passing(
            lambda n: evaluate(kernel, kind, z, n, x) < math.log(alpha), 1, int(x)
        )
        if smallest > x:
            raise InputError(
                f"The limit of detection cannot be reached: no start up to the threshold, {x:g}, "
                f"is missed less often than alpha = {alpha:g}. Raise cycles, rate or alpha."
            )
        return smallest

    return _elementwise(limit, phases.clock(cycles), x, alpha)


def _loq(fold: float | Fraction, x: float, alpha: float, poisson: bool) -> int:
    """Return the least n whose estimate is out of bounds with a probability below `alpha`."""

    def margins(n: int) -> tuple[int, int]:
        return n - math.floor(n / fold), math.ceil(fold * n) - n

    @cache
    def passes(n: int) -> bool:
        below, above = margins(n)
        estimate = estimated_lam(n, x) if poisson else estimated_n(n, x)
        too_high = estimate.sf(n + above)
        # Counts are whole, so the highest that is too low is one below the bound.
        too_low = n - below - (0 if poisson else 1)
        return bool(too_high < alpha and too_high + estimate.cdf(too_low) < alpha)

    # Because the bounds are rounded outwards, the probability of falling outside them is a sawtooth
    # in n. Bisection finds a count that passes, but perhaps not the first. The first is within a
    # few teeth of it, so those are searched in order.
    max_count = int(x)
    passing = _first_passing(passes, 1, max_count)
    n = max(1, passing - math.ceil(3 * fold / (1 - 1 / fold)))
    while n < passing:
        # Within one tooth the margins are constant while the estimate's variance grows, so only its
        # first count can be the first to pass. Above half the threshold the variance shrinks again.
        current_margins = margins(n)
        end = (
            n
            + bisect_left(range(n, passing), True, key=lambda m: margins(m) != current_margins)
            - 1
        )
        if passes(n):
            return n
        if 2 * end > x and passes(end):
            return _first_passing(passes, n, end)
        n = end + 1
    if passing > max_count:
        raise InputError(
            f"The limit of quantification cannot be reached: no start up to the threshold, {x:g}, "
            f"is within fold = {fold} often enough for alpha = {alpha:g}. Raise fold or alpha."
        )
    return passing


def loq(
    fold: ArrayLike | Fraction,
    threshold: ArrayLike,
    start: Start = "poisson",
    alpha: ArrayLike = 0.05,
) -> Counts:
    """Return the limit of quantification: the fewest molecules estimated to within `fold`.

    This is equation 27: the least whole n for which a draw from one well's posterior falls outside
    ⌊n / fold⌋ to ⌈fold · n⌉ less often than `alpha`. It does not depend on the rate. It counts
    only wells that amplify, so it can be below the limit of detection.

    The bounds are rounded in the arithmetic of `fold`. For the float 1.1, ⌈1.1 × 820⌉ is 903, and
    the limit from a fixed start is the paper's 820. For ``Fraction(11, 10)`` it is 826.

    Parameters
    ----------
    fold : array_like or Fraction
        The error allowed, above 1: the paper's β.
    threshold : array_like
        As for `posterior_n`.
    start : {"poisson", "fixed"}
        Whether the limit is a Poisson mean (equation 130) or an exact count (equation 28).
    alpha : array_like
        The share of wells that may fall outside.

    Returns
    -------
    int or ndarray of int

    Raises
    ------
    InputError
        If no start up to the threshold is precise enough.

    Examples
    --------
    >>> loq([1.25, 1.5, 2], 2**35, start="fixed")
    array([146,  43,  13])
    """
    poisson = _is_poisson(start)
    folds = checks.within("fold", np.asarray(fold), 1, checks.LARGEST_COUNT)
    checks.require(folds > 1, "fold", folds, "above 1")
    x, alpha = checks.whole_threshold(threshold), checks.probability("alpha", alpha)
    checks.common_shape(fold=folds.shape, threshold=x.shape, alpha=alpha.shape)
    as_given = np.asarray(fold) if isinstance(fold, Fraction) else folds
    return _elementwise(partial(_loq, poisson=poisson), as_given, x, alpha)
