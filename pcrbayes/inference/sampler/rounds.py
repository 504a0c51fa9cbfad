"""Draws that pass their checks. Too few are added to, and faulty ones are drawn again."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pcrbayes.errors import InputError
from pcrbayes.inference.density.native import Density
from pcrbayes.inference.density.traced import Named, Traced
from pcrbayes.inference.progress import Progress
from pcrbayes.inference.sampler import nuts
from pcrbayes.inference.sampler.diagnostics import ESS, diagnose, mixing
from pcrbayes.inference.sampler.laplace import highest_peak, normal_draws, standardised
from pcrbayes.inference.sampler.leaps import Leaps, Rivals
from pcrbayes.inference.sampler.nuts import Chains, Effort

ROUNDS = 4
# Chains run on until the checks are met, to at most this many times their first length.
_LONGEST = 16
_CURED_BY_MORE = {"r_hat", "ess_bulk", "ess_tail"}
# The points that stand for a rival peak.
_RIVAL_POINTS = 150


class Sampled(NamedTuple):
    """Arrays have shape (chain, draw, ...), thinned from chains of some `length`.

    `highest` is the most probable point. `rounds` counts the times that the chains began.
    """

    variables: Named
    log_priors: Named
    stats: Named
    checks: pd.DataFrame
    effort: Effort
    length: int
    leapt: bool
    highest: np.ndarray
    rounds: int = 1

    @property
    def failed(self) -> list[str]:
        return list(self.checks.check[~self.checks.passed])


@dataclass(frozen=True)
class Sampler:
    """Samples one density, which is `among` so many in the fit."""

    traced: Traced
    rng: np.random.Generator
    cores: int
    progress: Progress
    among: int = 1

    def sample(self, effort: Effort, insist: bool) -> Sampled:
        """Run one round, or if asked to `insist`, as many as the checks need."""
        starts = self.traced.other_starts()
        for rounds in range(1, ROUNDS + 1):
            density, rivals = self._straighten(starts)
            found = self._round(density, rivals, effort, _LONGEST if insist else 1)
            failed = found.failed
            # Paths that were cut short would be shorter still with smaller steps.
            if not failed or "tree_depth" in failed or not insist or rounds == ROUNDS:
                break
            self.progress.say(f"The draws failed a check ({', '.join(failed)}). Sampling again.")
            step = float(np.median(found.stats["step_size"])) / 2
            effort = replace(effort, tune=2 * effort.tune, max_step_size=step, short_paths=False)
            # A chain may have disagreed because it found a higher peak, which must not be lost.
            starts = [*starts, found.highest - self.traced.density.centre]
        return found._replace(rounds=rounds)

    def _straighten(self, starts: list[np.ndarray]) -> tuple[Density, Rivals]:
        """Return the density about its highest peak, and points about each target's other peaks."""
        blocks = self.traced.blocks()
        density, others = highest_peak(self.traced.density, starts, blocks, self.cores)
        if not np.isfinite(density(np.zeros(density.size))[0]):
            raise InputError(
                "The sampler found no starting point at which these wells are possible. Check "
                "that the priors, above all fixed values, suit the data."
            )
        rivals = {}
        for target, (block, peaks) in enumerate(zip(blocks, others, strict=True)):
            if peaks:
                points = [normal_draws(density, block, x, _RIVAL_POINTS, self.rng) for x in peaks]
                rivals[target] = np.concatenate(points)
        return standardised(density, self.cores), rivals

    def _round(self, density: Density, rivals: Rivals, effort: Effort, longest: int) -> Sampled:
        """Draw until the checks are met, or more draws cannot help."""
        chains = self._draw(density, effort)
        while True:
            found = self._check(density.place(chains.points), chains.stats, rivals, effort)
            room = longest * effort.draws - found.length
            if not found.failed or not _CURED_BY_MORE.issuperset(found.failed) or room <= 0:
                return found
            ess = found.checks.set_index("check").value[["ess_bulk", "ess_tail"]].min()
            lacking = 1.3 * ESS / max(ess, 1) - 1
            draws = min(int(found.length * np.clip(lacking, 0.5, 3)), room)
            more = replace(effort, draws=draws, short_paths=False)
            chains = chains.then(self._draw(density, more, chains))

    def _draw(self, density: Density, effort: Effort, earlier: Chains | None = None) -> Chains:
        seed = int(self.rng.integers(2**63))
        return nuts.run(density, effort, earlier, seed, self.cores, self.progress)

    def _check(self, chains: np.ndarray, stats: Named, rivals: Rivals, effort: Effort) -> Sampled:
        """Thin the chains, so that all parts end with as many draws; let them leap; check them."""
        length = chains.shape[1]
        kept = np.arange(effort.draws) * length // effort.draws
        points = np.ascontiguousarray(chains[:, kept])
        leaps = Leaps(self.traced, points.reshape(-1, points.shape[2]), self.rng, self.cores)
        leaps.between_phases()
        leaps.between_peaks(rivals)
        variables, log_priors, mixed = self._measure(points)
        if len(leaps.points) > 2 * ESS and (slow := self._slow_targets(mixed, variables)):
            leaps.along(slow)
            variables, log_priors, mixed = self._measure(points)
        checks = diagnose(mixed, stats, self.traced.label)
        highest = chains.reshape(-1, chains.shape[2])[stats["lp"].argmax()]
        stats = {name: each[:, kept] for name, each in stats.items()}
        return Sampled(variables, log_priors, stats, checks, effort, length, leaps.made, highest)

    def _measure(self, points: np.ndarray) -> tuple[Named, Named, pd.DataFrame]:
        """Return the variables, the log priors, and how well the sampled variables mix."""
        variables, log_priors = self.traced.values(points)
        sampled = {name: variables[name] for name in self.traced.coordinates}
        return variables, log_priors, mixing(sampled, self.among)

    def _slow_targets(self, mixed: pd.DataFrame, variables: Named) -> dict[int, np.ndarray]:
        """Return for each the draws of its slowest variable."""
        targets, found = self.traced.targets, dict[int, np.ndarray]()
        for row in mixed[mixed.slow & mixed.name.isin(targets)].sort_values("ess").itertuples():
            values = variables[row.name]
            target = targets[row.name][np.unravel_index(row.position, values.shape[2:])[0]]
            values = values.reshape(-1, values[0, 0].size)[:, row.position]
            found.setdefault(target, np.log(values) if values.min() > 0 else values)
        return found
