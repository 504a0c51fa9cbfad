"""A density as the C function that nutpie calls. All that is private to nutpie is in this file.

Its public routes either compile each model anew, or call Python for every gradient.
"""

import ctypes
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, Self

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pcrbayes.kernels import tape
from pcrbayes.kernels.jit import ON_DISK, SOURCE_KEY

# How fast a warp's slope grows along its coordinate.
WARP = 0.6
STRAIGHT = np.array([0.0, 1.0, 0.0, 0.0])
_DOUBLES = types.CPointer(types.double)


@intrinsic
def _call(_: Any, address: Any, tables: Any, values: Any, gradient: Any) -> Any:
    """Call a function that has the signature of `kernels.integral.entry`."""

    def build(_: Any, builder: Any, signature: Any, arguments: list) -> Any:
        word = ir.IntType(64)
        kind = ir.FunctionType(ir.DoubleType(), [word] * 4).as_pointer()
        return builder.call(builder.inttoptr(arguments[0], kind), [*arguments[1:], word(0)])

    return types.float64(address, tables, values, gradient), build


@numba.njit(inline="always")
def _array(head: Any, row: int, dtype: Any) -> Any:
    return numba.carray(_pointer(head[row, 0]), (head[row, 1], head[row, 2]), dtype)


@intrinsic
def _pointer(_: Any, address: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: list) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(types.voidptr))

    return types.voidptr(address), build


def _log_density(size: int, point: Any, out: Any, logp: Any, arrays: Any) -> int:
    """With a `size` of zero, run the tape alone and put all of its slots in `out`."""
    head = numba.carray(arrays, (7, 3), np.int64)
    steps, start = _array(head, 0, np.int64), _array(head, 1, np.float64)[0]
    calls, positions = _array(head, 2, np.int64), _array(head, 3, np.int64)[0]
    centre, axes = _array(head, 4, np.float64)[0], _array(head, 5, np.float64)
    warps = _array(head, 6, np.float64)
    slots, partials, count = start.copy(), np.empty((len(steps), 2)), len(centre)
    total, slopes = 0.0, np.empty((count, 2))
    for j in range(count):
        slots[j] = centre[j]
    for i in range(count):
        odds = np.exp(min(max(WARP * point[i], -300.0), 300.0))
        up, down = warps[i, 2] * odds, warps[i, 3] / odds
        along, slope = (
            warps[i, 0] + warps[i, 1] * point[i] + up - down,
            warps[i, 1] + WARP * (up + down),
        )
        total += np.log(slope)
        slopes[i, 0], slopes[i, 1] = slope, WARP * WARP * (up - down) / slope
        for j in range(len(axes)):
            slots[j] += along * axes[i, j]
        slots[i] += 0.0 if len(axes) else along
    tape.forward(steps, slots, partials)
    if size == 0:
        for j in range(len(slots)):
            out[j] = slots[j]
        return 0

    adjoints = np.zeros(len(slots))
    total, adjoints[positions[0]] = total + slots[positions[0]], 1.0
    for i in range(len(calls)):
        own = positions[calls[i, 2] : calls[i, 3]]
        both = np.zeros((2, len(own)))  # in one array, which then lives until it has been read
        values, gradient = both[0], both[1]
        for j in range(len(own)):
            values[j] = slots[own[j]]
        total += _call(calls[i, 0], calls[i, 1], values.ctypes.data, gradient.ctypes.data)
        for j in range(len(own)):
            adjoints[own[j]] += gradient[j]
    tape.backward(steps, adjoints, partials)
    finite = np.isfinite(total)
    for i in range(count):
        slope = 0.0 if len(axes) else adjoints[i]
        for j in range(len(axes)):
            slope += axes[i, j] * adjoints[j]
        out[i], finite = slope * slopes[i, 0] + slopes[i, 1], finite and np.isfinite(slope)
    logp[0] = total
    # A code above zero tells nutpie to count the step as divergent, and go on.
    return 0 if finite else 3


def _copy(size: int, _: int, point: Any, out: Any, arrays: Any) -> int:
    for i in range(size):
        out[i] = point[i]
    return 0


_log_density.__qualname__ += f"_{SOURCE_KEY}"


