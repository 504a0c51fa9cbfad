"""What depends on what on a tape, substitution, and sparse symbolic derivatives."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from pcrbayes.inference.tape.recording import Expression, Tape
from pcrbayes.kernels import tape as ops
from pcrbayes.kernels.jit import jit
from pcrbayes.kernels.quadrature.tables import ONE, ZERO

# Given an operation and which of its operands are active, tells at which steps to stop.
type Stop = Callable[[int, np.ndarray, np.ndarray], Any]


@jit
def _mark(left: np.ndarray, right: np.ndarray, marked: np.ndarray, forwards: bool) -> None:
    if forwards:
        for i in range(ONE + 1, len(marked)):
            marked[i] |= marked[left[i]] | marked[right[i]]
    else:
        for i in range(len(marked) - 1, ONE, -1):
            if marked[i]:
                marked[left[i]] = marked[right[i]] = True


def _marked(expression: Expression, forwards: bool) -> np.ndarray:
    tape = expression.tape
    marked = np.zeros(tape.size, dtype=bool)
    marked[expression.slots] = True
    _mark(tape.left, tape.right, marked, forwards)
    return marked


def ancestors(outputs: Expression) -> np.ndarray:
    """Return a mask of the tape's slots that these are computed from, themselves included."""
    return _marked(outputs, forwards=False)


def descendants(inputs: Expression) -> np.ndarray:
    """Return a mask of the tape's slots that depend on these, themselves included."""
    return _marked(inputs, forwards=True)


def sole_label(outputs: Expression, labels: np.ndarray) -> np.ndarray:
    """Return for each slot the one label of all the outputs that depend on it.

    Labels are whole numbers from 0. A slot gets −1 if no output depends on it, and −2 if outputs
    with different labels do.
    """
    tape = outputs.tape
    least, most = np.full(tape.size, np.iinfo(np.int64).max), np.full(tape.size, -1)
    np.minimum.at(least, outputs.slots, labels)
    np.maximum.at(most, outputs.slots, labels)
    for start, stop, _ in reversed(tape.blocks):
        if most[start:stop].max() >= 0:
            for operands in (tape.left[start:stop], tape.right[start:stop]):
                np.minimum.at(least, operands, least[start:stop].copy())
                np.maximum.at(most, operands, most[start:stop].copy())
    return np.where((most < 0) | (least == most), most, -2)


def substitute(outputs: Sequence[Expression], old: Expression, new: Any) -> list[Expression]:
    """Return the outputs as they would be with `new` in the place of each slot of `old`."""
    tape = old.tape
    new = tape.slots(new)
    affected = descendants(old) & ancestors(tape.concatenate(outputs))
    affected[old.slots] = False
    moved = np.arange(tape.size)
    moved[old.slots] = new
    for start, stop, operation in _blocks_of(tape, affected):
        steps = start + np.flatnonzero(affected[start:stop])
        operands = (tape[moved[side[steps]]] for side in (tape.left, tape.right))
        moved[steps] = tape.apply(operation, *operands).slots
    return [tape[moved[each.slots]] for each in outputs]


def _blocks_of(tape: Tape, mask: np.ndarray) -> list[tuple[int, int, int]]:
    """Return the blocks that have a slot in the mask."""
    blocks, before = np.array(tape.blocks, int).reshape(-1, 3), np.r_[0, np.cumsum(mask)]
    return list(map(tuple, blocks[before[blocks[:, 1]] > before[blocks[:, 0]]].tolist()))


class Partials(NamedTuple):
    """A sparse matrix: the derivative of output `row` in the slot `leaf` is `value`."""

    row: np.ndarray
    leaf: np.ndarray
    value: Expression

    def where(self, chosen: np.ndarray) -> "Partials":
        return Partials(self.row[chosen], self.leaf[chosen], self.value[chosen])


