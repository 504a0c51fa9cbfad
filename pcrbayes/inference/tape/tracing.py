"""From a PyTensor graph to a tape.

Whatever depends on no input is computed at once, by the op itself. An op that only moves values
about is given their slots to move, and leaves nothing on the tape.
"""

from collections.abc import Callable, Mapping
from functools import partial, reduce
from operator import add, mul, neg, sub, truediv
from typing import Any

import numpy as np
from pytensor import scalar as ps
from pytensor.compile import SharedVariable, ViewOp
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import basic, subtensor
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp, Repeat
from pytensor.tensor.math import Dot
from pytensor.tensor.random.op import RNGConsumerOp
from pytensor.tensor.reshape import JoinDims, SplitDims
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape

from pcrbayes.inference.tape.recording import Expression, Tape
from pcrbayes.kernels import tape as ops

# Ops that only move the values of their first input.
_MOVES = (
    basic.Alloc, basic.ExtractDiag, basic.Split, DimShuffle, JoinDims, Repeat, Reshape,
    SpecifyShape, SplitDims, subtensor.AdvancedSubtensor, subtensor.Subtensor,
)  # fmt: skip
_IDENTITIES = (basic.ScalarFromTensor, basic.TensorFromScalar, ViewOp)


class Untraceable(Exception):
    """The graph has an op that a tape cannot hold. The message names it."""


class Tracer:
    """Evaluates PyTensor variables, to NumPy arrays or to expressions on a tape.

    `bound` gives the values of the graph's inputs. A random op is evaluated only if `draws`.

    Attributes
    ----------
    conditions
        What the graph's checks of parameters require, as expressions that must not be zero.
    """

    def __init__(self, tape: Tape, bound: Mapping[Variable, Any], draws: bool = False) -> None:
        self.tape, self.known, self.draws = tape, dict(bound), draws
        self.functions = _scalar_functions(tape)
        self.conditions: list[Expression] = []

    def __call__(self, variable: Variable) -> Any:
        if variable in self.known:
            return self.known[variable]
        if isinstance(variable, Constant):
            return variable.data
        if isinstance(variable, SharedVariable):
            return variable.get_value()
        if variable.owner is None:
            raise Untraceable(f"the input {variable}")
        for node in toposort([variable], blockers=self.known):
            values = self._apply(node, [self(each) for each in node.inputs])
            self.known.update(zip(node.outputs, values, strict=True))
        return self.known[variable]

    def expression(self, variable: Variable) -> Expression:
        return self.tape.expression(self(variable))

    def _apply(self, node: Apply, inputs: list) -> list:
        op, tape = node.op, self.tape
        if isinstance(op, RNGConsumerOp) and not self.draws:
            raise Untraceable(str(op))
        if isinstance(op, OpFromGraph):
            inner = Tracer(tape, dict(zip(op.inner_inputs, inputs, strict=True)), self.draws)
            inner.conditions = self.conditions
            return [inner(output) for output in op.inner_outputs]
        if isinstance(op, CheckAndRaise):
            self.conditions += [tape.expression(each) for each in inputs[1:]]
            return inputs[:1]
        symbolic = [isinstance(each, Expression) for each in inputs]
        if not any(symbolic):
            return _perform(node, inputs)
        if isinstance(op, Shape | Shape_i):
            return _perform(node, [inputs[0].slots])
        if isinstance(op, _IDENTITIES):
            return inputs
        if isinstance(op, _MOVES) and not any(symbolic[1:]):
            return [tape[moved] for moved in _perform(node, [inputs[0].slots, *inputs[1:]])]
        if isinstance(op, Elemwise):
            return [self._elementwise(node, inputs)]
        if isinstance(op, CAReduce) and type(op.scalar_op) in self.functions:
            function = self.functions[type(op.scalar_op)]
            return [inputs[0].reduce(function, op.axis, op.scalar_op.identity)]
        if isinstance(op, basic.Join):
            return [tape[np.concatenate([tape.slots(each) for each in inputs], op.axis)]]
        if isinstance(op, basic.MakeVector):
            return [tape.concatenate(inputs)]
        if isinstance(op, CumOp) and op.mode == "add":
            return [inputs[0].cumsum(op.axis)]
        if isinstance(op.core_op if isinstance(op, Blockwise) else op, Dot):
            left, right = map(tape.expression, inputs)
            return [(left[..., :, :, None] * right[..., None, :, :]).sum(axis=-2)]
        updates = subtensor.IncSubtensor, subtensor.AdvancedIncSubtensor
        if isinstance(op, updates) and not any(symbolic[2:]):
            base, values = map(tape.expression, inputs[:2])
            return [_updated(op, base, values, inputs[2:])]
        raise Untraceable(str(op))

    def _elementwise(self, node: Apply, inputs: list) -> Any:
        scalar_op = node.op.scalar_op
        if isinstance(scalar_op, ps.Second):
            size = np.broadcast_shapes(*(each.shape for each in inputs))
            if isinstance(inputs[1], Expression):
                return self.tape[np.broadcast_to(inputs[1].slots, size)]
            return np.broadcast_to(inputs[1], size)
        exact = node.inputs[0].dtype == "bool" or node.outputs[0].dtype == "float64"
        if isinstance(scalar_op, ps.Cast) and exact:
            return inputs[0]
        if isinstance(scalar_op, ps.Switch):
            return self.tape.where(*inputs)
        if type(scalar_op) not in self.functions:
            raise Untraceable(str(scalar_op))
        return self.functions[type(scalar_op)](*map(self.tape.expression, inputs))


