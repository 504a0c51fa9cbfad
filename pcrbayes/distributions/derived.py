"""Kernels made from other kernels: a quantile function, and second derivatives.

They are plain Python, so that they cost no compiling until a numba graph has need of them.
"""

from collections.abc import Callable
from math import inf, isfinite, log, log1p, nan, sqrt
from typing import Any

from numba.extending import overload, register_jitable

from pcrbayes.kernels import fluorescence
from pcrbayes.kernels.arrays import Kernel
from pcrbayes.kernels.censoring import LEFT_CENSORED, RIGHT_CENSORED
from pcrbayes.kernels.ct import exact, noisy
from pcrbayes.kernels.jit import tuple_setitem

type Floats = tuple[float, ...]
# A kernel with its arguments in one tuple, which numba lets a function of any arity pass on.
type Packed = Callable[[int, Floats], Floats]

# The `kind` of `differences` is ROWS times the kernel's, plus the argument to vary.
ROWS = 16
# A central difference over this share of the function's own scale is good to its square.
_STEP = 2e-4
# Below this share of the argument, a step is lost in rounding.
_LEAST_STEP = 1e-14
# Newton's method takes one more step once the log probability is this close.
_CLOSE = 1e-9
# Enough to halve or double across the whole range of floats.
_MOST_STEPS = 2200


def _replaced(values: Floats, i: int, value: float) -> Floats:
    return (*values[:i], value, *values[i + 1 :])


@overload(_replaced, strict=False)
def _compiled_replaced(values: Any, i: Any, value: Any) -> Callable:
    return lambda values, i, value: tuple_setitem(values, i, value)


@register_jitable
def _filled(values: Floats, value: float) -> Floats:
    for i in range(len(values)):
        values = _replaced(values, i, value)
    return values


def packed(kernel: Kernel) -> Packed:
    """Return `kernel` in the form that the other functions here take and give."""
    return register_jitable(lambda kind, point: kernel(kind, *point))


def differences(kernel: Packed) -> Packed:
    """Return the derivative of each of a kernel's outputs in one argument. See `ROWS`.

    A scale may be 1e-9 or 1e11, so the step shrinks until the kernel is nearly straight across it.
    At an edge of the domain, such as lam = 0, the difference is one-sided and the step shorter.

    A kernel jumps, within its accuracy, where it drops a term or changes its method. So the slope
    is the median of three, over the inner, middle and outer thirds of the step.
    """

    @register_jitable
    def across(kind: int, point: Floats, i: int, low: float, high: float) -> tuple[float, Floats]:
        below, rise = (
            kernel(kind, _replaced(point, i, low)),
            kernel(kind, _replaced(point, i, high)),
        )
        for j in range(len(rise)):
            rise = _replaced(rise, j, rise[j] - below[j])
        return high - low, rise

    @register_jitable
    def row(request: int, point: Floats) -> Floats:
        kind, i = divmod(request, ROWS)
        x, centre = point[i], kernel(kind, point)
        if not (isfinite(centre[0]) and isfinite(x)):
            return _filled(centre, 0.0 if centre[0] == centre[0] else nan)
        step = _STEP * max(abs(x), 1.0)
        while step > _LEAST_STEP * abs(x):
            low, high, share = x - step, x + step, _STEP
            below = kernel(kind, _replaced(point, i, low))
            above = kernel(kind, _replaced(point, i, high))
            if not isfinite(below[0]):
                low, below, share = x, centre, _STEP**2
            if not isfinite(above[0]):
                high, above, share = x, centre, _STEP**2
            bend = 0.5 * abs(above[1 + i] - below[1 + i])
            straight = bend <= share * (share * abs(centre[0]) / step + abs(centre[1 + i]))
            if straight and low < high:
                near, near_rise = across(kind, point, i, x - (x - low) / 3, x + (high - x) / 3)
                mid, mid_rise = across(kind, point, i, x - (x - low) / 1.5, x + (high - x) / 1.5)
                for j in range(len(centre)):
                    a = near_rise[j] / near
                    b = (mid_rise[j] - near_rise[j]) / (mid - near)
                    c = (above[j] - below[j] - mid_rise[j]) / (high - low - mid)
                    above = _replaced(above, j, max(min(a, b), min(max(a, b), c)))
                return above
            step /= 4.0
        return _filled(centre, nan)

    return row


