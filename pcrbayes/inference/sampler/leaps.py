"""Metropolis steps after NUTS, which carry draws across the valleys that it seldom crosses.

Real plates have such valleys. Loose replicates are either noisy, or precise with many strays; a
boundary of phases that the data hardly show lies either before the standards or after them. Each
step proposes a target's assay afresh, and leaves the posterior unchanged.
"""

from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.special import logsumexp, softmax

from pcrbayes.inference.density.traced import Traced

# For each target that has other peaks than its highest, some points about them.
type Rivals = Mapping[int, np.ndarray]

# Proposals for each draw: of one target's assay, and of all targets' phases together.
_STEPS, _PHASE_STEPS = 6, 48
# A little more than the prior's SD, in the coordinates of the phases' simplex.
_PHASE_SD = 0.7
_COMPONENTS, _EM_STEPS = 6, 8
# A proposal's variances are this much above those of its draws, and a tenth of it is wider still.
_WIDER, _WIDEST = 1.2, 3.0


class Mixture(NamedTuple):
    """Normal laws, with the Cholesky `roots` of their covariances."""

    weights: np.ndarray
    means: np.ndarray
    roots: np.ndarray

    @classmethod
    def centred(cls, sd: float, size: int) -> Self:
        return cls(np.ones(1), np.zeros((1, size)), sd * np.eye(size)[None])

    @classmethod
    def around(cls, points: np.ndarray, slow: np.ndarray) -> Self:
        """Fit the points, from equal slices of their `slow` values, so that no peak is left out."""
        size = points.shape[1]
        edges = np.linspace(slow.min(), slow.max(), _COMPONENTS + 1)[1:-1]
        shares = np.eye(_COMPONENTS)[np.digitize(slow, edges)].T
        shares, whole = shares[shares.any(axis=1)], np.cov(points.T) + 1e-6 * np.eye(size)
        for _ in range(_EM_STEPS):
            counts = shares.sum(axis=1) + 1e-9
            means = shares @ points / counts[:, None]
            gaps = points - means[:, None]
            squares = np.einsum("kn,kni,knj->kij", shares, gaps, gaps) + size * whole / 2
            roots = np.linalg.cholesky(squares / (counts + size)[:, None, None])
            shares = softmax(cls(counts, means, roots)._logs(points), axis=0)
        return cls(
            np.r_[0.9 * counts**0.7 / (counts**0.7).sum(), 0.1],
            np.vstack([means, points.mean(axis=0)]),
            np.concatenate([roots * _WIDER**0.5, [np.linalg.cholesky(_WIDEST * whole)]]),
        )

    def _logs(self, points: np.ndarray) -> np.ndarray:
        scores = (points - self.means[:, None]) @ np.linalg.inv(self.roots).mT
        heights = np.log(self.weights) - np.linalg.slogdet(self.roots).logabsdet
        return heights[:, None] - (scores**2).sum(axis=-1) / 2

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return logsumexp(self._logs(points), axis=0)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        chosen = rng.choice(len(self.weights), count, p=self.weights)
        noise = rng.normal(size=(count, self.means.shape[1], 1))
        return self.means[chosen] + (self.roots[chosen] @ noise)[..., 0]


def leap(
    logp: Callable[[np.ndarray], np.ndarray],
    points: np.ndarray,
    block: np.ndarray,
    proposal: Mixture,
    steps: int,
    rng: np.random.Generator,
    threads: int = 1,
) -> None:
    """Move each of `points` in place, by proposals for `block`. `logp` takes rows of points."""

    def heights(points: np.ndarray) -> np.ndarray:
        pieces = pool.map(logp, np.array_split(points, min(threads, len(points))))
        return np.concatenate(list(pieces)) - proposal.log_density(points[:, block])

    with ThreadPoolExecutor(threads) as pool:
        current = heights(points)
        for _ in range(steps):
            proposed = points.copy()
            proposed[:, block] = proposal.draw(len(points), rng)
            new = heights(proposed)
            taken = new - current > -rng.exponential(size=len(points))
            points[taken], current[taken] = proposed[taken], new[taken]


@dataclass
class Leaps:
    """The occasions for a leap. Each moves the rows of `points` in place, one target at a time."""

    traced: Traced
    points: np.ndarray
    rng: np.random.Generator
    threads: int
    made: bool = False

    def between_phases(self) -> None:
        """Propose the boundaries from about their prior."""
        blocks = self.traced.coordinates.get("phase_shares", ())
        for target, block in enumerate(blocks):
            steps = min(_PHASE_STEPS // len(blocks) + 1, _PHASE_STEPS // 4)
            self._leap(target, block, Mixture.centred(_PHASE_SD, len(block)), steps)

    def between_peaks(self, rivals: Rivals) -> None:
        """Propose from about the draws and their rivals alike."""
        for target, others in rivals.items():
            block = self.traced.blocks()[target]
            own = self.points[:, block]
            apart = (others.mean(axis=0) - own.mean(axis=0)) / (own.var(axis=0) + 1e-9)
            both = np.concatenate([own, others])
            self._leap(target, block, Mixture.around(both, both @ apart), _STEPS)

    def along(self, slow: Mapping[int, np.ndarray]) -> None:
        """Propose from about the draws, over the whole range of some values that mix slowly."""
        for target, values in slow.items():
            block = self.traced.blocks()[target]
            self._leap(target, block, Mixture.around(self.points[:, block], values), _STEPS)

    def _leap(self, target: int, block: np.ndarray, proposal: Mixture, steps: int) -> None:
        heights = self.traced.plain(target).heights
        leap(heights, self.points, block, proposal, steps, self.rng, self.threads)
        self.made = True
