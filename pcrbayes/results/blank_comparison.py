"""Samples beside their plate's blanks, for fits whose model has no non-specific product.

Those are saved fits of formats 1 and 2, and fits with a likelihood or a start that serves for
comparison. `pcrbayes.results.presence` serves all others. `Fit.quantify` uses both where the new
blanks amplify, since the calibration has not seen those.

`presence` compares two hypotheses at equal prior odds. Under one, a sample's wells hold only the
plate's background b. Under the other, they also hold an amount a of the target. The molecules m in
all of a sample's wells are modelled as

    m ~ NegativeBinomial(mean = wells · b + exposure · a),

where the exposure is the number of wells, each weighted by its relative concentration. The blanks
give the posterior of b. Both b and a are summed out on logarithmic grids with a step of 0.5. This
is a separate, simpler model than the fitted one, from which it takes only the estimates of m.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import log_softmax, logsumexp

from pcrbayes.design.indexing import Measurements
from pcrbayes.results.posterior import Posterior, column

# The grid and prior of a, in molecules per well. It starts at about one molecule in three wells.
_LOG_GRID = np.arange(0, 29, 0.5)
_AMOUNTS, _LOG_AMOUNT_PRIOR = 0.3 * np.exp(_LOG_GRID), log_softmax(-2 * np.log1p(_LOG_GRID / 16))
# The prior of b. A clean plate has a spurious signal in one well of a thousand. Few plates are
# contaminated, and among those, a level a hundred times higher is a tenth as probable.
_CLEAN_BACKGROUND, _CONTAMINATED_SHARE = 0.001, 0.04
_CONTAMINATION = 0.03 * np.exp(_LOG_GRID)
_LOG_BACKGROUND_PRIOR = np.r_[
    np.log1p(-_CONTAMINATED_SHARE), np.log(_CONTAMINATED_SHARE) + log_softmax(-_LOG_GRID / 2)
]
# The other samples of a plate can favour light contamination by a Bayes factor of at most 5.
_MAX_LOG_EVIDENCE = np.log(5)
# Contamination is uneven, so counts are overdispersed, with these negative binomial shapes.
_QPCR_SHAPE, _DIGITAL_SHAPE = 2.0, 10.0


def presence(posterior: Posterior) -> np.ndarray:
    """Return each sample's posterior probability of holding the target."""
    log_likelihood = np.zeros((len(posterior.design.samples), 1 + len(_AMOUNTS)))
    for tubes, blanks, shape in _counts(posterior):
        min_dilution = tubes.groupby("sample_id").dilution.transform("min")
        tubes = tubes.assign(
            exposure=tubes.wells * min_dilution / tubes.dilution, blank=tubes.role == "blank"
        )
        for run, run_tubes in tubes.groupby("run"):
            levels = np.r_[run_tubes.clean.iloc[0], run_tubes.clean.iloc[0] + _CONTAMINATION]
            blank_log_likelihood = _log_negative_binomial(
                column(blanks[blanks.run == run], "molecules"), levels, shape
            )
            for blank, rows in run_tubes.groupby("blank"):
                total = rows.groupby("sample_id")[["molecules", "wells", "exposure"]].sum()
                molecules, wells, exposure = total.to_numpy().T[..., None, None]
                mean = wells * levels + exposure * np.r_[0, _AMOUNTS][:, None]
                log_probability = _log_negative_binomial(molecules, mean, shape)
                evidence = (
                    0
                    if blank
                    else blank_log_likelihood.sum(axis=0) + _evidence_from_samples(log_probability)
                )
                weights = log_softmax(_LOG_BACKGROUND_PRIOR + evidence, axis=-1)
                log_likelihood[total.index] += logsumexp(log_probability + weights, axis=-1)
    log_present = logsumexp(log_likelihood[:, 1:] + _LOG_AMOUNT_PRIOR, axis=1)
    return np.exp(log_present - np.logaddexp(log_present, log_likelihood[:, 0]))


def _evidence_from_samples(log_probability: np.ndarray) -> np.ndarray:
    """Return, for each sample, the other samples' log Bayes factor for each level of background.

    A few blanks can easily miss a light contamination, which would show as a trace in many samples.
    But real traces would look the same. So this evidence is capped, applies only to levels below
    one molecule per well, and never favours a clean plate.
    """
    log_marginal = np.logaddexp(
        log_probability[:, 0],
        logsumexp(log_probability[:, 1:] + _LOG_AMOUNT_PRIOR[:, None], axis=1),
    )
    log_bayes_factor = log_marginal - log_marginal[:, :1]
    return (
        np.clip(log_bayes_factor.sum(axis=0) - log_bayes_factor, 0, _MAX_LOG_EVIDENCE)
        * np.r_[False, _CONTAMINATION < 1]
    )[:, None]


