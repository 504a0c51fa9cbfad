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


def _first(passes: Callable[[int], Any], low: int, high: int) -> int:
    """Return the least count from `low` to `high` that passes, or high + 1 if `high` fails.

    The steps double before they are halved, so the cost follows the answer and not `high`.
    """
    step = 1
    while low + step <= high and not passes(low + step - 1):
        low, step = low + step, 2 * step
    return low + bisect_left(range(low, min(low + step, high + 1)), True, key=passes)


def _each(limit: Callable[..., int], *arguments: NDArray) -> Counts:
    cases = np.broadcast(*arguments)
    counts = np.array([limit(*case) for case in cases], dtype=np.int64).reshape(cases.shape)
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
        found = _first(lambda n: evaluate(kernel, kind, z, n, x) < math.log(alpha), 1, int(x))
        if found > x:
            raise InputError(
                f"The limit of detection cannot be reached: no start up to the threshold, {x:g}, "
                f"is missed less often than alpha = {alpha:g}. Raise cycles, rate or alpha."
            )
        return found

    return _each(limit, phases.clock(cycles), x, alpha)


def _loq(fold: float | Fraction, x: float, alpha: float, poisson: bool) -> int:
    def margins(n: int) -> tuple[int, int]:
        return n - math.floor(n / fold), math.ceil(fold * n) - n

    @cache
    def passes(n: int) -> bool:
        below, above = margins(n)
        law = estimated_lam(n, x) if poisson else estimated_n(n, x)
        too_high = law.sf(n + above)
        # Counts are whole, so the highest that is too low is one below the bound.
        too_low = n - below - (0 if poisson else 1)
        return bool(too_high < alpha and too_high + law.cdf(too_low) < alpha)

    # Rounding outwards makes the chance of a miss a sawtooth in n, so bisection finds a count
    # that passes, but perhaps not the first. That one is within a few teeth of it.
    top = int(x)
    found = _first(passes, 1, top)
    n = max(1, found - math.ceil(3 * fold / (1 - 1 / fold)))
    while n < found:
        # Along one tooth the margins stay the same, while the spread of the estimate grows. It
        # shrinks again only from half the threshold on.
        tooth = margins(n)
        end = n + bisect_left(range(n, found), True, key=lambda m: margins(m) != tooth) - 1
        if passes(n):
            return n
        if 2 * end > x and passes(end):
            return _first(passes, n, end)
        n = end + 1
    if found > top:
        raise InputError(
            f"The limit of quantification cannot be reached: no start up to the threshold, {x:g}, "
            f"is within fold = {fold} often enough for alpha = {alpha:g}. Raise fold or alpha."
        )
    return found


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
    return _each(partial(_loq, poisson=poisson), as_given, x, alpha)
