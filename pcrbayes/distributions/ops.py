"""One adapter that turns any kernel into a differentiable PyTensor op."""

from collections.abc import Sequence
from importlib import import_module
from typing import Any

import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.link.numba.dispatch.scalar import register_scalar_funcify, scalar_op_cache_key
from pytensor.scalar.basic import ScalarOp
from pytensor.tensor import TensorLike, TensorVariable
from pytensor.tensor.elemwise import Elemwise

from pcrbayes.kernels.arrays import Backend, Kernel, arity
from pcrbayes.kernels.jit import SOURCE_KEY


class KernelOp(ScalarOp):
    """A kernel's value and partials, as the outputs of one node. The gradient only multiplies."""

    __props__ = ("module", "function")

    def __init__(self, module: str, function: str) -> None:
        # Held by name, so that a pickled graph finds the compiled kernel again.
        self.module, self.function = module, function
        self.name = f"{module.rpartition('.')[2]}_{function}"
        self.nin = self.nout = 1 + arity(self.kernel)

    @property
    def kernel(self) -> Kernel:
        return getattr(import_module(self.module), self.function)

    def resolve_dtypes(self, input_dtypes: Any) -> tuple[tuple[str, ...], tuple[str, ...]]:
        return ("int64",) + ("float64",) * (self.nin - 1), ("float64",) * self.nout

    def impl(self, kind: int, *arguments: float) -> tuple[float, ...]:
        return self.kernel(int(kind), *map(float, arguments))

    def pullback(self, inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> list:
        if not all(isinstance(other.type, DisconnectedType) for other in cotangents[1:]):
            return [
                grad_not_implemented(self, i, value, "Only first derivatives are available.")
                for i, value in enumerate(inputs)
            ]
        return [
            inputs[0].zeros_like(dtype="float64"),
            *(cotangents[0] * partial for partial in outputs[1:]),
        ]


@register_scalar_funcify(KernelOp)
def _numba_kernel(op: KernelOp, node: Any, **kwargs: Any) -> tuple[Kernel, str]:
    return op.kernel, scalar_op_cache_key(op, name=op.name, source=SOURCE_KEY)


def apply_kernel(kernel: Kernel, kind: TensorLike, *arguments: TensorLike) -> TensorVariable:
    """Return a kernel's value as a tensor, broadcasting `kind` and the arguments."""
    op = Elemwise(KernelOp(kernel.__module__, kernel.__name__))
    return op(pt.cast(kind, "int64"), *(pt.cast(value, "float64") for value in arguments))[0]


class _NumPyNames:
    """`pytensor.tensor`, with the one name that it spells differently from NumPy."""

    equal = staticmethod(pt.eq)

    def __getattr__(self, name: str) -> Any:
        return getattr(pt, name)


PYTENSOR = Backend(_NumPyNames(), pt.softplus, pt.sigmoid, apply_kernel)
