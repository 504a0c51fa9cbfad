"""Whether the model could have produced the data, and how much its priors matter."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse
from scipy.special import softmax
from scipy.stats import binom

from pcrbayes.design.indexing import Measurements, is_replicated_or_standard
from pcrbayes.kernels.censoring import OBSERVED, RIGHT_CENSORED
from pcrbayes.results import pointwise
from pcrbayes.results.posterior import Posterior
from pcrbayes.results.sensitivity import SENSITIVE, sensitivities

# Each row is one of many, so it fails only beyond the 99% range.
_RANGE = (0.005, 0.995)
# A flag is raised for what chance would give this seldom. It is judged on so many draws, and on at
# most so many of a target's wells for LOO-PIT.
_RARE, _FLAG_DRAWS, _FLAG_WELLS = 0.001, 400, 400
_COLUMNS = ["check", "target", "subject", "value", "lower", "upper"]


def checks_table(posterior: Posterior, idata: xr.DataTree) -> pd.DataFrame:
    """Return a row for each check: a `value`, the range expected of it, and whether it `passed`."""
    design, few, rng = posterior.design, posterior.thin(1000), np.random.default_rng(0)
    rows: list[tuple] = []
    if design.cts is not None:
        for _, target_rows in design.cts.rows.groupby("target_id"):
            rows += _ct_checks(few, design.cts, target_rows, rng)
    if design.digital is not None and design.kind != "partitions":
        tubes = design.digital.tubes
        for target, wells in tubes[is_replicated_or_standard(tubes)].groupby("target", sort=False):
            signal = pointwise.expected_signal(few, wells)
            log_likelihood = pointwise.new_well_log_likelihood(few, wells, signal)
            predicted = pointwise.predict_counts(few, wells, rng)
            rows += _loo_pit(target, wells.positives.to_numpy(), predicted, log_likelihood, rng)
    log_prior = idata["log_prior"].to_dataset() if "log_prior" in idata.children else xr.Dataset()
    for target, subject, distance in sensitivities(posterior, log_prior):
        rows.append(("prior sensitivity", target, subject, distance, 0.0, SENSITIVE))
    table = pd.DataFrame(rows, columns=_COLUMNS)
    return table.assign(passed=table.value.between(table.lower, table.upper))


def poorly_fitted(posterior: Posterior) -> np.ndarray:
    """Mark the qPCR samples that fail the predictive checks by more than chance explains.

    Only failures that make an interval too narrow count: a wrong rate of detection, or too much
    scatter. A sample is marked if it fails grossly, or if it fails and too many of its target's
    do. All of a target's are marked if too few wells lie in their leave-one-out 90% intervals.
    """
    part, few, rng = posterior.design.qpcr, posterior.thin(_FLAG_DRAWS), np.random.default_rng(0)
    assert part is not None
    samples = posterior.design.samples
    marked = np.zeros(len(samples), bool)
    for target, rows in part.rows.groupby("target_id"):
        observations, cts = _observed_and_predicted(few, part, rows, rng)
        table = _replicate_checks(rows, observations, cts)
        is_rate = table.check == "detection rate"
        failed = (table.value > table.upper) | ((table.value < table.lower) & is_rate)
        many = failed.sum() > binom.ppf(1 - _RARE, len(table), 1 - np.ptp(_RANGE))
        marked[table.sample_id[failed & (many | table.gross)]] = True

        chosen = rng.permutation(np.flatnonzero(is_replicated_or_standard(rows)))[:_FLAG_WELLS]
        if not len(chosen):
            continue
        log_likelihood = pointwise.ct_log_likelihood(few, observations.iloc[chosen])
        inside = _loo_pit(target, cts[chosen, 0], cts[chosen, 1:], log_likelihood, rng)[-1][3]
        if inside < binom.ppf(_RARE, len(chosen), 0.9) / len(chosen):
            marked[rows.sample_id] = True
    return marked


def _observed_and_predicted(
    posterior: Posterior, part: Measurements, rows: pd.DataFrame, rng: np.random.Generator
) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the wells' observations, and a row of Cts for each: its own, and then its draws."""
    positions = part.observation_of_row[part.rows.index.get_indexer(rows.index)]
    observations = part.observations.iloc[positions]
    predicted = [pointwise.predict_cts(posterior, x, rng) for x in posterior.chunks(observations)]
    return observations, np.column_stack([observations.ct, np.concatenate(predicted)])


