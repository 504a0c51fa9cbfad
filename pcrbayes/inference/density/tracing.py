"""A PyTensor graph, with one table's data, as a tape of scalar steps.

Above its samples a model is a few thousand sums and products. PyTensor takes over a minute to
compile them, for each structure of model, and then spends a gradient's time in allocating arrays.
Here nothing is compiled. What depends on no coordinate is computed once, by the op itself. An op
that only moves values about is given their slots to move, and leaves no step at all.
"""

from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import Any

import numpy as np
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.random.op import RNGConsumerOp

from pcrbayes.kernels import tape as codes

# Ops that only move the values of their first input.
_MOVES = {
    "AdvancedSubtensor",
    "Alloc",
    "DimShuffle",
    "Reshape",
    "SpecifyShape",
    "Subtensor",
    "ViewOp",
}


class Untraceable(Exception):
    """The graph has an op that the tape lacks."""


class Slots(np.ndarray):
    """Positions on a tape, as opposed to numbers that are already known."""


class Tape:
    def __init__(self) -> None:
        self.constants: list[np.ndarray] = []
        self.steps = [np.empty((0, 4), dtype=np.int64)]
        self.size = 0

    def slots(self, values: Any) -> Slots:
        """Return the slots of some values, after putting them on the tape if they are numbers."""
        if isinstance(values, Slots):
            return values
        values = np.asarray(values, dtype=float)
        self.constants.append(values.ravel())
        self.size += values.size
        return np.arange(self.size - values.size, self.size).reshape(values.shape).view(Slots)

    def apply(self, code: int, x: Any, y: Any = 0.0) -> Slots:
        x, y = np.broadcast_arrays(self.slots(x), self.slots(y))
        out = self.slots(np.zeros(x.shape))
        self.steps.append(np.stack([np.full(x.shape, code), x, y, out], axis=-1).reshape(-1, 4))
        return out

    def where(self, condition: Any, x: Any, y: Any) -> Slots:
        if not isinstance(condition, Slots):
            return np.where(condition, self.slots(x), self.slots(y)).view(Slots)
        otherwise = self.apply(codes.KEEP, y, self.apply(codes.EQUAL, condition, 0.0))
        return self.apply(codes.ADD, self.apply(codes.KEEP, x, condition), otherwise)

    def fold(self, function: Callable, values: Any, axes: Any, empty: float) -> Any:
        """Reduce some axes, or all of them, by a function of two arguments."""
        axes = tuple(range(values.ndim)) if axes is None else tuple(axes)
        moved = np.moveaxis(values, axes, range(len(axes)))
        shape = moved.shape[len(axes) :]
        if not moved.size:
            return np.full(shape, empty)
        rows = moved.reshape(-1, *shape)
        while half := len(rows) // 2:
            rows = np.concatenate([function(rows[:half], rows[-half:]), rows[half:-half]]).view(
                Slots
            )
        return rows[0, ...]

    def total(self, values: Any) -> Any:
        if not isinstance(values, Slots):
            return np.sum(values)
        return self.fold(partial(self.apply, codes.ADD), values, None, 0.0)

    def functions(self) -> dict[str, Callable[..., Slots]]:
        """Return PyTensor's scalar ops, by the names of their classes."""

        def step(*chosen: int) -> list[Callable[..., Slots]]:
            return [partial(self.apply, code) for code in chosen]

        add, sub, mul, div = step(codes.ADD, codes.SUBTRACT, codes.MULTIPLY, codes.DIVIDE)
        power, sqrt, less, equal = step(codes.POWER, codes.SQRT, codes.LESS, codes.EQUAL)
        exp, expm1, log, log1p = step(codes.EXP, codes.EXPM1, codes.LOG, codes.LOG1P)
        softplus, sigmoid = step(codes.SOFTPLUS, codes.SIGMOID)
        return {
            "Add": lambda *x: reduce(add, x), "Mul": lambda *x: reduce(mul, x), "Sub": sub,
            "TrueDiv": div, "Neg": partial(sub, 0.0), "Reciprocal": partial(div, 1.0), "Pow": power,
            "Sqr": lambda x: mul(x, x), "Sqrt": sqrt, "Exp": exp, "Expm1": expm1, "Log": log,
            "Log1p": log1p, "Softplus": softplus, "Sigmoid": sigmoid, "Switch": self.where,
            "LT": less, "GT": lambda x, y: less(y, x), "EQ": equal, "AND": mul, "Invert": equal,
            "LE": lambda x, y: add(less(x, y), equal(x, y)), "NEQ": lambda x, y: equal(equal(x, y)),
            "GE": lambda x, y: add(less(y, x), equal(x, y)),
            "OR": lambda x, y: less(0.0, add(x, y)),
            "Maximum": lambda x, y: self.where(less(x, y), y, x), "Identity": lambda x: x,
            "Minimum": lambda x, y: self.where(less(y, x), y, x),
            "Sign": lambda x: sub(less(0.0, x), less(x, 0.0)),
            "IsInf": lambda x: add(equal(x, np.inf), equal(x, -np.inf)),
        }  # fmt: skip


