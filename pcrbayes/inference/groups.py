"""What is kept of each draw, and its arrangement in ArviZ's groups."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pcrbayes.design.indexing import Design
from pcrbayes.distributions.observed import CtRV, WellsRV
from pcrbayes.errors import InputError
from pcrbayes.inference.entries import has_free_parents
from pcrbayes.inference.tape.tracing import evaluate_draws
from pcrbayes.models.origin import Origin
from pcrbayes.results.pointwise import pointwise_groups
from pcrbayes.results.posterior import WELL_INPUT, Posterior, design_for
from pcrbayes.results.sensitivity import quantity_log_prior
from pcrbayes.shared_math.reactions import arrays_of

type Arrays = dict[str, np.ndarray]

# The variables that are results come first in the posterior, and so in ArviZ's summary of it.
_RESULTS = ("quantity", "effect")
# The draws at which the wells' parameters are compared with what the named variables imply.
_PROBES = 3


class Drawn(NamedTuple):
    """Arrays by name, of shape (chain, draw, ...). `stats` has those of each part by its name."""

    posterior: Arrays
    log_prior: Arrays
    log_likelihood: Arrays
    stats: dict[str, Arrays]
    checks: pd.DataFrame
    settings: dict[str, Any]


def kept_graphs(model: pm.Model, origin: Origin | None) -> dict[str, dict[str, TensorVariable]]:
    """Return the graphs that are evaluated at each draw, by group and name.

    The log prior is that of the variables at the top of the hierarchy, as power-scaling needs. The
    log likelihood is that of any added observations; the wells' is computed from the results.
    """
    built = frozenset() if origin is None else origin.names
    kept = [*model.free_RVs, *model.deterministics]
    # `pm.do` turns a variable that it fixes into data, which the tables still need.
    kept += [
        x for name, x in model.named_vars.items() if name in built and x not in model.basic_RVs
    ]
    top_level = [rv for rv in model.free_RVs if not has_free_parents(model, rv)]
    if origin is not None:
        # The builders' standardised errors and amounts are not priors that anyone chooses.
        targets = set(origin.design.targets.target)
        top_level = [rv for rv in top_level if rv.name not in built or _is_top(model, rv, targets)]
    added = [rv for rv in model.observed_RVs if not isinstance(rv.owner.op, WellsRV)]
    return {
        "posterior": {name: x for name, x in model.named_vars.items() if x in kept},
        "log_prior": _log_densities({rv: rv for rv in top_level}),
        "log_likelihood": _log_densities({rv: model.rvs_to_values[rv] for rv in added}),
    }


def _is_top(model: pm.Model, rv: TensorVariable, targets: set[str]) -> bool:
    """Tell whether a variable has no entry for each sample, tube or well."""
    dims = model.named_vars_to_dims.get(rv.name)
    return not dims or set(model.coords[dims[0]]) <= targets


def _log_densities(values: Mapping[TensorVariable, Any]) -> dict[str, TensorVariable]:
    densities = {}
    for rv, value in values.items():
        try:
            densities[rv.name] = pm.logp(rv, value, warn_rvs=False)
        except (NotImplementedError, ValueError):  # such as one half of a partly observed variable
            continue
    return densities


def check_dims(model: pm.Model, built: Collection[str]) -> None:
    """Refuse, before sampling, an added variable whose shape is not that of its dims."""
    dims = model.named_vars_to_dims
    added = [x for x in model.deterministics if x.name not in built and dims.get(x.name)]
    if not added:
        return
    shapes = pm.draw([x.shape for x in added], random_seed=0, mode="FAST_COMPILE")
    for variable, shape in zip(added, shapes if len(added) > 1 else [shapes], strict=True):
        for dim, size in zip(dims[variable.name], np.ravel(shape), strict=False):
            if dim and size != (length := model.dim_lengths[dim].eval(mode="FAST_COMPILE")):
                raise InputError(
                    f"{variable.name!r} has {size} entries along its dim {dim!r}, which has "
                    f"{length}. Correct its dims, or leave them out."
                )


def inference_data(
    model: pm.Model, drawn: Drawn, design: Design | None, log_likelihood: bool
) -> xr.DataTree:
    """Return the groups. With a `design` they have its wells, and if asked their log likelihood."""
    names = sorted(drawn.posterior, key=lambda name: _rank(model, name))
    groups = {
        "posterior": _dataset(model, {name: drawn.posterior[name] for name in names}),
        **_sample_stats(drawn.stats),
        "log_prior": _dataset(model, drawn.log_prior),
        "log_likelihood": _dataset(model, drawn.log_likelihood),
    }
    if design is not None:
        groups["posterior"] = _with_well_inputs(model, design, groups["posterior"], drawn.posterior)
        posterior = Posterior(design_for(design, groups["posterior"]), groups["posterior"])
        groups["log_prior"]["quantity"] = quantity_log_prior(posterior)
        for name, group in pointwise_groups(posterior, log_likelihood).items():
            group = group.astype(np.float32) if name == "log_likelihood" else group
            groups[name] = group.merge(groups.get(name, {}), compat="override", join="exact")
    return xr.DataTree.from_dict({name: group for name, group in groups.items() if group})


def _rank(model: pm.Model, name: str) -> tuple[bool, bool]:
    """Put the results first, and then the targets' parameters."""
    return name not in _RESULTS, tuple(model.named_vars_to_dims.get(name) or ())[:1] != ("target",)


