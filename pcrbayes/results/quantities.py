"""The draws of each sample's quantity, as they are reported."""

import numpy as np

from pcrbayes.design.other_products import are_modelled
from pcrbayes.kernels.censoring import RIGHT_CENSORED
from pcrbayes.results.integrals import log_volume
from pcrbayes.results.posterior import Posterior, column


def sample_quantities(posterior: Posterior) -> np.ndarray:
    """Return draws of each sample's quantity.

    A standard's include its tubes' mean preparation error. A digital blank's are the false-positive
    rate, as a concentration. A qPCR blank's are what its Cts would imply, were they the target's.
    """
    design, draws = posterior.design, posterior["quantity"].copy()
    if design.qpcr is not None and "preparation" in posterior:
        tubes = design.qpcr.tubes
        for sample, sample_tubes in tubes[tubes.role == "standard"].groupby("sample_id"):
            draws[sample] *= np.exp(posterior["preparation"][sample_tubes.index].mean(axis=0))
    if are_modelled(design):
        _add_blanks_signal(posterior, draws)
    if design.digital is not None:
        tubes = design.digital.tubes[design.digital.tubes.role == "blank"]
        if design.qpcr is not None:
            tubes = tubes[~tubes.sample_id.isin(design.qpcr.tubes.sample_id)]
        for sample, sample_tubes in tubes.groupby("sample_id"):
            volume = (sample_tubes.partition_volume / sample_tubes.dilution).mean() / 1000
            draws[sample] = (
                posterior["false_positive_rate"][sample_tubes.target_id.iloc[0]] / volume
            )
    return draws


def _add_blanks_signal(posterior: Posterior, draws: np.ndarray) -> None:
    """Add Gamma(K, n) to the draws of each blank whose n wells imply K molecules in all."""
    design, part, rng = posterior.design, posterior.design.qpcr, np.random.default_rng(0)
    assert part is not None
    rows = part.observations.join(part.tubes[["sample_id", "role"]], on="tube")
    has_amount = design.other_products.negligible.to_numpy()[rows.target_id]
    for sample, blank in rows[(rows.role == "blank") & ~has_amount].groupby("sample_id"):
        if (amplified := blank[blank.kind != RIGHT_CENSORED]).empty:
            continue
        reaction, tube = posterior.reaction(amplified), part.tubes.loc[amplified.tube[:1]]
        y = reaction.log_threshold - posterior.distribution.clock(reaction)(column(amplified, "ct"))
        if reaction.noise is not None:
            y = y + reaction.noise * rng.normal(size=y.shape)
        molecules = (np.maximum(np.exp(y), 1.0) * column(amplified, "count")).sum(axis=0)
        per_unit = np.exp(log_volume(posterior, tube)[0])
        if design.digital is None:
            per_unit = per_unit * posterior["scale"][tube.target_id.iloc[0]]
        draws[sample] += rng.gamma(molecules) / blank["count"].sum() / per_unit
