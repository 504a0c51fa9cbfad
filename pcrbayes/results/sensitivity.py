"""How far the priors decide a result: power-scaling (Kallioinen et al. 2024), by ArviZ."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import softmax

from pcrbayes.design.amounts import sample_amounts
from pcrbayes.design.comparisons import unknowns_of_interest
from pcrbayes.design.indexing import Design
from pcrbayes.errors import InputError
from pcrbayes.kernels.arrays import NUMPY
from pcrbayes.results.posterior import Posterior, column
from pcrbayes.shared_math import amount_prior

# ArviZ's threshold for the distance that a small change in the priors' power moves a posterior.
SENSITIVE, _POWERS = 0.05, (0.99, 1.01)
_PARAMETERS = ("efficiency", "single_copy_ct", "dispersion", "ct_sd", "preparation_sd", "well_sd")


def quantity_log_prior(posterior: Posterior) -> xr.DataArray:
    """Return the log of each quantity's own prior, which is zero for one that has none.

    The default prior and its half molecule together are Jeffreys's prior below one molecule, and
    flat in the logarithm above. That is the density given here, for ln quantity.
    """
    design, options = posterior.design, posterior.options
    samples = sample_amounts(replace(design, options=replace(options, formula=None)))
    amounts = np.log(posterior["quantity"])
    if design.kind == "qpcr":
        amounts = amounts + np.log(posterior["scale"][samples.target_id])
    has_prior = (samples.free | samples["empty"]) & ("quantity" not in options.priors)
    if options.formula is not None:
        has_prior &= ~samples.index.isin(_studied(design))
    logs, chosen = np.zeros(amounts.shape, np.float32), samples[has_prior]
    logs[has_prior] = amount_prior.log_density(
        NUMPY, amounts[has_prior], column(chosen, "start"), column(chosen, "width"), 1.0
    )
    like = posterior.dataset.quantity
    return xr.DataArray(logs.T.reshape(like.shape), like.coords, like.dims)


def _studied(design: Design) -> pd.Index:
    """Return the samples that are in the regression, even if a saved formula cannot be used."""
    try:
        return pd.Index([]) if design.regression is None else design.regression.samples.index
    except InputError:
        return unknowns_of_interest(design, design.options.reference).index


def sensitivities(posterior: Posterior, log_prior: xr.Dataset) -> list[tuple[str, str, float]]:
    """Return the target, the name and the sensitivity of each parameter and quantity.

    `arviz.psense` scales the power of all the priors at once. Those of other samples and of
    independent targets add only Monte Carlo error to that, so they are left out here.
    """
    from arviz_stats.base import array_stats  # Here, because loading a fit does not need ArviZ.

    design, rows = posterior.design, []
    of_targets = np.zeros((len(design.targets), posterior.size))
    shared = log_prior.drop_vars("quantity", errors="ignore")
    for name, values in Posterior(design, shared).items():
        by_target = shared[name].dims[2:3] == ("target",) and not posterior.options.formula
        values = values.reshape(*values.shape[:2], -1).sum(axis=-1)
        of_targets += values if by_target else values.sum(axis=0)
    for name in (name for name in (*_PARAMETERS, "quantity") if name in posterior):
        subjects, draws, logs = design.targets.assign(sample=name), posterior[name], of_targets
        if name == "quantity":
            # A quantity spans orders of magnitude, so it is compared in logarithm.
            subjects, draws = design.samples, np.log(draws)
            of_quantities = Posterior(design, quantity_log_prior(posterior).to_dataset(name=name))[
                name
            ]
            logs = of_targets[subjects.target_id] + of_quantities
        for row, values, log in zip(subjects.itertuples(), draws, logs, strict=True):
            if np.ptp(values) > 0 and np.ptp(log) > 0:
                lower, upper = (softmax(log * (power - 1))[None] for power in _POWERS)
                distance = max(
                    array_stats.power_scale_sense(each[None], lower, upper, *_POWERS)
                    for each in values.reshape(len(values), -1).T
                )
                rows.append((row.target, row.sample, float(distance)))
    return rows
