"""The entries of a model's variables: their labels, and which are parameters of a whole target."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable


def entry_table(
    model: pm.Model, variables: Mapping[str, Any], targets: Sequence[str]
) -> pd.DataFrame:
    """Return a row for each entry of some variables, which are arrays or a tape's expressions.

    Returns
    -------
    DataFrame
        The variable's `name`, the entry's `position` in it, and its `slot` if it is on a tape.
        `target` is its number if the variable's first dim is labelled by targets, and otherwise −1.
        An entry `is_parameter` unless it is one of many effects, such as those of plates or groups,
        whose distribution depends on other variables, or it has the same dims as such effects.
    """
    names, numbers = np.array(list(variables), dtype=object), {x: i for i, x in enumerate(targets)}
    sizes = np.array([np.prod(value.shape, dtype=int) for value in variables.values()], dtype=int)
    dims = {name: tuple(each) for name, each in model.named_vars_to_dims.items()}
    nested = {rv.name for rv in model.free_RVs if has_free_parents(model, rv)}
    of_effects = {dims[name] for name in nested & dims.keys()}
    top_level = {rv.name for rv in model.free_RVs if dims.get(rv.name) not in of_effects} - nested
    target, is_parameter, slots = [], [], []
    for (name, value), size in zip(variables.items(), sizes, strict=True):
        dim, *_ = dims.get(name) or [None]
        labels = model.coords.get(dim) or [None]
        by_target = set(labels) <= set(numbers) and value.shape[:1] == (len(labels),)
        owners = [numbers[label] for label in labels] if by_target else [-1]
        target.append(np.repeat(owners, size // len(owners)))
        is_parameter.append(by_target or name in top_level or not value.shape)
        slots.append(value.slots.ravel() if hasattr(value, "slots") else np.full(size, -1))
    none = np.empty(0, int)
    return pd.DataFrame(
        {
            "name": np.repeat(names, sizes),
            "position": np.concatenate([none, *map(np.arange, sizes)]),
            "slot": np.concatenate([none, *slots]),
            "target": np.concatenate([none, *target]),
            "is_parameter": np.repeat(np.array(is_parameter, dtype=bool), sizes),
        }
    )


def has_free_parents(model: pm.Model, variable: TensorVariable) -> bool:
    """Tell whether a random variable's distribution depends on any free variable."""
    return not set(model.free_RVs).isdisjoint(ancestors(variable.owner.inputs))


def entry_label(model: pm.Model, name: str, position: int) -> str:
    """Name an entry as ArviZ does: ``plate_ct_shift[gene | plate 2]``."""
    labels = [model.coords.get(dim) for dim in model.named_vars_to_dims.get(name) or ()]
    if not labels or not all(labels):
        return f"{name}[{position}]" if model[name].ndim else name
    where = np.unravel_index(position, [len(each) for each in labels])
    return f"{name}[{', '.join(str(each[i]) for each, i in zip(labels, where, strict=True))}]"
