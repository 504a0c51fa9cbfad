"""The slow path, for a model that cannot be traced: `pm.sample`, and then the usual checks."""

import warnings
from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pymc.exceptions import SamplingError
from pytensor.gradient import NullTypeGradError

from pcrbayes.design.options import Options
from pcrbayes.errors import InputError
from pcrbayes.inference.cores import available_cores
from pcrbayes.inference.diagnostics import Restart, combined, diagnose, mixing
from pcrbayes.inference.entries import entry_label, entry_table
from pcrbayes.inference.groups import Drawn, kept_graphs
from pcrbayes.inference.nuts import STATISTICS
from pcrbayes.inference.progress import Progress
from pcrbayes.inference.tape.tracing import evaluate_draws
from pcrbayes.models.origin import Origin

# With nothing integrated out, the hierarchy needs small steps. The second settings are for a
# restart.
_SETTINGS = (
    {"draws": 1000, "tune": 1000, "target_accept": 0.95},
    {"draws": 3000, "tune": 1500, "target_accept": 0.99},
)


def sample_whole_model(
    model: pm.Model,
    origin: Origin | None,
    options: Options,
    start: Mapping[str, np.ndarray],
    rng: np.random.Generator,
    progress: Progress,
) -> Drawn:
    """Sample with nutpie, or with PyMC's own steps where a variable has no gradient.

    `start` has initial values for the variables as they were built.
    """
    chosen = {name: value for name in _SETTINGS[0] if (value := getattr(options, name))}
    shapes = model.eval_rv_shapes()
    initvals = {
        rv.name: start[rv.name]
        for rv in model.free_RVs
        if rv.name in start
        and shapes[rv.name] == start[rv.name].shape
        and model.rvs_to_initial_values[rv] is None
    }
    restarts: list[Restart] = []
    for default in _SETTINGS:
        progress.stage("Compiling and sampling the whole model")
        settings = default | chosen | {"chains": options.chains}
        idata = _sample(model, settings, initvals, options.cores, rng)
        posterior = {name: x.to_numpy() for name, x in idata.posterior.data_vars.items()}
        stats = _statistics(idata.sample_stats)
        checks = _checks(model, origin, posterior, stats)
        if checks.passed.all() or chosen or default is _SETTINGS[-1]:
            break
        failed = list(checks.check[~checks.passed])
        progress.say(f"The draws failed a check ({', '.join(failed)}). Sampling again.")
        restarts.append(Restart(failed, int(np.sum(stats.get("diverging", 0)))))

    shape = int(settings["chains"]), int(settings["draws"])
    known = {model[name]: x.reshape(-1, *x.shape[2:]) for name, x in posterior.items()}
    groups = {
        group: {
            name: x.reshape(shape + x.shape[1:])
            for name, x in evaluate_draws(graphs, known).items()
        }
        for group, graphs in kept_graphs(model, origin).items()
    }
    return Drawn(
        **groups,
        stats={"whole model": stats},
        checks=combined([checks], restarts),
        settings=settings | {"attempts": 1 + len(restarts)},
    )


def _sample(
    model: pm.Model, settings: dict, initvals: dict, cores: int | None, rng: np.random.Generator
) -> xr.DataTree:
    run = partial(pm.sample, model=model, quiet=True, compute_convergence_checks=False)
    run = partial(run, cores=cores or available_cores())
    if _is_differentiable(model):
        # A jitter of ±1 in the log rate moves every Ct by many cycles, and a chain may not return.
        unplaced = {rv for rv in model.free_RVs if rv.name not in initvals}
        run = partial(run, nuts_sampler="nutpie", compile_kwargs={"jitter_rvs": unplaced})
        # The scale and the amounts lie along a ridge, which a diagonal mass matrix cannot follow.
        run = partial(run, nuts={"adaptation": "low_rank"})
    try:
        with warnings.catch_warnings(action="ignore"):  # The fit's own checks follow.
            return run(**settings, initvals=initvals, random_seed=int(rng.integers(2**31)))
    except (SamplingError, RuntimeError) as error:
        raise InputError(f"PyMC could not sample the model: {error}") from error


def _is_differentiable(model: pm.Model) -> bool:
    try:
        return not model.discrete_value_vars and model.dlogp() is not None
    except (NotImplementedError, NullTypeGradError):
        return False


def _statistics(sample_stats: xr.DataTree) -> dict[str, np.ndarray]:
    """Return those of NUTS by ArviZ's names, or none if it was not used."""
    stats = {
        name: sample_stats[each].to_numpy()
        for name, nutpies in STATISTICS.items()
        for each in (nutpies, name)
        if each in sample_stats and sample_stats[each].ndim == 2
    }
    return stats if {"diverging", "energy", "reached_max_treedepth"} <= set(stats) else {}


def _checks(
    model: pm.Model, origin: Origin | None, posterior: dict[str, np.ndarray], stats: dict
) -> pd.DataFrame:
    targets = [] if origin is None else list(origin.design.targets.target)
    entries = entry_table(model, {name: x[0, 0] for name, x in posterior.items()}, targets)
    entries["free"] = entries["name"].isin([rv.name for rv in model.free_RVs])
    checked = (entries.free | entries.is_parameter).to_numpy()
    draws = np.concatenate([x.reshape(*x.shape[:2], -1) for x in posterior.values()], axis=2)
    effects = (~entries.is_parameter[checked]).sum()
    mixed = mixing(entries[checked], draws[..., checked], effects)
    return diagnose(mixed, stats, partial(entry_label, model))