def _log_negative_binomial(molecules: Any, mean: Any, shape: float) -> np.ndarray:
    """Return a negative binomial log probability, without the terms that are free of the mean."""
    return -molecules * np.log1p(shape / mean) - shape * np.log1p(mean / shape)


def _counts(posterior: Posterior) -> Iterator[tuple[pd.DataFrame, pd.DataFrame, float]]:
    """Yield the tubes, the blank wells and the negative binomial shape, for qPCR and digital PCR.

    Both tables have the estimated `molecules`, which for a tube is the total over its `wells`.
    """
    design, thinned = posterior.design, posterior.thin(100)
    if (part := design.qpcr) is not None:
        positive = np.bincount(part.rows.tube, part.rows.status != "undetected")
        estimated = part.tubes.rows * np.exp(np.median(thinned["log_molecules"], axis=1)) - 0.5
        molecules = np.maximum(estimated, positive) * (positive > 0)
        tubes = part.tubes.assign(
            molecules=molecules, wells=part.tubes.rows, clean=_CLEAN_BACKGROUND
        )
        yield tubes, _blank_wells(thinned, part), _QPCR_SHAPE
    if (part := design.digital) is not None:
        tubes = part.tubes
        # To be conservative, a sample's rain is all taken as negative, and a blank's is not.
        counted = tubes.positives.where(tubes.role == "blank", tubes.fewest_positives)
        molecules = -tubes.partitions * np.log1p(-counted / (tubes.partitions + 0.5))
        tubes = tubes.assign(molecules=molecules, wells=1, clean=_CLEAN_BACKGROUND)
        if "false_positive_rate" in posterior.options.priors:
            rate = np.median(thinned["false_positive_rate"], axis=1)[tubes.target_id]
            tubes["clean"] += rate * tubes.partitions
        yield tubes, tubes[tubes.role == "blank"], _DIGITAL_SHAPE


def _blank_wells(posterior: Posterior, part: Measurements) -> pd.DataFrame:
    """Return the blank wells, with the `molecules` that each one's Ct implies.

    Outliers are not discounted: an outlying blank still shows what contamination can occur.
    """
    blank = (part.rows.role == "blank").to_numpy()
    observations = part.observations.iloc[part.observation_of_row[blank]]
    reaction = posterior.reaction(observations)
    implied = reaction.log_threshold - posterior.distribution.clock(reaction)(
        column(observations, "ct")
    )
    molecules = np.exp(np.median(implied, axis=1).clip(0, 25))
    return observations.assign(
        molecules=molecules * (part.rows.status[blank] != "undetected").to_numpy()
    )


def indistinguishable_tubes(posterior: Posterior) -> np.ndarray:
    """Return a mask of the tubes that are not clearly above their plate's amplified blanks.

    The blanks' mean λ has the Jeffreys posterior Gamma(molecules + ½) / wells, widened by an SD of
    0.25 in logs. A tube is clearly above it if its λ is greater with a probability of 97.5%.
    """
    part = posterior.design.qpcr
    assert part is not None
    tubes, rng = part.tubes, np.random.default_rng(0)
    indistinguishable = np.zeros(len(tubes), dtype=bool)
    blanks = part.observations[(tubes.role == "blank").to_numpy()[part.observations.tube]]
    for run, run_blanks in blanks.groupby("run"):
        amplified = run_blanks[run_blanks.ct < run_blanks.cycles]
        if amplified.empty:
            continue
        # Outliers are not discounted: an outlying blank still shows what contamination can occur.
        distribution, reaction = posterior.distribution, posterior.reaction(amplified)
        implied = reaction.log_threshold - distribution.clock(reaction)(column(amplified, "ct"))
        if distribution.likelihood != "normal":  # a detection is at least one molecule
            implied = np.logaddexp(0, 2 * implied) / 2
        molecules = (np.exp(implied) * column(amplified, "count")).sum(axis=0)
        log_blank_lam = np.log(
            rng.gamma(molecules + 0.5) / run_blanks["count"].sum()
        ) + 0.25 * rng.normal(size=posterior.size)
        others = tubes.index[(tubes.run == run) & (tubes.role != "blank")]
        indistinguishable[others] = (posterior["log_molecules"][others] > log_blank_lam).mean(
            axis=1
        ) < 0.975
    return indistinguishable
