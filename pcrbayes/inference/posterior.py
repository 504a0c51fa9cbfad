"""A model's posterior: NUTS for what is above the samples, and then exact draws of the rest."""

from concurrent.futures import ThreadPoolExecutor
from math import ceil
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pcrbayes.design.hierarchy import Hierarchy
from pcrbayes.inference.compiling import ensure_compiled
from pcrbayes.inference.density.marginal import Marginal
from pcrbayes.inference.density.traced import Named
from pcrbayes.inference.extensions import added_values, check_dims
from pcrbayes.inference.progress import Progress
from pcrbayes.inference.sampler.diagnostics import worst
from pcrbayes.inference.sampler.nuts import STATISTICS, Effort
from pcrbayes.inference.sampler.rounds import Sampled, Sampler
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
    """Sample with some `effort`, or if asked to `insist`, with as much as the checks need."""
    check_dims(model, origin.names)
    ensure_compiled(progress)
    whole, parts = origin.hierarchy, list[int | None]([None])
    if _targets_are_independent(model, origin):
        model = build(Data(whole, shared=True), origin.priors)
        parts = list(range(whole.size("target")))
    marginal = Marginal(model, whole, origin.names)

    progress.stage("Sampling", len(parts) * effort.chains * (effort.tune + effort.length))
    found = _sample(marginal, parts, effort, insist, rng, cores, progress)

    progress.stage("Drawing each sample")
    variables = _joined(model, whole, [each.variables for each in found])
    variables |= _draw_latent(marginal, variables, (effort.chains, effort.draws), rng, cores)
    derived, likelihoods = added_values(model, origin.names, variables)
    variables |= derived
    groups = {
        "posterior": {name: variables[name] for name in model.named_vars if name in variables},
        "sample_stats": {
            name: combine([each.stats[name] for each in found], axis=0)
            for name, (_, combine) in STATISTICS.items()
        },
        "log_prior": _joined(model, whole, [each.log_priors for each in found]),
        "log_likelihood": likelihoods,
    }
    datasets = {name: _dataset(model, group) for name, group in groups.items() if group}
    datasets["sample_stats"].attrs["inference_library"] = "nutpie"
    return Drawn(datasets, worst([each.checks for each in found]), _settings(found))


def _sample(
    marginal: Marginal,
    parts: list[int | None],
    effort: Effort,
    insist: bool,
    rng: np.random.Generator,
    cores: int,
    progress: Progress,
) -> list[Sampled]:
    """Sample the targets in threads. Each is traced here, while those before it are sampled."""
    threads = min(cores, len(parts))

    def sampler(target: int | None, rng: np.random.Generator) -> Sampler:
        return Sampler(marginal.trace(target), rng, ceil(cores / threads), progress, len(parts))

    with ThreadPoolExecutor(threads) as pool:
        try:
            samplers = map(sampler, parts, rng.spawn(len(parts)))
            return list(pool.map(lambda each: each.sample(effort, insist), samplers))
        except BaseException:
            progress.stopped = True
            pool.shutdown(cancel_futures=True)
            raise


def _draw_latent(
    marginal: Marginal, above: Named, shape: tuple[int, int], rng: np.random.Generator, cores: int
) -> Named:
    """Return what was integrated out, and what follows from it, by chain and draw."""
    flat = {name: _by_entry(values) for name, values in above.items()}
    drawn, found = complete(marginal.hierarchy, flat, marginal.latent, rng, cores), {}
    for name in drawn.keys() - above.keys():
        values = np.swapaxes(drawn.pop(name), 0, 1)
        values = values.astype(float if name in _EXACT else np.float32, order="C")
        found[name] = values.reshape(*shape, *values.shape[1:])
    return found


def _settings(found: list[Sampled]) -> dict[str, Any]:
    hardest = max(found, key=lambda each: each.rounds)
    return vars(hardest.effort) | {
        "attempts": hardest.rounds,
        "longest": max(each.length for each in found),
        "leaps": any(each.leapt for each in found),
    }


def _targets_are_independent(model: pm.Model, origin: Origin) -> bool:
    """Tell whether there are several, which nothing may tie together."""
    options, vectors = origin.hierarchy.options, (x.ndim for x in origin.priors.given.values())
    tied = options.formula or options.volume_sd or is_extended(model) or any(vectors)
    return origin.hierarchy.size("target") > 1 and not tied


def _joined(model: pm.Model, whole: Hierarchy, parts: list[Named]) -> Named:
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


def _dataset(model: pm.Model, variables: Named) -> xr.Dataset:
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
