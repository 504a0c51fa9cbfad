"""A PyTensor op that wraps any kernel, and can be differentiated twice."""

import hashlib
from collections.abc import Sequence
from functools import cache, reduce
from importlib import import_module
from operator import add
from pathlib import Path
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike, NDArray
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.rewriting.basic import graph_rewriter
from pytensor.link.numba.cache import compile_numba_function_src
from pytensor.link.numba.dispatch.basic import numba_njit
from pytensor.link.numba.dispatch.scalar import register_scalar_funcify, scalar_op_cache_key
from pytensor.scalar.basic import ScalarOp
from pytensor.tensor import TensorLike, TensorVariable
from pytensor.tensor.elemwise import Elemwise

from pcrbayes.distributions import derived
from pcrbayes.kernels.arrays import Backend, Kernel, arity, with_partials
from pcrbayes.kernels.jit import SOURCE_KEY

_DERIVED_KEY = SOURCE_KEY + hashlib.sha256(Path(derived.__file__).read_bytes()).hexdigest()[:16]


class KernelOp(ScalarOp):
    """A scalar op whose outputs are a kernel's value and its partial derivatives.

    The gradient reuses those outputs, so it needs no second call of the kernel. If `unknown` is an
    index, the op is the kernel's inverse in that argument (`derived.inverse`). If `differenced` is
    set, it is the finite-difference derivative of the kernel or its inverse
    (`derived.differences`).
    """

    __props__ = ("module", "function", "unknown", "differenced")

    def __init__(
        self, module: str, function: str, unknown: int | None = None, differenced: bool = False
    ) -> None:
        # The kernel is stored by name, so that an unpickled graph can import it again.
        self.module, self.function = module, function
        self.unknown, self.differenced = unknown, differenced
        self.name = f"{module.rpartition('.')[2]}_{function}"
        self.name += f"_inverse{unknown}" * (unknown is not None) + "_differences" * differenced
        self.nin = self.nout = 1 + arity(self.kernel)

    @property
    def kernel(self) -> Kernel:
        return getattr(import_module(self.module), self.function)

    @property
    def is_derived(self) -> bool:
        return self.unknown is not None or self.differenced

    @property
    def differences(self) -> "KernelOp":
        return KernelOp(self.module, self.function, self.unknown, differenced=True)

    def resolve_dtypes(self, input_dtypes: Any) -> tuple[tuple[str, ...], tuple[str, ...]]:
        return ("int64",) + ("float64",) * (self.nin - 1), ("float64",) * self.nout

    def impl(self, kind: int, *arguments: float) -> tuple[float, ...]:
        return _packed(self)(int(kind), tuple(map(float, arguments)))

    def on_arrays(self, kind: ArrayLike, *arguments: ArrayLike) -> tuple[NDArray, ...]:
        """Return the outputs for NumPy arrays, which broadcast."""
        if not self.is_derived:
            return tuple(with_partials(self.kernel, kind, *arguments))
        with np.errstate(all="ignore"):
            return np.vectorize(self.impl, otypes="d" * self.nout)(kind, *arguments)

    def pullback(self, inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> list:
        if self.differenced:
            reason = "Only first and second derivatives are available."
            return [grad_not_implemented(self, i, value, reason) for i, value in enumerate(inputs)]
        kind, *arguments = inputs
        used = [
            j
            for j, cotangent in enumerate(cotangents)
            if not isinstance(cotangent.type, DisconnectedType)
        ]
        gradients = [kind.zeros_like(dtype="float64")]
        for i, partial in enumerate(outputs[1:]):
            slopes = [partial]
            if used != [0]:
                slopes += self.differences(kind * derived.ROWS + i, *arguments)[1:]
            gradients.append(reduce(add, (cotangents[j] * slopes[j] for j in used)))
        return gradients


@cache
def _packed(op: KernelOp) -> derived.Packed:
    if op.differenced:
        return derived.differences(_packed(KernelOp(op.module, op.function, op.unknown)))
    if op.unknown is None:
        return derived.packed(op.kernel)
    return derived.inverse(op.kernel, op.unknown)


@cache
def _unpacked(op: KernelOp) -> Kernel:
    # The source is generated, because PyTensor's loops cannot call a function that takes *args.
    names = ", ".join(f"x{i}" for i in range(op.nin - 1))
    source = f"def {op.name}(kind, {names}): return packed(kind, ({names},))"
    function = compile_numba_function_src(source, op.name, {"packed": _packed(op)})
    return numba_njit(function, fastmath=False)


@register_scalar_funcify(KernelOp)
def _numba_kernel(op: KernelOp, node: Any, **kwargs: Any) -> tuple[Kernel, str]:
    kernel, source = (_unpacked(op), _DERIVED_KEY) if op.is_derived else (op.kernel, SOURCE_KEY)
    return kernel, scalar_op_cache_key(op, name=op.name, source=source)


@graph_rewriter
def _load_jax_form(fgraph: Any) -> None:
    """Register the op's JAX implementation, and leave the graph unchanged.

    Every graph that is compiled for JAX passes through this rewrite, so JAX is imported only if
    used.
    """
    import_module("pcrbayes.distributions.jax_form")


optdb.register("pcrbayes_jax_form", _load_jax_form, "jax", position=100, overwrite_existing=True)


def _apply(op: KernelOp, kind: TensorLike, *arguments: TensorLike) -> TensorVariable:
    floats = (pt.cast(value, "float64") for value in arguments)
    return Elemwise(op)(pt.cast(kind, "int64"), *floats)[0]


def apply_kernel(kernel: Kernel, kind: TensorLike, *arguments: TensorLike) -> TensorVariable:
    """Return a kernel's value as a tensor, broadcasting `kind` and the arguments."""
    return _apply(KernelOp(kernel.__module__, kernel.__name__), kind, *arguments)


def invert_kernel(
    kernel: Kernel, condition: TensorLike, *arguments: TensorLike, unknown: int = 0
) -> TensorVariable:
    """Solve for the argument at index `unknown`, where the caller passes a probability instead.

    See `derived.inverse`.
    """
    return _apply(KernelOp(kernel.__module__, kernel.__name__, unknown), condition, *arguments)


class _NumPyNames:
    """`pytensor.tensor`, with the one name that it spells differently from NumPy."""

    equal = staticmethod(pt.eq)

    def __getattr__(self, name: str) -> Any:
        return getattr(pt, name)


PYTENSOR = Backend(_NumPyNames(), pt.softplus, pt.sigmoid, apply_kernel)
