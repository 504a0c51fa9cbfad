"""NUTS draws from nutpie, as a DataTree."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import pytensor
import xarray as xr
from nutpie.compile_pymc import CompiledPyMCModel
from pymc.distributions.distribution import support_point
from pytensor.compile.mode import Mode
from pytensor.graph.traversal import ancestors

from pcrbayes.distributions.guided import Standardise
from pcrbayes.errors import InputError
from pcrbayes.inference.leaps import leap
from pcrbayes.inference.native import LOG_PRIOR, NativeModel, copy_point, native_model

_UNCOMPILED = Mode(linker="py", optimizer=None)
# nutpie's names for the statistics that ArviZ looks for.
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "depth": "tree_depth",
    "maxdepth_reached": "reached_max_treedepth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}


@dataclass(frozen=True)
class Effort:
    """How hard the sampler tries."""

    draws: int
    tune: int
    chains: int
    target_accept: float
    adaptation: str


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _shapes_and_start(model: pm.Model) -> tuple[dict[str, tuple[int, ...]], list[np.ndarray]]:
    """Return every variable's shape, and the unconstrained point at which chains start."""
    shapes = {
        name: tuple(int(model.dim_lengths[dim].get_value()) for dim in dims)
        for name, dims in model.named_vars_to_dims.items()
        if all(dim is not None and hasattr(model.dim_lengths[dim], "get_value") for dim in dims)
    }
    shapes |= {rv.name: () for rv in model.unobserved_RVs if rv.ndim == 0}
    unshaped = [rv for rv in model.unobserved_RVs if rv.name not in shapes]
    if unshaped:
        draws = pm.draw(unshaped, random_seed=0, mode="FAST_COMPILE")
        shapes |= {rv.name: draw.shape for rv, draw in zip(unshaped, draws, strict=True)}

    # A guided variable starts at zero, which spares evaluating the large graph of its guide.
    others = {}
    for rv in model.free_RVs:
        transform, given = model.rvs_to_transforms[rv], model.rvs_to_initial_values[rv]
        if not isinstance(transform, Standardise):
            value = support_point(rv) if given is None or isinstance(given, str) else given
            value = pytensor.tensor.as_tensor(value).astype(rv.dtype)
            others[rv] = transform.forward(value, *rv.owner.inputs) if transform else value
    if set(model.free_RVs).isdisjoint(ancestors(others.values())):
        values = pytensor.function([], list(others.values()), mode=_UNCOMPILED)()
        found = dict(zip(others, values, strict=True))
        start = [found.get(rv, np.zeros(shapes[rv.name])) for rv in model.free_RVs]
    else:
        point = model.initial_point(random_seed=0)
        start = [point[value.name] for value in model.value_vars]
    return shapes | {
        v.name: np.shape(x) for v, x in zip(model.value_vars, start, strict=True)
    }, start


class Sampler:
    """A model, ready to sample."""

    def __init__(self, model: pm.Model, progressbar: bool) -> None:
        if model.discrete_value_vars:
            raise InputError("The model has discrete variables, which NUTS cannot sample.")
        self.model, self.progressbar = model, progressbar
        shapes, start = _shapes_and_start(model)
        self.native: NativeModel = native_model(model, shapes, self._announce)
        self.start = np.concatenate([np.ravel(part) for part in start])
        guided = [isinstance(model.rvs_to_transforms[rv], Standardise) for rv in model.free_RVs]
        # Guided coordinates have unit scale. The scale of the others is unknown, and may be small.
        sizes = [np.size(part) for part in start]
        self.jitter = np.repeat(np.where(guided, 1.0, 0.1), sizes)
        shares = np.repeat([rv.name == "phase_shares" for rv in model.free_RVs], sizes)
        self.boundaries = np.flatnonzero(shares)

    def _announce(self) -> None:
        if self.progressbar:
            print(
                "Compiling this kind of model, which takes a minute or two. Later fits reuse it.",
                file=sys.stderr,
            )

    def _initial_point(self, seed: int | None) -> np.ndarray:
        return self.start + self.jitter * np.random.default_rng(seed).uniform(
            -1, 1, len(self.start)
        )

    def draw(self, effort: Effort, seed: int, cores: int) -> xr.DataTree:
        """Return the groups `posterior`, `log_prior` and `sample_stats`."""
        native, size = self.native, self.native.size
        compiled = CompiledPyMCModel(
            compiled_logp_func=native.function,
            compiled_expand_func=copy_point(),
            initial_point_func=self._initial_point,
            user_data=native.buffer,
            n_expanded=size,
            shape_info=(["point"], [slice(size)], [(size,)]),
            _n_dim=size,
            _shapes={"point": (size,)},
            _coords={},
            dims={},
            reparameterized_names=[],
            shared_data={},
            shared_var_keys={},
            logp_func=None,
            expand_func=None,
        )
        settings: Any = vars(effort)
        # Not blocking, because nutpie would answer an interrupt with the draws so far, unmarked.
        running = nutpie.sample(
            compiled,
            **settings,
            seed=seed,
            cores=cores,
            progress_bar=self.progressbar,
            save_warmup=False,
            blocking=False,
        )
        try:
            trace = running.wait()
        except RuntimeError as error:
            if "initial" not in str(error).lower():
                raise
            raise InputError(
                "The sampler found no starting point at which these wells are possible. Check "
                "that the priors, above all fixed values, suit the data."
            ) from error
        except BaseException:
            running.cancel()
            raise

        points = trace.posterior["point"].to_numpy()
        if self.boundaries.size:
            points = self._leap(points.copy(), seed, cores)
        variables = native.variables(points, cores)
        priors = {
            name.removeprefix(LOG_PRIOR): variables.pop(name)
            for name in list(variables)
            if name.startswith(LOG_PRIOR)
        }
        stats = trace.sample_stats.to_dataset()[list(_STATISTICS)].rename(_STATISTICS)
        stats.attrs = {"inference_library": "nutpie"}
        groups = {"posterior": self._dataset(variables), "log_prior": self._dataset(priors)}
        return xr.DataTree.from_dict(groups | {"sample_stats": stats})

    def _leap(self, points: np.ndarray, seed: int, cores: int) -> np.ndarray:
        blocks = self.boundaries.reshape(len(self.model.coords["target"]), -1)

        def move(chain: np.ndarray, rng: np.random.Generator) -> None:
            leap(lambda point: self.native.logp_and_gradient(point)[0], chain, blocks, rng)

        with ThreadPoolExecutor(cores) as pool:
            list(pool.map(move, points, np.random.default_rng(seed).spawn(len(points))))
        return points

    def _dataset(self, variables: dict[str, np.ndarray]) -> xr.Dataset:
        arrays = {}
        for name, values in variables.items():
            given = self.model.named_vars_to_dims.get(name) or [None] * values.ndim
            dims = [dim or f"{name}_dim_{i}" for i, dim in enumerate(given[: values.ndim - 2])]
            if values.size:
                arrays[name] = ("chain", "draw", *dims), values
        dataset, labels = xr.Dataset(arrays), self.model.coords
        return dataset.assign_coords(
            {
                dim: np.arange(size) if labels.get(dim) is None else np.array(labels[dim])
                for dim, size in dataset.sizes.items()
            }
        )
