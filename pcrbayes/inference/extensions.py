"""What someone has added to a built model: its checks, and its values at the draws."""

from collections.abc import Collection, Mapping

import numpy as np
import pymc as pm
import pytensor
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pcrbayes.errors import InputError
from pcrbayes.results.conditional import LATENT


def check_copy(copy: pm.Model, built: pm.Model) -> None:
    """Refuse a copy, such as `pm.do` returns, if it differs in what a fit takes from the wells."""
    coords = all(copy.coords.get(dim) == labels for dim, labels in built.coords.items())
    if not (coords and set(built.named_vars) <= set(copy.named_vars)):
        raise InputError("model must come from pcrbayes.models, for these wells and options.")
    ours, theirs = (
        {rv.name: _value(each.rvs_to_values[rv]) for rv in each.observed_RVs if rv.name in built}
        for each in (built, copy)
    )
    changed = [
        name
        for name in ours | theirs
        if not np.array_equal(ours.get(name, ()), theirs.get(name, ()))
    ]
    latent, random = {built[name] for name in LATENT if name in built}, set(copy.basic_RVs)
    changed += [
        each.name
        for each in built.unobserved_RVs
        if not latent.isdisjoint(ancestors([each]))
        and random.isdisjoint(ancestors([copy[each.name]]))
    ]
    if changed:
        raise InputError(
            f"The model's {changed[0]!r} is not as these wells would build it, which fit cannot "
            "follow. Put new results in the wells, or give the model to pm.sample."
        )


def _value(observed: TensorVariable) -> np.ndarray:
    return observed.eval(mode="FAST_COMPILE")


def check_dims(model: pm.Model, built: Collection[str]) -> None:
    added = [each for each in model.unobserved_RVs if each.name not in built]
    if not added:
        return
    shapes = pm.draw([each.shape for each in added], random_seed=0, mode="FAST_COMPILE")
    for variable, shape in zip(added, shapes if len(added) > 1 else [shapes], strict=True):
        dims = model.named_vars_to_dims.get(variable.name) or ()
        for dim, size in zip(dims, np.ravel(shape), strict=False):
            if dim and size != (length := model.dim_lengths[dim].eval(mode="FAST_COMPILE")):
                raise InputError(
                    f"{variable.name!r} has {size} entries along its dim {dim!r}, which has "
                    f"{length}. Correct its dims, or leave them out."
                )


def added_values(
    model: pm.Model, built: Collection[str], draws: Mapping[str, np.ndarray]
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Return the added Deterministics, and the log-likelihood of the added observations."""
    derived = {each.name: each for each in model.deterministics if each.name not in built}
    likelihoods = {
        rv.name: pm.logp(rv, model.rvs_to_values[rv], warn_rvs=False)
        for rv in model.observed_RVs
        if rv.name not in built
    }
    return _evaluate(model, derived, draws), _evaluate(model, likelihoods, draws)


def _evaluate(
    model: pm.Model, graphs: dict[str, TensorVariable], draws: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    if not graphs:
        return {}
    known = {model[name]: values for name, values in draws.items()}
    inputs = [each for each in ancestors(graphs.values(), blockers=known) if each in known]
    function = pytensor.function(
        inputs, list(graphs.values()), mode="FAST_COMPILE", on_unused_input="ignore"
    )
    shape = draws["quantity"].shape[:2]
    rows = [function(*(known[each][at] for each in inputs)) for at in np.ndindex(shape)]
    return {
        name: np.reshape(values, (*shape, *values[0].shape))
        for name, values in zip(graphs, zip(*rows, strict=True), strict=True)
    }
