"""A model's log density and its gradient, as C functions that serve every model.

A point u of the sampler is mapped to the inputs of a tape by

    q = centre + t(u) · whitening
    tᵢ(u) = aᵢ + bᵢ(uᵢ − ρᵢ)/2 + cᵢ(uᵢ + ρᵢ)/2 + dᵢuᵢ(ρᵢ − BEND),    ρᵢ = √(uᵢ² + BEND²)

The marginal transform tᵢ is a hyperbola with the slopes bᵢ and cᵢ, which removes skew, plus a term
that grows as the square, which draws in heavy tails. The log density is the tape's first output,
plus the quadrature at its other outputs, plus Σ ln tᵢ′(uᵢ).
"""

from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pcrbayes.kernels import tape
from pcrbayes.kernels.jit import SOURCE_KEY, c_function
from pcrbayes.kernels.quadrature.entry import GRADIENT, VALUE

# A model comes as a table, `head`, of the address and the shape of each of these arrays. SIZE has
# the number of inputs, and whether the outputs make a density. INTEGRAL has the addresses of the
# quadrature's function and of its tables, or zeros.
ARRAYS = 8
STEPS, START, OUTPUTS, SIZE, INTEGRAL, CENTRE, WHITENING, TRANSFORMS = range(ARRAYS)
# A marginal transform turns from one slope to the other within about this much of zero.
BEND = 2.0
# A code above zero tells nutpie to count the step as divergent, and go on.
_FINITE, _DIVERGENT = 0, 3


@intrinsic
def _call(_: Any, address: Any, first: Any, second: Any, third: Any, fourth: Any) -> Any:
    """Call a C function of four words that returns a double."""

    def build(_: Any, builder: Any, signature: Any, arguments: list) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [ir.IntType(64)] * 4).as_pointer()
        return builder.call(builder.inttoptr(arguments[0], kind), arguments[1:])

    return types.float64(types.int64, types.int64, types.uintp, types.uintp, types.int64), build


@intrinsic
def _pointer(_: Any, address: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: list) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(types.voidptr))

    return types.voidptr(address), build


@numba.njit(inline="always")
def _array(head: Any, row: int, dtype: Any) -> Any:
    return numba.carray(_pointer(head[row, 0]), (head[row, 1], head[row, 2]), dtype)


@numba.njit(inline="always")
def _set_inputs(head: Any, point: Any, slots: Any, slopes: Any) -> float:
    """Put q in the first slots, and t′ and t″/t′ in `slopes`. Return Σ ln t′."""
    centre, whitening = _array(head, CENTRE, np.float64)[0], _array(head, WHITENING, np.float64)
    transforms, total = _array(head, TRANSFORMS, np.float64), 0.0
    for j in range(len(centre)):
        slots[j] = centre[j]
    for i in range(len(centre)):
        (shift, left, right, tails), x = transforms[i], point[i]
        root = np.sqrt(x * x + BEND**2)
        ratio = x / root
        along = shift + (left * (x - root) + right * (x + root)) / 2 + tails * x * (root - BEND)
        slope = (left * (1 - ratio) + right * (1 + ratio)) / 2 + tails * (root - BEND + x * ratio)
        curvature = (right - left) * BEND**2 / (2 * root**3) + tails * ratio * (3 - ratio**2)
        total += np.log(slope)
        slopes[i, 0], slopes[i, 1] = slope, curvature / slope
        for j in range(len(whitening)):
            slots[j] += along * whitening[i, j]
        slots[i] += 0.0 if len(whitening) else along
    return total


@numba.njit(inline="always")
def _add_integral(head: Any, slots: Any, adjoints: Any, task: int) -> float:
    """Return the first output plus the integral, and set the adjoints of all the outputs."""
    outputs, addresses = _array(head, OUTPUTS, np.int64)[0], _array(head, INTEGRAL, np.int64)[0]
    total, adjoints[outputs[0]] = slots[outputs[0]], 1.0
    if addresses[0]:
        both = np.zeros((2, len(outputs) - 1))  # one array, which then lives until it has been read
        values, gradient = both[0], both[1]
        for j in range(len(values)):
            values[j] = slots[outputs[j + 1]]
        total += _call(addresses[0], addresses[1], values.ctypes.data, gradient.ctypes.data, task)
        for j in range(len(values)):
            adjoints[outputs[j + 1]] += gradient[j]
    return total


@numba.njit(fastmath={"reassoc"}, error_model="numpy")
def _evaluate(rows: int, points: Any, out: Any, logp: Any, arrays: Any, task: int) -> int:
    """Write each row's log density, and to `out` its gradient unless the `task` is VALUE.

    If there is no density, write each row's outputs to `out`.
    """
    head = numba.carray(arrays, (ARRAYS, 3), np.int64)
    steps, start = _array(head, STEPS, np.uint32), _array(head, START, np.float64)[0]
    whitening, outputs = _array(head, WHITENING, np.float64), _array(head, OUTPUTS, np.int64)[0]
    size, is_density = _array(head, SIZE, np.int64)[0]
    slots, partials = np.empty(len(start) + len(steps)), np.empty((len(steps), 2))
    for j in range(len(start)):
        slots[j] = start[j]
    slopes, code = np.empty((size, 2)), _FINITE
    for row in range(rows):
        point, total = numba.carray(points, (rows, size))[row], 0.0
        if is_density:
            total = _set_inputs(head, point, slots, slopes)
        for j in range(0 if is_density else size):
            slots[j] = point[j]
        tape.forward(steps, slots, partials)
        if not is_density:
            for j in range(len(outputs)):
                out[row * len(outputs) + j] = slots[outputs[j]]
            continue
        adjoints = np.zeros(len(slots))
        total += _add_integral(head, slots, adjoints, task)
        if task == GRADIENT:
            tape.backward(steps, slots, partials, adjoints)
        finite = np.isfinite(total)
        for i in range(0 if task == VALUE else size):
            slope = 0.0 if len(whitening) else adjoints[i]
            for j in range(len(whitening)):
                slope += whitening[i, j] * adjoints[j]
            out[row * size + i] = slope * slopes[i, 0] + slopes[i, 1]
            finite = finite and np.isfinite(slope)
        logp[row], code = (total, _FINITE) if finite else (-np.inf, _DIVERGENT)
    return code


def _rows(rows: int, points: Any, out: Any, logp: Any, arrays: Any, task: int) -> int:
    return _evaluate(rows, points, out, logp, arrays, task)


def _one_point(_: int, point: Any, gradient: Any, logp: Any, arrays: Any) -> int:
    return _evaluate(np.int64(1), point, gradient, logp, arrays, np.int64(GRADIENT))


def _copy(size: int, _: int, point: Any, out: Any, arrays: Any) -> int:
    for i in range(size):
        out[i] = point[i]
    return _FINITE


class Compiled(NamedTuple):
    """`rows` serves Python. nutpie calls `one_point` for a gradient, and `copy` to keep a draw."""

    rows: Any
    one_point: Any
    copy: Any


@cache
def compiled() -> Compiled:
    """Load or compile the functions."""
    size, doubles, table = types.uint64, types.CPointer(types.double), types.voidptr
    integer = types.int64
    return Compiled(
        c_function(_rows, integer(integer, doubles, doubles, doubles, table, integer), SOURCE_KEY),
        c_function(_one_point, integer(size, doubles, doubles, doubles, table), SOURCE_KEY),
        c_function(_copy, integer(size, size, doubles, doubles, table), SOURCE_KEY),
    )
