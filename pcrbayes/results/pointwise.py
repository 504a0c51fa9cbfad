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

# ArviZ's Pareto fit overflows, and may return NaN, if the log weights span about 700.
_WIDEST_LOG_WEIGHTS = 500


def ct_log_likelihood(posterior: Posterior, observations: pd.DataFrame) -> np.ndarray:
    """Return an array of shape (observation, draw)."""
    return np.concatenate(posterior.by_chunk(partial(_log_likelihood, posterior), observations))


def pareto_tails(log_likelihood: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mark the rows whose importance weights PSIS can smooth, and those that are too heavy for it.

    In the remaining rows the largest weights are equal, so that they need no smoothing.
    """
    ranked = np.sort(log_likelihood, axis=1)
    too_heavy = ranked[:, -1] - ranked[:, 0] > _WIDEST_LOG_WEIGHTS
    varied = ranked[:, max(len(ranked.T) // 50, 1)] - ranked[:, 0] > 1e-9
    return varied & ~too_heavy, too_heavy


def _log_likelihood(posterior: Posterior, observations: pd.DataFrame) -> np.ndarray:
    return posterior.distribution.log_probability(
        *outcomes(observations), posterior.reaction(observations)
    )


def contaminant_probability(
    posterior: Posterior, observations: pd.DataFrame, log_likelihood: Any
) -> np.ndarray:
    """Return the chance that a well is an outlier or failed, for each observation and draw."""
    contaminant = posterior.distribution.contaminant(
        *outcomes(observations), posterior.reaction(observations)
    )
    with np.errstate(divide="ignore"):
        return np.exp(np.log(contaminant) - log_likelihood)


def outlier_probability(posterior: Posterior, observations: pd.DataFrame) -> np.ndarray:
    """Return the posterior probability, for each observation, that it is an outlier or failed."""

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
    # Newton's steps to the integrand's mode, and then a trapezoid rule with stretched tails.
    scale = posterior["well_sd"][wells.target_id.to_numpy()]
    mode, step = np.zeros_like(signal), 1e-3
    for _ in range(4):
        below, here, above = given(mode - step), given(mode), given(mode + step)
        prior = (ERROR_TAILS + 1) / (ERROR_TAILS * scale**2 + mode**2)
        precision = prior + np.maximum((2 * here - above - below) / step**2, 0.0)
        mode += np.clip(((above - below) / (2 * step) - prior * mode) / precision, -1, 1)
    terms, spacing = [], 0.45
    for u in spacing * np.arange(-7, 8):
        error = mode + np.sinh(u) / np.sqrt(precision)
        weight = spacing * np.cosh(u) / np.sqrt(precision) / scale
        terms.append(given(error) + log_student(error / scale) + np.log(weight))
    return logsumexp(terms, axis=0)


def log_student(x: np.ndarray) -> np.ndarray:
    """Return the log density of a standard error of preparation or of a well."""
    nu = ERROR_TAILS
    constant = gammaln((nu + 1) / 2) - gammaln(nu / 2) - np.log(nu * np.pi) / 2
    return constant - (nu + 1) / 2 * np.log1p(x**2 / nu)


def digital_log_likelihood(posterior: Posterior, wells: pd.DataFrame) -> np.ndarray:
    """Return `new_well_log_likelihood` for the fit's own digital wells, of shape (well, draw)."""

    def of_chunk(chunk: pd.DataFrame) -> np.ndarray:
        return new_well_log_likelihood(posterior, chunk, expected_signal(posterior, chunk))

    return np.concatenate(posterior.by_chunk(of_chunk, wells))


def pointwise_groups(
    posterior: Posterior, log_likelihood: bool, rng: np.random.Generator | None = None
) -> dict[str, xr.Dataset]:
    """Return ArviZ's `observed_data`; if asked, `log_likelihood`; and given `rng`, predictions."""
    design, coords = posterior.design, {}
    observed, likelihoods, predictions = dict[str, Any](), dict[str, Any](), dict[str, Any]()

    def by_draw(dim: str, values: np.ndarray) -> tuple:
        shape = posterior.dataset.sizes["chain"], -1, len(values)
        return ("chain", "draw", dim), values.T.reshape(shape)

    if (part := design.cts) is not None:
        keys = ["plate", "well", *["partition"] * (design.qpcr is None), "target"]
        dim, rows = keys[-2], part.observations.iloc[part.observation_of_row]
        coords[dim] = labels(*(part.rows[key] for key in keys))
        observed["ct"] = dim, rows.ct.to_numpy()
        if log_likelihood:
            distinct = ct_log_likelihood(posterior, part.observations)
            likelihoods["ct"] = by_draw(dim, distinct[part.observation_of_row])
        if rng is not None:
            chunks = [predict_cts(posterior, chunk, rng) for chunk in posterior.chunks(rows)]
            predictions["ct"] = by_draw(dim, np.concatenate(chunks))
    if design.digital is not None and design.kind != "partitions":
        wells, dim = design.digital.tubes, "digital_well"
        coords[dim] = labels(wells.plate, wells.well, wells.target)
        observed["positives"] = dim, wells.positives.to_numpy(dtype=np.int64)
        if log_likelihood:
            likelihoods["positives"] = by_draw(dim, digital_log_likelihood(posterior, wells))
        if rng is not None:
            predictions["positives"] = by_draw(dim, predict_counts(posterior, wells, rng))
    numbers = coords | {dim: np.arange(posterior.dataset.sizes[dim]) for dim in ("chain", "draw")}
    groups = {
        "observed_data": xr.Dataset(observed, coords),
        "log_likelihood": xr.Dataset(likelihoods, numbers),
        "posterior_predictive": xr.Dataset(predictions, numbers),
    }
    return {name: group for name, group in groups.items() if group}
