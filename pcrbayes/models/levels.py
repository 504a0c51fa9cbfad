"""The levels of the hierarchy: their dims, and partly pooled effects on them."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pcrbayes.design.indexing import labels
from pcrbayes.models.priors import Priors

# The columns that label each kind of level.
TARGET = ("target",)
PLATE = ("target", "plate")
SAMPLE = ("target", "sample")
WELL = ("plate", "well", "target")


def add_dim(name: str, rows: pd.DataFrame, columns: Sequence[str]) -> tuple[str]:
    """Give the model a dim with an entry for each row, labelled by some columns."""
    model = pm.modelcontext(None)
    if name not in model.coords:
        model.add_coord(name, labels(*(rows[column] for column in columns)))
    return (name,)


def spread(values: Any, level: pd.DataFrame, members: Any, otherwise: float = 0.0) -> Any:
    """Return each member's entry of `values`, or `otherwise` for a member that has none.

    `values` has an entry for each row of `level`, and `members` holds labels of its index.
    """
    positions = level.index.get_indexer(pd.Index(members))
    if (positions >= 0).all():
        return values[positions]
    return pt.concatenate([values, pt.constant([otherwise], dtype="float64")])[positions]


def group_effect(
    name: str,
    priors: Priors,
    sd: str,
    dim: tuple[str, Sequence[str]],
    groups: pd.DataFrame,
    members: Any,
    sd_factor: Any = 1.0,
    sd_spread: float = 0.0,
) -> TensorVariable | None:
    """Add the effect of each group, Normal(0, sd) with an SD for each target.

    The effects that a formula asks for are in `pcrbayes.models.effects` instead.

    Parameters
    ----------
    name
        The name of the new variable.
    priors
        The user's priors, which may replace that of the SD.
    sd
        The name of the SD, whose default prior is in `pcrbayes.models.priors.LOG_NORMAL`.
    dim
        The name of the new dim, and the columns of `groups` that label it.
    groups
        A row for each group, with its `target_id`.
    members
        The group of each well or tube, as a label of the index of `groups`. For groups by some
        `keys`, take ``members = rows.groupby(keys).ngroup()`` and
        ``groups = rows.set_axis(members).drop_duplicates(keys)``.
    sd_factor
        Multiplies the SD. It is one number, or one for each group.
    sd_spread
        For heavy tails, each group's SD is multiplied by a log-normal weight with this SD in logs.

    Returns
    -------
    The effect of each member's group, which is zero if that is not among `groups`. None if there
    are no groups, or if the user fixed the SD at zero.
    """
    if priors.vanishes(sd) or groups.empty:
        return None
    sigma = priors.variable(sd)[groups.target_id.to_numpy()] * sd_factor
    dims = add_dim(dim[0], groups, dim[1])
    if sd_spread:
        # The reparameterisation maps a scale mixture of normals exactly. With Student's t, whether
        # written directly or with gamma weights, plates that have no standards diverged.
        sigma *= pm.LogNormal(f"{name}_weight", 0, sd_spread, dims=dims)
    effect = pm.Normal(name, 0, sigma, dims=dims)
    return spread(effect, groups, members)
