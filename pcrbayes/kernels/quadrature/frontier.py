"""Blocks of a lattice, visited outwards from some seeds until the integrand is negligible."""

from math import floor, inf
from typing import Any

from pcrbayes.kernels.jit import internal
from pcrbayes.kernels.quadrature.records import LANES, MOST_BLOCKS

# A block's neighbour is visited unless its nearest node would be this far below the top, in logs.
# A gentle slope leaves more beyond it, but changes the gradient less.
_STEEP, _GENTLE = 11.0, 8.5


@internal
def begin(queue: Any) -> None:
    queue.size, queue.top = 0, -inf


@internal
def push(queue: Any, node: float) -> None:
    """Ask for the block of this node. Blocks are visited in turn, so all seeds come first."""
    if abs(node) < 1e15:
        index = floor((node + 0.5) / LANES)
        for i in range(queue.size):
            if queue.index[i] == index:
                return
        if queue.size == MOST_BLOCKS:
            queue.overflowed = 1
            return
        queue.index[queue.size] = index
        queue.size += 1


@internal
def find(blocks: Any, count: int, index: int) -> int:
    """Return the position of a block among the first `count`, or −1."""
    for i in range(count):
        if blocks[i].index == index:
            return i
    return -1


@internal
def pop(queue: Any, blocks: Any, count: int) -> bool:
    """Give the block after the `count` visited ones its index. Tell whether any was left."""
    if count < queue.size:
        blocks[count].index, blocks[count].lanes = queue.index[count], LANES
    return count < queue.size


@internal
def spread(queue: Any, block: Any) -> None:
    """Ask for the neighbours of a block whose `height` is known, where they may matter."""
    height = block.height
    for i in range(LANES):
        queue.top = max(queue.top, height[i])
    for edge in range(0, LANES, LANES - 1):
        inner = edge - 1 if edge else 1
        slope = height[edge] - height[inner]
        if height[edge] + (slope + _STEEP if slope < -2.5 else _GENTLE) > queue.top:
            push(queue, float(LANES * block.index + 2 * edge - inner))