def _replicate_checks(
    rows: pd.DataFrame, observations: pd.DataFrame, cts: np.ndarray
) -> pd.DataFrame:
    """Compare each sample's rate of detection, and its pooled SD of Ct, with their predictions."""
    last = np.where(observations.kind == RIGHT_CENSORED, observations.ct, observations.cycles)
    seen = cts < last[:, None]
    tube = pd.factorize(observations.tube)[0]
    sample, ids = pd.factorize(rows.sample_id)

    def total(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
        return sparse.csr_array((np.ones(len(groups)), (groups, range(len(groups))))) @ values

    in_tube, wells = total(tube, 1.0 * seen), np.bincount(sample)
    mean = total(tube, cts * seen) / np.maximum(in_tube, 1)
    sample_of_tube = sample[np.unique(tube, return_index=True)[1]]
    freedom = total(sample_of_tube, np.maximum(in_tube - 1, 0))
    squares = total(sample, (cts - mean[tube]) ** 2 * seen)
    scatter = np.sqrt(squares / np.where(freedom > 0, freedom, np.nan))
    timed = np.bincount(sample, observations.kind == OBSERVED) > 1
    timed &= (freedom[:, 0] > 0) & (freedom[:, 1:] > 0).any(axis=1)
    names, tables = rows["sample"].groupby(sample).first().to_numpy(), []
    for check, values, kept in (
        ("detection rate", total(sample, 1.0 * seen) / wells[:, None], wells > 1),
        ("Ct scatter", scatter, timed),
    ):
        value, drawn = values[kept, 0], values[kept, 1:]
        least, lower, upper, most = np.nanquantile(drawn, [0, *_RANGE, 1], axis=1).reshape(4, -1)
        # Three wells cannot fail grossly: an outlier or a failure explains any one of them.
        gross = np.maximum(value - most, least - value) > (upper - lower) / 4
        table = {"check": check, "subject": names[kept], "sample_id": ids[kept], "value": value}
        table |= {"lower": lower, "upper": upper, "gross": gross & (wells[kept] > 3)}
        tables.append(pd.DataFrame(table, np.flatnonzero(kept)))
    return pd.concat(tables).sort_index(kind="stable").assign(target=rows.target.iloc[0])


def _ct_checks(
    posterior: Posterior, part: Measurements, rows: pd.DataFrame, rng: np.random.Generator
) -> list[tuple]:
    """Detection rate and scatter for each sample or level of one target, and then LOO-PIT."""
    if posterior.design.kind == "partitions":
        rows = rows.iloc[np.sort(rng.permutation(len(rows))[:5000])]
    observations, cts = _observed_and_predicted(posterior, part, rows, rng)
    table = _replicate_checks(rows, observations, cts)[_COLUMNS]
    checks, kept = list(table.itertuples(index=False, name=None)), is_replicated_or_standard(rows)
    if kept.any():
        log_likelihood = pointwise.ct_log_likelihood(posterior, observations[kept])
        checks += _loo_pit(rows.target.iloc[0], cts[kept, 0], cts[kept, 1:], log_likelihood, rng)
    return checks


def _loo_pit(
    target: object,
    observed: np.ndarray,
    predicted: np.ndarray,
    log_likelihood: np.ndarray,
    rng: np.random.Generator,
) -> list[tuple]:
    """The share of wells inside their leave-one-out intervals, against the binomial range.

    Callers omit a sample's only well, unless it is a standard. Without that well the sample's
    amount has just a vague prior, which importance sampling cannot reach from the posterior.
    """
    from arviz_stats.base import array_stats  # Here, because loading a fit does not need ArviZ.

    weights, (smooth, _) = softmax(-log_likelihood, axis=1), pointwise.pareto_tails(log_likelihood)
    weights[smooth] = np.exp(array_stats.psislw(log_likelihood[smooth])[0])
    # Ties, as between non-detects, are broken at random, which makes the PIT uniform.
    below = (weights * (predicted < observed[:, None])).sum(axis=1)
    tied = (weights * (predicted == observed[:, None])).sum(axis=1)
    pit = below + rng.uniform(size=len(tied)) * tied
    return [
        (
            "LOO-PIT", target, f"wells inside their {mass:.0%} interval",
            (np.abs(pit - 0.5) < mass / 2).mean(), *binom.ppf(_RANGE, len(pit), mass) / len(pit),
        )
        for mass in (0.5, 0.9)
    ]  # fmt: skip
