"""Each well's likelihood and predictions, evaluated on the draws in chunks."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import gammaln, logsumexp

from pcrbayes.design.indexing import labels
from pcrbayes.kernels.arrays import NUMPY
from pcrbayes.kernels.censoring import LEFT_CENSORED, RIGHT_CENSORED
from pcrbayes.results.posterior import Posterior, column, outcomes
from pcrbayes.shared_math.count_likelihood import log_binomial, log_outcomes
from pcrbayes.shared_math.ct_draws import well_ct
from pcrbayes.shared_math.ct_likelihood import ERROR_TAILS


def ct_log_likelihood(posterior: Posterior, observations: pd.DataFrame) -> np.ndarray:
    """Return an array of shape (case, draw)."""
    return np.concatenate(posterior.by_chunk(partial(_log_likelihood, posterior), observations))


def _log_likelihood(posterior: Posterior, observations: pd.DataFrame) -> np.ndarray:
    return posterior.distribution.log_probability(
        *outcomes(observations), posterior.reaction(observations)
    )


def contaminant_probability(
    posterior: Posterior, observations: pd.DataFrame, log_likelihood: Any
) -> np.ndarray:
    """Return the chance that a well strayed or failed, for each case and draw."""
    contaminant = posterior.distribution.contaminant(
        *outcomes(observations), posterior.reaction(observations)
    )
    with np.errstate(divide="ignore"):
        return np.exp(np.log(contaminant) - log_likelihood)


def outlier_probability(posterior: Posterior, observations: pd.DataFrame) -> np.ndarray:
    """Return the posterior probability, for each case, that its well strayed or failed."""

    def mean(chunk: pd.DataFrame) -> np.ndarray:
        return contaminant_probability(posterior, chunk, _log_likelihood(posterior, chunk)).mean(
            axis=1
        )

    return np.concatenate(posterior.by_chunk(mean, observations))


def predict_cts(
    posterior: Posterior, observations: pd.DataFrame, rng: np.random.Generator
) -> np.ndarray:
    """Draw a Ct for each row and draw, censored as the row is. A non-detect stands at `cycles`."""
    kind, ct, cycles = outcomes(observations)
    size = (len(observations), posterior.size)
    draws = well_ct(posterior.distribution, rng, size, cycles, posterior.reaction(observations))
    draws = np.minimum(draws, np.where(kind == RIGHT_CENSORED, ct, cycles))
    return np.where(kind == LEFT_CENSORED, np.maximum(draws, ct), draws)


def partition_outcomes(posterior: Posterior, wells: pd.DataFrame, lam: np.ndarray) -> list:
    """Return the log probabilities of a positive and of a negative partition, given λ."""
    if posterior.design.kind == "joint" or posterior.options.likelihood is None:
        return log_outcomes(NUMPY, lam)
    target = wells.target_id.to_numpy()
    rate, threshold = posterior["rate"][target], np.exp(posterior["log_threshold"][target])
    return log_outcomes(NUMPY, lam, rate, threshold, column(wells, "cycles"))


def count_log_likelihood(posterior: Posterior, wells: pd.DataFrame, lam: np.ndarray) -> np.ndarray:
    """Return the binomial log probability of each well's count, given λ."""
    k, n = column(wells, "positives"), column(wells, "partitions")
    ways = gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)
    return ways + log_binomial(np, k, n, *partition_outcomes(posterior, wells, lam))


def background(posterior: Posterior, wells: pd.DataFrame) -> np.ndarray:
    return posterior["false_positive_rate"][wells.target_id.to_numpy()]


def held_signal(posterior: Posterior, wells: pd.DataFrame) -> np.ndarray:
    """Return each digital well's true λ: without false positives, and without the rain's error."""
    tube = wells.tube.to_numpy()
    signal = np.maximum(posterior["lam"][tube] - background(posterior, wells), 0.0)
    return (
        signal * np.exp(-posterior["rain_effect"][tube]) if "rain_effect" in posterior else signal
    )


def expected_signal(posterior: Posterior, wells: pd.DataFrame) -> np.ndarray:
    """Return each digital well's λ without its own scatter and without false positives."""
    tube = wells.tube.to_numpy()
    signal = np.maximum(posterior["lam"][tube] - background(posterior, wells), 0.0)
    return (
        signal * np.exp(-posterior["well_effect"][tube]) if "well_effect" in posterior else signal
    )


