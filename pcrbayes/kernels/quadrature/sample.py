"""One sample's marginal likelihood, its gradient, and draws of its latent variables.

The package's docstring gives the integral. The prior of the log amount is soft log-uniform if
`grid.sd` is infinite, a point mass if it is zero, and otherwise normal. Row 0 of `memory.blocks` is
the amount's grid, and row j + 1 is that of tube j.
"""

from math import expm1, inf, log, sqrt
from typing import Any

from pcrbayes.kernels.ct.real_wells import STRETCH_ONSET, TYPICAL_RATE
from pcrbayes.kernels.jit import internal
from pcrbayes.kernels.quadrature import convolution, draws, frontier, spacing, tube
from pcrbayes.kernels.quadrature.records import LANES, MOST_BLOCKS, NO_BLOCK
from pcrbayes.kernels.special import HALF_LOG_2PI, plain_exp, plain_log

# Where something besides the target can explain the wells, their likelihood levels off as the
# amount falls. The prior falls as the square root of the amount, from this far below its flat part.
# Once the likelihood's slope in ln λ is also under the second figure, the rest is summed as a
# geometric series, with a relative error of about 0.002 in the integral.
_TAIL_ONSET, _LEVEL = 3.0, 0.02


@internal
def _soft_log_uniform(block: Any, sample: Any, rate: float, first: float, step: float) -> None:
    """Write the log prior to a block's `log_integrand`, and its partial in the rate to `d_prior`.

    The nodes are at `first` + i · `step`. This is a compiled copy of
    `pcrbayes.shared_math.amount_prior.log_density`, which gives the formula.
    """
    gain, start, width, depth = TYPICAL_RATE / rate - 1.0, sample.start, sample.width, sample.depth
    for i in range(LANES):
        x = first + step * i - start
        odds = plain_exp(min(x - STRETCH_ONSET, 300.0))
        softplus, sigmoid = plain_log(1.0 + odds), odds / (1.0 + odds)
        x, jacobian = x + gain * softplus, 1.0 + gain * sigmoid
        low, high = 1.0 / (1.0 + plain_exp(-x - depth)), 1.0 / (1.0 + plain_exp(width - x))
        density = max(sqrt(low) - sqrt(high), 1e-300)
        d_density = 0.5 * (sqrt(low) * (1.0 - low) - sqrt(high) * (1.0 - high))
        block.log_integrand[i] = plain_log(density * jacobian / (width + depth))
        block.d_prior[i] = (
            -(d_density / density * softplus + sigmoid / jacobian) * (1.0 + gain) / rate
        )


@internal
def _evaluate_tube(
    j: int, grid: Any, sample: Any, observations: Any, values: Any, memory: Any
) -> float:
    """Evaluate tube j's likelihood on each block where it can contribute to the integral.

    Those are the blocks where its product with the prior and the other tubes is not negligible. For
    that decision, the other factors are approximated by a t₄ density with their
    `spacing.cavity_moments`, or by the soft log-uniform prior if they do not locate the amount.

    Store the likelihood divided by its maximum, and return the log of that maximum. A known amount
    with no error needs only one node, whose value takes the place of the maximum.
    """
    state, row, queue = memory.states[j], memory.blocks[j + 1], memory.queue[0]
    cavity_mean, variance = spacing.cavity_moments(grid, memory.states, j)
    t_coefficient = 1.0 / (4.0 * (variance + state.error * state.error) + grid.step * grid.step)
    single_node, log_max = grid.sd == 0.0 and state.error == 0.0, -inf
    frontier.reset(queue)
    if not single_node:
        spacing.push_modes(queue, grid, state, observations, values)
    if variance < inf:
        frontier.push(queue, (cavity_mean - grid.origin) / grid.step)
    state.blocks = 0
    while frontier.pop(queue, row, state.blocks):
        block = row[state.blocks]
        start = grid.origin + grid.step * LANES * block.index
        tube.evaluate(block, start, grid.step, state, observations, values, memory)
        state.blocks += 1
        if variance == inf:
            _soft_log_uniform(block, sample, grid.rate, start, grid.step)
        for i in range(block.lanes if variance < inf else 0):
            distance = start + grid.step * i - cavity_mean
            block.log_integrand[i] = -2.5 * plain_log(1.0 + t_coefficient * distance * distance)
        for i in range(LANES):
            block.log_integrand[i] += block.log_value[i]
        for i in range(LANES):
            log_max = max(log_max, block.log_value[i])
        if single_node:
            log_max = block.log_value[grid.centre_node % LANES]
        elif (
            variance == inf
            and grid.tubes == 1
            and state.error == 0.0
            and start < sample.start - sample.depth - _TAIL_ONSET
            and abs(block.d_offset[0]) < _LEVEL
            and frontier.is_lowest(queue, block.index)
        ):
            grid.last_block = block.index
            frontier.extend(queue, block, frontier.UPWARDS)
        else:
            frontier.extend(queue, block, frontier.BOTH)
    convolution.set_error_scale(state, state.error / grid.step)
    # Drop the nodes that contribute less than the mode does through the tail of the error's density
    # from 300 steps away.
    negligible = 1e-14 * min(state.scale, 30.0) ** 5
    for b in range(state.blocks):
        block = row[b]
        for i in range(block.lanes):
            value = plain_exp(min(block.log_value[i] - log_max, 0.0))
            block.value[i] = value if value > negligible else 0.0
    return log_max


