"""Draws from an integrand that is known at the nodes of a lattice."""

from typing import Any

from pcrbayes.kernels.jit import internal
from pcrbayes.kernels.quadrature import convolution, frontier
from pcrbayes.kernels.quadrature.records import LANES
from pcrbayes.kernels.special import plain_exp

# Each step of the lattice is cut into this many cells, which widens a posterior by under 0.1%.
PARTS = 6


@internal
def _log_at(blocks: Any, count: int, block: Any, lane: int) -> float:
    """Return the log integrand at a lane, which may be in a neighbouring block or beyond all."""
    if 0 <= lane < LANES:
        return block.log[lane]
    neighbour = frontier.find(blocks, count, block.index + lane // LANES)
    if neighbour >= 0:
        return blocks[neighbour].log[lane % LANES]
    edge, inner = (0, 1) if lane < 0 else (LANES - 1, LANES - 2)
    return block.log[edge] + abs(lane - edge) * min(block.log[edge] - block.log[inner], 0.0)


@internal
def draw(blocks: Any, count: int, uniform: float, centre: float, scale: float, cells: Any) -> float:
    """Draw a position, in steps, from exp(`log`) times Student's t, unless `scale` is zero.

    The logarithm is interpolated by cubics, which is exact for a normal integrand.
    """
    top, total, size = -1e300, 0.0, 0
    for b in range(count):
        for lane in range(LANES):
            top = max(top, blocks[b].log[lane])
    for b in range(count):
        block = blocks[b]
        before, left, right = _log_at(blocks, count, block, -1), block.log[0], block.log[1]
        for lane in range(LANES):
            after = _log_at(blocks, count, block, lane + 2)
            bend_left, bend_right = before - 2.0 * left + right, left - 2.0 * right + after
            start = LANES * block.index + lane - centre
            tail = convolution.upper_tail(start / scale) if scale else 0.0
            for part in range(PARTS):
                x = (part + 0.5) / PARTS
                bulge = x * (x - 1.0) * ((2.0 - x) * bend_left + (1.0 + x) * bend_right) / 6.0
                # Beside a cliff a cubic would overshoot. A resolved peak bulges by 0.2.
                mass = plain_exp(left + x * (right - left) + min(bulge, 0.5) - top)
                if scale:
                    beyond = convolution.upper_tail((start + (part + 1.0) / PARTS) / scale)
                    mass, tail = mass * max(tail - beyond, 0.0), beyond
                total += mass
                cells[size] = total
                size += 1
            before, left, right = left, right, after

    cell, goal = 0, uniform * total
    while cell < size - 1 and cells[cell] <= goal:
        cell += 1
    below = cells[cell - 1] if cell else 0.0
    within = min((goal - below) / max(cells[cell] - below, 1e-300), 1.0)
    low = LANES * blocks[cell // (LANES * PARTS)].index + cell % (LANES * PARTS) / PARTS
    if not scale:
        return low + within / PARTS
    first, last = (low - centre) / scale, (low + 1.0 / PARTS - centre) / scale
    tail = (1.0 - within) * convolution.upper_tail(first) + within * convolution.upper_tail(last)
    return centre + scale * min(max(convolution.upper_quantile(tail), first), last)
