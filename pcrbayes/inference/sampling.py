"""NUTS draws from nutpie, until they pass their checks."""

import os
from collections.abc import Callable, Mapping
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from pcrbayes.errors import InputError
from pcrbayes.inference.density import Traced
from pcrbayes.inference.diagnostics import ESS, diagnose, mixing
from pcrbayes.inference.laplace import highest_peak, normal_draws, standardised
from pcrbayes.inference.leaps import Mixture, leap
from pcrbayes.inference.native import Density, nutpie, read_trace
from pcrbayes.inference.progress import Progress

ROUNDS = 4
# The density is nearly a standard normal, so a step has a natural size, and tuning need only lower
# it. A high target would not serve: the integral's own error keeps the acceptance below one.
_ACCEPT, _STEP, _LONG_STEP = 0.75, 0.45, 0.6
_LARGE, _HUGE = 700, 3000
# Chains run on until the checks are met, to at most this many times their first length.
_LONGEST = 16
_CURED_BY_MORE = {"r_hat", "ess_bulk", "ess_tail"}
# Proposals for each draw: of a slow target's assay, and of all targets' phases together.
_LEAPS, _PHASE_LEAPS = 6, 48
# A little more than the prior's SD, in the coordinates of the phases' simplex.
_PHASE_SD = 0.7
# ArviZ's name for each statistic, nutpie's, and how those of several targets are combined.
STATISTICS: dict[str, tuple[str, Callable]] = {
    "diverging": ("diverging", np.any),
    "energy": ("energy", np.sum),
    "lp": ("logp", np.sum),
    "tree_depth": ("depth", np.max),
    "reached_max_treedepth": ("maxdepth_reached", np.any),
    "n_steps": ("n_steps", np.sum),
    "step_size": ("step_size", np.min),
    "acceptance_rate": ("mean_tree_accept", np.mean),
}


@dataclass(frozen=True)
class Effort:
    """How hard the sampler tries."""

    draws: int
    tune: int
    chains: int
    target_accept: float = _ACCEPT
    max_step_size: float = _STEP
    # Whether to begin with paths of three steps, and keep every second draw.
    short_paths: bool = False

    @classmethod
    def usual(cls, cases: int, targets: int, chains: int) -> Self:
        """With many distinct observations draws are dear, and the density is nearer to normal.

        There, a whole path ends about opposite its start, which says little new of the spread.
        """
        if cases > _HUGE * targets:
            return cls(300, 30, chains, max_step_size=_LONG_STEP, short_paths=True)
        return cls(300 if cases > _LARGE else 400, 60, chains)