class Tracer:
    """Evaluates variables, to arrays or to slots. `bound` says what stands for some of them.

    `data` replaces shared variables by their names. Only if `draws` may a random op be evaluated.
    """

    def __init__(
        self,
        tape: Tape,
        bound: Mapping[Variable, Any],
        data: Mapping[str, Any],
        draws: bool = False,
    ) -> None:
        self.tape, self.bound, self.data, self.draws = tape, bound, data, draws
        self.known: dict[Variable, Any] = {}
        self.functions = tape.functions()

    def __call__(self, variable: Variable) -> Any:
        if variable in self.known:
            return self.known[variable]
        if variable in self.bound:
            value = self.bound[variable]
            self.known[variable] = self(value) if isinstance(value, Variable) else value
        elif isinstance(variable, Constant):
            return variable.data
        elif variable.owner is None:
            return self.data[variable.name] if variable.name in self.data else variable.get_value()
        else:
            for node in toposort([variable], blockers=[*self.known, *self.bound]):
                if node.outputs[0] not in self.known:
                    values = self._apply(node, [self(each) for each in node.inputs])
                    self.known.update(zip(node.outputs, values, strict=True))
        return self.known[variable]

    def _apply(self, node: Apply, inputs: list) -> list:
        op, tape, name = node.op, self.tape, type(node.op).__name__
        scalar = type(getattr(op, "scalar_op", None)).__name__
        if isinstance(op, RNGConsumerOp) and not self.draws:
            raise Untraceable(name)
        if isinstance(op, OpFromGraph):
            inner = Tracer(
                tape, dict(zip(op.inner_inputs, inputs, strict=True)), self.data, self.draws
            )
            return [inner(output) for output in op.inner_outputs]
        if isinstance(op, CheckParameterValue):
            holds = [tape.slots(each) for each in inputs[1:]]
            return [tape.where(reduce(self.functions["AND"], holds), inputs[0], -np.inf)]
        if scalar == "Second":
            return [np.broadcast_arrays(*inputs, subok=True)[1]]
        if name in ("Shape", "Shape_i") or not any(isinstance(x, Slots) for x in inputs):
            return _perform(node, inputs)

        exact = node.inputs[0].dtype == "bool" or node.outputs[0].dtype == "float64"
        if name == "ScalarFromTensor" or (scalar == "Cast" and exact):
            return inputs
        if isinstance(op, Elemwise) and scalar in self.functions:
            return [self.functions[scalar](*inputs)]
        if isinstance(op, CAReduce) and scalar in self.functions:
            return [tape.fold(self.functions[scalar], inputs[0], op.axis, op.scalar_op.identity)]
        if name in _MOVES and not any(isinstance(x, Slots) for x in inputs[1:]):
            return [np.asarray(_perform(node, [np.asarray(inputs[0]), *inputs[1:]])[0]).view(Slots)]
        if name in ("Join", "MakeVector"):
            parts = [tape.slots(x) for x in inputs]
            return [
                (np.concatenate(parts, op.axis) if name == "Join" else np.stack(parts)).view(Slots)
            ]
        if name == "CumOp" and op.mode == "add":
            out = np.moveaxis(inputs[0], op.axis, 0).copy()
            for i in range(1, len(out)):
                out[i] = self.functions["Add"](out[i - 1, ...], out[i, ...])
            return [np.moveaxis(out, 0, op.axis)]
        if name == "AdvancedIncSubtensor" and not op.set_instead_of_inc and len(op.idx_list) == 1:
            return [self._scatter(*inputs)]
        raise Untraceable(scalar if isinstance(op, Elemwise) else name)

    def _scatter(self, base: Any, values: Any, positions: np.ndarray) -> Slots:
        """Add rows of `values` to those of `base`, in rounds within which no row is met twice."""
        if isinstance(positions, Slots) or positions.ndim != 1 or positions.dtype.kind != "i":
            raise Untraceable("AdvancedIncSubtensor")
        out, waiting = self.tape.slots(base).copy(), np.arange(len(positions))
        values = np.broadcast_to(self.tape.slots(values), out[positions].shape, subok=True)
        while len(waiting):
            rows, first = np.unique(positions[waiting] % len(out), return_index=True)
            out[rows] = self.functions["Add"](out[rows], values[waiting[first]])
            waiting = np.delete(waiting, first)
        return out


def _perform(node: Apply, inputs: list) -> list:
    outputs: list = [[None] for _ in node.outputs]
    with np.errstate(all="ignore"):
        node.op.perform(node, inputs, outputs)
    return [output[0] for output in outputs]
