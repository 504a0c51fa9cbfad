"""After NUTS: Metropolis steps that carry the boundaries of phases across valleys.

A boundary that the data hardly show is likeliest before the first standard's Ct or after the last,
and NUTS seldom crosses from one place to the other. The other coordinates are standardised given
the boundaries, so they can stay as they are while a boundary is proposed anywhere at all. Each step
leaves the posterior unchanged, and the checks are made on the result.
"""

from collections.abc import Callable

import numpy as np

# Proposals for each draw and target. Past a few targets they are shared out, to bound the cost.
_PROPOSALS, _MOST_PROPOSALS = 12, 48
# The proposal's SD in the simplex's coordinates: a little more than the prior's.
_SD = 0.7


def leap(
    logp: Callable[[np.ndarray], float],
    points: np.ndarray,
    blocks: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Move each of `points` in place. A row of `blocks` holds the coordinates of one target."""
    count = min(_PROPOSALS * len(blocks), _MOST_PROPOSALS)
    for point in points:
        current = logp(point)
        chosen = blocks[rng.integers(len(blocks), size=count)]
        proposals, bars = rng.normal(0, _SD, chosen.shape), -rng.exponential(size=count)
        for block, new, bar in zip(chosen, proposals, bars, strict=True):
            old, point[block] = point[block], new
            proposed = logp(point)
            if proposed - current + (new @ new - old @ old) / (2 * _SD**2) > bar:
                current = proposed
            else:
                point[block] = old
