"""One sample's integral, its gradient, and draws of its amount and of its tubes' errors.

The amount's prior is a plateau where `sd` is infinite, normal where it is finite, and a point where
it is zero. Row 0 of the blocks is the amount's, and row j + 1 that of tube j.
"""

from math import inf, log, sqrt
from typing import Any

from pcrbayes.kernels.ct.real_wells import STRETCH_ONSET, TYPICAL_RATE
from pcrbayes.kernels.jit import internal
from pcrbayes.kernels.quadrature import convolution, draws, frontier, spacing, tube
from pcrbayes.kernels.quadrature.records import LANES, MOST_BLOCKS
from pcrbayes.kernels.special import HALF_LOG_2PI, plain_exp, plain_log


@internal
def _plateau(block: Any, sample: Any, rate: float, first: float, step: float) -> None:
    """Write the log of the soft log-uniform density as the `height`, and its partial."""
    gain, start, width, depth = TYPICAL_RATE / rate - 1.0, sample.start, sample.width, sample.depth
    for i in range(LANES):
        x = first + step * i - start
        odds = plain_exp(min(x - STRETCH_ONSET, 300.0))
        past, begun = plain_log(1.0 + odds), odds / (1.0 + odds)
        x, slope = x + gain * past, 1.0 + gain * begun
        low, high = 1.0 / (1.0 + plain_exp(-x - depth)), 1.0 / (1.0 + plain_exp(width - x))
        level = max(sqrt(low) - sqrt(high), 1e-300)
        d_level = 0.5 * (sqrt(low) * (1.0 - low) - sqrt(high) * (1.0 - high))
        block.height[i] = plain_log(level * slope / (width + depth))
        block.d_prior[i] = -(d_level / level * past + begun / slope) * (1.0 + gain) / rate


@internal
def _cover_tube(
    j: int, grid: Any, sample: Any, observations: Any, values: Any, memory: Any
) -> float:
    """Find a tube's likelihood, wherever the rest leave room for it. Return its log scale."""
    state, row, queue = memory.states[j], memory.blocks[j + 1], memory.queue[0]
    near, variance = spacing.others(grid, memory.states, j)
    reach = 1.0 / (4.0 * (variance + state.error * state.error) + grid.step * grid.step)
    exact, top = grid.sd == 0.0 and state.error == 0.0, -inf
    frontier.begin(queue)
    if not exact:
        spacing.seed(queue, grid, state, observations, values)
    if variance < inf:
        frontier.push(queue, (near - grid.origin) / grid.step)
    state.blocks = 0
    while frontier.pop(queue, row, state.blocks):
        block = row[state.blocks]
        start = grid.origin + grid.step * LANES * block.index
        tube.evaluate(block, start, grid.step, state, observations, values, memory)
        state.blocks += 1
        if variance == inf:
            _plateau(block, sample, grid.rate, start, grid.step)
        for i in range(block.lanes if variance < inf else 0):
            gap = start + grid.step * i - near
            block.height[i] = -2.5 * plain_log(1.0 + reach * gap * gap)
        for i in range(LANES):
            block.height[i] += block.log[i]
        for i in range(LANES):
            top = max(top, block.log[i])
        if exact:
            top = block.log[grid.known % LANES]
        else:
            frontier.spread(queue, block)
    convolution.set_scale(state, state.error / grid.step)
    # A node this far below the peak counts for less than the error's tail from 300 steps away.
    faint = 1e-14 * min(state.scale, 30.0) ** 5
    for b in range(state.blocks):
        block = row[b]
        for i in range(block.lanes):
            value = plain_exp(min(block.log[i] - top, 0.0))
            block.value[i] = value if value > faint else 0.0
    return top