@internal
def _integrate_amount(grid: Any, sample: Any, memory: Any) -> float:
    """Return ln ∫ p(u) Πⱼ mⱼ(u) du by the trapezoid rule, with each tube's likelihood as stored.

    Leave the posterior probability of each node of the amount in its block's `weight`.
    """
    states, row, queue = memory.states, memory.blocks[0], memory.queue[0]
    sd, step = grid.sd, grid.step * grid.stride
    same_grid = sd == inf and grid.tubes == 1 and states[0].error == 0.0
    frontier.reset(queue)
    # Start from each tube's main mode, then the prior's mean, and then the tubes' other blocks.
    for main_mode_only in (True, False):
        for j in range(grid.tubes if sd > 0.0 else 0):
            for b in range(
                states[j].blocks
                if not main_mode_only and (grid.tubes == 1 or states[j].informative)
                else 1
            ):
                middle = LANES * memory.blocks[j + 1, b].index + LANES // 2
                frontier.push(queue, (middle - grid.base) / grid.stride)
        if sd < inf:
            frontier.push(queue, (grid.centre_node - grid.base) / grid.stride)
    grid.blocks, log_max, total = 0, -inf, 0.0
    while frontier.pop(queue, row, grid.blocks):
        block = row[grid.blocks]
        node = grid.base + grid.stride * LANES * block.index
        # For a single tube with no error, the prior has already been evaluated at these nodes.
        match = frontier.find(memory.blocks[1], states[0].blocks if same_grid else 0, block.index)
        for i in range(LANES if match >= 0 else 0):
            tube_block = memory.blocks[1, match]
            block.log_integrand[i] = tube_block.log_integrand[i] - tube_block.log_value[i]
            block.d_prior[i] = tube_block.d_prior[i]
        if sd == inf and match < 0:
            _soft_log_uniform(block, sample, grid.rate, grid.origin + grid.step * node, step)
        for i in range(LANES if sd < inf else 0):
            block.d_prior[i] = z = (grid.origin + grid.step * node + step * i - grid.centre) / sd
            log_point_mass = 0.0 if node + i == grid.centre_node else -inf
            block.log_integrand[i] = -0.5 * z * z - HALF_LOG_2PI if sd > 0.0 else log_point_mass
        for j in range(grid.tubes):
            message = memory.messages[grid.blocks, j]
            convolution.convolve(message, block, node, grid.stride, states[j], memory.blocks[j + 1])
        for i in range(LANES):
            block.log_value[i] = block.log_integrand[i]
            log_max = max(log_max, block.log_integrand[i])
        grid.blocks += 1
        if sd > 0.0:
            is_last = block.index == grid.last_block
            frontier.extend(queue, block, frontier.UPWARDS if is_last else frontier.BOTH)
    for b in range(grid.blocks):
        block = row[b]
        for i in range(block.lanes):
            block.weight[i] = plain_exp(block.log_value[i] - log_max)
        if block.index == grid.last_block:
            block.weight[0] /= -expm1(-step / 2)
        for i in range(LANES):
            total += block.weight[i]
    for b in range(grid.blocks):
        for i in range(LANES):
            row[b].weight[i] /= total
    return log_max + log(total * (1.0 if sd == 0.0 else step if sd == inf else step / sd))


