"""A term that cannot be traced is left to PyTensor, which the sampler then calls in Python."""

import ctypes
from threading import Lock

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import graph_replace
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor import TensorType, TensorVariable

from pcrbayes.inference.density.native import Term
from pcrbayes.inference.density.tracing import Slots, Tracer

# The signature of `kernels.quadrature.entry`.
_C_FUNCTION = ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_void_p] * 3, ctypes.c_int64)


class Callback:
    """One term's log density and gradient, compiled once for all the parts of a fit."""

    def __init__(self, model: pm.Model, term: TensorVariable) -> None:
        logp = model.logp([term], jacobian=False)
        tensors = (x for x in graph_inputs([logp]) if isinstance(x.type, TensorType))
        inputs = {root: root.type() for root in tensors if not hasattr(root, "data")}
        logp = graph_replace(logp, inputs)
        free = [x for root, x in inputs.items() if root in model.value_vars]
        slopes = [x.ravel() for x in pt.grad(logp, free, disconnected_inputs="ignore")]
        outputs = [logp, pt.concatenate(slopes)]
        self.function = pm.compile(list(inputs.values()), outputs, on_unused_input="ignore")
        self.roots, self.lock = list(inputs), Lock()

    def term(self, trace: Tracer) -> Term:
        arguments = [trace(root) for root in self.roots]
        free = [x.ravel() for x in arguments if isinstance(x, Slots)]
        ends = np.cumsum([len(x) for x in free])

        def call(_tables: int, values: int, gradient: int, _draw: int) -> float:
            pieces = iter(np.split(_array_at(values, ends[-1]), ends))
            given = [
                next(pieces).reshape(x.shape) if isinstance(x, Slots) else x for x in arguments
            ]
            with self.lock:
                try:
                    logp, _array_at(gradient, ends[-1])[:] = self.function(*given)
                except (ArithmeticError, ValueError):  # the sampler counts this step as divergent
                    return np.nan
            return float(logp)

        return Term(_C_FUNCTION(call), np.empty(0), np.concatenate(free))


def _array_at(address: int, size: int) -> np.ndarray:
    return np.ctypeslib.as_array((ctypes.c_double * size).from_address(address))
