"""The table of `Fit.wells`: each input row, with its estimated molecules and its residual."""

import numpy as np
import pandas as pd
from scipy.special import gammaln

from pcrbayes.design import control
from pcrbayes.design.indexing import REASON
from pcrbayes.kernels.censoring import OBSERVED
from pcrbayes.results import flags
from pcrbayes.results.plausibility import artefact_probabilities
from pcrbayes.results.pointwise import held_signal
from pcrbayes.results.posterior import Posterior, intervals, outcomes, tail_points
from pcrbayes.results.sample_flags import OUTLIER_FROM, digital_outliers, heavy_rain
from pcrbayes.shared_math.ct_likelihood import WellDistribution
from pcrbayes.shared_math.reactions import with_artefacts_fixed

# The posterior of a well's number of molecules is evaluated at this many counts, for each of this
# many posterior draws.
_COUNTS, _DRAWS = 17, 48
_RESULTS = ["estimate", "lower", "upper", "residual", "outlier_probability", "flags"]


def wells_table(posterior: Posterior, outliers: np.ndarray, prob: float) -> pd.DataFrame:
    """Return the table. `outliers` has each distinct observation's outlier probability."""
    design, tables = posterior.design, []
    wells = design.wells
    if design.qpcr is not None:
        part, thinned = design.qpcr, posterior.thin(_DRAWS)
        observations = part.observations
        table = pd.concat(
            thinned.by_chunk(lambda chunk: _ct_wells(thinned, chunk, prob), observations, _COUNTS)
        )
        table = table.assign(outlier_probability=outliers, is_outlier=outliers > OUTLIER_FROM)
        table["is_artefact"] = artefact_probabilities(posterior) > 0.5
        tables.append(table.iloc[part.observation_of_row].set_axis(part.rows.index))
    if design.digital is not None:
        part = design.digital
        first = part.rows.index[~part.rows.tube.duplicated()]
        tables.append(_digital_wells(posterior, prob).set_axis(first))
        if "partition" in wells:
            wells = _without_partitions(wells, part.tubes.set_axis(first))
    results = pd.concat(tables).reindex(wells.index)
    raised = {
        "excluded": wells.status == "excluded",
        "stray well": results.pop("is_outlier").eq(True),
    }
    if design.qpcr is not None:
        raised["late artefact"] = results.pop("is_artefact").eq(True)
    if design.digital is not None:
        rainy = pd.Series(heavy_rain(design.digital.tubes), first)
        raised["heavy rain"] = rainy.reindex(wells.index, fill_value=False)
    if posterior.options.control is not None:
        raised["control"] = wells.target == posterior.options.control
        raised["excluded"] &= ~raised["control"]
        raised["invalid"] = wells[REASON] == control.FAILED
        raised["inhibited"] = wells[control.PROBABILITY] > 0.5
    results["flags"] = flags.join(raised, len(wells)).to_numpy()
    clashes = {name: f"input_{name}" for name in _RESULTS}
    return pd.concat([wells.rename(columns=clashes), results], axis=1).reset_index(drop=True)


def _without_partitions(wells: pd.DataFrame, counted: pd.DataFrame) -> pd.DataFrame:
    """Replace each well's rows of partitions with one row, which has counts and the median Ct."""
    is_partition = wells.partition != ""
    keys = [wells.plate, wells.well, wells.target]
    used = (wells.status != "excluded").groupby(keys).transform("any")
    keep = (
        ~is_partition
        | wells.index.isin(counted.index)
        | (~used & ~wells.duplicated(["plate", "well", "target"]))
    )
    ct = wells.ct.where(wells.status == "detected").groupby(keys).transform("median")
    wells = wells.assign(ct=ct.where(is_partition, wells.ct))[keep].drop(columns="partition")
    wells.loc[counted.index, ["positives", "partitions"]] = counted[["positives", "partitions"]]
    wells.loc[counted.index, "status"] = np.where(counted.positives > 0, "detected", "undetected")
    return wells


def _ct_wells(posterior: Posterior, observations: pd.DataFrame, prob: float) -> pd.DataFrame:
    """Return quantiles of each observation's starting number of molecules N, and its Ct residual.

        P(N = n | Ct) ∝ Poisson(n; λ) · p(Ct | n).

    This is normalised for each draw on `_COUNTS` values of n, about half an SD apart or else
    consecutive, and then averaged over draws. A model without a Poisson start gives quantiles of λ.
    """
    distribution, reaction = (
        posterior.distribution,
        with_artefacts_fixed(posterior.reaction(observations)),
    )
    kind, ct, cycles = outcomes(observations)
    lam = np.exp(reaction.log_molecules)
    has_poisson_start = distribution.start == "poisson" and distribution.likelihood != "normal"
    log_mean_if_occupied = (
        np.log(lam / -np.expm1(-lam)) if has_poisson_start else reaction.log_molecules
    )
    expected = np.median(
        distribution.clock(reaction).time_at(reaction.log_threshold - log_mean_if_occupied), axis=1
    )
    residual = np.where(observations.kind == OBSERVED, observations.ct - expected, np.nan)
    if not has_poisson_start:
        return intervals(lam, prob).assign(residual=residual)

    # With ℓ the log likelihood as a function of ln λ, N has the posterior mean λ + ℓ′ and variance
    # λ + ℓ″. Central differences of ℓ therefore place the grid of counts.
    step = np.minimum(0.01, 0.1 / np.sqrt(lam))
    below, centre, above = (
        distribution.log_probability(
            kind, ct, cycles, reaction._replace(log_molecules=np.log(lam) + h * step)
        )
        for h in (-1, 0, 1)
    )
    mean = np.maximum(lam + (above - below) / (2 * step), 0)
    sd = np.sqrt(np.clip(lam + (above + below - 2 * centre) / step**2, 0, None))
    stride = np.maximum(np.rint(sd / 2), 1)
    start = np.maximum(np.rint(mean) - stride * (_COUNTS // 2), 0)
    counts = start + stride * np.arange(_COUNTS)[:, None, None]

    given_count = reaction._replace(log_molecules=np.log(np.maximum(counts, 1)))
    log_weight = WellDistribution(distribution.likelihood, "fixed").log_probability(
        kind, ct, cycles, given_count
    )
    empty = reaction._replace(log_molecules=-100.0)
    log_p_if_empty = distribution.log_probability(kind, ct, cycles, empty)
    log_weight = np.where(counts > 0, np.nan_to_num(log_weight, nan=-np.inf), log_p_if_empty)
    log_weight += counts * np.log(lam) - gammaln(counts + 1)
    weights = np.exp(log_weight - log_weight.max(axis=0))
    weights /= weights.sum(axis=0)

    counts, weights = (
        np.moveaxis(array, 0, -1).reshape(len(observations), -1) for array in (counts, weights)
    )
    values = np.quantile(counts, tail_points(prob), axis=1, weights=weights, method="inverted_cdf")
    return pd.DataFrame(values.T, columns=_RESULTS[:3]).assign(residual=residual)


def _digital_wells(posterior: Posterior, prob: float) -> pd.DataFrame:
    """Return the molecules in each digital well, and its residual, which is its error in ln λ."""
    assert posterior.design.digital is not None
    wells = posterior.design.digital.tubes
    table = intervals(held_signal(posterior, wells) * wells.partitions.to_numpy()[:, None], prob)
    residual = np.zeros(len(wells))
    if "well_effect" in posterior:
        residual = np.median(posterior["well_effect"], axis=1)
    outliers = digital_outliers(posterior)
    return table.assign(residual=residual, outlier_probability=outliers, is_outlier=outliers > 0.5)
