"""Sparse weighted least squares, recorded on a tape, so that it can be differentiated.

The normal matrix Q = JᵀWJ + ridge is factorised as L·D·Lᵀ by Gaussian elimination, in an order of
nearly minimum degree. Each pass eliminates many variables that share no entry (Liu's multiple
elimination), so a nested design takes only a few passes, and leaves no fill-in.
"""

from typing import Any, NamedTuple

import numpy as np

from pcrbayes.inference.tape.algebra import Partials
from pcrbayes.inference.tape.recording import Expression
from pcrbayes.kernels.quadrature.tables import ZERO

# The most products that an elimination may record, beyond which it would cost more than it saves.
# The variables that are left are then only scaled, and not moved.
_MOST_PRODUCTS = 400_000


class _Pass(NamedTuple):
    """Some `pivots` with their entries of D, and the entries of L below them."""

    pivots: np.ndarray
    diagonal: Expression
    owner: np.ndarray
    neighbour: np.ndarray
    multiplier: Expression
    moves: bool = True


class Factor(NamedTuple):
    """The factorisation of JᵀWJ + ridge, where `jacobian.leaf` numbers the variables from 0."""

    jacobian: Partials
    weight: Expression
    passes: list[_Pass]
    size: int

    @property
    def diagonal(self) -> Expression:
        """D, which is each variable's precision given those that are eliminated after it."""
        tape = self.weight.tape
        order = np.concatenate([np.empty(0, int), *(each.pivots for each in self.passes)])
        return tape.concatenate([each.diagonal for each in self.passes])[np.argsort(order)]

    def solve(self, residual: Expression, noise: Any = None) -> Expression:
        """Return the step δ = −Q⁻¹JᵀWr, plus L⁻ᵀD^(−½)·noise if any is given.

        For standard normal noise, δ is then normal with the precision Q.
        """
        row, column, value = self.jacobian
        right = 0.0 - (value * (self.weight * residual)[row]).sum_by(column, self.size)
        for each in self.passes:
            passed_on = each.multiplier * right[each.pivots][each.owner]
            right = right - passed_on.sum_by(each.neighbour, self.size)
        step = right.tape[np.full(self.size, ZERO)]
        for each in reversed(self.passes):
            later = (each.multiplier * step[each.neighbour]).sum_by(each.owner, len(each.pivots))
            value = right[each.pivots] * each.moves / each.diagonal - later
            if noise is not None:
                value = value + noise[each.pivots] / each.diagonal.sqrt()
            step = step.replaced(each.pivots, value)
        return step


def factorise(jacobian: Partials, weight: Expression, ridge: Any, rank: np.ndarray) -> Factor:
    """Variables of `rank` 0 are eliminated first. Of two others of equal degree, the lower is."""
    size, (row, column, value) = len(rank), jacobian
    weighted = value * weight[row]
    diagonal = (weighted * value).sum_by(column, size) + ridge
    a, b = _pairs(row)
    low, high, entry = _merged(column[a], column[b], weighted[a] * value[b])
    left, passes, products = np.ones(size, bool), [], 0
    # Ties are broken at random, or a chain of neighbours would lose only one of them in each pass.
    shuffled = np.random.default_rng(0).permutation(size)
    while left.any():
        degree = np.bincount(np.r_[low, high], minlength=size)
        priority = np.argsort(np.lexsort((shuffled, rank, degree, rank > 0)))
        chosen = left.copy()
        chosen[np.where(priority[low] < priority[high], high, low)] = False
        pivots = np.flatnonzero(chosen)
        products += int((degree[pivots] ** 2).sum()) // 2
        if products > _MOST_PRODUCTS and rank[pivots].any():
            none, rest = np.empty(0, int), np.flatnonzero(left)
            passes.append(_Pass(rest, diagonal[rest], none, none, entry[none], moves=False))
            break
        touched = chosen[low] | chosen[high]
        pivot = np.where(chosen[low], low, high)[touched]
        neighbour, below = (low + high)[touched] - pivot, entry[touched]
        multiplier = below / diagonal[pivot]
        passes.append(
            _Pass(pivots, diagonal[pivots], pivots.searchsorted(pivot), neighbour, multiplier)
        )
        diagonal = diagonal - (multiplier * below).sum_by(neighbour, size)
        a, b = _pairs(pivot)
        low, high, entry = _merged(
            np.r_[low[~touched], neighbour[a]],
            np.r_[high[~touched], neighbour[b]],
            entry.tape.concatenate([entry[~touched], (-multiplier)[a] * below[b]]),
        )
        left &= ~chosen
    return Factor(jacobian, weight, passes, size)


def _pairs(groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions of every two different entries that are in the same group."""
    order = np.argsort(groups, kind="stable")
    ordered, position = groups[order], np.arange(len(groups))
    later = ordered.searchsorted(ordered, "right") - position - 1
    first = np.repeat(position, later)
    second = first + 1 + np.arange(len(first)) - np.repeat(np.cumsum(later) - later, later)
    return order[first], order[second]


def _merged(
    i: np.ndarray, j: np.ndarray, entry: Expression
) -> tuple[np.ndarray, np.ndarray, Expression]:
    """Add up the entries of a symmetric matrix that are at the same place."""
    keys, inverse = np.unique(np.minimum(i, j) << 32 | np.maximum(i, j), return_inverse=True)
    return keys >> 32, keys & 0xFFFFFFFF, entry.sum_by(inverse, len(keys))
