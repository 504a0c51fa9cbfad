"""A model's log density and gradient, as one C function that serves every model.

A point is warped and turned into coordinates. A tape leads from those to the log prior, and to the
values of further terms, which are C functions themselves.
"""

from functools import cache
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pcrbayes.kernels import tape
from pcrbayes.kernels.jit import SOURCE_KEY, c_function

# The model comes as a table, `head`, of the address and the shape of each of these arrays.
ARRAYS = 8
STEPS, START, CALLS, POSITIONS, CENTRE, AXES, WARPS, WANTED = range(ARRAYS)
# A warp is a hyperbola, which turns from one slope to another within about this much of zero.
BEND = 2.0
# A code above zero tells nutpie to count the step as divergent, and go on.
_SOUND, _DIVERGENT = 0, 3


@intrinsic
def _call(_: Any, address: Any, tables: Any, values: Any, gradient: Any) -> Any:
    """Call a function that has the signature of `kernels.quadrature.entry`."""

    def build(_: Any, builder: Any, signature: Any, arguments: list) -> Any:
        word = ir.IntType(64)
        kind = ir.FunctionType(ir.DoubleType(), [word] * 4).as_pointer()
        return builder.call(builder.inttoptr(arguments[0], kind), [*arguments[1:], word(0)])

    return types.float64(address, tables, values, gradient), build


@intrinsic
def _pointer(_: Any, address: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: list) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(types.voidptr))

    return types.voidptr(address), build


@numba.njit(inline="always")
def _array(head: Any, row: int, dtype: Any) -> Any:
    return numba.carray(_pointer(head[row, 0]), (head[row, 1], head[row, 2]), dtype)


@numba.njit(inline="always")
def _place(head: Any, point: Any, slots: Any, slopes: Any) -> float:
    """Put a point's coordinates in the first slots. Return the log Jacobian of its warps."""
    centre, axes = _array(head, CENTRE, np.float64)[0], _array(head, AXES, np.float64)
    warps, total = _array(head, WARPS, np.float64), 0.0
    for j in range(len(centre)):
        slots[j] = centre[j]
    for i in range(len(centre)):
        (shift, left, right), x = warps[i], point[i]
        root = np.sqrt(x * x + BEND**2)
        along = shift + (left * (x - root) + right * (x + root)) / 2
        slope = (left * (root - x) + right * (root + x)) / (2 * root)
        total += np.log(slope)
        slopes[i, 0], slopes[i, 1] = slope, (right - left) * BEND**2 / (2 * root**3 * slope)
        for j in range(len(axes)):
            slots[j] += along * axes[i, j]
        slots[i] += 0.0 if len(axes) else along
    return total


@numba.njit(inline="always")
def _add_terms(head: Any, slots: Any, adjoints: Any) -> float:
    """Return the tape's total plus the terms, and set the adjoints of what those depend on.

    The first of `positions` is the total's slot. A row of `calls` has the addresses of a function
    and of its tables, and the range of `positions` that holds its values.
    """
    calls, positions = _array(head, CALLS, np.int64), _array(head, POSITIONS, np.int64)[0]
    total, adjoints[positions[0]] = slots[positions[0]], 1.0
    for i in range(len(calls)):
        own = positions[calls[i, 2] : calls[i, 3]]
        both = np.zeros((2, len(own)))  # in one array, which then lives until it has been read
        values, gradient = both[0], both[1]
        for j in range(len(own)):
            values[j] = slots[own[j]]
        total += _call(calls[i, 0], calls[i, 1], values.ctypes.data, gradient.ctypes.data)
        for j in range(len(own)):
            adjoints[own[j]] += gradient[j]
    return total


def _log_density(size: int, points: Any, out: Any, logp: Any, arrays: Any) -> int:
    """Evaluate one point or several. If any slots are wanted, put those in `out` and do no more."""
    head = numba.carray(arrays, (ARRAYS, 3), np.int64)
    steps, slots = _array(head, STEPS, np.int64), _array(head, START, np.float64)[0].copy()
    axes, wanted = _array(head, AXES, np.float64), _array(head, WANTED, np.int64)[0]
    count, code = head[CENTRE, 2], _SOUND
    rows = numba.carray(points, (np.int64(size) // count, count))
    partials, slopes = np.empty((len(steps), 2)), np.empty((count, 2))
    for row in range(len(rows)):
        total = _place(head, rows[row], slots, slopes)
        tape.forward(steps, slots, partials)
        for j in range(len(wanted)):
            out[row * len(wanted) + j] = slots[wanted[j]]
        if len(wanted):
            continue
        adjoints = np.zeros(len(slots))
        total += _add_terms(head, slots, adjoints)
        tape.backward(steps, adjoints, partials)
        finite = np.isfinite(total)
        for i in range(count):
            slope = 0.0 if len(axes) else adjoints[i]
            for j in range(len(axes)):
                slope += axes[i, j] * adjoints[j]
            out[row * count + i] = slope * slopes[i, 0] + slopes[i, 1]
            finite = finite and np.isfinite(slope)
        logp[row], code = (total, _SOUND) if finite else (-np.inf, _DIVERGENT)
    return code


def _copy(size: int, _: int, point: Any, out: Any, arrays: Any) -> int:
    for i in range(size):
        out[i] = point[i]
    return _SOUND


@cache
def compiled() -> tuple[Any, Any]:
    """Load or compile the density, and the function with which nutpie records a draw."""
    size, doubles = types.uint64, types.CPointer(types.double)
    density = types.int64(size, doubles, doubles, doubles, types.voidptr)
    copy = types.int64(size, size, doubles, doubles, types.voidptr)
    return (
        c_function(_log_density, density, SOURCE_KEY, fastmath={"reassoc"}),
        c_function(_copy, copy, SOURCE_KEY),
    )
