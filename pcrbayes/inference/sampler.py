"""Draws of one part that pass the checks. Short chains are extended, and faulty ones restarted."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pcrbayes.inference import nuts
from pcrbayes.inference.diagnostics import ESS, Restart, diagnose, in_words, mixing
from pcrbayes.inference.metropolis import Metropolis
from pcrbayes.inference.nuts import Chains, Settings
from pcrbayes.inference.parts import Part
from pcrbayes.inference.precondition import (
    MOST_COORDINATES,
    find_modes,
    laplace_draws,
    preconditioned,
)
from pcrbayes.inference.progress import Progress
from pcrbayes.inference.tape.program import Density

MOST_RESTARTS = 3
# A part is given up once it has taken this many times the gradients of one ordinary run, in which a
# draw takes about eight. It is given up at once if a second run also has an R-hat above the next.
_BUDGET, _USUAL_STEPS, _HOPELESS = 40, 8, 1.2
# Divergences in at most half of the chains are rare ones. If R-hat is also below 1 plus this, only
# those chains are restarted. The worst R-hat of many targets is higher by chance, so this much is
# added again for each tenfold rise in their number.
_CHAINS_AGREE = 0.05
# Chains are extended until the checks are met, to at most this many times their first length.
_LONGEST = 16
CURED_BY_MORE_DRAWS = {"r_hat", "r_hat_effects", "ess_bulk", "ess_tail"}
# Blocks that mix slowly get so many Metropolis steps in turn, before the chains are extended. The
# first few are enough where one of many R-hats is just over its limit by chance.
_SWEEPS = (2, 6, 10)
# The points that stand for a secondary mode.
_POINTS_AT_MODE = 150
# Without preconditioning, nutpie adapts a diagonal mass matrix, with PyMC's usual warm-up.
_ADAPTIVE = {
    "tune": 1000,
    "target_accept": 0.9,
    "max_step_size": 1.0,
    "max_depth": nuts.PYMC_DEPTH,
    "short_paths": False,
}

type SecondaryModes = dict[int, np.ndarray]


class NoStartingPoint(Exception):
    """The log density is not finite at any point that was tried."""


class Sampled(NamedTuple):
    """Arrays have shape (chain, draw, ...), thinned from chains of some `length`.

    `points` are the part's coordinates, and `best` the most probable of those that NUTS visited.
    The draws took so many `gradients`.
    """

    points: np.ndarray
    stats: dict[str, np.ndarray]
    checks: pd.DataFrame
    settings: Settings
    length: int
    metropolis: bool
    best: np.ndarray
    gradients: int
    restarts: tuple[Restart, ...] = ()

    @property
    def failed(self) -> list[str]:
        return list(self.checks.check[~self.checks.passed])


@dataclass(frozen=True)
class Sampler:
    """Samples one part of a fit that has so many `effects` in all.

    `label` names an entry of a variable, and `advice` says what to do if a variable mixes badly.
    """

    part: Part
    rng: np.random.Generator
    cores: int
    progress: Progress
    label: Callable[[str, int], str]
    effects: int = 1
    advice: Callable[[str], str] = lambda _: ""

    @property
    def uses_laplace(self) -> bool:
        return not self.part.unresolved and self.part.density.size <= MOST_COORDINATES

    def sample(self, settings: Settings, chosen: dict) -> Sampled:
        """Sample with the default `settings`, less those that the user has `chosen`.

        If there are none of those, extend and restart the chains as the checks require. A chosen
        number of draws leaves the step size free, so divergences still lead to a restart.
        """
        changes: dict = ({} if self.uses_laplace else _ADAPTIVE) | chosen
        # With many coordinates the steps are half as long, so a short path needs twice as many.
        changes |= {"short_depth": settings.short_depth + 1} if self.part.separable else {}
        settings = replace(settings, **changes)
        starts, restarts = self.part.other_starts, list[Restart]()
        budget = _BUDGET * _USUAL_STEPS * settings.chains * settings.draws
        budget *= 1 if self.uses_laplace else _LONGEST
        agree = 1 + _CHAINS_AGREE * (1 + np.log10(max(len(self.part.targets), 1)))
        density, secondary = self._prepared(starts)
        chains = self._draw(density, settings)
        while True:
            result = self._run(density, secondary, settings, 0 if chosen else budget, chains)
            failed, values = result.failed, result.checks.set_index("check").value
            budget -= result.gradients
            hopeless = budget <= 0 or (bool(restarts) and values.get("r_hat", 1.0) > _HOPELESS)
            may_restart = not chosen or (chosen.keys() == {"draws"} and "divergences" in failed)
            # Smaller steps would not help trajectories that were cut short.
            final = hopeless or "tree_depth" in failed or len(restarts) == MOST_RESTARTS
            if not failed or final or not may_restart:
                return result._replace(restarts=tuple(restarts))
            self.progress.say(
                f"The draws failed the check of {in_words(failed)}. Sampling again with smaller "
                f"steps, which takes longer. {result.checks.cause.iloc[0]}".strip()
            )
            divergences = values["divergences"]
            restarts.append(Restart(failed, int(divergences)))
            step = float(np.median(result.stats["step_size"]))
            tune = 2 * settings.tune if self.uses_laplace else settings.tune
            settings = replace(settings.with_half_steps(step), tune=tune)
            diverged = chains.stats["diverging"].any(axis=1)
            if 0 < diverged.mean() <= 0.5 and values.get("r_hat", 1.0) < agree:
                again = replace(settings, chains=int(diverged.sum()), draws=chains.points.shape[1])
                chains = chains.replaced(diverged, self._draw(density, again, chains))
                continue
            # A chain may have disagreed because it found a higher mode, which must not be lost.
            starts = [*starts, result.best - self.part.density.centre]
            density, secondary = self._prepared(starts)
            chains = self._draw(density, settings)

    def _prepared(self, starts: list[np.ndarray]) -> tuple[Density, SecondaryModes]:
        """Return the preconditioned density, and points about each block's secondary modes."""
        density, secondary = self.part.density, dict[int, np.ndarray]()
        blocks = [block.coordinates for block in self.part.blocks]
        if self.uses_laplace:
            density, modes = find_modes(density, starts, blocks, self.part.separable, self.cores)
        if not np.isfinite(density(np.zeros(density.size))[0]):
            raise NoStartingPoint
        if not self.uses_laplace:
            return density, secondary
        for number, (block, others) in enumerate(zip(blocks, modes, strict=True)):
            if others:
                points = [
                    laplace_draws(density, block, x, _POINTS_AT_MODE, self.rng) for x in others
                ]
                secondary[number] = np.concatenate(points)
        return preconditioned(density, self.part.separable, self.cores), secondary

    def _run(
        self,
        density: Density,
        secondary: SecondaryModes,
        settings: Settings,
        budget: int,
        chains: Chains,
    ) -> Sampled:
        """Extend `chains` until the checks are met, or that cannot help, or `budget` is spent."""
        while True:
            points = density.coordinates(chains.points)
            result = self._checked(points, chains.stats, secondary, settings, budget > 0)
            affordable = result.length * budget // result.gradients
            room = min(_LONGEST * settings.draws, affordable) - result.length
            if not result.failed or not CURED_BY_MORE_DRAWS.issuperset(result.failed) or room <= 0:
                return result
            ess = result.checks.set_index("check").value[["ess_bulk", "ess_tail"]].min()
            lacking = 1.3 * ESS / max(ess, 1) - 1
            draws = min(int(result.length * np.clip(lacking, 0.5, 3)), room)
            # Short paths that nearly sufficed are still the cheapest. Their draws count as half.
            short = settings.short_paths and lacking < 1 and result.length < 2 * settings.length
            more = replace(settings, draws=-(-draws // 2) if short else draws, short_paths=short)
            chains = chains.then(self._draw(density, more, chains))

    def _draw(self, density: Density, settings: Settings, earlier: Chains | None = None) -> Chains:
        seed = int(self.rng.integers(2**63))
        return nuts.run(density, settings, earlier, seed, self.cores, self.progress)

    def _checked(
        self,
        chains: np.ndarray,
        stats: dict,
        secondary: SecondaryModes,
        settings: Settings,
        may_restart: bool,
    ) -> Sampled:
        """Thin the chains, so that all parts have as many draws; take Metropolis steps; check."""
        length = chains.shape[1]
        kept = np.arange(settings.draws) * length // settings.draws
        points = np.ascontiguousarray(chains[:, kept])
        metropolis = Metropolis(
            self.part, points.reshape(-1, points.shape[2]), self.rng, self.cores
        )
        metropolis.between_phases()
        metropolis.between_modes(secondary)
        draws, mixed = self._mixing(points)
        # Too few draws could never have a large enough effective sample size.
        # Nor is it worth improving draws that will be discarded.
        worthwhile = len(metropolis.points) > 2 * ESS
        worthwhile &= not (may_restart and stats["diverging"].any())
        # A first extension by short paths costs less than the Metropolis steps would.
        worthwhile &= not (may_restart and settings.short_paths and length == settings.length)
        for steps in _SWEEPS if worthwhile else ():
            if not (slow := self._slow_blocks(mixed, draws)):
                break
            metropolis.along(slow, steps)
            draws, mixed = self._mixing(points)
        checks = diagnose(mixed, stats, self.label, self.advice)
        best = chains.reshape(-1, chains.shape[2])[stats["lp"].argmax()]
        thinned = {name: values[:, kept] for name, values in stats.items()}
        # A kept draw answers for the divergences of those that were dropped after it.
        thinned["diverging"] = np.logical_or.reduceat(stats["diverging"], kept, axis=1)
        gradients = int(stats["n_steps"].sum())
        return Sampled(points, thinned, checks, settings, length, metropolis.used, best, gradients)

    def _mixing(self, points: np.ndarray) -> tuple[np.ndarray, pd.DataFrame]:
        draws = self.part.monitor(points)
        return draws, mixing(self.part.monitored, draws, self.effects)

    def _slow_blocks(self, mixed: pd.DataFrame, draws: np.ndarray) -> dict[int, np.ndarray]:
        """Return, for each block that mixes slowly, the draws of its slowest variable."""
        numbers = {block.target: i for i, block in enumerate(self.part.blocks)}
        slow = mixed[mixed.slow & mixed.target.isin(numbers)].sort_values("ess")
        scores = {}
        for entry, target in slow.target.drop_duplicates().items():
            values = draws[..., entry].ravel()
            scores[numbers[target]] = np.log(values) if values.min() > 0 else values
        return scores
