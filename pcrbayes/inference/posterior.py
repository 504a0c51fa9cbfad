"""A model's posterior: NUTS for what is above the samples, and then exact draws of the rest."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pcrbayes.design.hierarchy import Hierarchy
from pcrbayes.design.indexing import Design
from pcrbayes.inference.density import Marginal
from pcrbayes.inference.diagnostics import worst
from pcrbayes.inference.progress import Progress
from pcrbayes.inference.sampling import STATISTICS, Effort, Sampled, Sampler
from pcrbayes.models.builders import Origin
from pcrbayes.results.conditional import LATENT, complete


@dataclass(frozen=True)
class Run:
    rng: np.random.Generator
    cores: int
    progress: Progress

    def posterior(
        self, model: pm.Model, origin: Origin, extended: bool, effort: Effort, rounds: int
    ) -> tuple[xr.DataTree, pd.DataFrame, Effort, int]:
        """Return the draws, their checks, and the most effort and rounds that any part took."""
        whole = origin.hierarchy
        marginal = Marginal(model, whole, origin.names)
        parts = [whole] if extended else _parts(origin)
        self.progress.stage("Sampling", len(parts) * effort.chains * (effort.tune + effort.draws))
        threads = min(self.cores, len(parts))

        def sample(part: Hierarchy, rng: np.random.Generator) -> Sampled:
            label, cores = partial(_label, model, part), -(-self.cores // threads)
            sampler = Sampler(marginal.trace(part), rng, cores, self.progress, label, len(parts))
            return sampler.sample(effort, rounds)

        pool = ThreadPoolExecutor(threads)
        try:
            found = list(
                (pool.map if threads > 1 else map)(sample, parts, self.rng.spawn(len(parts)))
            )
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

        self.progress.stage("Drawing each sample")
        variables = _joined(model, whole, [each.variables for each in found])
        flat = {name: _by_entry(values) for name, values in variables.items()}
        drawn = complete(whole, flat, marginal.latent, self.rng, self.cores)
        for name in drawn.keys() - variables.keys():
            values = np.swapaxes(drawn.pop(name), 0, 1)
            # What a table is not made from need not be kept to the last digit.
            values = values.astype(np.float32 if name in LATENT else float, order="C")
            variables[name] = values.reshape(effort.chains, effort.draws, *values.shape[1:])
        ordered = {name: variables[name] for name in model.named_vars if name in variables}
        stats = {
            name: (("chain", "draw"), combine([each.stats[name] for each in found], axis=0))
            for name, (_, combine) in STATISTICS.items()
        }
        groups = {
            "posterior": _dataset(model, ordered),
            "log_prior": _dataset(
                model, _joined(model, whole, [each.log_priors for each in found])
            ),
            "sample_stats": xr.Dataset(
                stats,
                {"chain": range(effort.chains), "draw": range(effort.draws)},
                {"inference_library": "nutpie"},
            ),
        }
        hardest = max(found, key=lambda each: each.rounds)
        checks = worst([each.checks for each in found])
        return xr.DataTree.from_dict(groups), checks, hardest.effort, hardest.rounds


def _parts(origin: Origin) -> list[Hierarchy]:
    """Split the wells by target, unless something ties the targets together."""
    whole = origin.hierarchy
    design, options = whole.design, whole.options
    by_target = any(np.ndim(prior) for prior in origin.priors.given.values())
    if (
        len(design.targets) == 1
        or options.formula
        or options.volume_sd
        or by_target
        or design.kind == "joint"
    ):
        return [whole]
    wells = design.wells.groupby("target", sort=False)
    designs = [Design.from_wells(wells.get_group(target)) for target in design.targets.target]
    if any(part.kind != design.kind for part in designs):
        return [whole]
    return [Hierarchy.of(part, options) for part in designs]


def _joined(model: pm.Model, whole: Hierarchy, parts: list[dict]) -> dict[str, np.ndarray]:
    """Put the targets' entries of each variable back in their places."""
    if len(parts) == 1:
        return parts[0]
    joined = {}
    for name in parts[0]:
        owner = whole.levels[model.named_vars_to_dims[name][0]]["target_id"]
        values = np.concatenate([part[name] for part in parts], axis=2)
        joined[name] = values[:, :, np.argsort(np.argsort(owner, kind="stable"))]
    return joined


def _by_entry(values: np.ndarray) -> np.ndarray:
    values = values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])
    return np.swapaxes(values, 0, 1) if values.ndim > 1 else values[None]


def _dims(model: pm.Model, name: str, ndim: int) -> list[str]:
    given = model.named_vars_to_dims.get(name) or [None] * ndim
    return [dim or f"{name}_dim_{i}" for i, dim in enumerate(given[:ndim])]


def _label(model: pm.Model, part: Hierarchy, name: str, position: int) -> str:
    dims = model.named_vars_to_dims.get(name) or ()
    labels = [part.labels(dim) if dim in part.rows else model.coords.get(dim) for dim in dims]
    if not all(labels) or not dims:
        return f"{name}[{position}]" if model[name].ndim else name
    where = np.unravel_index(position, [len(each) for each in labels])
    return f"{name}[{', '.join(str(each[i]) for each, i in zip(labels, where, strict=True))}]"


def _dataset(model: pm.Model, variables: dict[str, np.ndarray]) -> xr.Dataset:
    dataset = xr.Dataset(
        {
            name: (("chain", "draw", *_dims(model, name, v.ndim - 2)), v)
            for name, v in variables.items()
        }
    )
    return dataset.assign_coords(
        {
            dim: np.arange(size) if model.coords.get(dim) is None else np.array(model.coords[dim])
            for dim, size in dataset.sizes.items()
        }
    )
