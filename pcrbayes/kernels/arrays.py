"""Apply scalar kernels to NumPy arrays, with broadcasting."""

from collections.abc import Callable
from functools import cache
from inspect import signature
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import expit

from pcrbayes.kernels.jit import jit, to_fixed_tuple

type Kernel = Callable[..., tuple[float, ...]]

# Placeholders: each compiled copy of `_loop` gets its own values of these globals.
KERNEL: Any = None
ARITY = 0


def arity(kernel: Kernel) -> int:
    """Return the number of a kernel's arguments, not counting `kind`."""
    return len(signature(kernel).parameters) - 1


def _loop(kinds: NDArray, rows: NDArray, values: NDArray) -> None:
    for i in range(len(values)):
        result = KERNEL(kinds[i], *to_fixed_tuple(rows[i], ARITY))
        for j in range(values.shape[1]):
            values[i, j] = result[j]


@cache
def _compiled_loop(kernel: Kernel) -> Callable[..., None]:
    # Numba cannot cache a function that receives another as an argument or through a closure. So
    # each kernel gets a copy of the loop, in which it is a global.
    loop = FunctionType(_loop.__code__, globals() | {"KERNEL": kernel, "ARITY": arity(kernel)})
    loop.__qualname__ = f"loop_{kernel.__module__.rpartition('.')[2]}_{kernel.__name__}"
    return jit(loop)


def _outputs(kernel: Kernel, count: int, kind: ArrayLike, *arguments: ArrayLike) -> NDArray:
    kinds, *columns = np.broadcast_arrays(kind, *arguments)
    rows = np.stack(columns, axis=-1, dtype=np.float64).reshape(-1, len(columns))
    values = np.empty((kinds.size, count))
    _compiled_loop(kernel)(kinds.astype(np.int64).ravel(), np.ascontiguousarray(rows), values)
    return values.reshape(*kinds.shape, count)


def evaluate(kernel: Kernel, kind: ArrayLike, *arguments: ArrayLike) -> NDArray[np.float64]:
    """Return a kernel's value, broadcasting `kind` and the arguments against each other."""
    return _outputs(kernel, 1, kind, *arguments)[..., 0]


def with_partials(kernel: Kernel, kind: ArrayLike, *arguments: ArrayLike) -> NDArray[np.float64]:
    """Like `evaluate`, but stack the value and then its partials along a new first axis."""
    return np.moveaxis(_outputs(kernel, 1 + len(arguments), kind, *arguments), -1, 0)


class Backend(NamedTuple):
    """The array functions with which one formula can run on either NumPy or PyTensor.

    `xp` is a namespace with NumPy's function names. The other fields are what NumPy lacks, and
    `kernel` has the signature of `evaluate`.
    """

    xp: Any
    softplus: Callable[[Any], Any]
    sigmoid: Callable[[Any], Any]
    kernel: Callable[..., Any]


NUMPY = Backend(np, lambda x: np.logaddexp(0.0, x), expit, evaluate)
