"""Kernels derived from other kernels: quantile functions and second derivatives.

They are plain Python functions that numba can also compile, so they cost no compilation time until
a graph on the numba backend uses them.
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
# A kernel that takes its arguments as one tuple, so that numba code can handle any number of them.
type Packed = Callable[[int, Floats], Floats]

# The `kind` passed to `differences` is ROWS times the kernel's, plus the index of the argument.
ROWS = 16
# The step of a central difference, relative to the function's scale. The error is its square.
_STEP = 2e-4
# A step below this fraction of the argument is lost in rounding.
_MIN_STEP = 1e-14
# Newton's method takes one last step once the log probability is this close to its target.
_TOLERANCE = 1e-9
# This is enough to halve or double across the whole range of floats.
_MAX_ITERATIONS = 2200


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
    """Return a version of `kernel` that takes its arguments as one tuple."""
    return register_jitable(lambda kind, point: kernel(kind, *point))


def differences(kernel: Packed) -> Packed:
    """Return a kernel that differentiates every output of `kernel` in one argument (see `ROWS`).

    The method is a central difference, (f(x + h) − f(x − h)) / 2h. Applied to the analytic
    partials, it gives a row of the Hessian. An argument's scale may be 1e-9 or 1e11, so h is
    divided by four until the kernel is nearly linear across it. At a boundary of the domain, such
    as lam = 0, the difference is one-sided and h is smaller.

    A kernel has small jumps, within its stated error, where it drops a term or changes method. So
    the result is the median of three slopes, over the inner, middle and outer thirds of the step.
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
        while step > _MIN_STEP * abs(x):
            low, high, tolerance = x - step, x + step, _STEP
            below = kernel(kind, _replaced(point, i, low))
            above = kernel(kind, _replaced(point, i, high))
            if not isfinite(below[0]):
                low, below, tolerance = x, centre, _STEP**2
            if not isfinite(above[0]):
                high, above, tolerance = x, centre, _STEP**2
            slope_change = 0.5 * abs(above[1 + i] - below[1 + i])
            is_linear = slope_change <= tolerance * (
                tolerance * abs(centre[0]) / step + abs(centre[1 + i])
            )
            if is_linear and low < high:
                inner_width, inner_rise = across(
                    kind, point, i, x - (x - low) / 3, x + (high - x) / 3
                )
                middle_width, middle_rise = across(
                    kind, point, i, x - (x - low) / 1.5, x + (high - x) / 1.5
                )
                for j in range(len(centre)):
                    a = inner_rise[j] / inner_width
                    b = (middle_rise[j] - inner_rise[j]) / (middle_width - inner_width)
                    c = (above[j] - below[j] - middle_rise[j]) / (high - low - middle_width)
                    above = _replaced(above, j, max(min(a, b), min(max(a, b), c)))
                return above
            step /= 4.0
        return _filled(centre, nan)

    return row


# Each of these takes a kernel's arguments, with a probability in place of the unknown one. It
# returns an initial guess for the unknown, a safe step size, and its lower and upper bounds.


@register_jitable
def _guess_z(point: Floats) -> Floats:
    _, amount, x = point
    n = max(amount, 1.0)
    z = log1p(max(x - n + 1.0, 1.0) / n)
    return z, min(z, 1.0 / sqrt(n)), 0.0, inf


@register_jitable
def _guess_y(point: Floats) -> Floats:
    _, amount, dispersion, noise = point
    n = max(amount, 1.0)
    return log(n), sqrt(noise * noise + (1.0 + abs(dispersion)) / n), -inf, inf


@register_jitable
def _guess_fluorescence(point: Floats) -> Floats:
    _, z, amount, gain, background = point
    per_molecule = gain * 2.0 ** min(z / log(2.0), 1000.0)
    return background + amount * per_molecule, sqrt(abs(amount) + 1.0) * per_molecule, -inf, inf


@register_jitable
def _guess_n(point: Floats) -> Floats:
    z, _, x = point
    n = min(1.0 + x * 2.0 ** (-abs(z) / log(2.0)), x)
    return n, sqrt(abs(n)), 1.0, x


# For a kernel and the index of its unknown: the initial guess, and whether the LEFT_CENSORED
# probability rises (1) or falls (−1) with the unknown.
_SEARCHES = {
    (exact.fixed, 0): (_guess_z, 1.0),
    (exact.fixed, 1): (_guess_n, 1.0),
    (exact.poisson, 0): (_guess_z, 1.0),
    (noisy.fixed, 0): (_guess_y, -1.0),
    (noisy.poisson, 0): (_guess_y, -1.0),
    (fluorescence.fixed, 0): (_guess_fluorescence, 1.0),
    (fluorescence.poisson, 0): (_guess_fluorescence, 1.0),
}


def inverse(forward: Kernel, i: int) -> Packed:
    """Return a kernel that solves for argument `i`, given the LEFT_CENSORED probability q instead.

    q must be strictly between 0 and 1, and `kind` is 0 or NONEMPTY. The result is the argument's
    lower bound if the root is below that, and inf if the root is above its upper bound.

    The method is Newton's on the log of the smaller tail, safeguarded by bisection (`rtsafe` in
    Press et al., Numerical Recipes, section 9.4), to `_TOLERANCE`. The partials follow from the
    implicit function theorem.
    """
    kernel, (initial_guess, direction) = packed(forward), _SEARCHES[forward, i]

    @register_jitable
    def quantile(condition: int, point: Floats) -> Floats:
        q, zeros = point[i], _filled((*point, 0.0), 0.0)
        if not 0.0 < q < 1.0:
            return _filled(zeros, nan)
        # Only the smaller tail has full relative precision.
        if q < 0.5:
            tail, target, d_target, sign = LEFT_CENSORED, log(q), 1.0 / q, direction
        else:
            tail, target, d_target, sign = RIGHT_CENSORED, log1p(-q), 1.0 / (q - 1.0), -direction
        x, max_step, lower_bound, upper_bound = initial_guess(point)
        low, high, last_step = -inf, inf, inf
        for _ in range(_MAX_ITERATIONS):
            result = kernel(tail + condition, _replaced(point, i, x))
            residual, slope = sign * (result[0] - target), sign * result[1 + i]
            if residual != residual:
                break
            step = -residual / slope if 0.0 < slope < inf else -residual * inf
            if abs(residual) < _TOLERANCE:
                x += step if abs(step) < max_step else 0.0
            elif x == (lower_bound if residual > 0.0 else upper_bound):
                return _replaced(zeros, 0, lower_bound if residual > 0.0 else inf)
            else:
                low, high = (low, x) if residual > 0.0 else (x, high)
                # Limit the step until the root is bracketed. Then bisect if Newton's method stalls.
                if high - low == inf:
                    new = min(
                        max(x + min(max(step, -max_step), max_step), lower_bound), upper_bound
                    )
                    max_step *= 2.0
                elif low < x + step < high and abs(step) < 0.5 * last_step:
                    new = x + step
                else:
                    new = 0.5 * (low + high)
                if low < new < high:
                    x, last_step = new, abs(new - x)
                    continue
            unit = sign / slope if slope != 0.0 else nan
            for j in range(len(point)):
                result = _replaced(result, 1 + j, unit * (d_target if j == i else -result[1 + j]))
            return _replaced(result, 0, x)
        return _filled(zeros, nan)

    return quantile
