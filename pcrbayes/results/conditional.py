"""Exact draws of the samples' amounts and the tubes' errors, given draws of all that is above."""

from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy.special import ndtri, stdtrit

from pcrbayes.design.hierarchy import Hierarchy
from pcrbayes.design.nesting import CONSTANTS, nest, pieces
from pcrbayes.kernels.arrays import NUMPY
from pcrbayes.kernels.quadrature import entry
from pcrbayes.shared_math import hierarchy as laws
from pcrbayes.shared_math.ct_likelihood import ERROR_TAILS

type Draws = dict[str, np.ndarray]

# What can be integrated out, and drawn here.
LATENT = ("log_amount", "sample_effect", "preparation_error", "well_error", "half_molecule_root")
# Values held at once for each thread: 16 MB.
_CHUNK = 2_000_000


def complete(
    hierarchy: Hierarchy,
    variables: Draws,
    wanted: Collection[str],
    rng: np.random.Generator,
    threads: int = 1,
) -> Draws:
    """Return `variables`, of shape (entry, draw), with the `wanted` latent ones and results."""
    distribution, size = (
        hierarchy.distribution(NUMPY),
        max(values.shape[1] for values in variables.values()),
    )
    levels = {
        dim: {name: _column(values) for name, values in level.items()}
        for dim, level in hierarchy.levels.items()
    }
    own, found = hierarchy.levels["target_sample"], dict(variables)
    amounts, errors, lone = _draw(hierarchy, variables, levels, size, rng, threads)

    start = 0
    for dim, standard, name in (
        ("tube", "preparation_error", "preparation"),
        ("digital_well", "well_error", "well_effect"),
    ):
        count = hierarchy.size(dim) if dim in levels else 0
        span, start = slice(start, start + count), start + count
        if standard in wanted:
            tubes = levels[dim]
            scale = (
                laws.error_scales(variables, tubes)
                if dim == "tube"
                else variables["well_sd"][tubes["target_id"]] * tubes["filled"]
            )
            # An error that no well has a say on comes from its prior.
            unseen = np.isnan(errors[span, 0]) | lone[span] | (scale[:, 0] == 0)
            found[standard] = errors[span] / np.where(scale > 0, scale, 1.0)
            found[standard][unseen] = stdtrit(ERROR_TAILS, _uniform(rng, unseen.sum(), size))
            found[name] = scale * found[standard]
            amounts[tubes["sample_id"][lone[span]]] -= found[name][lone[span]]
    if "sample_effect" in wanted:
        scatter = amounts[own["studied_sample"] >= 0] - laws.predicted(NUMPY, variables, levels)
        found["sample_effect"] = scatter[levels["studied_sample"]["scattered_sample"] >= 0]
    if "log_amount" in wanted:
        found["log_amount"] = amounts[own["free_sample"] >= 0]
    if "half_molecule_root" in wanted:
        found["half_molecule_root"] = ndtri(_uniform(rng, hierarchy.size("sparse_sample"), size))
    found |= laws.reported(distribution, found, levels, hierarchy.per_scale)
    return {name: np.broadcast_to(v, (len(v), size, *v.shape[2:])) for name, v in found.items()}


def _column(values: np.ndarray) -> np.ndarray:
    return values[:, None] if values.dtype == float else values


def _uniform(rng: np.random.Generator, rows: int, size: int) -> np.ndarray:
    """Return uniform numbers, one in each equal part of the range: they leave less noise."""
    order = rng.permuted(np.broadcast_to(np.arange(size), (rows, size)), axis=1)
    return (order + rng.uniform(1e-9, 1 - 1e-9, order.shape)) / size


def _draw(
    hierarchy: Hierarchy,
    variables: Draws,
    levels: dict,
    size: int,
    rng: np.random.Generator,
    threads: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the log amounts and the errors, with NaN for empty samples; and the lone tubes."""

    def values_of(draws: slice) -> dict[str, np.ndarray]:
        some = {name: values[:, draws] for name, values in variables.items()}
        return pieces(hierarchy.distribution(NUMPY), some, levels)

    nesting = nest(hierarchy, values_of(slice(1)))
    drawn = _uniform(rng, len(nesting.sample) + len(nesting.tube), size).T.copy()
    step = max(min(_CHUNK // nesting.tables[3], -(-size // threads)), 1)

    def fill(start: int) -> None:
        out = drawn[start : start + step]
        parts = CONSTANTS[:, None], *values_of(slice(start, start + step)).values()
        values = np.concatenate([np.broadcast_to(part, (len(part), len(out))) for part in parts])
        for row, uniform in zip(values.T.copy(), out, strict=True):
            entry.call(nesting.tables, row, uniform, draw=True)

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(fill, range(0, size, step)))
    tubes = sum(len(part.tubes) for part in hierarchy.design.parts)
    amounts = np.full((hierarchy.size("target_sample"), size), np.nan)
    errors = np.full((tubes, size), np.nan)
    amounts[nesting.sample], errors[nesting.tube] = np.split(drawn.T, [len(nesting.sample)])
    return amounts, errors, np.isin(np.arange(tubes), nesting.tube[nesting.lone])