@internal
def integrate(sample: Any, tubes: Any, observations: Any, values: Any, memory: Any) -> float:
    """Return a sample's log marginal likelihood.

    `tubes` holds this sample's rows only, and `observations` is the whole table. The grids and
    their weights stay in `memory`, for `add_gradient` and `draw`.
    """
    grid = memory.grid[0]
    grid.tubes, grid.rate, grid.last_block = len(tubes), values[sample.rate], NO_BLOCK
    grid.centre = sample.shift + values[sample.centre]
    grid.sd = inf if sample.width > 0.0 else values[sample.sd]
    total = 0.0
    for j in range(len(tubes)):
        memory.states[j].first_observation = tubes[j].first - tubes[0].first
        total += tube.prepare(
            memory.states[j], tubes[j], observations[tubes[j].first : tubes[j].last], values, memory
        )
    spacing.choose_grid(grid, memory.states)
    for j in range(len(tubes)):
        total += _evaluate_tube(
            j, grid, sample, observations[tubes[j].first : tubes[j].last], values, memory
        )
    return total + _integrate_amount(grid, sample, memory)


@internal
def add_gradient(
    gradient: Any, sample: Any, tubes: Any, observations: Any, values: Any, memory: Any
) -> None:
    """Add the gradient of the last `integrate` to `gradient`. Call it once for each integral.

    By Fisher's identity, the gradient of the log marginal likelihood is the posterior mean of the
    gradient of the log integrand. That mean is taken over the same nodes as the integral.
    """
    grid, amounts = memory.grid[0], memory.blocks[0]
    for b in range(grid.blocks if grid.sd > 0.0 else 0):
        for i in range(LANES):
            weight, d_prior = amounts[b].weight[i], amounts[b].d_prior[i]
            if grid.sd == inf:
                gradient[sample.rate] += weight * d_prior
            else:
                gradient[sample.centre] += weight * d_prior / grid.sd
                gradient[sample.sd] += weight * (d_prior * d_prior - 1.0) / grid.sd
    for j in range(len(tubes)):
        state, tube_row, row = memory.states[j], tubes[j], memory.blocks[j + 1]
        for b in range(grid.blocks):
            node = grid.base + grid.stride * LANES * amounts[b].index
            gradient[tube_row.error] += convolution.backpropagate(
                memory.messages[b, j], amounts[b], node, grid.stride, state, row
            )
        partials = memory.partials[state.first_observation * MOST_BLOCKS :]
        d_amount = tube.add_gradient(gradient, tube_row, state, row, observations, partials, values)
        gradient[sample.centre] += d_amount if grid.sd == 0.0 else 0.0


@internal
def _draw_amount(uniform: float, grid: Any, blocks: Any, cumulative: Any) -> float:
    """Return a position on the amount's grid, or in the exponential tail below its last block."""
    last, below = frontier.find(blocks, grid.blocks, grid.last_block), 0.0
    if last >= 0:
        below = blocks[last].weight[0] * -expm1(-grid.step / 2) * 2 / grid.step
    if uniform < below:
        return LANES * grid.last_block + 2 * log(uniform / below) / grid.step
    return draws.draw(blocks, grid.blocks, (uniform - below) / (1 - below), 0.0, 0.0, cumulative)


@internal
def draw(amount: Any, tube_errors: Any, memory: Any) -> None:
    """Draw the latent variables of the last `integrate` from their joint posterior.

    ``amount[0]`` and the sample's entries of `tube_errors` hold uniform numbers on entry. They are
    replaced by a draw of the log amount, and by a draw of each tube's error given that amount.
    """
    grid, cumulative = memory.grid[0], memory.cumulative_mass
    node = 1.0 * grid.centre_node
    if grid.sd > 0.0:
        node = grid.base + grid.stride * _draw_amount(amount[0], grid, memory.blocks[0], cumulative)
    amount[0] = grid.origin + grid.step * node
    for j in range(grid.tubes):
        state, row, position = memory.states[j], memory.blocks[j + 1], node
        if state.scale > 0.0:
            position = draws.draw(row, state.blocks, tube_errors[j], node, state.scale, cumulative)
        tube_errors[j] = grid.step * (position - node)