def _scalar_functions(tape: Tape) -> dict[type, Callable[..., Expression]]:
    """Return PyTensor's scalar ops in terms of the tape's. True and false are 1 and 0."""
    direct = {
        ps.Pow: ops.POWER, ps.LT: ops.LESS, ps.EQ: ops.EQUAL, ps.Invert: ops.EQUAL, ps.Exp: ops.EXP,
        ps.Expm1: ops.EXPM1, ps.Log: ops.LOG, ps.Log1p: ops.LOG1P, ps.Sqrt: ops.SQRT,
        ps.Sqr: ops.SQUARE, ps.Softplus: ops.SOFTPLUS, ps.Sigmoid: ops.SIGMOID,
        ps.GammaLn: ops.LOG_GAMMA, ps.Erfc: ops.ERFC, ps.Sin: ops.SIN, ps.ArcTan: ops.ARCTAN,
    }  # fmt: skip
    functions: dict[type, Callable] = {op: partial(tape.apply, x) for op, x in direct.items()}
    equal, erfc, sin = (functions[op] for op in (ps.EQ, ps.Erfc, ps.Sin))

    def maximum(x: Expression, y: Expression) -> Expression:
        return tape.where(x < y, y, x)

    def minimum(x: Expression, y: Expression) -> Expression:
        return tape.where(y < x, y, x)

    return functions | {
        ps.Add: lambda *x: reduce(add, x), ps.Mul: lambda *x: reduce(mul, x), ps.Sub: sub,
        ps.TrueDiv: truediv, ps.Neg: neg, ps.Reciprocal: lambda x: 1.0 / x, ps.Abs: abs,
        ps.Identity: lambda x: x, ps.Sign: lambda x: (x > 0.0) - (x < 0.0),
        ps.GT: lambda x, y: y < x, ps.NEQ: lambda x, y: equal(equal(x, y)),
        ps.LE: lambda x, y: (x < y) + equal(x, y), ps.GE: lambda x, y: (y < x) + equal(x, y),
        ps.AND: mul, ps.OR: lambda x, y: x + y > 0.0, ps.IsNan: lambda x: equal(equal(x, x)),
        ps.IsInf: lambda x: equal(x, np.inf) + equal(x, -np.inf),
        ps.Maximum: maximum, ps.Minimum: minimum,
        ps.Clip: lambda x, low, high: minimum(maximum(x, low), high),
        ps.Log2: lambda x: x.log() / np.log(2), ps.Log10: lambda x: x.log() / np.log(10),
        ps.Exp2: lambda x: 2.0**x, ps.Log1mexp: lambda x: (-x.expm1()).log(),
        ps.Tanh: lambda x: 2.0 * (2.0 * x).sigmoid() - 1.0, ps.Erf: lambda x: 1.0 - erfc(x),
        ps.Cos: lambda x: sin(x + np.pi / 2),
    }  # fmt: skip


def _updated(op: Any, base: Expression, values: Expression, indices: list) -> Expression:
    """Set some entries of `base` to `values`, or add those to them."""
    index = subtensor.unflatten_index_variables(indices, op.idx_list)
    positions = np.arange(base.slots.size).reshape(base.shape)[index]
    values = base.tape[np.broadcast_to(values.slots, np.shape(positions))]
    if op.set_instead_of_inc:
        return base.replaced(index, values)
    if getattr(op, "ignore_duplicates", False):
        return base.replaced(index, base[index] + values)
    added = values.ravel().sum_by(np.ravel(positions), base.slots.size)
    return base + base.tape[added.slots.reshape(base.shape)]


def _perform(node: Apply, inputs: list) -> list:
    outputs: list = [[None] for _ in node.outputs]
    try:
        with np.errstate(all="ignore"):
            node.op.perform(node, inputs, outputs)
    except NotImplementedError as error:  # The op exists only for a compiler.
        raise Untraceable(str(node.op)) from error
    return [output[0] for output in outputs]


def evaluate_draws(
    graphs: Mapping[str, Variable], draws: Mapping[Variable, np.ndarray]
) -> dict[str, np.ndarray]:
    """Evaluate graphs of any ops in Python, at each entry along the first axis of some inputs."""
    tape, count = Tape(), len(next(iter(draws.values())))
    needed = [each for each in ancestors(graphs.values(), blockers=draws) if each in draws]
    rows = []
    for i in range(count if needed else 1):
        inputs = {each: np.asarray(draws[each][i], each.dtype) for each in needed}
        rows.append(list(map(Tracer(tape, inputs, draws=True), graphs.values())))
    return {
        name: np.broadcast_to(values, (count, *np.shape(values[0]))).copy()
        for name, values in zip(graphs, zip(*rows, strict=True), strict=True)
    }