def partials(outputs: Expression, active: np.ndarray, stop: Stop | None = None) -> Partials:
    """Differentiate each output symbolically, in reverse mode, through the `active` slots.

    The leaves are the active inputs, and the steps at which `stop` says so. A derivative that
    cancels is returned as the constant zero.
    """
    tape = outputs.tape
    rows = np.flatnonzero(active[outputs.slots])
    # Each column is an output, a slot that it has reached, and the slot of its derivative in that.
    waiting = np.stack([rows, outputs.slots[rows], np.full(len(rows), ONE)])
    leaves = []
    while waiting.size:
        at_input = tape.operation[waiting[1]] < 0
        leaves.append(waiting[:, at_input])
        if not (waiting := waiting[:, ~at_input]).size:
            break
        # All paths to the latest block have arrived, so they can be added up and go on as one.
        block = bisect_right(tape.blocks, waiting[1].max(), key=itemgetter(0)) - 1
        start, _, operation = tape.blocks[block]
        row, step, value = _merged(tape, waiting[:, waiting[1] >= start])
        operands = tape.left[step], tape.right[step]
        stopped = np.zeros(len(row), bool) | (
            stop is not None and stop(operation, *active[[*operands]])
        )
        leaves.append(np.stack([row, step, value])[:, stopped])
        reached = [waiting[:, waiting[1] < start]]
        for side, operand in enumerate(operands):
            if (go := active[operand] & ~stopped).any():
                slope = _partial(operation, side, tape[step[go]])
                # A branch that was not taken may have no finite slope.
                product = tape.apply(ops.KEEP, tape[value[go]] * slope, tape[value[go]])
                reached.append(np.stack([row[go], operand[go], product.slots]))
        waiting = np.hstack(reached)
    row, leaf, value = _merged(tape, np.hstack([np.empty((3, 0), int), *leaves]))
    return Partials(row, leaf, tape[value])


def _merged(tape: Tape, entries: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Add up the derivatives of one output in one slot."""
    keys, inverse = np.unique(entries[0] << 32 | entries[1], return_inverse=True)
    return keys >> 32, keys & 0xFFFFFFFF, tape[entries[2]].sum_by(inverse, len(keys)).slots


def _partial(operation: int, side: int, step: Expression) -> Any:
    """Return the derivative of each step in its left operand (side 0) or its right one."""
    tape = step.tape
    x, y = tape[tape.left[step.slots]], tape[tape.right[step.slots]]
    rules: dict[int, Callable[[], Any]] = {
        ops.ADD: lambda: 1.0,
        ops.SUBTRACT: lambda: -1.0 if side else 1.0,
        ops.MULTIPLY: lambda: x if side else y,
        ops.DIVIDE: lambda: -step / y if side else 1.0 / y,
        ops.POWER: lambda: step * x.log() if side else y * x ** (y - 1.0),
        ops.KEEP: lambda: 0.0 if side else tape.apply(ops.KEEP, 1.0, y),
        ops.EXP: lambda: step,
        ops.EXPM1: lambda: step + 1.0,
        ops.LOG: lambda: 1.0 / x,
        ops.LOG1P: lambda: 1.0 / (1.0 + x),
        ops.SQRT: lambda: 0.5 / step,
        ops.SQUARE: lambda: 2.0 * x,
        ops.SOFTPLUS: x.sigmoid,
        ops.SIGMOID: lambda: step * (1.0 - step),
        ops.ERFC: lambda: -2 / np.sqrt(np.pi) * (-(x * x)).exp(),
        ops.SIN: lambda: tape.apply(ops.SIN, x + np.pi / 2),
        ops.ARCTAN: lambda: 1.0 / (1.0 + x * x),
        # The digamma function to about 0.01, which serves the approximations that use it.
        ops.LOG_GAMMA: lambda: (x + 0.55).log() - 1.0 / x,
    }
    return rules[operation]() if operation in rules else 0.0


def _is_nonlinear(operation: int, left: np.ndarray, right: np.ndarray) -> Any:
    if operation == ops.MULTIPLY:
        return left & right
    if operation in (ops.DIVIDE, ops.KEEP):
        return right
    return operation not in (ops.ADD, ops.SUBTRACT)


def linear_terms(outputs: Expression, inputs: Expression) -> Partials:
    """Write each output as a constant plus Σ value · leaf, where only leaves depend on `inputs`.

    A leaf is one of the inputs, or else a step that is not linear in them.
    """
    return partials(outputs, descendants(inputs), _is_nonlinear)


def cancelled(outputs: Expression) -> Expression:
    """Return sums without the terms that are both added and subtracted, as in (a + b) − a."""
    tape = outputs.tape

    def is_no_sum(operation: int, *_: np.ndarray) -> bool:
        return operation not in (ops.ADD, ops.SUBTRACT)

    terms = partials(outputs, np.ones(tape.size, bool), is_no_sum)
    rebuilt = (terms.value * tape[terms.leaf]).sum_by(terms.row, len(outputs))
    rows = terms.row[(terms.value.slots == ZERO) & ~tape[terms.leaf].is_constant]
    return outputs.replaced(rows, rebuilt[rows])
