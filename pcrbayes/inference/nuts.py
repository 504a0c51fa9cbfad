"""One run of nutpie's NUTS. All that is private to nutpie is in this file.

Its public routes either compile each model anew, or call Python for every gradient.
"""

from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import nutpie
import pyarrow

from pcrbayes.inference.progress import Progress
from pcrbayes.inference.tape.program import Density
from pcrbayes.kernels.density import compiled

# A preconditioned density is nearly a standard normal, so a step has a natural size, and tuning
# need only lower it. A high target would not serve: the quadrature's error keeps the acceptance
# below 1, and in a large fit below the second figure. In a small one, an acceptance under that
# shows that the posterior is far from normal, and that steps of the natural size would diverge.
_ACCEPT, _SMALL_ACCEPT, _STEP, _LONG_STEP = 0.75, 0.85, 0.45, 0.6
# Numbers of distinct observations from which a fit is large, and one of its targets is huge.
_LARGE, _HUGE = 700, 3000
# PyMC's own maximum tree depth.
PYMC_DEPTH = 10
# ArviZ's name for each statistic, and nutpie's.
STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "lp": "logp",
    "tree_depth": "depth",
    "reached_max_treedepth": "maxdepth_reached",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "acceptance_rate": "mean_tree_accept",
}


@dataclass(frozen=True)
class Settings:
    """The sampler's settings.

    On a nearly Gaussian target NUTS draws are antithetic, so the effective sample size of variances
    and tails is low. With `short_paths` the tree depth is limited to `short_depth`, and the chains
    are thinned by two, which pays where gradients are costly.
    """

    draws: int
    tune: int
    chains: int
    target_accept: float = _ACCEPT
    max_step_size: float = _STEP
    max_depth: int = 8
    short_paths: bool = False
    short_depth: int = 2

    @classmethod
    def default(cls, observations: int, targets: int, chains: int) -> Self:
        if observations > _HUGE * targets:
            return cls(300, 30, chains, max_step_size=_LONG_STEP, short_paths=True)
        if observations > _LARGE:
            return cls(300, 60, chains)
        return cls(400, 60, chains, _SMALL_ACCEPT)

    @property
    def length(self) -> int:
        """The draws of a chain, before it is thinned."""
        return self.draws * (2 if self.short_paths else 1)

    def with_half_steps(self, step_size: float) -> Self:
        """Halve the `step_size` of a run, and allow twice as many steps, so paths reach as far."""
        return replace(
            self,
            max_step_size=min(step_size, self.max_step_size) / 2,
            max_depth=min(self.max_depth + 1, PYMC_DEPTH),
            short_paths=False,
        )


class Chains(NamedTuple):
    """`points` have shape (chain, draw, size), and each of the statistics (chain, draw)."""

    points: np.ndarray
    stats: dict[str, np.ndarray]

    def then(self, later: Self) -> "Chains":
        stats = {name: np.hstack([early, later.stats[name]]) for name, early in self.stats.items()}
        return Chains(np.hstack([self.points, later.points]), stats)

    def replaced(self, chosen: np.ndarray, new: Self) -> "Chains":
        """Return the chains that are not `chosen`, followed by the `new` ones."""
        stats = {name: np.r_[old[~chosen], new.stats[name]] for name, old in self.stats.items()}
        return Chains(np.r_[self.points[~chosen], new.points], stats)


def run(
    density: Density,
    settings: Settings,
    earlier: Chains | None,
    seed: int,
    cores: int,
    progress: Progress,
) -> Chains:
    """Tune and draw, from `earlier` draws if there are any, and otherwise from dispersed points."""
    preconditioned = density.whitening is not None

    def initial_point(seed: int) -> np.ndarray:
        rng, jitter = np.random.default_rng(seed), 1.5 if preconditioned else 0.2
        if earlier is None:
            return rng.uniform(-jitter, jitter, density.size)
        return rng.choice(earlier.points.reshape(-1, density.size))

    # Not blocking, because nutpie would answer an interrupt with the draws so far, unmarked.
    running = nutpie.sample(
        _compiled_model(density, initial_point),
        draws=settings.length,
        tune=settings.tune,
        chains=settings.chains,
        target_accept=settings.target_accept,
        max_step_size=settings.max_step_size,
        maxdepth=settings.short_depth if settings.short_paths else settings.max_depth,
        seed=seed,
        cores=cores,
        progress_bar=False,
        progress_callback=progress.chains(settings.chains * (settings.tune + settings.length)),
        save_warmup=False,
        blocking=False,
        return_raw_trace=True,
    )
    trace = None
    while trace is None:
        if progress.stopped:
            running.cancel()
            raise CancelledError
        with suppress(TimeoutError):
            trace = running.wait(timeout=0.2)
    chains = _read(trace)
    chains.stats["reached_max_treedepth"] &= not settings.short_paths  # no sign of trouble there
    return chains


def _compiled_model(density: Density, initial_point: Callable[[int], np.ndarray]) -> Any:
    return nutpie.compile_pymc.CompiledPyMCModel(
        compiled_logp_func=compiled().one_point,
        compiled_expand_func=compiled().copy,
        initial_point_func=initial_point,
        user_data=density.header.table,
        n_expanded=density.size,
        shape_info=(["point"], [slice(density.size)], [(density.size,)]),
        _n_dim=density.size,
        _shapes={"point": (density.size,)},
        _coords={},
        dims={},
        reparameterized_names=[],
        shared_data={},
        shared_var_keys={},
        logp_func=density,  # held, so that its arrays outlive the sampler
        expand_func=None,
    )


def _read(trace: Any) -> Chains:
    draws, tables = trace.get_arrow_trace()
    first = int(tables[0].column("tuning").to_numpy().sum())
    points = [pyarrow.array(chain.column("point"))[first:].flatten() for chain in draws]
    stats = {
        name: np.array([chain.column(nutpies).to_numpy()[first:] for chain in tables])
        for name, nutpies in STATISTICS.items()
    }
    return Chains(np.reshape(points, (*stats["lp"].shape, -1)), stats)
