"""Reverse-mode automatic differentiation on a tape: a list of scalar operations.

Each step reads two slots and writes a third. The forward pass computes the values, and the backward
pass accumulates the adjoints. Both are exact but for rounding. Nine steps in ten are sums,
differences or products, so the loops handle those themselves, which is three times as fast. For any
other step, the forward pass stores the partial derivatives.
"""

from math import (
    atan,
    cos,
    erfc,
    exp,
    expm1,
    floor,
    inf,
    lgamma,
    log,
    log1p,
    nan,
    pi,
    sin,
    sqrt,
    tan,
)
from typing import Any

from numpy import uint64

from pcrbayes.kernels.jit import internal

# Operations on two slots. KEEP gives the first where the second is true, and otherwise zero.
ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, LESS, EQUAL, KEEP = range(8)
# Operations on one.
EXP, EXPM1, LOG, LOG1P, SQRT, SQUARE, SOFTPLUS, SIGMOID = range(8, 16)
LOG_GAMMA, ERFC, SIN, ARCTAN = range(16, 20)


@internal
def _digamma(x: float) -> float:
    """Return ψ(x) by reflection, recurrence and the asymptotic series, with an error of 1e-12."""
    if x <= 0.0 and x == floor(x):
        return nan
    total = 0.0
    if x < 0.0:
        total, x = -pi / tan(pi * x), 1.0 - x
    while x < 10.0:
        total, x = total - 1.0 / x, x + 1.0
    q = 1.0 / (x * x)
    return total + log(x) - 0.5 / x - q * (1 / 12 - q * (1 / 120 - q * (1 / 252 - q / 240)))


@internal
def _step(code: int, x: float, y: float) -> tuple[float, float, float]:
    """Return the value of a step after MULTIPLY, and its partial derivatives in x and y."""
    if code == DIVIDE:
        inverse = 1.0 / y
        return x * inverse, inverse, -x * inverse * inverse
    if code == POWER:
        power = x**y
        return power, y * x ** (y - 1.0), (power * log(x) if x > 0.0 else 0.0 if x == 0.0 else nan)
    if code in (LESS, EQUAL):
        return 1.0 * (x < y if code == LESS else x == y), 0.0, 0.0
    if code == KEEP:
        return (x, 1.0, 0.0) if y else (0.0, 0.0, 0.0)
    if code == EXP:
        value = exp(x)
        return value, value, 0.0
    if code == EXPM1:
        return expm1(x), exp(x), 0.0
    if code == LOG:
        return (log(x) if x else -inf), 1.0 / x, 0.0
    if code == LOG1P:
        return log1p(x), 1.0 / (1.0 + x), 0.0
    if code == SQRT:
        return sqrt(x), 0.5 / sqrt(x), 0.0
    if code == SQUARE:
        return x * x, 2.0 * x, 0.0
    if code == LOG_GAMMA:
        return lgamma(x), _digamma(x), 0.0
    if code == ERFC:
        return erfc(x), -2.0 / sqrt(pi) * exp(-x * x), 0.0
    if code == SIN:
        return sin(x), cos(x), 0.0
    if code == ARCTAN:
        return atan(x), 1.0 / (1.0 + x * x), 0.0
    small = exp(-abs(x))
    sigmoid = (1.0 if x > 0.0 else small) / (1.0 + small)
    if code == SOFTPLUS:
        return max(x, 0.0) + log1p(small), sigmoid, 0.0
    return sigmoid, small / (1.0 + small) ** 2, 0.0


@internal
def forward(steps: Any, slots: Any, partials: Any) -> None:
    """Run the steps. Each row of `steps` is an operation and the two slots that it reads.

    The steps write the last slots, in order.
    """
    first = len(slots) - len(steps)
    for i in range(len(steps)):
        code, x, y = steps[i, 0], slots[steps[i, 1]], slots[steps[i, 2]]
        if code == MULTIPLY:
            value = x * y
        elif code == ADD:
            value = x + y
        elif code == SUBTRACT:
            value = x - y
        else:
            value, partials[i, 0], partials[i, 1] = _step(code, x, y)
        slots[uint64(first + i)] = value  # An unsigned index needs no test for being negative.


@internal
def backward(steps: Any, slots: Any, partials: Any, adjoints: Any) -> None:
    """After `forward`, pass the adjoints of the outputs back to the inputs."""
    for done in range(len(steps)):
        i, adjoint = uint64(len(steps) - 1 - done), adjoints[uint64(len(slots) - 1 - done)]
        # A branch that was not taken may have no finite partial.
        if adjoint != 0.0:
            code, left, right = steps[i, 0], steps[i, 1], steps[i, 2]
            if code == MULTIPLY:
                d_left, d_right = slots[right], slots[left]
            elif code == ADD:
                d_left, d_right = 1.0, 1.0
            elif code == SUBTRACT:
                d_left, d_right = 1.0, -1.0
            else:
                d_left, d_right = partials[i, 0], partials[i, 1]
            adjoints[left] += adjoint * d_left
            adjoints[right] += adjoint * d_right
