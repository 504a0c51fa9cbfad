"""A model's posterior: NUTS for what is above the samples, and then exact draws of the rest."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pcrbayes.design.hierarchy import Hierarchy
from pcrbayes.inference.compiling import ensure_compiled
from pcrbayes.inference.density import Marginal
from pcrbayes.inference.diagnostics import worst
from pcrbayes.inference.extensions import added_values, check_dims
from pcrbayes.inference.progress import Progress
from pcrbayes.inference.sampling import STATISTICS, Effort, Sampler
from pcrbayes.models.builders import Origin, build, is_extended
from pcrbayes.models.parts import Data
from pcrbayes.results.conditional import complete

# The other variables of samples and tubes are kept to seven digits, which halves a saved fit.
_EXACT = ("quantity", "effect", "lam")


class Drawn(NamedTuple):
    """`settings` are the sampler's, for the target that took most."""

    groups: dict[str, xr.Dataset]
    checks: pd.DataFrame
    settings: dict[str, Any]


def draw_posterior(
    model: pm.Model,
    origin: Origin,
    effort: Effort,
    insist: bool,
    rng: np.random.Generator,
    cores: int,
    progress: Progress,
) -> Drawn:
    check_dims(model, origin.names)
    ensure_compiled(progress)
    whole, apart = origin.hierarchy, _targets_are_independent(model, origin)
    if apart:
        model = build(Data(whole, shared=True), origin.priors)
    marginal = Marginal(model, whole, origin.names)
    parts = [*map(whole.of_target, range(whole.size("target")))] if apart else [whole]
    length = effort.tune + effort.draws * (1 + effort.short_paths)
    progress.stage("Sampling", len(parts) * effort.chains * length)
    threads = min(cores, len(parts))
    # Each is traced here, while the threads sample those before it.
    samplers = (
        Sampler(
            marginal.trace(part),
            own,
            -(-cores // threads),
            progress,
            partial(_label, model, part),
            len(parts),
        )
        for part, own in zip(parts, rng.spawn(len(parts)), strict=True)
    )
    with ThreadPoolExecutor(threads) as pool:
        try:
            found = list(pool.map(lambda sampler: sampler.sample(effort, insist), samplers))
        except BaseException:
            progress.stopped = True
            pool.shutdown(cancel_futures=True)
            raise

    progress.stage("Drawing each sample")
    shape = effort.chains, effort.draws
    variables = _joined(model, whole, [each.variables for each in found])
    flat = {name: _by_entry(values) for name, values in variables.items()}
    drawn = complete(whole, flat, marginal.latent, rng, cores)
    for name in drawn.keys() - variables.keys():
        values = np.swapaxes(drawn.pop(name), 0, 1)
        values = values.astype(float if name in _EXACT else np.float32, order="C")
        variables[name] = values.reshape(*shape, *values.shape[1:])
    derived, likelihoods = added_values(model, origin.names, variables)
    variables |= derived
    stats = {
        name: combine([each.stats[name] for each in found], axis=0)
        for name, (_, combine) in STATISTICS.items()
    }
    groups = {
        "posterior": {name: variables[name] for name in model.named_vars if name in variables},
        "sample_stats": stats,
        "log_prior": _joined(model, whole, [each.log_priors for each in found]),
        "log_likelihood": likelihoods,
    }
    datasets = {name: _dataset(model, group) for name, group in groups.items() if group}
    datasets["sample_stats"].attrs["inference_library"] = "nutpie"
    hardest = max(found, key=lambda each: each.rounds)
    settings = {"attempts": hardest.rounds, "longest": max(each.length for each in found)}
    settings["leaps"] = any(each.leapt for each in found)
    return Drawn(datasets, worst([each.checks for each in found]), vars(hardest.effort) | settings)


def _targets_are_independent(model: pm.Model, origin: Origin) -> bool:
    """Tell whether there are several, which nothing may tie together."""
    options, vectors = origin.hierarchy.options, (x.ndim for x in origin.priors.given.values())
    tied = options.formula or options.volume_sd or is_extended(model) or any(vectors)
    return origin.hierarchy.size("target") > 1 and not tied


def _joined(model: pm.Model, whole: Hierarchy, parts: list[dict]) -> dict[str, np.ndarray]:
    """Put the targets' entries of each variable back in their places."""
    joined = {name: values for name, values in parts[0].items() if name in model}
    for name in joined if len(parts) > 1 else ():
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
    if name not in model:
        return ""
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
