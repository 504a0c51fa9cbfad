"""NUTS draws from nutpie, until they pass their checks."""

import os
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import nutpie
import pandas as pd

from pcrbayes.errors import InputError
from pcrbayes.inference.density import Traced
from pcrbayes.inference.diagnostics import diagnose
from pcrbayes.inference.laplace import standardised
from pcrbayes.inference.leaps import leap
from pcrbayes.inference.native import Density
from pcrbayes.inference.progress import Progress

ROUNDS = 4
_CURED_BY_MORE = {"r_hat", "ess_bulk", "ess_tail"}
# From this R-hat, chains are on different peaks, and more draws would not bring them together.
_APART = 1.2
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
    target_accept: float


class Sampled(NamedTuple):
    """Arrays have shape (chain, draw, ...). `rounds` counts the times that the sampler ran."""

    variables: dict[str, np.ndarray]
    log_priors: dict[str, np.ndarray]
    stats: dict[str, np.ndarray]
    checks: pd.DataFrame
    effort: Effort
    rounds: int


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

    def sample(self, effort: Effort, rounds: int) -> Sampled:
        """Draws that are too few are added to. Faulty ones are replaced."""
        density = self.traced.density
        density = standardised(density, self.cores)
        if not np.isfinite(density(np.zeros(density.size))[0]):
            raise InputError(
                "The sampler found no starting point at which these wells are possible. Check "
                "that the priors, above all fixed values, suit the data."
            )
        points, stats = self._draw(density, effort)
        for done in range(1, rounds + 1):
            found = self._kept(density.place(points), stats, effort, done)
            failed = set(found.checks.check[~found.checks.passed])
            if not failed or done == rounds:
                break
            self.progress.say(
                f"The draws failed a check ({', '.join(sorted(failed))}). Sampling again."
            )
            if failed <= _CURED_BY_MORE and found.checks.value[0] < _APART:
                more = replace(
                    effort, draws=points.shape[1] // (2 if done == 1 else 1), tune=effort.tune // 2
                )
                more, added = self._draw(density, more, points.reshape(-1, density.size))
                points = np.concatenate([points, more], axis=1)
                stats = {name: np.concatenate([stats[name], added[name]], axis=1) for name in stats}
            else:
                accept = 1 - (1 - effort.target_accept) / 4
                effort = replace(effort, tune=2 * effort.tune, target_accept=accept)
                points, stats = self._draw(density, replace(effort, draws=points.shape[1]))
        return found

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

        report = self.progress.chains(effort.chains * (effort.tune + effort.draws))
        # Not blocking, because nutpie would answer an interrupt with the draws so far, unmarked.
        running = nutpie.sample(
            density.for_nutpie(initial_point),
            **vars(effort),
            seed=int(self.rng.integers(2**63)),
            cores=self.cores,
            progress_bar=False,
            progress_callback=report,
            save_warmup=False,
            blocking=False,
        )
        trace = None
        while trace is None:
            if self.progress.stopped:
                running.cancel()
                raise CancelledError
            with suppress(TimeoutError):
                trace = running.wait(timeout=0.2)
        points = trace.posterior["point"].to_numpy()
        return points, {
            name: trace.sample_stats[own].to_numpy() for name, (own, _) in STATISTICS.items()
        }

    def _kept(self, points: np.ndarray, stats: dict, effort: Effort, rounds: int) -> Sampled:
        traced, drawn = self.traced, points.shape[1]
        # Parts must end with as many draws as each other, so one that took more is thinned.
        kept = np.arange(effort.draws) * drawn // effort.draws if self.among > 1 else slice(None)
        plain, points = traced.density.about(np.zeros(traced.density.size)), points[:, kept]
        if (shares := traced.coordinates.get("phase_shares")) is not None:
            points = np.ascontiguousarray(points)
            leap(lambda point: plain(point)[0], points.reshape(-1, plain.size), shares, self.rng)
        groups = traced.variables, traced.log_priors
        wanted = np.concatenate([slots.ravel() for group in groups for slots in group.values()])
        values = np.array([plain.slots(point)[wanted] for point in points.reshape(-1, plain.size)])
        sizes = [slots.size for group in groups for slots in group.values()]
        pieces = iter(np.split(values, np.cumsum(sizes), axis=1))
        variables, log_priors = (
            {
                name: next(pieces).reshape(*points.shape[:2], *slots.shape)
                for name, slots in group.items()
            }
            for group in groups
        )
        sampled = {name: variables[name] for name in traced.coordinates}
        checks = diagnose(sampled, stats, self.label, self.among)
        stats = {name: each[:, kept] for name, each in stats.items()}
        return Sampled(
            variables, log_priors, stats, checks, replace(effort, draws=points.shape[1]), rounds
        )
