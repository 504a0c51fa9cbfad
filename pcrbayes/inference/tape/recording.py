"""A tape of scalar operations, and arrays of its slots that are used as NumPy's arrays are."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import special

from pcrbayes.kernels import tape as ops
from pcrbayes.kernels.arrays import Backend
from pcrbayes.kernels.quadrature.tables import ONE, ZERO

# What a slot holds if no operation writes it.
INPUT, CONSTANT = -2, -1
# Each operation on numbers that are already known.
_FOLDED: dict[int, Callable[..., Any]] = {
    ops.ADD: np.add, ops.SUBTRACT: np.subtract, ops.MULTIPLY: np.multiply, ops.DIVIDE: np.divide,
    ops.POWER: np.power, ops.LESS: np.less, ops.EQUAL: np.equal,
    ops.KEEP: lambda x, y: np.where(y != 0, x, 0.0),
    ops.EXP: np.exp, ops.EXPM1: np.expm1, ops.LOG: np.log, ops.LOG1P: np.log1p, ops.SQRT: np.sqrt,
    ops.SQUARE: np.square, ops.SOFTPLUS: special.softplus, ops.SIGMOID: special.expit,
    ops.LOG_GAMMA: special.gammaln, ops.ERFC: special.erfc, ops.SIN: np.sin, ops.ARCTAN: np.arctan,
}  # fmt: skip


class Tape:
    """Slots, each of which is an input, a constant, or an `operation` on two earlier slots.

    Operations are simplified as they are recorded: constants are folded, x + 0 and x · 1 are x, and
    equal operations in one call share a slot. A slot therefore depends only on what it truly needs.

    Attributes
    ----------
    operation, left, right
        For each slot, the code of `pcrbayes.kernels.tape` and the operands.
    value
        A constant's value, or an input's initial value.
    blocks
        The first slot, the end and the operation of each call that recorded anything.
    """

    def __init__(self) -> None:
        self.size = 0
        self.operation, self.left, self.right = np.zeros((3, 1024), np.int64)
        self.value = np.zeros(1024)
        self.blocks: list[tuple[int, int, int]] = []
        self._append(CONSTANT, 2, value=[0.0, 1.0])  # at ZERO and ONE

    def _append(
        self, operation: int, count: int, left: Any = ZERO, right: Any = ZERO, value: Any = 0.0
    ) -> np.ndarray:
        start, self.size = self.size, self.size + count
        if self.size > len(self.value):
            for column in ("operation", "left", "right", "value"):
                setattr(self, column, np.resize(getattr(self, column), 2 * self.size))
        new = slice(start, self.size)
        self.operation[new], self.left[new], self.right[new] = operation, left, right
        self.value[new] = value
        if count and operation >= 0:
            self.blocks.append((start, self.size, operation))
        return np.arange(start, self.size)

    def __getitem__(self, slots: Any) -> "Expression":
        return Expression(self, np.asarray(slots, dtype=np.int64))

    def inputs(self, initial: Any) -> "Expression":
        """Add an input for each of these initial values."""
        initial = np.asarray(initial, dtype=float)
        return self[self._append(INPUT, initial.size, value=initial.ravel()).reshape(initial.shape)]

    def slots(self, values: Any) -> np.ndarray:
        """Return an expression's slots, or add numbers as constants and return theirs."""
        if isinstance(values, Expression):
            return values.slots
        values = np.asarray(values, dtype=float)
        distinct, inverse = _distinct(values.ravel())
        slots, new = np.where(distinct == 1, ONE, ZERO), (distinct != 0) & (distinct != 1)
        slots[new] = self._append(CONSTANT, int(new.sum()), value=distinct[new])
        return slots[inverse].reshape(values.shape)

    def expression(self, values: Any) -> "Expression":
        return self[self.slots(values)]

    def apply(self, operation: int, x: Any, y: Any = None) -> "Expression":
        """Record an operation on each entry of one operand, or of two that broadcast."""
        x, y = np.broadcast_arrays(self.slots(x), ZERO if y is None else self.slots(y))
        shape, x, y = x.shape, x.ravel(), y.ravel()
        if (operation == ops.MULTIPLY and np.array_equal(x, y)) or (
            operation == ops.POWER and (self[y].is_constant & (self.value[y] == 2)).all()
        ):
            operation, y = ops.SQUARE, np.full_like(x, ZERO)
        result = self._simplified(operation, x, y)
        if (known := (self.operation[x] == CONSTANT) & (self.operation[y] == CONSTANT)).any():
            operands = (x,) if operation >= ops.EXP else (x, y)
            with np.errstate(all="ignore"):
                folded = _FOLDED[operation](*(self.value[each[known]] for each in operands))
            result[known] = self.slots(folded)
        if (new := result < 0).any():
            pairs, inverse = _distinct(x[new] << 32 | y[new])
            recorded = self._append(operation, len(pairs), pairs >> 32, pairs & 0xFFFFFFFF)
            result[new] = recorded[inverse]
        return self[result.reshape(shape)]

    def _simplified(self, operation: int, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the slot that already holds each result, or −1."""
        rules: Sequence[tuple[np.ndarray, Any]]
        match operation:
            case ops.ADD:
                rules = (y == ZERO, x), (x == ZERO, y)
            case ops.SUBTRACT:
                rules = (y == ZERO, x), (x == y, ZERO)
            case ops.MULTIPLY:
                rules = (y == ONE, x), (x == ONE, y), ((x == ZERO) | (y == ZERO), ZERO)
            case ops.DIVIDE:
                rules = (y == ONE, x), (x == ZERO, ZERO)
            case ops.POWER:
                rules = (y == ONE, x), (y == ZERO, ONE)
            case ops.KEEP:
                rules = (self.operation[y] == CONSTANT, x), ((x == ZERO) | (y == ZERO), ZERO)
            case ops.LOG:
                rules = ((self.operation[x] == ops.EXP, self.left[x]),)
            case _:
                rules = ()
        result = np.full(len(x), -1)
        for applies, slots in rules:
            result = np.where(applies, slots, result)
        return result

    def where(self, condition: Any, x: Any, y: Any) -> "Expression":
        if not isinstance(condition, Expression):
            return self[np.where(condition, self.slots(x), self.slots(y))]
        otherwise = self.apply(ops.KEEP, y, self.apply(ops.EQUAL, condition, 0.0))
        return self.apply(ops.KEEP, x, condition) + otherwise

    def concatenate(self, parts: Sequence[Any]) -> "Expression":
        """Join expressions or numbers, flattened."""
        return self[np.concatenate([np.empty(0, int), *(self.slots(x).ravel() for x in parts)])]


def _distinct(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if len(values) < 2:
        return values, np.arange(len(values))
    return np.unique(values, return_inverse=True)


def _operator(operation: int) -> tuple[Callable[..., "Expression"], Callable[..., "Expression"]]:
    return (
        lambda self, other: self.tape.apply(operation, self, other),
        lambda self, other: self.tape.apply(operation, other, self),
    )


def _function(operation: int) -> Callable[..., "Expression"]:
    return lambda self: self.tape.apply(operation, self)


@dataclass(frozen=True, eq=False)
class Expression:
    """An array of a tape's slots. Arithmetic on it is recorded on the tape."""

    tape: Tape
    slots: np.ndarray

    # NumPy's arrays then leave their operators to those below.
    __array_ufunc__ = None
    __add__, __radd__ = _operator(ops.ADD)
    __sub__, __rsub__ = _operator(ops.SUBTRACT)
    __mul__, __rmul__ = _operator(ops.MULTIPLY)
    __truediv__, __rtruediv__ = _operator(ops.DIVIDE)
    __pow__, __rpow__ = _operator(ops.POWER)
    __lt__, __gt__ = _operator(ops.LESS)
    exp, expm1, log, sqrt = map(_function, (ops.EXP, ops.EXPM1, ops.LOG, ops.SQRT))
    softplus, sigmoid = map(_function, (ops.SOFTPLUS, ops.SIGMOID))

    def __neg__(self) -> "Expression":
        return 0.0 - self

    def __abs__(self) -> "Expression":
        return self.tape.where(self < 0.0, -self, self)

    def __getitem__(self, index: Any) -> "Expression":
        return self.tape[self.slots[index]]

    def __len__(self) -> int:
        return len(self.slots)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.slots.shape

    @property
    def ndim(self) -> int:
        return self.slots.ndim

    @property
    def is_constant(self) -> np.ndarray:
        return self.tape.operation[self.slots] == CONSTANT

    @property
    def value(self) -> np.ndarray:
        """The values of constants, or the initial values of inputs."""
        return self.tape.value[self.slots]

    def ravel(self) -> "Expression":
        return self.tape[self.slots.ravel()]

    def replaced(self, index: Any, values: Any) -> "Expression":
        """Return a copy with some entries replaced."""
        slots = self.slots.copy()
        slots[index] = self.tape.slots(values)
        return self.tape[slots]

    def reduce(
        self, function: Callable[..., "Expression"], axis: Any, empty: float
    ) -> "Expression":
        """Combine the entries along some axes, or all of them, pairwise."""
        axes = np.arange(self.ndim) if axis is None else np.ravel(axis)
        moved = np.moveaxis(self.slots, axes, range(len(axes)))
        shape = moved.shape[len(axes) :]
        if not moved.size:
            return self.tape.expression(np.full(shape, empty))
        rows = moved.reshape(-1, *shape)
        while half := len(rows) // 2:
            combined = function(self.tape[rows[:half]], self.tape[rows[-half:]])
            rows = np.concatenate([combined.slots, rows[half:-half]])
        return self.tape[rows[0]]

    def sum(self, axis: Any = None) -> "Expression":
        return self.reduce(Expression.__add__, axis, 0.0)

    def cumsum(self, axis: int) -> "Expression":
        rows = np.moveaxis(self.slots, axis, 0).copy()
        for i in range(1, len(rows)):
            rows[i] = (self.tape[rows[i - 1]] + self.tape[rows[i]]).slots
        return self.tape[np.moveaxis(rows, 0, axis)]

    def sum_by(self, groups: np.ndarray, count: int) -> "Expression":
        """Return the sum of the entries in each of `count` groups, as `numpy.bincount` does."""
        order = np.argsort(groups, kind="stable")
        order = order[self.slots[order] != ZERO]
        groups, slots = groups[order], self.slots[order]
        while (followed := np.flatnonzero(groups[:-1] == groups[1:])).size:
            # Add each group's second entry to its first, its fourth to its third, and so on.
            first = followed[(followed - np.searchsorted(groups, groups[followed])) % 2 == 0]
            slots[first] = (self.tape[slots[first]] + self.tape[slots[first + 1]]).slots
            groups, slots = np.delete(groups, first + 1), np.delete(slots, first + 1)
        return self.tape[np.full(count, ZERO)].replaced(groups, self.tape[slots])


# The functions that the clock and the quadrature's records need.
ON_TAPE = Backend(
    SimpleNamespace(expand_dims=np.expand_dims, cumsum=Expression.cumsum, expm1=Expression.expm1),
    Expression.softplus,
    Expression.sigmoid,
    NotImplemented,
)
