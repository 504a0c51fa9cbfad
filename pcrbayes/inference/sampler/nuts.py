"""One run of nutpie's NUTS. All that is private to nutpie is in this file.

Its public routes either compile each model anew, or call Python for every gradient.
"""

import sys
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from types import ModuleType
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow

from pcrbayes.inference.density.native import Density
from pcrbayes.inference.progress import Progress
from pcrbayes.kernels.density import compiled

# The density is nearly a standard normal, so a step has a natural size, and tuning need only lower
# it. A high target would not serve: the integral's own error keeps the acceptance below one.
_ACCEPT, _STEP, _LONG_STEP = 0.75, 0.45, 0.6
# Counts of distinct observations: in a fit, and for each of its targets.
_LARGE, _HUGE = 700, 3000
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


class _OnFirstUse(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(import_module(self.__name__), name)


def _import_nutpie() -> ModuleType:
    """Put off nutpie's import of ArviZ, which takes as long as PyMC's and is not needed here."""
    stand_in = _OnFirstUse("arviz")
    sys.modules.setdefault("arviz", stand_in)
    try:
        return import_module("nutpie")
    finally:
        if sys.modules["arviz"] is stand_in:
            del sys.modules["arviz"]


nutpie = _import_nutpie()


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
    def usual(cls, observations: int, targets: int, chains: int) -> Self:
        """With many distinct observations draws are dear, and the density is nearer to normal.

        There, a whole path ends about opposite its start, which says little new of the spread.
        """
        if observations > _HUGE * targets:
            return cls(300, 30, chains, max_step_size=_LONG_STEP, short_paths=True)
        return cls(300 if observations > _LARGE else 400, 60, chains)

    @property
    def length(self) -> int:
        """The draws of a chain, before it is thinned."""
        return self.draws * (2 if self.short_paths else 1)


class Chains(NamedTuple):
    """`points` have shape (chain, draw, size), and each of the statistics (chain, draw)."""

    points: np.ndarray
    stats: dict[str, np.ndarray]

    def then(self, later: Self) -> "Chains":
        stats = {name: np.hstack([own, later.stats[name]]) for name, own in self.stats.items()}
        return Chains(np.hstack([self.points, later.points]), stats)


def run(
    density: Density,
    effort: Effort,
    earlier: Chains | None,
    seed: int,
    cores: int,
    progress: Progress,
) -> Chains:
    """Tune and draw, from `earlier` draws if there are any, and otherwise from well spread out."""
    standardised = density.axes is not None
    short = effort.short_paths and standardised

    def initial_point(seed: int) -> np.ndarray:
        rng, wide = np.random.default_rng(seed), 1.5 if standardised else 0.2
        if earlier is None:
            return rng.uniform(-wide, wide, density.size)
        return rng.choice(earlier.points.reshape(-1, density.size))

    # Not blocking, because nutpie would answer an interrupt with the draws so far, unmarked.
    running = nutpie.sample(
        _compiled_model(density, initial_point),
        draws=effort.length,
        tune=effort.tune,
        chains=effort.chains,
        target_accept=effort.target_accept,
        max_step_size=effort.max_step_size,
        maxdepth=2 if short else 8 if standardised else 10,
        seed=seed,
        cores=cores,
        progress_bar=False,
        progress_callback=progress.chains(effort.chains * (effort.tune + effort.length)),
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
    chains.stats["reached_max_treedepth"] &= not short  # which would be no sign of trouble
    return chains


def _compiled_model(density: Density, initial_point: Callable[[int], np.ndarray]) -> Any:
    (log_density, copy), size = compiled(), density.size
    return nutpie.compile_pymc.CompiledPyMCModel(
        compiled_logp_func=log_density,
        compiled_expand_func=copy,
        initial_point_func=initial_point,
        user_data=density.head,
        n_expanded=size,
        shape_info=(["point"], [slice(size)], [(size,)]),
        _n_dim=size,
        _shapes={"point": (size,)},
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
        name: np.array([chain.column(own).to_numpy()[first:] for chain in tables])
        for name, (own, _) in STATISTICS.items()
    }
    return Chains(np.reshape(points, (*stats["lp"].shape, -1)), stats)
