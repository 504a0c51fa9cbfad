"""The queue of grid blocks to evaluate, by which the grid adapts to the integrand.

This is a breadth-first search. It starts from the blocks that may hold a mode, and adds the
neighbours of each block until the integrand at the edge is negligible.
"""

from math import floor, inf
from typing import Any

import numpy as np

from pcrbayes.kernels.jit import internal
from pcrbayes.kernels.quadrature.records import LANES, MOST_BLOCKS

# The grid stops where the log integrand is this far below its maximum: at 2e-5 of the maximum on a
# steep slope, and at 2e-4 on a gentle one. Stopping on a gentle slope leaves out more mass, but
# changes the gradient less.
_STEEP_CUTOFF, _GENTLE_CUTOFF = 11.0, 8.5
# The directions in which a block is extended. They are NumPy's integers, because numba compiles a
# function again for each Python literal.
BOTH: Any = np.int64(0)
UPWARDS: Any = np.int64(LANES - 1)


@internal
def reset(queue: Any) -> None:
    """Empty the queue."""
    queue.size, queue.log_max = 0, -inf


@internal
def push(queue: Any, node: float) -> None:
    """Queue the block that holds this node, unless it has been queued before.

    Blocks are evaluated in the order of queueing, so all starting points come before any extension.
    If the queue is full, set `overflowed` and drop the block.
    """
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
    """Return the position of the block with this `index` among the first `count`, or −1."""
    for i in range(count):
        if blocks[i].index == index:
            return i
    return -1


@internal
def is_lowest(queue: Any, index: int) -> bool:
    """Tell whether no block below this one has been queued."""
    lowest = index
    for i in range(queue.size):
        lowest = min(lowest, queue.index[i])
    return lowest == index


@internal
def pop(queue: Any, blocks: Any, count: int) -> bool:
    """Assign the next queued index to ``blocks[count]``. Return False if none is left."""
    if count < queue.size:
        blocks[count].index, blocks[count].lanes = queue.index[count], LANES
    return count < queue.size


@internal
def extend(queue: Any, block: Any, first_edge: int) -> None:
    """Queue each neighbour of an evaluated block, unless the integrand is negligible there.

    Where the log integrand falls by more than 2.5 a node, it is extrapolated to the neighbour's
    first node. Otherwise its value at the block's edge is used. `first_edge` is BOTH or UPWARDS.
    """
    log_integrand = block.log_integrand
    for i in range(LANES):
        queue.log_max = max(queue.log_max, log_integrand[i])
    for edge in range(first_edge, LANES, LANES - 1):
        inner = edge - 1 if edge else 1
        slope = log_integrand[edge] - log_integrand[inner]
        if (
            log_integrand[edge] + (slope + _STEEP_CUTOFF if slope < -2.5 else _GENTLE_CUTOFF)
            > queue.log_max
        ):
            push(queue, float(LANES * block.index + 2 * edge - inner))
