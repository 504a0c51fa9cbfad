"""The table of wells: the input, the molecules that each held, and how far it is from expected."""

import numpy as np
import pandas as pd
from scipy.special import gammaln

from pcrbayes.design import control
from pcrbayes.design.indexing import REASON
from pcrbayes.kernels.censoring import OBSERVED, RIGHT_CENSORED
from pcrbayes.results import flags
from pcrbayes.results.pointwise import held_signal
from pcrbayes.results.posterior import Posterior, intervals, outcomes, tail_points
from pcrbayes.results.summary import OUTLIER_FROM, digital_outliers, heavy_rain
from pcrbayes.shared_math.ct_likelihood import WellDistribution

# The count's posterior is summed at this many counts, for each of this many draws.
_COUNTS, _DRAWS = 17, 48
_RESULTS = ["estimate", "lower", "upper", "residual", "outlier_probability", "flags"]


def wells_table(posterior: Posterior, outliers: np.ndarray, prob: float) -> pd.DataFrame:
    design, found = posterior.design, []
    wells = design.wells
    if design.qpcr is not None:
        part, few = design.qpcr, posterior.thin(_DRAWS)
        observations = part.observations
        table = pd.concat(
            few.by_chunk(lambda chunk: _ct_wells(few, chunk, prob), observations, _COUNTS)
        )
        table = table.assign(outlier_probability=outliers, stray=outliers > OUTLIER_FROM)
        found.append(table.iloc[part.observation_of_row].set_axis(part.rows.index))
    if design.digital is not None:
        part = design.digital
        first = part.rows.index[~part.rows.tube.duplicated()]
        found.append(_digital_wells(posterior, prob).set_axis(first))
        if "partition" in wells:
            wells = _without_partitions(wells, part.tubes.set_axis(first))
    results = pd.concat(found).reindex(wells.index)
    raised = {"excluded": wells.status == "excluded", "stray well": results.pop("stray").eq(True)}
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
    """Put one row, with counts and the median Ct, in place of each well's partitions."""
    single = wells.partition != ""
    keys = [wells.plate, wells.well, wells.target]
    used = (wells.status != "excluded").groupby(keys).transform("any")
    keep = (
        ~single
        | wells.index.isin(counted.index)
        | (~used & ~wells.duplicated(["plate", "well", "target"]))
    )
    ct = wells.ct.where(wells.status == "detected").groupby(keys).transform("median")
    wells = wells.assign(ct=ct.where(single, wells.ct))[keep].drop(columns="partition")
    wells.loc[counted.index, ["positives", "partitions"]] = counted[["positives", "partitions"]]
    wells.loc[counted.index, "status"] = np.where(counted.positives > 0, "detected", "undetected")
    return wells


def _ct_wells(posterior: Posterior, observations: pd.DataFrame, prob: float) -> pd.DataFrame:
    distribution, reaction = posterior.distribution, posterior.reaction(observations)
    kind, ct, cycles = outcomes(observations)
    lam = np.exp(reaction.log_molecules)
    counted = distribution.start == "poisson" and distribution.likelihood != "normal"
    typical = np.log(lam / -np.expm1(-lam)) if counted else reaction.log_molecules
    expected = np.median(
        distribution.clock(reaction).time_at(reaction.log_threshold - typical), axis=1
    )
    residual = np.where(observations.kind == OBSERVED, observations.ct - expected, np.nan)
    if not counted:
        return intervals(lam, prob).assign(residual=residual)

    # Derivatives of the likelihood in ln λ give the count's mean and variance, and so its range.
    step = np.minimum(0.01, 0.1 / np.sqrt(lam))
    below, here, above = (
        distribution.log_probability(
            kind, ct, cycles, reaction._replace(log_molecules=np.log(lam) + h * step)
        )
        for h in (-1, 0, 1)
    )
    mean = np.maximum(lam + (above - below) / (2 * step), 0)
    sd = np.sqrt(np.clip(lam + (above + below - 2 * here) / step**2, 0, None))
    stride = np.maximum(np.rint(sd / 2), 1)
    start = np.maximum(np.rint(mean) - stride * (_COUNTS // 2), 0)
    counts = start + stride * np.arange(_COUNTS)[:, None, None]

    given = reaction._replace(log_molecules=np.log(np.maximum(counts, 1)))
    log_weight = WellDistribution(distribution.likelihood, "fixed").log_probability(
        kind, ct, cycles, given
    )
    # An empty well is negative unless it strays.
    sound = 1 - reaction.stray_share - reaction.failure_share
    with np.errstate(divide="ignore"):
        empty = np.log(
            distribution.contaminant(kind, ct, cycles, reaction._replace(log_molecules=-700.0))
            + sound * (kind == RIGHT_CENSORED)
        )
    log_weight = np.where(counts > 0, np.nan_to_num(log_weight, nan=-np.inf), empty)
    log_weight += counts * np.log(lam) - gammaln(counts + 1)
    weights = np.exp(log_weight - log_weight.max(axis=0))
    weights /= weights.sum(axis=0)

    counts, weights = (
        np.moveaxis(each, 0, -1).reshape(len(observations), -1) for each in (counts, weights)
    )
    values = np.quantile(counts, tail_points(prob), axis=1, weights=weights, method="inverted_cdf")
    return pd.DataFrame(values.T, columns=_RESULTS[:3]).assign(residual=residual)


def _digital_wells(posterior: Posterior, prob: float) -> pd.DataFrame:
    """The molecules in all of a well's partitions, and the log of their ratio to those expected."""
    assert posterior.design.digital is not None
    wells = posterior.design.digital.tubes
    table = intervals(held_signal(posterior, wells) * wells.partitions.to_numpy()[:, None], prob)
    residual = np.zeros(len(wells))
    if "well_effect" in posterior:
        residual = np.median(posterior["well_effect"], axis=1)
    outliers = digital_outliers(posterior)
    return table.assign(residual=residual, outlier_probability=outliers, stray=outliers > 0.5)