# Each of these takes a kernel's arguments, with a probability in the place of the one to be found.
# It gives a first guess at that one, a distance that is safe to step, and its least and greatest.


@register_jitable
def _clock(point: Floats) -> Floats:
    _, amount, x = point
    n = max(amount, 1.0)
    z = log1p(max(x - n + 1.0, 1.0) / n)
    return z, min(z, 1.0 / sqrt(n)), 0.0, inf


@register_jitable
def _log_yield(point: Floats) -> Floats:
    _, amount, dispersion, noise = point
    n = max(amount, 1.0)
    return log(n), sqrt(noise * noise + (1.0 + abs(dispersion)) / n), -inf, inf


@register_jitable
def _signal(point: Floats) -> Floats:
    _, z, amount, gain, background = point
    family = gain * 2.0 ** min(z / log(2.0), 1000.0)
    return background + amount * family, sqrt(abs(amount) + 1.0) * family, -inf, inf


@register_jitable
def _start(point: Floats) -> Floats:
    z, _, x = point
    n = min(1.0 + x * 2.0 ** (-abs(z) / log(2.0)), x)
    return n, sqrt(abs(n)), 1.0, x


# For a kernel and an argument: that function, and whether CROSSED rises (1) or falls (−1) with it.
_SEARCHES = {
    (exact.fixed, 0): (_clock, 1.0),
    (exact.fixed, 1): (_start, 1.0),
    (exact.poisson, 0): (_clock, 1.0),
    (noisy.fixed, 0): (_log_yield, -1.0),
    (noisy.poisson, 0): (_log_yield, -1.0),
    (fluorescence.fixed, 0): (_signal, 1.0),
    (fluorescence.poisson, 0): (_signal, 1.0),
}


def inverse(law: Kernel, i: int) -> Packed:
    """Return the kernel that finds argument `i`, given in its place the probability of CROSSED.

    That must be between 0 and 1, both excluded. `kind` is 0 or NONEMPTY. The result is the least
    argument if that is already too great, and inf if the greatest is too small.
    """
    kernel, (search, sense) = packed(law), _SEARCHES[law, i]

    @register_jitable
    def quantile(condition: int, point: Floats) -> Floats:
        q, zeros = point[i], _filled((*point, 0.0), 0.0)
        if not 0.0 < q < 1.0:
            return _filled(zeros, nan)
        # Only the smaller tail has all its digits.
        if q < 0.5:
            tail, goal, d_goal, sign = LEFT_CENSORED, log(q), 1.0 / q, sense
        else:
            tail, goal, d_goal, sign = RIGHT_CENSORED, log1p(-q), 1.0 / (q - 1.0), -sense
        x, reach, least, greatest = search(point)
        low, high, stride = -inf, inf, inf
        for _ in range(_MOST_STEPS):
            result = kernel(tail + condition, _replaced(point, i, x))
            miss, slope = sign * (result[0] - goal), sign * result[1 + i]
            if miss != miss:
                break
            step = -miss / slope if 0.0 < slope < inf else -miss * inf
            if abs(miss) < _CLOSE:
                x += step if abs(step) < reach else 0.0
            elif x == (least if miss > 0.0 else greatest):
                return _replaced(zeros, 0, least if miss > 0.0 else inf)
            else:
                low, high = (low, x) if miss > 0.0 else (x, high)
                # Newton's method, held back until the root is bracketed and bisecting if it stalls.
                if high - low == inf:
                    new = min(max(x + min(max(step, -reach), reach), least), greatest)
                    reach *= 2.0
                elif low < x + step < high and abs(step) < 0.5 * stride:
                    new = x + step
                else:
                    new = 0.5 * (low + high)
                if low < new < high:
                    x, stride = new, abs(new - x)
                    continue
            unit = sign / slope if slope != 0.0 else nan
            for j in range(len(point)):
                result = _replaced(result, 1 + j, unit * (d_goal if j == i else -result[1 + j]))
            return _replaced(result, 0, x)
        return _filled(zeros, nan)

    return quantile