def predict_counts(
    posterior: Posterior, wells: pd.DataFrame, rng: np.random.Generator
) -> np.ndarray:
    """Draw the count of a new well like each of these, with scatter of its own."""
    signal = expected_signal(posterior, wells)
    scatter = posterior.or_zero("well_sd")[wells.target_id.to_numpy()]
    lam = signal * np.exp(scatter * rng.standard_t(ERROR_TAILS, signal.shape))
    positive = partition_outcomes(posterior, wells, lam + background(posterior, wells))[0]
    return rng.binomial(column(wells, "partitions").astype(np.int64), np.exp(positive))


def new_well_log_likelihood(
    posterior: Posterior, wells: pd.DataFrame, signal: np.ndarray
) -> np.ndarray:
    """Return each count's log probability with its well's own scatter integrated out.

    Given that scatter a count predicts itself, so leaving it out would compare nothing.
    """
    noise = background(posterior, wells)

    def given(error: Any) -> np.ndarray:
        return count_log_likelihood(posterior, wells, signal * np.exp(error) + noise)

    if "well_effect" not in posterior:
        return given(0.0)
    # Newton's steps to the integrand's peak, and then a trapezoid rule with stretched tails.
    scale = posterior["well_sd"][wells.target_id.to_numpy()]
    peak, step = np.zeros_like(signal), 1e-3
    for _ in range(4):
        below, here, above = given(peak - step), given(peak), given(peak + step)
        prior = (ERROR_TAILS + 1) / (ERROR_TAILS * scale**2 + peak**2)
        precision = prior + np.maximum((2 * here - above - below) / step**2, 0.0)
        peak += np.clip(((above - below) / (2 * step) - prior * peak) / precision, -1, 1)
    terms, spacing = [], 0.45
    for u in spacing * np.arange(-7, 8):
        error = peak + np.sinh(u) / np.sqrt(precision)
        weight = spacing * np.cosh(u) / np.sqrt(precision) / scale
        terms.append(given(error) + log_student(error / scale) + np.log(weight))
    return logsumexp(terms, axis=0)


def log_student(x: np.ndarray) -> np.ndarray:
    """Return the log density of a standard error of preparation or of a well."""
    nu = ERROR_TAILS
    constant = gammaln((nu + 1) / 2) - gammaln(nu / 2) - np.log(nu * np.pi) / 2
    return constant - (nu + 1) / 2 * np.log1p(x**2 / nu)


def pointwise_groups(
    posterior: Posterior, log_likelihood: bool, rng: np.random.Generator | None = None
) -> dict[str, xr.Dataset]:
    """Return ArviZ's `observed_data`; if asked, `log_likelihood`; given `rng`, predictions."""
    design = posterior.design
    groups: dict[str, dict] = {
        "observed_data": {},
        "log_likelihood": {},
        "posterior_predictive": {},
    }
    coords = {}

    def add(group: str, name: str, dim: str, values: np.ndarray) -> None:
        shape = (posterior.dataset.sizes["chain"], -1, len(values))
        groups[group][name] = (("chain", "draw", dim), values.T.reshape(shape))

    if (part := design.cts) is not None:
        keys = (
            ["plate", "well", "partition", "target"]
            if design.qpcr is None
            else ["plate", "well", "target"]
        )
        dim = keys[-2]
        coords[dim] = labels(*(part.rows[key] for key in keys))
        groups["observed_data"]["ct"] = (
            dim,
            part.observations.ct.to_numpy()[part.observation_of_row],
        )
        if log_likelihood:
            add(
                "log_likelihood",
                "ct",
                dim,
                ct_log_likelihood(posterior, part.observations)[part.observation_of_row],
            )
        if rng is not None:
            rows = part.observations.iloc[part.observation_of_row]
            add(
                "posterior_predictive",
                "ct",
                dim,
                np.concatenate(
                    [predict_cts(posterior, chunk, rng) for chunk in posterior.chunks(rows)]
                ),
            )
    if design.digital is not None and design.kind != "partitions":
        wells, dim = design.digital.tubes, "digital_well"
        coords[dim] = labels(wells.plate, wells.well, wells.target)
        groups["observed_data"]["positives"] = (dim, wells.positives.to_numpy(dtype=np.int64))
        if log_likelihood:
            add(
                "log_likelihood",
                "positives",
                dim,
                count_log_likelihood(posterior, wells, posterior["lam"]),
            )
        if rng is not None:
            add("posterior_predictive", "positives", dim, predict_counts(posterior, wells, rng))
    datasets = {name: xr.Dataset(group, coords) for name, group in groups.items() if group}
    return {
        name: data.assign_coords(
            {dim: np.arange(data.sizes[dim]) for dim in ("chain", "draw") if dim in data.dims}
        )
        for name, data in datasets.items()
    }