class Sampled(NamedTuple):
    """Arrays have shape (chain, draw, ...), thinned from chains of some `length`.

    `highest` is the most probable point. `rounds` counts the times that the chains began.
    """

    variables: dict[str, np.ndarray]
    log_priors: dict[str, np.ndarray]
    stats: dict[str, np.ndarray]
    checks: pd.DataFrame
    effort: Effort
    length: int
    leapt: bool
    highest: np.ndarray
    rounds: int = 1


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True)
class Sampler:
    """`labels` names each entry of a variable. `among` is the number of such parts in the fit."""

    traced: Traced
    rng: np.random.Generator
    cores: int
    progress: Progress
    label: Callable[[str, int], str]
    among: int = 1

    def sample(self, effort: Effort, insist: bool) -> Sampled:
        """If asked to `insist`, add to draws that are too few, and replace faulty ones."""
        starts = self.traced.other_starts()
        for rounds in range(1, ROUNDS + 1):
            density, elsewhere = self._straightened(starts)
            found = self._round(density, elsewhere, effort, _LONGEST if insist else 1)
            failed = list(found.checks.check[~found.checks.passed])
            # Paths that were cut short would be shorter still with smaller steps.
            if not failed or "tree_depth" in failed or not insist or rounds == ROUNDS:
                break
            self.progress.say(f"The draws failed a check ({', '.join(failed)}). Sampling again.")
            step = float(np.median(found.stats["step_size"])) / 2
            effort = replace(effort, tune=2 * effort.tune, max_step_size=step, short_paths=False)
            # A chain may have disagreed because it found a higher peak, which must not be lost.
            starts = [*starts, found.highest - self.traced.density.centre]
        return found._replace(rounds=rounds)

    def _straightened(self, starts: list[np.ndarray]) -> tuple[Density, dict[int, np.ndarray]]:
        """Return the density about its highest peak, and points about each target's rival peaks."""
        blocks = self.traced.blocks()
        density, rivals = highest_peak(self.traced.density, starts, blocks, self.cores)
        if not np.isfinite(density(np.zeros(density.size))[0]):
            raise InputError(
                "The sampler found no starting point at which these wells are possible. Check "
                "that the priors, above all fixed values, suit the data."
            )
        elsewhere = {
            i: np.concatenate([normal_draws(density, blocks[i], x, 150, self.rng) for x in peaks])
            for i, peaks in enumerate(rivals)
            if peaks
        }
        return standardised(density, self.cores), elsewhere

    def _round(self, density: Density, elsewhere: dict, effort: Effort, longest: int) -> Sampled:
        """Tune, and draw until the checks are met or more draws cannot help."""
        first = replace(effort, draws=effort.draws * (1 + effort.short_paths))
        points, stats = self._draw(density, first)
        while True:
            found = self._kept(density.place(points), stats, elsewhere, effort)
            checks, room = found.checks.set_index("check"), longest * effort.draws - found.length
            failed = set(checks.index[~checks.passed])
            if not (failed and failed <= _CURED_BY_MORE and room > 0):
                return found
            lacking = 1.3 * ESS / max(checks.value[["ess_bulk", "ess_tail"]].min(), 1) - 1
            draws = min(int(found.length * np.clip(lacking, 0.5, 3)), room)
            more = replace(effort, draws=draws, short_paths=False)
            later, added = self._draw(density, more, points.reshape(-1, density.size))
            points = np.concatenate([points, later], axis=1)
            stats = {name: np.concatenate([stats[name], added[name]], axis=1) for name in stats}

    def _draw(
        self, density: Density, effort: Effort, earlier: Any = None
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return points, of shape (chain, draw, size), and the statistics.

        Chains start from `earlier` draws if there are any, and otherwise well spread out.
        """

        def initial_point(seed: int) -> np.ndarray:
            rng = np.random.default_rng(seed)
            wide = 0.2 if density.axes is None else 1.5
            return (
                rng.uniform(-wide, wide, density.size) if earlier is None else rng.choice(earlier)
            )

        settings = dict(vars(effort))
        short = settings.pop("short_paths") and density.axes is not None
        report = self.progress.chains(effort.chains * (effort.tune + effort.draws))
        # Not blocking, because nutpie would answer an interrupt with the draws so far, unmarked.
        running = nutpie.sample(
            density.for_nutpie(initial_point),
            **settings,
            seed=int(self.rng.integers(2**63)),
            cores=self.cores,
            maxdepth=2 if short else 10 if density.axes is None else 8,
            progress_bar=False,
            progress_callback=report,
            save_warmup=False,
            blocking=False,
            return_raw_trace=True,
        )
        trace = None
        while trace is None:
            if self.progress.stopped:
                running.cancel()
                raise CancelledError
            with suppress(TimeoutError):
                trace = running.wait(timeout=0.2)
        points, columns = read_trace(trace, [own for own, _ in STATISTICS.values()])
        stats = dict(zip(STATISTICS, columns, strict=True))
        stats["reached_max_treedepth"] &= not short  # which would be no sign of trouble
        return points, stats

    def _kept(self, points: np.ndarray, stats: dict, elsewhere: dict, effort: Effort) -> Sampled:
        """Thin the chains, so that all parts end with as many draws; let them leap; check them."""
        length = points.shape[1]
        kept = np.arange(effort.draws) * length // effort.draws
        flat = points[:, kept].reshape(-1, points.shape[2])
        leapt = self._leap_between_peaks(flat, elsewhere)
        variables, log_priors, mixed = self._measure(flat, effort)
        if len(flat) > 2 * ESS and (slow := self._slow_targets(mixed, variables)):
            for target, values in slow.items():
                block = self.traced.blocks()[target]
                self._leap(flat, target, block, Mixture.around(flat[:, block], values), _LEAPS)
            leapt, (variables, log_priors, mixed) = True, self._measure(flat, effort)
        checks = diagnose(mixed, stats, self.label)
        highest = points.reshape(-1, points.shape[2])[stats["lp"].argmax()]
        stats = {name: each[:, kept] for name, each in stats.items()}
        return Sampled(variables, log_priors, stats, checks, effort, length, leapt, highest)

    def _leap_between_peaks(self, points: np.ndarray, elsewhere: dict) -> bool:
        """Move the targets that have phases, or rival peaks, of which `elsewhere` holds points."""
        for target, block in enumerate(phases := self.traced.coordinates.get("phase_shares", ())):
            steps = min(_PHASE_LEAPS // len(phases) + 1, _PHASE_LEAPS // 4)
            self._leap(points, target, block, Mixture.centred(_PHASE_SD, len(block)), steps)
        for target, others in elsewhere.items():
            own = points[:, block := self.traced.blocks()[target]]
            apart = (others.mean(axis=0) - own.mean(axis=0)) / (own.var(axis=0) + 1e-9)
            both = np.concatenate([own, others])
            self._leap(points, target, block, Mixture.around(both, both @ apart), _LEAPS)
        return bool(len(phases) or elsewhere)

    def _leap(
        self, points: np.ndarray, target: int, block: np.ndarray, proposal: Mixture, steps: int
    ) -> None:
        heights = self.traced.plain(target).heights
        leap(heights, points, block, proposal, steps, self.rng, self.cores)

    def _measure(self, points: np.ndarray, effort: Effort) -> tuple[dict, dict, pd.DataFrame]:
        """Return the variables and the log priors, by chain and draw, and how well they mix."""
        traced = self.traced
        groups = traced.variables, traced.log_priors
        variables, log_priors = _values(traced.plain(), points, effort, *groups)
        sampled = {name: variables[name] for name in traced.coordinates}
        return variables, log_priors, mixing(sampled, self.among)

    def _slow_targets(self, mixed: pd.DataFrame, variables: dict) -> dict[int, np.ndarray]:
        """Return for each the draws of its slowest variable."""
        targets, found = self.traced.targets, dict[int, np.ndarray]()
        for row in mixed[mixed.slow & mixed.name.isin(targets)].sort_values("ess").itertuples():
            values = variables[row.name]
            target = targets[row.name][np.unravel_index(row.position, values.shape[2:])[0]]
            values = values.reshape(-1, values[0, 0].size)[:, row.position]
            found.setdefault(target, np.log(values) if values.min() > 0 else values)
        return found


def _values(density: Density, points: np.ndarray, effort: Effort, *groups: Mapping) -> list[dict]:
    """Return what some slots hold at each point, by chain and draw."""
    wanted = [slots.ravel() for group in groups for slots in group.values()]
    values = density.slots(points, np.concatenate(wanted))
    pieces = iter(np.split(values, np.cumsum([len(slots) for slots in wanted]), axis=1))
    shape = effort.chains, effort.draws
    return [
        {name: next(pieces).reshape(*shape, *slots.shape) for name, slots in group.items()}
        for group in groups
    ]
