"""A density as the C function that nutpie calls. All that is private to nutpie is in this file.

Its public routes either compile each model anew, or call Python for every gradient.
"""

import ctypes
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any, Self

import numba
import numpy as np
import pyarrow
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pcrbayes.kernels import tape
from pcrbayes.kernels.jit import SOURCE_KEY, c_function

# A warp is a hyperbola, which turns from one slope to another within about this much of zero.
BEND = 2.0
STRAIGHT = np.array([0.0, 1.0, 1.0])
_DOUBLES = types.CPointer(types.double)


class _OnFirstUse(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(import_module(self.__name__), name)


def _import_nutpie() -> ModuleType:
    """Put off nutpie's import of ArviZ, which takes as long as PyMC's and is not needed here."""
    stand_in = _OnFirstUse("arviz")
    sys.modules.setdefault("arviz", stand_in)
    try:
        return import_module("nutpie")
    finally:
        if sys.modules["arviz"] is stand_in:
            del sys.modules["arviz"]


nutpie = _import_nutpie()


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


@numba.njit(inline="always")
def _place(head: Any, point: Any, slots: Any, slopes: Any) -> float:
    """Put a point's coordinates in the first slots. Return the log Jacobian of its warps."""
    centre, axes = _array(head, 4, np.float64)[0], _array(head, 5, np.float64)
    warps, total = _array(head, 6, np.float64), 0.0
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
    """Return the tape's total plus the terms, and set the adjoints of what those depend on."""
    calls, positions = _array(head, 2, np.int64), _array(head, 3, np.int64)[0]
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
    head = numba.carray(arrays, (8, 3), np.int64)
    steps, slots = _array(head, 0, np.int64), _array(head, 1, np.float64)[0].copy()
    axes, wanted, count = _array(head, 5, np.float64), _array(head, 7, np.int64)[0], head[4, 2]
    rows, code = numba.carray(points, (np.int64(size) // count, count)), 0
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
        # A code above zero tells nutpie to count the step as divergent, and go on.
        logp[row], code = (total, 0) if finite else (-np.inf, 3)
    return code


def _copy(size: int, _: int, point: Any, out: Any, arrays: Any) -> int:
    for i in range(size):
        out[i] = point[i]
    return 0


@cache
def compiled() -> tuple[Any, Any]:
    """Load or compile the density, and the function with which nutpie records a draw."""
    density = types.int64(types.uint64, _DOUBLES, _DOUBLES, _DOUBLES, types.voidptr)
    copy = types.int64(types.uint64, types.uint64, _DOUBLES, _DOUBLES, types.voidptr)
    return (
        c_function(_log_density, density, SOURCE_KEY, fastmath={"reassoc"}),
        c_function(_copy, copy, SOURCE_KEY),
    )


def warp_terms(x: np.ndarray) -> np.ndarray:
    """Return what a warp's shift, its slope on the left and that on the right multiply."""
    root = np.hypot(x, BEND)
    return np.stack([np.ones_like(x), (x - root) / 2, (x + root) / 2], axis=-1)


@dataclass(frozen=True)
class Term:
    """A C function of some slots, which is added to the density. `tables` are its own."""

    function: Any
    tables: np.ndarray
    slots: np.ndarray


@dataclass(frozen=True)
class Density:
    """A tape whose first slots are the coordinates, and whose slot `total` has some terms added.

    Each entry of a point is bent by its row of `warps`, and the coordinates are then
    ``centre + point @ axes``. Without either, a point is an offset.
    """

    steps: np.ndarray
    start: np.ndarray
    total: int
    terms: Sequence[Term]
    centre: np.ndarray
    axes: np.ndarray | None = None
    warps: np.ndarray | None = None
    wanted: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    # What the C function reads, and lastly a table of their addresses and shapes.
    _arrays: list[np.ndarray] = field(default_factory=list, init=False)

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

    def __post_init__(self) -> None:
        # Not on first use: of two threads that raced to it, one would read freed memory.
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
            np.array(calls, np.int64).reshape(-1, 4),
            positions,
            self.centre,
            axes,
            warps,
            self.wanted,
        ]
        arrays = [np.ascontiguousarray(np.atleast_2d(each)) for each in arrays]
        head = np.array([(each.ctypes.data, *each.shape) for each in arrays], np.int64)
        self._arrays.extend([*arrays, head])

    def _run(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Go through the points in one call: threads would wait for each other between calls."""
        points = np.array(points, dtype=float, order="C").reshape(-1, self.size)
        out, logp = np.empty((len(points), len(self.wanted) or self.size)), np.empty(len(points))
        pointers = (ctypes.byref(ctypes.c_double.from_buffer(each)) for each in (points, out, logp))
        compiled()[0].ctypes(points.size, *pointers, self._arrays[-1].ctypes.data)
        return logp, out

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log density and its gradient."""
        logp, gradient = self._run(point)
        return logp[0], gradient[0]

    def heights(self, points: np.ndarray) -> np.ndarray:
        """Return the log density of each row."""
        return self._run(points)[0]

    def slots(self, points: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """Return what some slots hold, for each row."""
        return replace(self, wanted=np.asarray(wanted).ravel())._run(points)[1]

    def for_nutpie(self, initial_point: Callable[[Any], np.ndarray]) -> Any:
        size = self.size
        return nutpie.compile_pymc.CompiledPyMCModel(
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


def read_trace(trace: Any, names: Sequence[str]) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the points and some statistics of nutpie's raw trace, by chain and draw."""
    draws, stats = trace.get_arrow_trace()
    first = int(stats[0].column("tuning").to_numpy().sum())
    points = [pyarrow.array(chain.column("point"))[first:].flatten() for chain in draws]
    columns = [
        np.array([chain.column(name).to_numpy()[first:] for chain in stats]) for name in names
    ]
    return np.reshape(points, (*columns[0].shape, -1)), columns
