"""A list of scalar steps, run forwards for their values and backwards for a gradient."""

from math import exp, expm1, inf, log, log1p, nan, sqrt
from typing import Any

from pcrbayes.kernels.jit import internal

# What a step does with its two slots. KEEP gives the first where the second is true, and else zero.
ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, LESS, EQUAL, KEEP = range(8)
EXP, EXPM1, LOG, LOG1P, SQRT, SOFTPLUS, SIGMOID = range(8, 15)


@internal
def _step(code: int, x: float, y: float) -> tuple[float, float, float]:
    """Return a step's value, and its partials."""
    if code == ADD:
        return x + y, 1.0, 1.0
    if code == SUBTRACT:
        return x - y, 1.0, -1.0
    if code == MULTIPLY:
        return x * y, y, x
    if code == DIVIDE:
        return x / y, 1.0 / y, -x / (y * y)
    if code == POWER:
        return x**y, y * x ** (y - 1.0), (x**y * log(x) if x > 0.0 else 0.0 if x == 0.0 else nan)
    if code in (LESS, EQUAL):
        return 1.0 * (x < y if code == LESS else x == y), 0.0, 0.0
    if code == KEEP:
        return (x, 1.0, 0.0) if y else (0.0, 0.0, 0.0)
    if code in (EXP, EXPM1):
        return (exp(x) if code == EXP else expm1(x)), exp(x), 0.0
    if code == LOG:
        return (log(x) if x else -inf), 1.0 / x, 0.0
    if code == LOG1P:
        return log1p(x), 1.0 / (1.0 + x), 0.0
    if code == SQRT:
        return sqrt(x), 0.5 / sqrt(x), 0.0
    small = exp(-abs(x))
    sigmoid = (1.0 if x > 0.0 else small) / (1.0 + small)
    if code == SOFTPLUS:
        return max(x, 0.0) + log1p(small), sigmoid, 0.0
    return sigmoid, small / (1.0 + small) ** 2, 0.0


@internal
def forward(steps: Any, slots: Any, partials: Any) -> None:
    """Each row of `steps` is a code, the two slots that it reads, and the one that it writes."""
    for i in range(len(steps)):
        x, y = slots[steps[i, 1]], slots[steps[i, 2]]
        slots[steps[i, 3]], partials[i, 0], partials[i, 1] = _step(steps[i, 0], x, y)


@internal
def backward(steps: Any, adjoints: Any, partials: Any) -> None:
    for i in range(len(steps) - 1, -1, -1):
        adjoint = adjoints[steps[i, 3]]
        # A branch that was not taken may have no finite partial.
        if adjoint != 0.0:
            adjoints[steps[i, 1]] += adjoint * partials[i, 0]
            adjoints[steps[i, 2]] += adjoint * partials[i, 1]
