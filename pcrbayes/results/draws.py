"""The posterior draws behind the tables, as labelled arrays."""

import numpy as np
import pandas as pd
import xarray as xr

from pcrbayes.design.source import source_table
from pcrbayes.results.posterior import Posterior
from pcrbayes.results.quantities import sample_quantities


def labelled(
    posterior: Posterior, draws: np.ndarray, rows: pd.DataFrame, name: str
) -> xr.DataArray:
    """Arrange the draws of some rows with a dim for each column, and NaN for missing rows."""
    codes, levels = zip(*(pd.factorize(values) for _, values in rows.items()), strict=True)
    array = np.full((posterior.size, *map(len, levels)), np.nan)
    array[:, *codes] = draws.T
    coords = {dim: posterior.dataset[dim].to_numpy() for dim in ("chain", "draw")}
    coords |= {str(dim): np.asarray(labels) for dim, labels in zip(rows, levels, strict=True)}
    return xr.DataArray(array.reshape([*map(len, coords.values())]), coords, list(coords), name)


def sample_draws(posterior: Posterior, in_source: bool) -> xr.DataArray:
    """Return the draws of each target and sample's quantity, or of its concentration."""
    design, draws = posterior.design, sample_quantities(posterior)
    rows, units = design.samples, design.targets.unit
    if in_source:
        source = source_table(design, design.source_options)
        rows, units = rows.loc[source.index], source.unit
        draws = draws[source.index] * source.factor.to_numpy()[:, None]
    name = "concentration" if in_source else "quantity"
    array = labelled(posterior, draws, rows[["target", "sample"]], name)
    return array.assign_attrs(units=", ".join(units.unique()))
