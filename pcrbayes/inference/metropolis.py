"""Independence Metropolis steps after NUTS, which move draws between modes that it seldom leaves.

Real plates have such modes. Scattered replicates are either noisy, or precise with many outliers;
and a boundary between phases that the data hardly show lies either before the standards or after
them. A step proposes a block x′ of one target's parameters from a density q, and accepts it with
probability min(1, p(x′)q(x) / p(x)q(x′)). That leaves the posterior p unchanged.
"""

from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.special import logsumexp, softmax

from pcrbayes.inference.parts import Block, Part

# Proposals for each draw: of one target's parameters, and of all targets' phases together.
_STEPS, _PHASE_STEPS = 6, 48
# A little more than the prior's SD, in the coordinates of the phases' simplex.
_PHASE_SD = 0.7
_COMPONENTS, _EM_STEPS = 6, 8
# A proposal's variances are this much above those of its draws, and a tenth of it is wider still.
_WIDER, _WIDEST = 1.2, 3.0


class NormalMixture(NamedTuple):
    """A mixture of multivariate normals, with the Cholesky factors of their covariances."""

    weights: np.ndarray
    means: np.ndarray
    cholesky: np.ndarray

    @classmethod
    def centred(cls, sd: float, size: int) -> Self:
        return cls(np.ones(1), np.zeros((1, size)), sd * np.eye(size)[None])

    @classmethod
    def fitted(cls, points: np.ndarray, score: np.ndarray) -> Self:
        """Fit the points by EM, from equal slices of their `score`, so that no mode is left out."""
        size = points.shape[1]
        edges = np.linspace(score.min(), score.max(), _COMPONENTS + 1)[1:-1]
        shares = np.eye(_COMPONENTS)[np.digitize(score, edges)].T
        shares, overall = shares[shares.any(axis=1)], np.cov(points.T) + 1e-6 * np.eye(size)
        for _ in range(_EM_STEPS):
            counts = shares.sum(axis=1) + 1e-9
            means = shares @ points / counts[:, None]
            gaps = points - means[:, None]
            squares = (gaps * shares[..., None]).mT @ gaps + size * overall / 2
            factors = np.linalg.cholesky(squares / (counts + size)[:, None, None])
            shares = softmax(cls(counts, means, factors)._components(points), axis=0)
        return cls(
            np.r_[0.9 * counts**0.7 / (counts**0.7).sum(), 0.1],
            np.vstack([means, points.mean(axis=0)]),
            np.concatenate([factors * _WIDER**0.5, [np.linalg.cholesky(_WIDEST * overall)]]),
        )

    def _components(self, points: np.ndarray) -> np.ndarray:
        """Return the log of each component's weight times its density, up to a constant."""
        scores = (points - self.means[:, None]) @ np.linalg.inv(self.cholesky).mT
        constants = np.log(self.weights) - np.linalg.slogdet(self.cholesky).logabsdet
        return constants[:, None] - (scores**2).sum(axis=-1) / 2

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return logsumexp(self._components(points), axis=0)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        chosen = rng.choice(len(self.weights), count, p=self.weights)
        noise = rng.normal(size=(count, self.means.shape[1], 1))
        return self.means[chosen] + (self.cholesky[chosen] @ noise)[..., 0]


def independence_steps(
    logp: Callable[[np.ndarray], np.ndarray],
    points: np.ndarray,
    block: np.ndarray,
    proposal: NormalMixture,
    steps: int,
    rng: np.random.Generator,
    threads: int = 1,
) -> None:
    """Move each of `points` in place, by proposals for `block`. `logp` takes rows of points."""

    def log_weights(points: np.ndarray) -> np.ndarray:
        pieces = pool.map(logp, np.array_split(points, min(threads, len(points))))
        return np.concatenate(list(pieces)) - proposal.log_density(points[:, block])

    with ThreadPoolExecutor(threads) as pool:
        current = log_weights(points)
        for _ in range(steps):
            proposed = points.copy()
            proposed[:, block] = proposal.draw(len(points), rng)
            new = log_weights(proposed)
            accepted = new - current > -rng.exponential(size=len(points))
            points[accepted], current[accepted] = proposed[accepted], new[accepted]


@dataclass
class Metropolis:
    """The occasions for such steps. Each moves the rows of `points` in place, a block at a time.

    The mappings that they take are by a block's position in `part.blocks`.
    """

    part: Part
    points: np.ndarray
    rng: np.random.Generator
    threads: int
    used: bool = False

    def between_phases(self) -> None:
        """Propose the boundaries of the phases from about their prior."""
        blocks = [block for block in self.part.blocks if len(block.phases)]
        for block in blocks:
            steps = min(_PHASE_STEPS // len(blocks) + 1, _PHASE_STEPS // 4)
            proposal = NormalMixture.centred(_PHASE_SD, len(block.phases))
            self._steps(block, block.phases, proposal, steps)

    def between_modes(self, secondary: Mapping[int, np.ndarray]) -> None:
        """Propose from about the draws, and from about some points at the `secondary` modes."""
        for number, others in secondary.items():
            block = self.part.blocks[number]
            draws = self.points[:, block.coordinates]
            direction = (others.mean(axis=0) - draws.mean(axis=0)) / (draws.var(axis=0) + 1e-9)
            both = np.concatenate([draws, others])
            self._steps(block, block.coordinates, NormalMixture.fitted(both, both @ direction))

    def along(self, slow: Mapping[int, np.ndarray], steps: int = _STEPS) -> None:
        """Propose from about the draws, over the whole range of a variable that mixes slowly."""
        for number, values in slow.items():
            block = self.part.blocks[number]
            proposal = NormalMixture.fitted(self.points[:, block.coordinates], values)
            self._steps(block, block.coordinates, proposal, steps)

    def _steps(
        self, block: Block, moved: np.ndarray, proposal: NormalMixture, steps: int = _STEPS
    ) -> None:
        logp = block.conditional.logp
        independence_steps(logp, self.points, moved, proposal, steps, self.rng, self.threads)
        self.used = True
