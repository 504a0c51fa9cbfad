"""Whether the model could have produced the data, and how much its priors matter."""

import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats.base import array_stats
from scipy.stats import binom

from pcrbayes.design.indexing import Measurements
from pcrbayes.kernels.censoring import OBSERVED, RIGHT_CENSORED
from pcrbayes.results import pointwise
from pcrbayes.results.posterior import Posterior
from pcrbayes.results.sensitivity import SENSITIVE, sensitivities

# Each row is one of many, so it fails only beyond the 99% range.
_RANGE = (0.005, 0.995)
_COLUMNS = ["check", "target", "subject", "value", "lower", "upper"]


def checks_table(posterior: Posterior, idata: xr.DataTree) -> pd.DataFrame:
    """Return a row for each check: a `value`, the range expected of it, and whether it `passed`."""
    design, few, rng = posterior.design, posterior.thin(1000), np.random.default_rng(0)
    rows: list[tuple] = []
    if design.cts is not None:
        for _, target_rows in design.cts.rows.groupby("target_id"):
            rows += _ct_checks(few, design.cts, target_rows, rng)
    if design.digital is not None and design.kind != "partitions":
        for target, wells in design.digital.tubes.groupby("target", sort=False):
            signal = pointwise.expected_signal(few, wells)
            log_likelihood = pointwise.new_well_log_likelihood(few, wells, signal)
            predicted = pointwise.predict_counts(few, wells, rng)
            rows += _loo_pit(target, wells.positives.to_numpy(), predicted, log_likelihood, rng)
    log_prior = idata["log_prior"].to_dataset() if "log_prior" in idata.children else xr.Dataset()
    for target, subject, distance in sensitivities(posterior, log_prior):
        rows.append(("prior sensitivity", target, subject, distance, 0.0, SENSITIVE))
    table = pd.DataFrame(rows, columns=_COLUMNS)
    return table.assign(passed=table.value.between(table.lower, table.upper))


def _ct_checks(
    posterior: Posterior, part: Measurements, rows: pd.DataFrame, rng: np.random.Generator
) -> list[tuple]:
    """Detection rate and scatter for each sample or level of one target, and then LOO-PIT."""
    if posterior.design.kind == "partitions":
        rows = rows.iloc[np.sort(rng.permutation(len(rows))[:5000])]
    observations = part.observations.iloc[
        part.observation_of_row[part.rows.index.get_indexer(rows.index)]
    ]
    # Observed values come first, as one more draw, so that both meet the same arithmetic.
    predicted = np.concatenate(
        [pointwise.predict_cts(posterior, chunk, rng) for chunk in posterior.chunks(observations)]
    )
    cts = np.column_stack([observations.ct, predicted])
    seen = (
        cts
        < np.where(observations.kind == RIGHT_CENSORED, observations.ct, observations.cycles)[
            :, None
        ]
    )
    target, check_rows = rows.target.iloc[0], []
    for sample, members in rows.groupby("sample", sort=False).indices.items():
        if len(members) < 2:
            continue
        rate = seen[members].mean(axis=0)
        check_rows.append(
            ("detection rate", target, sample, rate[0], *np.quantile(rate[1:], _RANGE))
        )
        values = pd.DataFrame(np.where(seen[members], cts[members], np.nan))
        tubes = values.groupby(observations.tube.to_numpy()[members])
        freedom = (tubes.count() - 1).clip(lower=0).sum()
        scatter = np.sqrt(
            ((values - tubes.transform("mean")) ** 2).sum() / freedom.where(freedom > 0)
        )
        if (
            (observations.kind.iloc[members] == OBSERVED).sum() > 1
            and scatter.notna()[0]
            and scatter[1:].notna().any()
        ):
            check_rows.append(
                ("Ct scatter", target, sample, scatter[0], *scatter[1:].quantile(_RANGE))
            )
    log_likelihood = pointwise.ct_log_likelihood(posterior, observations)
    return check_rows + _loo_pit(target, cts[:, 0], predicted, log_likelihood, rng)


def _loo_pit(
    target: object,
    observed: np.ndarray,
    predicted: np.ndarray,
    log_likelihood: np.ndarray,
    rng: np.random.Generator,
) -> list[tuple]:
    """The share of wells inside their leave-one-out intervals, against the binomial range."""
    varied = np.ptp(log_likelihood, axis=1) > 1e-9
    weights = np.full_like(log_likelihood, -np.log(log_likelihood.shape[1]))
    weights[varied] = array_stats.psislw(log_likelihood[varied])[0]
    weights = np.exp(weights)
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