@internal
def _cover_amount(grid: Any, sample: Any, memory: Any) -> float:
    """Weigh the amount's nodes: its prior times the tubes' likelihoods. Return the log integral."""
    states, row, queue = memory.states, memory.blocks[0], memory.queue[0]
    sd, step = grid.sd, grid.step * grid.stride
    lone = sd == inf and grid.tubes == 1 and states[0].error == 0.0
    frontier.begin(queue)
    # Each tube's consensus comes first, then the prior's centre, and then the tubes' other blocks.
    for first in (True, False):
        for j in range(grid.tubes if sd > 0.0 else 0):
            for b in range(
                states[j].blocks if not first and (grid.tubes == 1 or states[j].firm) else 1
            ):
                middle = LANES * memory.blocks[j + 1, b].index + LANES // 2
                frontier.push(queue, (middle - grid.base) / grid.stride)
        if sd < inf:
            frontier.push(queue, (grid.known - grid.base) / grid.stride)
    grid.blocks, top, total = 0, -inf, 0.0
    while frontier.pop(queue, row, grid.blocks):
        block = row[grid.blocks]
        node = grid.base + grid.stride * LANES * block.index
        # A lone tube with no error has had the prior at these very nodes.
        own = frontier.find(memory.blocks[1], states[0].blocks if lone else 0, block.index)
        for i in range(LANES if own >= 0 else 0):
            same = memory.blocks[1, own]
            block.height[i], block.d_prior[i] = same.height[i] - same.log[i], same.d_prior[i]
        if sd == inf and own < 0:
            _plateau(block, sample, grid.rate, grid.origin + grid.step * node, step)
        for i in range(LANES if sd < inf else 0):
            block.d_prior[i] = z = (grid.origin + grid.step * node + step * i - grid.centre) / sd
            point = 0.0 if node + i == grid.known else -inf
            block.height[i] = -0.5 * z * z - HALF_LOG_2PI if sd > 0.0 else point
        for j in range(grid.tubes):
            message = memory.messages[grid.blocks, j]
            convolution.blur(message, block, node, grid.stride, states[j], memory.blocks[j + 1])
        for i in range(LANES):
            block.log[i], top = block.height[i], max(top, block.height[i])
        grid.blocks += 1
        if sd > 0.0:
            frontier.spread(queue, block)
    for b in range(grid.blocks):
        block = row[b]
        for i in range(block.lanes):
            block.weight[i] = plain_exp(block.log[i] - top)
        for i in range(LANES):
            total += block.weight[i]
    for b in range(grid.blocks):
        for i in range(LANES):
            row[b].weight[i] /= total
    return top + log(total * (1.0 if sd == 0.0 else step if sd == inf else step / sd))


@internal
def integrate(sample: Any, tubes: Any, observations: Any, values: Any, memory: Any) -> float:
    """Return a sample's log likelihood, and leave in `memory` what the next two need."""
    grid = memory.grid[0]
    grid.tubes, grid.rate = len(tubes), values[sample.rate]
    grid.centre = sample.shift + values[sample.centre]
    grid.sd = inf if sample.width > 0.0 else values[sample.sd]
    total = 0.0
    for j in range(len(tubes)):
        memory.states[j].place = tubes[j].first - tubes[0].first
        total += tube.prepare(
            memory.states[j], tubes[j], observations[tubes[j].first : tubes[j].last], values, memory
        )
    spacing.lay(grid, memory.states)
    for j in range(len(tubes)):
        total += _cover_tube(
            j, grid, sample, observations[tubes[j].first : tubes[j].last], values, memory
        )
    return total + _cover_amount(grid, sample, memory)


@internal
def add_gradient(
    gradient: Any, sample: Any, tubes: Any, observations: Any, values: Any, memory: Any
) -> None:
    """Add the posterior mean of the integrand's gradient, which is that of the integral."""
    grid, amounts = memory.grid[0], memory.blocks[0]
    for b in range(grid.blocks if grid.sd > 0.0 else 0):
        for i in range(LANES):
            weight, slope = amounts[b].weight[i], amounts[b].d_prior[i]
            if grid.sd == inf:
                gradient[sample.rate] += weight * slope
            else:
                gradient[sample.centre] += weight * slope / grid.sd
                gradient[sample.sd] += weight * (slope * slope - 1.0) / grid.sd
    for j in range(len(tubes)):
        state, own, row = memory.states[j], tubes[j], memory.blocks[j + 1]
        for b in range(grid.blocks):
            node = grid.base + grid.stride * LANES * amounts[b].index
            gradient[own.error] += convolution.share_out(
                memory.messages[b, j], amounts[b], node, grid.stride, state, row
            )
        slopes = memory.slopes[state.place * MOST_BLOCKS :]
        d_amount = tube.add_gradient(gradient, own, state, row, observations, slopes, values)
        gradient[sample.centre] += d_amount if grid.sd == 0.0 else 0.0


@internal
def draw(amount: Any, tube_errors: Any, memory: Any) -> None:
    """Replace uniform numbers with draws of the log amount, and then of each tube's error."""
    grid, cells = memory.grid[0], memory.cells
    node = 1.0 * grid.known
    if grid.sd > 0.0:
        position = draws.draw(memory.blocks[0], grid.blocks, amount[0], 0.0, 0.0, cells)
        node = grid.base + grid.stride * position
    amount[0] = grid.origin + grid.step * node
    for j in range(grid.tubes):
        state, row, position = memory.states[j], memory.blocks[j + 1], node
        if state.scale > 0.0:
            position = draws.draw(row, state.blocks, tube_errors[j], node, state.scale, cells)
        tube_errors[j] = grid.step * (position - node)
