"""Inverse-cdf sampling from a density whose logarithm is tabulated on the quadrature grid."""

from typing import Any

from pcrbayes.kernels.jit import internal
from pcrbayes.kernels.quadrature import convolution, frontier
from pcrbayes.kernels.quadrature.records import LANES
from pcrbayes.kernels.special import plain_exp

# Each grid step is divided into this many cells, within which the tabulated density is taken as
# constant. That widens a posterior by less than 0.1%.
PARTS = 6


@internal
def _log_at(blocks: Any, count: int, block: Any, lane: int) -> float:
    """Return the log density at position `lane` of a block, which may lie outside the block.

    Outside, use the neighbouring block if it was evaluated. Otherwise extrapolate linearly, without
    letting the density rise.
    """
    if 0 <= lane < LANES:
        return block.log_value[lane]
    neighbour = frontier.find(blocks, count, block.index + lane // LANES)
    if neighbour >= 0:
        return blocks[neighbour].log_value[lane % LANES]
    edge, inner = (0, 1) if lane < 0 else (LANES - 1, LANES - 2)
    return block.log_value[edge] + abs(lane - edge) * min(
        block.log_value[edge] - block.log_value[inner], 0.0
    )


@internal
def draw(
    blocks: Any, count: int, uniform: float, centre: float, scale: float, cumulative: Any
) -> float:
    """Turn a uniform number into a draw of a position on the grid, in steps.

    The density is proportional to exp(`log_value`) over the first `count` blocks. Unless `scale` is
    zero, it is multiplied by a t₄ density with this `centre` and `scale`, which is integrated
    exactly over each cell. Between nodes, the log density is the cubic through the four nearest
    (Lagrange interpolation), which is exact for a normal density. `cumulative` is scratch space.
    """
    log_max, total, size = -1e300, 0.0, 0
    for b in range(count):
        for lane in range(LANES):
            log_max = max(log_max, blocks[b].log_value[lane])
    for b in range(count):
        block = blocks[b]
        before = _log_at(blocks, count, block, -1)
        left = block.log_value[0]
        right = block.log_value[1]
        for lane in range(LANES):
            after = _log_at(blocks, count, block, lane + 2)
            second_difference_left = before - 2.0 * left + right
            second_difference_right = left - 2.0 * right + after
            start = LANES * block.index + lane - centre
            tail = convolution.upper_tail(start / scale) if scale else 0.0
            for part in range(PARTS):
                x = (part + 0.5) / PARTS
                cubic_term = (
                    x
                    * (x - 1.0)
                    * ((2.0 - x) * second_difference_left + (1.0 + x) * second_difference_right)
                    / 6.0
                )
                # A cubic overshoots beside a steep drop, so its excess over the chord is capped. At
                # a mode that the grid resolves, the excess is only 0.2.
                mass = plain_exp(left + x * (right - left) + min(cubic_term, 0.5) - log_max)
                if scale:
                    next_tail = convolution.upper_tail((start + (part + 1.0) / PARTS) / scale)
                    mass, tail = mass * max(tail - next_tail, 0.0), next_tail
                total += mass
                cumulative[size] = total
                size += 1
            before, left, right = left, right, after

    cell, target_mass = 0, uniform * total
    while cell < size - 1 and cumulative[cell] <= target_mass:
        cell += 1
    below = cumulative[cell - 1] if cell else 0.0
    fraction = min((target_mass - below) / max(cumulative[cell] - below, 1e-300), 1.0)
    low = LANES * blocks[cell // (LANES * PARTS)].index + cell % (LANES * PARTS) / PARTS
    if not scale:
        return low + fraction / PARTS
    first, last = (low - centre) / scale, (low + 1.0 / PARTS - centre) / scale
    tail = (1.0 - fraction) * convolution.upper_tail(first) + fraction * convolution.upper_tail(
        last
    )
    return centre + scale * min(max(convolution.upper_quantile(tail), first), last)
