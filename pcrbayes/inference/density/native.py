"""A density as the arrays that `kernels.density` evaluates."""

import ctypes
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from pcrbayes.kernels import density as kernel

# The warp that changes nothing.
STRAIGHT = np.array([0.0, 1.0, 1.0])


def warp_terms(x: np.ndarray) -> np.ndarray:
    """Return what a warp's shift, its slope on the left and that on the right multiply."""
    root = np.hypot(x, kernel.BEND)
    return np.stack([np.ones_like(x), (x - root) / 2, (x + root) / 2], axis=-1)


@dataclass(frozen=True)
class Term:
    """A C function of some slots, which is added to the density. `tables` are its own."""

    function: Any
    tables: np.ndarray
    slots: np.ndarray

    def addresses(self) -> tuple[int | None, int]:
        return ctypes.cast(self.function, ctypes.c_void_p).value, self.tables.ctypes.data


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
    # What the C function reads, and lastly the table of their addresses and shapes.
    _arrays: list[np.ndarray] = field(default_factory=list, init=False)

    def __post_init__(self) -> None:
        # Not on first use: of two threads that raced to it, one would read freed memory.
        ends = np.cumsum([1, *(term.slots.size for term in self.terms)])
        calls = [(*term.addresses(), *ends[i : i + 2]) for i, term in enumerate(self.terms)]
        given = {
            kernel.STEPS: self.steps,
            kernel.START: self.start,
            kernel.CALLS: np.array(calls, np.int64).reshape(-1, 4),
            kernel.POSITIONS: np.concatenate([[self.total], *(term.slots for term in self.terms)]),
            kernel.CENTRE: self.centre,
            kernel.AXES: np.empty((0, 0)) if self.axes is None else self.axes,
            kernel.WARPS: np.tile(STRAIGHT, (self.size, 1)) if self.warps is None else self.warps,
            kernel.WANTED: self.wanted,
        }
        arrays = [np.ascontiguousarray(np.atleast_2d(given[row])) for row in range(kernel.ARRAYS)]
        head = np.array([(each.ctypes.data, *each.shape) for each in arrays], np.int64)
        self._arrays.extend([*arrays, head])

    @property
    def head(self) -> np.ndarray:
        """What the C function is given. It holds only for as long as this object lives."""
        return self._arrays[-1]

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

    def _run(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Go through the points in one call: threads would wait for each other between calls."""
        points = np.array(points, dtype=float, order="C").reshape(-1, self.size)
        out, logp = np.empty((len(points), len(self.wanted) or self.size)), np.empty(len(points))
        pointers = (ctypes.byref(ctypes.c_double.from_buffer(each)) for each in (points, out, logp))
        kernel.compiled()[0].ctypes(points.size, *pointers, self.head.ctypes.data)
        return logp, out
