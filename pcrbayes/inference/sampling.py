"""NUTS draws from nutpie, until they pass their checks."""

import os
from collections.abc import Callable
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
    """How hard the sampler tries. Of `draws` × `thinning` in each chain, `draws` are kept."""

    draws: int
    tune: int
    chains: int
    target_accept: float
    thinning: int = 1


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
        """Draws that are too few are added to, and thinned. Faulty ones are replaced."""
        density = self.traced.density
        if not density.size:
            raise InputError("The priors leave nothing of the assay to estimate.")
        density = standardised(density, self.traced.starts)
        if not np.isfinite(density(np.zeros(density.size))[0]):
            raise InputError(
                "The sampler found no starting point at which these wells are possible. Check "
                "that the priors, above all fixed values, suit the data."
            )
        points, stats = self._draw(density, effort, effort.draws)
        for done in range(1, rounds + 1):
            found = self._kept(points, stats, effort, done)
            failed = set(found.checks.check[~found.checks.passed])
            if not failed or done == rounds:
                break
            self.progress.say(
                f"The draws failed a check ({', '.join(sorted(failed))}). Sampling again."
            )
            density = _adapted(density, points)
            if failed <= _CURED_BY_MORE and found.checks.value[0] < 1.2:
                more, added = self._draw(density, effort, points.shape[1], points[:, -1])
                points = np.concatenate([points, more], axis=1)
                stats = {name: np.concatenate([stats[name], added[name]], axis=1) for name in stats}
                effort = replace(effort, thinning=2 * effort.thinning)
            else:
                accept = 1 - (1 - effort.target_accept) / 4
                effort = replace(effort, tune=2 * effort.tune, target_accept=accept)
                points, stats = self._draw(density, effort, effort.draws * effort.thinning)
        return found

    def _draw(
        self, density: Density, effort: Effort, draws: int, starts: Any = None
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return coordinates, of shape (chain, draw, size), and the statistics."""

        def initial_point(seed: int) -> np.ndarray:
            return np.random.default_rng(seed).uniform(-1.5, 1.5, density.size)

        report = self.progress.chains(effort.chains * (effort.tune + draws))
        # Not blocking, because nutpie would answer an interrupt with the draws so far, unmarked.
        running = nutpie.sample(
            density.for_nutpie(initial_point),
            draws=draws,
            tune=effort.tune,
            chains=effort.chains,
            target_accept=effort.target_accept,
            seed=int(self.rng.integers(2**63)),
            cores=self.cores,
            progress_bar=False,
            progress_callback=report,
            save_warmup=False,
            blocking=False,
        )
        with self.progress.cancelling(running.cancel):
            trace = running.wait()
        points = density.place(trace.posterior["point"].to_numpy())
        if (shares := self.traced.coordinates.get("phase_shares")) is not None:
            plain = density.along(np.zeros(density.size))
            leap(lambda point: plain(point)[0], points.reshape(-1, density.size), shares, self.rng)
        return points, {
            name: trace.sample_stats[own].to_numpy() for name, (own, _) in STATISTICS.items()
        }

    def _kept(self, points: np.ndarray, stats: dict, effort: Effort, rounds: int) -> Sampled:
        traced, step = self.traced, effort.thinning
        plain, points = traced.density.along(np.zeros(traced.density.size)), points[:, ::step]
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
        stats = {name: each[:, ::step] for name, each in stats.items()}
        return Sampled(variables, log_priors, stats, checks, effort, rounds)


def _adapted(density: Density, points: np.ndarray) -> Density:
    """Take the centre and the axes from the draws so far, as far as they are enough for that."""
    flat = points.reshape(-1, density.size)
    if len(flat) < 20 * density.size:
        return density.along(flat.mean(axis=0), density.axes if len(density.axes) else None)
    covariance = 0.9 * np.atleast_2d(np.cov(flat.T)) + 0.1 * density.axes.T @ density.axes
    return density.along(flat.mean(axis=0), np.linalg.cholesky(covariance).T)