@cache
def compiled() -> tuple[Any, Any]:
    """Load or compile the density, and the function with which nutpie records a draw."""
    density = types.int64(types.uint64, _DOUBLES, _DOUBLES, _DOUBLES, types.voidptr)
    copy = types.int64(types.uint64, types.uint64, _DOUBLES, _DOUBLES, types.voidptr)
    options = {"cache": ON_DISK, "error_model": "numpy", "fastmath": {"reassoc"}}
    return numba.cfunc(density, **options)(_log_density), numba.cfunc(copy, **options)(_copy)


def warp_terms(x: np.ndarray) -> np.ndarray:
    return np.stack([np.ones_like(x), x, np.exp(WARP * x), -np.exp(-WARP * x)], axis=-1)


@dataclass(frozen=True)
class Term:
    """A C function of some slots, which is added to the density. `tables` are its own."""

    function: Any
    tables: np.ndarray
    slots: np.ndarray


@dataclass(frozen=True)
class Density:
    """A tape whose first slots are the coordinates, and whose slot `total` has some terms added.

    Each entry x of a point becomes ``a + bx + c exp(WARP x) − d exp(−WARP x)``, by its row of
    `warps`. The coordinates are ``centre + those @ axes``. Without either, a point is an offset.
    """

    steps: np.ndarray
    start: np.ndarray
    total: int
    terms: Sequence[Term]
    centre: np.ndarray
    axes: np.ndarray | None = None
    warps: np.ndarray | None = None

    @property
    def size(self) -> int:
        return len(self.centre)

    def about(self, centre: np.ndarray, axes: np.ndarray | None = None) -> Self:
        return replace(self, centre=centre, axes=axes, warps=None)

    def place(self, points: np.ndarray) -> np.ndarray:
        """Return the coordinates of some points."""
        if self.warps is not None:
            points = (warp_terms(points) * self.warps).sum(axis=-1)
        return self.centre + (points if self.axes is None else points @ self.axes)

    @cached_property
    def _arrays(self) -> list[np.ndarray]:
        """What the C function reads, and lastly a table of their addresses and shapes."""
        ends = np.cumsum([1, *(term.slots.size for term in self.terms)])
        calls = [
            (
                ctypes.cast(term.function, ctypes.c_void_p).value,
                term.tables.ctypes.data,
                *ends[i : i + 2],
            )
            for i, term in enumerate(self.terms)
        ]
        positions = np.concatenate([[self.total], *(term.slots for term in self.terms)])
        axes = np.empty((0, 0)) if self.axes is None else self.axes
        warps = np.tile(STRAIGHT, (self.size, 1)) if self.warps is None else self.warps
        arrays = [
            self.steps,
            self.start,
            np.array(calls, np.int64),
            positions,
            self.centre,
            axes,
            warps,
        ]
        arrays = [np.ascontiguousarray(np.atleast_2d(each)) for each in arrays]
        return [*arrays, np.array([(each.ctypes.data, *each.shape) for each in arrays], np.int64)]

    def _run(self, size: int, point: np.ndarray, length: int) -> tuple[float, np.ndarray]:
        point, out, logp = (
            np.array(point, dtype=float).reshape(self.size),
            np.empty(length),
            np.zeros(1),
        )
        pointers = (ctypes.byref(ctypes.c_double.from_buffer(each)) for each in (point, out, logp))
        failed = compiled()[0].ctypes(size, *pointers, self._arrays[-1].ctypes.data)
        return -np.inf if failed else logp[0], out

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log density and its gradient."""
        return self._run(self.size, point, self.size)

    def slots(self, point: np.ndarray) -> np.ndarray:
        return self._run(0, point, len(self.start))[1]

    def for_nutpie(self, initial_point: Callable[[Any], np.ndarray]) -> Any:
        from nutpie.compile_pymc import CompiledPyMCModel

        size = self.size
        return CompiledPyMCModel(
            compiled_logp_func=compiled()[0],
            compiled_expand_func=compiled()[1],
            initial_point_func=initial_point,
            user_data=self._arrays[-1],
            n_expanded=size,
            shape_info=(["point"], [slice(size)], [(size,)]),
            _n_dim=size,
            _shapes={"point": (size,)},
            _coords={},
            dims={},
            reparameterized_names=[],
            shared_data={},
            shared_var_keys={},
            logp_func=self,  # held, so that the arrays outlive the sampler
            expand_func=None,
        )