def _sample_stats(parts: dict[str, Arrays]) -> dict[str, xr.Dataset]:
    """Return the statistics of the whole fit, and those of each part if there are several.

    The parts are independent, so their energies and their log densities add up, and a draw is
    divergent if any part's is. The other statistics are those of the part whose trajectory was
    longest.
    """
    by_part = {
        name: np.stack([x[name] for x in parts.values()], -1)
        for name in next(iter(parts.values()), ())
    }
    if not by_part:
        return {}
    longest = by_part.get("n_steps", by_part["energy"]).argmax(axis=-1, keepdims=True)
    whole = {name: np.take_along_axis(x, longest, -1)[..., 0] for name, x in by_part.items()}
    whole |= {name: by_part[name].sum(axis=-1) for name in ("energy", "lp") if name in by_part}
    whole |= {name: by_part[name].any(axis=-1) for name in ("diverging", "reached_max_treedepth")}
    groups = {
        "sample_stats": _numbered(xr.Dataset({k: (("chain", "draw"), x) for k, x in whole.items()}))
    }
    groups["sample_stats"].attrs["inference_library"] = "nutpie"
    if len(parts) > 1:
        arrays = {name: (("chain", "draw", "part"), x) for name, x in by_part.items()}
        groups["sample_stats_by_part"] = _numbered(xr.Dataset(arrays, {"part": list(parts)}))
    return groups


def _with_well_inputs(
    model: pm.Model, design: Design, posterior: xr.Dataset, draws: Arrays
) -> xr.Dataset:
    """Add those of the qPCR wells' parameters that are not what the usual variables imply.

    The tables of wells then follow a model in which, say, each row of a plate has an effect.
    """
    ops = [rv.owner for rv in model.observed_RVs if isinstance(rv.owner.op, CtRV)]
    if design.qpcr is None or not ops:
        return posterior
    inputs, probes = ops[0].op.inputs_of(ops[0]), slice(_PROBES)
    implied = arrays_of(Posterior(design, posterior, probes).tube_reaction(ops[0].op.rows))
    named = {model[name]: x.reshape(-1, *x.shape[2:]) for name, x in draws.items()}
    needed = set(ancestors(inputs.values(), blockers=named))
    named = {variable: x for variable, x in named.items() if variable in needed}
    actual = evaluate_draws(
        {x: inputs[x] for x in implied}, {k: x[probes] for k, x in named.items()}
    )
    changed = [
        x for x in implied if not np.allclose(np.swapaxes(actual[x], 0, 1), implied[x], atol=0)
    ]
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    for name, values in (
        evaluate_draws({x: inputs[x] for x in changed}, named).items() if changed else ()
    ):
        dims = ("chain", "draw", "well", f"{name}_phase")[: values.ndim + 1]
        posterior[WELL_INPUT + name] = dims, values.reshape(shape + values.shape[1:])
        posterior.coords["well"] = list(model.coords["well"])
    return posterior


def _dataset(model: pm.Model, variables: Arrays) -> xr.Dataset:
    def dims(name: str, ndim: int) -> list[str]:
        given = [*(model.named_vars_to_dims.get(name) or ()), *[None] * ndim]
        return [dim or f"{name}_dim_{i}" for i, dim in enumerate(given[:ndim])]

    dataset = xr.Dataset(
        {name: (("chain", "draw", *dims(name, x.ndim - 2)), x) for name, x in variables.items()}
    )
    labelled = {dim: np.array(model.coords[dim]) for dim in dataset.dims if model.coords.get(dim)}
    return _numbered(dataset.assign_coords(labelled))


def _numbered(dataset: xr.Dataset) -> xr.Dataset:
    """Number the entries of each dim that has no labels."""
    return dataset.assign_coords(
        {dim: np.arange(n) for dim, n in dataset.sizes.items() if dim not in dataset.coords}
    )
