"""Parts of a tape, in the form that the C function of `pcrbayes.kernels.density` runs."""

import ctypes
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from pcrbayes.inference.tape.algebra import ancestors
from pcrbayes.inference.tape.recording import Expression
from pcrbayes.kernels import density as kernel
from pcrbayes.kernels.quadrature import entry
from pcrbayes.kernels.quadrature.tables import Integral

_DOUBLES = ctypes.POINTER(ctypes.c_double)
# The marginal transform that changes nothing.
IDENTITY = np.array([0.0, 1.0, 1.0, 0.0])


def transform_basis(x: np.ndarray) -> np.ndarray:
    """Return what each of a marginal transform's four coefficients multiplies."""
    root = np.hypot(x, kernel.BEND)
    return np.stack(
        [np.ones_like(x), (x - root) / 2, (x + root) / 2, x * (root - kernel.BEND)], axis=-1
    )


@dataclass(frozen=True, eq=False)
class Program:
    """The steps that lead from some inputs to some outputs.

    The first `size` slots are the inputs. Then come the constants, which are the rest of `start`,
    and then a slot for each step.
    """

    size: int
    start: np.ndarray
    steps: np.ndarray
    outputs: np.ndarray

    @classmethod
    def of(cls, inputs: Expression, outputs: Expression) -> Self:
        """Any other input on which the outputs depend is held at its initial value."""
        tape, needed = inputs.tape, ancestors(outputs)
        needed[inputs.slots] = False
        slots = np.flatnonzero(needed)
        steps = slots[tape.operation[slots] >= 0]
        leaves = np.r_[inputs.slots, slots[tape.operation[slots] < 0]]
        moved = np.zeros(tape.size, np.int64)
        moved[np.r_[leaves, steps]] = np.arange(len(leaves) + len(steps))
        table = np.c_[tape.operation[steps], moved[tape.left[steps]], moved[tape.right[steps]]]
        return cls(len(inputs), tape.value[leaves], table.astype(np.uint32), moved[outputs.slots])

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Return the outputs at each point. The last axis of `points` is that of the inputs."""
        shape = (*points.shape[:-1], len(self.outputs))
        out = np.empty(shape)
        if out.size:
            _run(_header(self), points, out, np.empty(1), int(np.prod(shape[:-1])))
        return out


@dataclass(frozen=True, eq=False)
class Density:
    """A log density: a program's first output, plus an integral whose values are its other outputs.

    Each entry of a point passes through its row of `transforms`, and the program's inputs are then
    ``centre + point @ whitening``. Without either, a point is an offset from the centre.
    """

    program: Program
    integral: Integral | None
    centre: np.ndarray
    whitening: np.ndarray | None = None
    transforms: np.ndarray | None = None
    # What the C function reads. It holds only for as long as this object lives.
    header: "_Header" = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "header", _header(self.program, self))

    @property
    def size(self) -> int:
        return self.program.size

    def about(self, centre: np.ndarray, whitening: np.ndarray | None = None) -> Self:
        return replace(self, centre=centre, whitening=whitening, transforms=None)

    def coordinates(self, points: np.ndarray) -> np.ndarray:
        """Return the program's inputs at some points."""
        if self.transforms is not None:
            points = (transform_basis(points) * self.transforms).sum(axis=-1)
        return self.centre + (points if self.whitening is None else points @ self.whitening)

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log density, which is −inf where it is not finite, and its gradient."""
        logp, gradient = np.empty(1), np.empty(self.size)
        _run(self.header, point, gradient, logp, 1)
        return logp[0], gradient

    def logp(self, points: np.ndarray) -> np.ndarray:
        """Return the log density of each row, in one call, during which other threads can run."""
        logp = np.empty(len(points))
        _run(self.header, points, np.empty(1), logp, len(points), entry.VALUE)
        return logp


@dataclass(frozen=True, eq=False)
class _Header:
    """A `table` of the address and the shape of each of `arrays`, which it keeps alive."""

    arrays: list[np.ndarray]
    table: np.ndarray


def _header(program: Program, density: Density | None = None) -> _Header:
    nothing, addresses = np.empty((0, 0)), np.zeros(2, np.int64)
    whitening = transforms = centre = nothing
    if density is not None:
        centre, transforms = density.centre, np.tile(IDENTITY, (program.size, 1))
        whitening = nothing if density.whitening is None else density.whitening
        transforms = transforms if density.transforms is None else density.transforms
        if density.integral is not None:
            addresses[:] = entry.compiled().address, density.integral.packed.ctypes.data
    given = {
        kernel.STEPS: program.steps,
        kernel.START: program.start,
        kernel.OUTPUTS: program.outputs,
        kernel.SIZE: np.array([program.size, density is not None], np.int64),
        kernel.INTEGRAL: addresses,
        kernel.CENTRE: centre,
        kernel.WHITENING: whitening,
        kernel.TRANSFORMS: transforms,
    }
    arrays = [np.ascontiguousarray(np.atleast_2d(given[row])) for row in range(kernel.ARRAYS)]
    return _Header(arrays, np.array([(each.ctypes.data, *each.shape) for each in arrays], np.int64))


def _run(
    header: _Header,
    points: np.ndarray,
    out: np.ndarray,
    logp: np.ndarray,
    rows: int,
    task: int = entry.GRADIENT,
) -> None:
    points = np.ascontiguousarray(points, dtype=float)
    if points.size != rows * header.arrays[kernel.SIZE][0, 0]:
        raise ValueError(f"Points of shape {points.shape} do not suit this program.")
    pointers = (ctypes.cast(each.ctypes.data, _DOUBLES) for each in (points, out, logp))
    kernel.compiled().rows.ctypes(rows, *pointers, header.table.ctypes.data, task)
